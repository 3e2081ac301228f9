"""What every query on one network shares."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from dbn_engine import DBN, ImpossibleEvidenceError, ModelError
from dbn_engine.files.network_file import copy_network
from inference.compiler.compiler import Compiler
from inference.compiler.program import Filled, Request
from inference.compiler.structure import Structure
from inference.evidence.fleet import Evidence, Fleet, read_fleet
from inference.evidence.inputs import with_inputs
from inference.evidence.timeline import require_steps
from inference.solver import Resources, Solution, Solver, Wanted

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

    def read(self, evidence: Evidence, unit: str | None = None, time: str | None = None, step: Any = None) -> Fleet:
        fleet = read_fleet(self.structure, evidence, unit, time, step, self.resources.memory)
        return with_inputs(self.structure, fleet)

    def lengthen(self, fleet: Fleet, lengths: np.ndarray) -> Fleet:
        require_steps(lengths, self.resources.memory, "ask for fewer")
        return fleet.lengthened(lengths)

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
                solved.append((filled, self.solver(filled, fleet, starts).solve(wanted)))
            except ImpossibleEvidenceError as error:
                errors.append(error)
        if errors:
            raise min(errors, key=lambda error: error.step)
        return solved
