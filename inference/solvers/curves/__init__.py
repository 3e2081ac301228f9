"""The solver for networks in which a sensor follows a curve that discrete constants stretch and choose."""

from functools import cached_property
from typing import Any

import numpy as np

from dbn_engine.internal import Rows
from inference.compiler.scopes import Grouping, Value
from inference.evidence.fleet import Evidence
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals, Reads
from inference.results.remaining_life import RemainingLife
from inference.solvers.base import Cost, Problem, Solver
from inference.solvers.curves.filter import CurveFilter
from inference.solvers.curves.recognise import recognise
from inference.solvers.shapes import waits_until


class Curve(Solver):
    name = "regression on a curve"

    @cached_property
    def _filter(self) -> CurveFilter | None:
        found = recognise(self.context.network, self.context.structure)
        return None if found is None else CurveFilter(found)

    def objection(self, problem: Problem) -> str | None:
        if problem.method not in ("auto", "exact"):
            return f"is ruled out by method={problem.method!r}"
        if self._filter is None:
            return "needs one sensor that is a regression on hidden constants and a drift, shaped by the age"
        curves = self._filter.curves
        if not self._filter.suits(problem.fleet):
            return "takes only plain evidence, none on a constant, and with each observation all that sets its noise"
        if not all(
            isinstance(one, Value) and one.name in (*curves.constants, *curves.of_count) for one in problem.scopes
        ):
            return "takes only constants and functions of the count as targets"
        if problem.event is not None and not all(node.name in curves.of_count for node in problem.event.references):
            return "takes only events on the count"
        return None

    def cost(self, problem: Problem) -> Cost:
        return Cost(problem.fleet.timeline.size, 8 * problem.fleet.timeline.size)

    def filter(self, problem: Problem, positions: np.ndarray | None) -> Marginals:
        """Filtered beliefs at these positions; the other rows are left empty."""
        assert self._filter is not None
        curves, fleet, timeline = self._filter.curves, problem.fleet, problem.fleet.timeline
        names = {scope: scope.name for scope in problem.scopes if isinstance(scope, Value)}
        sizes = {scope: len(curves.structure.discrete[name].domain) for scope, name in names.items()}
        reads = {scope: np.full((timeline.size, size), np.nan) for scope, size in sizes.items()}
        needed = np.arange(timeline.size) if positions is None else np.union1d(positions, timeline.ends)
        totals = np.zeros(timeline.size)
        for position, posterior in zip(needed, self._filter.posteriors(fleet, needed), strict=True):
            totals[position] = posterior.log_likelihood
            for scope, name in names.items():
                if name in curves.constants:
                    reads[scope][position] = posterior.constants[curves.constants.index(name)]
                else:
                    counts = self._filter.counts(posterior, timeline.places[1][position])
                    reads[scope][position] = np.bincount(curves.of_count[name], counts, sizes[scope])
        marginals: Reads = {scope: (Grouping(own.shape[1], []), own) for scope, own in reads.items()}
        return Marginals(fleet, marginals, totals[timeline.ends], EXACT, self.name)

    def first_passage(
        self, problem: Problem, positions: np.ndarray, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        """Of an event on the count."""
        assert self._filter is not None
        curves, steps = self._filter.curves, problem.fleet.timeline.places[1][positions]
        counts = curves.of_count[curves.counter]
        rows = Rows({node: curves.of_count[node.name] for node in problem.event.references}, len(counts))
        waits = waits_until(problem.event.evaluate(rows), len(counts))
        probabilities = np.zeros((len(positions), len(counts) + 1))
        for own, step, posterior in zip(
            probabilities, steps, self._filter.posteriors(problem.fleet, positions), strict=True
        ):
            own[:] = np.bincount(waits, self._filter.counts(posterior, step), len(own))
            if given_survival and own[1:].any():
                own[0] = 0
                own /= own.sum()
        arrivals, never = probabilities[:, :-1], probabilities[:, -1]
        return RemainingLife.from_probabilities(arrivals, EXACT, never=never, horizon=horizon)


def curve_draws(engine: Any, evidence: Evidence, steps: int, count: int) -> np.ndarray:
    """From the posterior of one unit's curve, by draw and step, in a network that this solver takes."""
    (solver,) = (one for one in engine._planner.solvers if isinstance(one, Curve))
    assert solver._filter is not None
    fleet = solver.context.read(evidence)
    return solver._filter.draws(fleet, fleet.timeline.ends[0], steps, count)
