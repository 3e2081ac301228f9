"""What every query on one network shares."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from dbn_engine import DBN, EvidenceError, ImpossibleEvidenceError, ModelError
from dbn_engine.files.network_file import copy_network
from dbn_engine.laws.table import Supplied
from dbn_engine.memory import require_memory
from inference.compiler.compiler import Compiler
from inference.compiler.program import Filled, Request
from inference.compiler.structure import Structure
from inference.evidence.fleet import Evidence, Fleet, read_fleet
from inference.evidence.inputs import with_inputs
from inference.evidence.timeline import require_steps
from inference.evidence.weights import bytes_per_step
from inference.solver import Resources, Solution, Solver, Wanted

_BYTES_AT_ONCE = 10**8
Starts = Mapping[tuple[str, ...], np.ndarray]
"""For each part's interface, the log-probability of each of its states."""


class Context:
    def __init__(self, network: DBN, resources: Resources) -> None:
        if not isinstance(network, DBN):
            raise ModelError(f"expected a DBN, not {type(network).__name__}")
        # A copy, so that later changes to the user's network do not reach compiled programs.
        self.network = copy_network(network, DBN(network.name), {})
        self.structure, self.resources = Structure(self.network), resources
        self.compiler = Compiler(self.structure, resources.memory)
        self.compiler.check_ranges()
        self._smaller: dict[int, Context] = {}
        self._supplied = [name for name, one in self.network.variables.items() if isinstance(one.law, Supplied)]

    def require_supplied(self, fleet: Fleet | None = None) -> None:
        """A stand-in needs a value at every step that a query covers; with no fleet, that is all time."""
        for name in self._supplied:
            if fleet is None or name not in fleet.readings or not fleet.readings[name].present.all():
                raise EvidenceError(
                    f"{name!r} only stands in for a rule that the study's own simulation supplies, so the engine "
                    "cannot answer without its value at every step; use the study's results and their curves()"
                )

    def read(self, evidence: Evidence, unit: str | None = None, time: str | None = None, step: Any = None) -> Fleet:
        fleet = read_fleet(self.structure, evidence, unit, time, step, self.resources.memory)
        self.require_supplied(fleet)
        return with_inputs(self.structure, fleet)

    def lengthen(self, fleet: Fleet, lengths: np.ndarray) -> Fleet:
        require_steps(lengths, self.resources.memory, "ask for fewer")
        self.require_supplied(longer := fleet.lengthened(lengths))
        return longer

    def within(self, memory: int) -> "Context":
        """The same, but quick to refuse a large chain, for work that has another way to go."""
        if memory not in self._smaller:
            smaller = self._smaller[memory] = copy(self)
            smaller.compiler = self.compiler.within(min(self.resources.memory, memory))
        return self._smaller[memory]

    def solver(self, filled: Filled, fleet: Fleet, starts: Starts | None = None) -> Solver:
        start = None if starts is None else starts.get(filled.program.interface, np.zeros(1))
        return Solver(self.structure, filled, fleet, self.resources, start)

    def solve(
        self, request: Request, fleet: Fleet, wanted: Wanted, starts: Starts | None = None
    ) -> list[tuple[Filled, Solution]]:
        """Solve each independent part. Of several impossibilities, the earliest is the one reported."""
        solved, errors = [], []
        for filled in self.compiler.compile(request):
            try:
                solved.append((filled, self.solve_part(filled, fleet, wanted, starts)))
            except ImpossibleEvidenceError as error:
                errors.append(error)
        if errors:
            raise min(errors, key=lambda error: error.step)
        return solved

    def solve_part(self, filled: Filled, fleet: Fleet, wanted: Wanted, starts: Starts | None = None) -> Solution:
        """A large fleet goes in blocks, since the weights of its readings could outgrow its answers."""
        size, program, memory = fleet.timeline.size, filled.program, self.resources.memory
        steps = min(_BYTES_AT_ONCE, memory // 2) // bytes_per_step(program) + 1
        if size <= steps or fleet.timeline.units is None:
            return self.solver(filled, fleet, starts).solve(wanted)
        kept = np.empty(0, int) if wanted.kept is None else wanted.kept
        needed = 8 * (size * program.read_columns[-1] + len(kept) * program.states.count)
        require_memory(needed, memory, f"the answers at {size:,} steps", "name fewer targets, give fewer units at once")
        reads, log_kept = (
            [np.empty((size, one.size)) for one in program.reads],
            np.empty((len(kept), program.states.count)),
        )
        totals, counts = [], []
        for span, block in fleet.blocks(steps):
            is_own = (span.start <= kept) & (kept < span.stop)
            part = self.solver(filled, block, starts).solve(replace(wanted, kept=kept[is_own] - span.start))
            for whole, own in zip(reads, part.reads, strict=True):
                whole[span] = own
            log_kept[is_own] = part.log_kept
            totals.append(part.log_likelihoods)
            counts.append(part.counts)
        return Solution(np.concatenate(totals), reads, np.sum(counts, axis=0), log_kept)
