"""Chooses how to filter or smooth: the best way that fits in memory."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, TooLargeError
from dbn_engine.errors import suggest
from dbn_engine.laws.expression import Expression
from inference.arguments import generator, whole_number
from inference.compiler.probes import Joint, Probe
from inference.compiler.program import Request
from inference.context import Context
from inference.countdown.recognise import recognise
from inference.countdown.solver import CountdownSolver
from inference.evidence.fleet import Fleet
from inference.hybrid.passage import DEFAULT_HORIZON, Crossing, Passages
from inference.hybrid.queries import solvers, tally_hybrid
from inference.hybrid.system import is_hybrid, refuse_hybrid
from inference.queries.beliefs import Tallies, request_for, tally
from inference.queries.passage import first_passage
from inference.queries.paths import likeliest_path, sample_paths
from inference.queries.targets import Targets
from inference.queries.unrolled import tally_static
from inference.remaining_life import RemainingLife
from inference.results import EXACT, Path, simulated_from
from inference.stepwise.run import REPLICATES, tally_simulated, tally_stepwise

Answer = TypeVar("Answer", Tallies, RemainingLife, Path)
METHODS = ("auto", "exact", "compiled", "stepwise", "simulation")
_MODEST_MEMORY = 10**8
_FEW_STEPS = 5000
"""Over so few, finding every reachable state of a large network costs more than it saves."""


class Router:
    def __init__(self, context: Context, method: str, samples: int, seed: Any) -> None:
        if method not in METHODS:
            raise EvidenceError(f"the method {method!r} is unknown; {suggest(method, METHODS)}")
        self.context, self.method, self.seed = context, method, seed
        self.samples = whole_number("samples", samples, REPLICATES)
        self._too_large: set[tuple[Request, bool]] = set()

    @cached_property
    def _countdown(self) -> CountdownSolver | None:
        found = recognise(self.context.structure) if self.method in ("auto", "exact") else None
        return None if found is None else CountdownSolver(found)

    def first_passage(
        self, fleet: Fleet, positions: np.ndarray, condition: Expression, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        if fleet.hidden_input and (solver := self._countdown) and solver.suits(fleet) and solver.suits_event(condition):
            return solver.first_passage(fleet, positions, condition, horizon, given_survival)
        return self._allowed(first_passage(self.context, fleet, positions, condition, horizon, given_survival))

    def viterbi(self, fleet: Fleet, targets: Targets) -> Path:
        return self._allowed(likeliest_path(self.context, fleet, targets))

    def sample(self, fleet: Fleet, count: int, random: np.random.Generator) -> pd.DataFrame:
        """Draws are as exact as they can be if they come from the exact posterior."""
        frame = sample_paths(self.context, fleet, count, random)
        self._require(frame.attrs["method"], simulated_from(EXACT))
        return frame

    def _allowed(self, answer: Answer) -> Answer:
        self._require(answer.method, EXACT)
        return answer

    def _require(self, method: str, best: str) -> None:
        if self.method == "exact" and method != best:
            raise EvidenceError(f"the answer would be {method}; allow that with method='auto'")

    def tally(
        self, fleet: Fleet, probes: Collection[Probe], smooth: bool, positions: np.ndarray | None = None
    ) -> Tallies:
        """Beliefs are needed only at the `positions`, if those are given."""
        if fleet.hidden_input and not smooth and (solver := self._countdown) and solver.suits(fleet, probes):
            return solver.tally(fleet, probes, np.arange(fleet.timeline.size) if positions is None else positions)
        if is_hybrid(self.context.structure, fleet, probes):
            return self._hybrid(fleet, probes, smooth)
        if self.method == "compiled":
            return tally(self.context, fleet, probes, smooth)
        if self.method == "stepwise":
            return tally_stepwise(self.context, fleet, probes, smooth)
        if self.method != "simulation":
            if compiled := self._compiled(fleet, probes):
                return tally(compiled, fleet, probes, smooth)
            try:
                return self._uncompiled(fleet, probes, smooth)
            except TooLargeError as error:
                if self.method == "exact":
                    raise
                warnings.warn(f"the answer is simulated, because {error}", stacklevel=4)
        return tally_simulated(self.context, fleet, probes, smooth, self.samples, self.seed)

    def _hybrid(self, fleet: Fleet, probes: Collection[Probe], smooth: bool) -> Tallies:
        if self.method in ("stepwise", "simulation"):
            refuse_hybrid(self.context.structure, fleet, probes, f"the method {self.method!r}")
        return self._allowed(tally_hybrid(fleet, solvers(self.context, fleet, probes), smooth))

    def cross(
        self, fleet: Fleet, positions: np.ndarray, crossing: Crossing, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        if self.method == "exact":
            raise EvidenceError(
                "the first passage of a continuous variable is simulated; allow that with method='auto'"
            )
        parts = solvers(self.context, fleet, (), [(crossing.name,)])
        solver = next(solver for solver in parts if crossing.name in solver.switching.places)
        horizon = DEFAULT_HORIZON if horizon is None else horizon
        return Passages(solver, crossing, self.samples, horizon, given_survival, generator(self.seed)).law(positions)

    def _compiled(self, fleet: Fleet, probes: Collection[Probe]) -> Context | None:
        """The context in which the request has been compiled, if that can be done at a fair price."""
        is_modest = fleet.timeline.size <= _FEW_STEPS or self._is_static(probes)
        context, request = (
            self.context.within(_MODEST_MEMORY) if is_modest else self.context,
            request_for(self.context.structure, fleet, probes),
        )
        if (request, is_modest) not in self._too_large:
            with suppress(TooLargeError):
                context.compiler.compile(request)
                return context
            self._too_large.add((request, is_modest))
        return None

    def _uncompiled(self, fleet: Fleet, probes: Collection[Probe], smooth: bool) -> Tallies:
        if self._is_static(probes):
            return tally_static(self.context, fleet, probes)
        return tally_stepwise(self.context, fleet, probes, smooth)

    def _is_static(self, probes: Collection[Probe]) -> bool:
        looks_back = any(isinstance(probe, Joint) and probe.looks_back for probe in probes)
        return not (self.context.structure.interface or looks_back)
