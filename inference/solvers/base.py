"""What every solver offers to the planner."""

from collections.abc import Collection
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from math import inf
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from dbn_engine.internal import require_memory
from inference.compiler.program import Request
from inference.compiler.scopes import Density, Joint, Scope
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.plans import NO_PLAN, InputPlan
from inference.results.accuracy import EXACT, Accuracy
from inference.weights import request_for


class Query(StrEnum):
    """A solver serves a query by having a method of this name, which takes the problem and then what is listed."""

    FILTER = "filter"
    """The positions at which marginals are needed, or None for all. It gives `Marginals`."""
    SMOOTH = "smooth"
    """Nothing. It gives `Marginals`."""
    VITERBI = "viterbi"
    """The names of the targets. It gives each query scope's codes, the log-probability and the accuracy."""
    SAMPLE = "sample"
    """A number of paths and a generator. It gives the codes, the continuous values and the posterior's accuracy."""
    JOINT = "joint"
    """The targets, and an index of cases or None. It gives their joint distribution."""
    PASSAGE = "first_passage"
    """The positions, the horizon, and whether survival is given. It gives a `RemainingLife`."""
    CROSSING = "crossing"
    """The same, for an event on a continuous variable."""
    LONG_RUN = "chains"
    """Nothing. It gives each independent part as a Markov chain."""
    STREAM = "stream"
    """The groups of variables to remember. It gives a filter that can be resumed."""
    E_STEP = "e_step"
    """Nothing. It gives a function from parameter values to expected sufficient statistics."""
    VITERBI_E_STEP = "viterbi_e_step"
    """The same, counting only each unit's likeliest path."""
    INDICATORS = "indicators"
    """Nothing. A study asks this of its own candidates, for one setting of a policy."""


MARGINAL_QUERIES = (Query.FILTER, Query.SMOOTH)


Drawn = tuple[dict[Scope, np.ndarray], dict[str, np.ndarray], Accuracy]
"""What `Query.SAMPLE` gives."""


class Question(Protocol):
    """What the planner reads of any problem."""

    @property
    def query(self) -> Query: ...

    @property
    def method(self) -> str: ...


Asked = TypeVar("Asked", bound=Question)


@dataclass(frozen=True)
class Problem:
    """One query on a network. `scopes` are the query's scopes, and `method` is as `Engine` takes it."""

    query: Query
    context: Context
    fleet: Fleet
    scopes: Collection[Scope] = ()
    event: Any = None
    method: str = "auto"
    plan: InputPlan = NO_PLAN
    """For a first passage: what the inputs will be."""
    is_explained: bool = False
    """Then nothing will be solved, and a solver should find its sizes even where the planner has no choice."""

    @cached_property
    def request(self) -> Request:
        """What a compiled program must give: the query's scopes and those that the evidence weighs."""
        carried = (tuple(node.name for node in self.event.references),) if self.query is Query.PASSAGE else ()
        return request_for(self.context.structure, self.fleet, self.scopes, carried)

    @cached_property
    def hidden_continuous(self) -> str | None:
        """A continuous variable whose distribution must be carried along, since it is a parent or has one."""
        asked = [scope.name for scope in self.scopes if isinstance(scope, Density)]
        asked += self.context.structure.continuous if self.query is Query.STREAM else []  # Any may be observed later.
        return self.fleet.hidden_parent or next(filter(self.context.structure.continuous_parents, asked), None)

    @property
    def is_static(self) -> bool:
        """Whether each step can be solved alone."""
        looks_back = any(isinstance(scope, Joint) and scope.looks_back for scope in self.scopes)
        return not (self.context.structure.interface or looks_back)

    @cached_property
    def size(self) -> float:
        """The steps times a bound on the states of the interface, to which most solvers' work is proportional."""
        return max(self.fleet.timeline.size, 1) * self.context.structure.joint_states


class Cost(NamedTuple):
    """Estimates: the `work` in entries of a compiled step, and the `memory` in bytes."""

    work: float
    memory: float


class UnsuitedError(Exception):
    """A solver found only on starting that it cannot take the problem. The planner asks the next."""


class Candidate(Generic[Asked]):
    """One way to answer, among which the planner chooses."""

    name: ClassVar[str]
    """What answers give as their `algorithm`."""
    forced_by: ClassVar[str | None] = None
    """The `method` of an engine under which it still filters and smooths."""
    knows_size: ClassVar[bool] = True
    """False if it finds that it does not fit only as it goes, so that another solver should then be tried."""
    caveat: ClassVar[str] = ""
    """What may make its answer less than it promises."""

    @classmethod
    def serves(cls, query: Query) -> bool:
        return hasattr(cls, query)

    def objection(self, problem: Asked) -> str | None:
        """Why it cannot take the problem, as words that follow its name. It must be quick to say."""
        return None

    def accuracy(self, problem: Asked) -> Accuracy:
        """The best that it can promise. Its answer may be less, and then says so."""
        return EXACT

    def cost(self, problem: Asked) -> Cost:
        """From the sizes alone, with nothing compiled. One that cannot say comes last among those as accurate."""
        return Cost(inf, 0)

    def prepare(self, problem: Asked) -> dict[str, int]:
        """Do what comes before the evidence, and give the sizes found. It raises `TooLargeError` if they do not fit."""
        return {}


@dataclass(eq=False)
class Solver(Candidate[Problem]):
    """One is made for each engine, and may keep what it has prepared. `samples` and `seed` are for simulation."""

    context: Context
    samples: int = field(default=0, kw_only=True)
    seed: Any = field(default=0, kw_only=True)

    def objection(self, problem: Problem) -> str | None:
        if (name := problem.hidden_continuous) is None:
            return None
        if problem.fleet.hidden_parent is not None:
            return f"cannot follow {name!r}, a continuous variable that has children and is not always seen"
        return f"cannot give the distribution of {name!r}, which has a continuous parent"

    def prepare(self, problem: Problem) -> dict[str, int]:
        needed = self.cost(problem).memory if self.knows_size else 0
        require_memory(needed, self.context.resources.memory, f"{self.name} inference", "give fewer steps at once")
        return {}
