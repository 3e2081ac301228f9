"""The E-step of a fleet, a block of units at a time: here, or on a cluster. The sums are the same either way."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

from dbn_engine import DBN
from inference.cluster import connected, is_in_task, submit
from inference.compiler.slots import Overrides
from inference.context import Context, Resources
from inference.evidence.fleet import Fleet
from inference.planner import Planner
from inference.results.statistics import Expectation, Statistics
from inference.solvers.base import Problem, Query

_STEPS_AT_ONCE = 250_000


@contextmanager
def in_blocks(context: Context, fleet: Fleet, viterbi: bool, scheduler: str | None) -> Iterator[Expectation]:
    """A fit that is itself a task of a cluster shares a large fleet with the other workers."""
    blocks = [block for _, block in fleet.blocks(_STEPS_AT_ONCE)]
    if scheduler is None and not (is_in_task() and len(blocks) > 1):
        parts = [expectation_for(context, block, viterbi) for block in blocks]
        yield lambda overrides: _total(part(overrides) for part in parts)
        return
    with connected(scheduler) as client:
        sent = (partial(_Block, context.network, context.resources.memory, block, viterbi) for block in blocks)
        yield partial(_on_cluster, client, [submit(client, make) for make in sent], list(context.network.parameters()))


def expectation_for(context: Context, fleet: Fleet, viterbi: bool) -> Expectation:
    return Planner.of(context).solve(Problem(Query.VITERBI_E_STEP if viterbi else Query.E_STEP, context, fleet))


def _total(parts: Iterable[Statistics]) -> Statistics:
    total = next(parts := iter(parts))
    for part in parts:
        total.add(part)
    return total


def _on_cluster(client: Any, blocks: list[Any], parameters: list[Any], overrides: Overrides) -> Statistics:
    """A parameter is known by its identity, so between processes it goes by its number."""
    call = partial(_Block.expect, numbered={parameters.index(one): values for one, values in overrides.items()})
    tasks = [submit(client, call, block) for block in blocks]
    return _total(part.rekeyed(parameters.__getitem__, overrides) for part in client.gather(tasks))


@dataclass
class _Block:
    """It stays on a worker between iterations, with what has been compiled for it."""

    network: DBN
    memory: int
    fleet: Fleet
    viterbi: bool

    @cached_property
    def _compiled(self) -> tuple[list[Any], Expectation]:
        context = Context(self.network, Resources.of(self.memory, 1))
        return list(context.network.parameters()), expectation_for(context, self.fleet, self.viterbi)

    def expect(self, numbered: dict[int, Any]) -> Statistics:
        parameters, expectation = self._compiled
        statistics = expectation({parameters[number]: values for number, values in numbered.items()})
        return statistics.rekeyed(parameters.index, {})

    def __sizeof__(self) -> int:
        """Dask weighs this when it thinks of moving a task."""
        return sum(observations.values.nbytes for observations in self.fleet.observations.values())

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
