"""The solver for networks in which a countdown shapes the observations, and constant coefficients integrate out."""

from functools import cached_property

import numpy as np

from dbn_engine.internal import Node, Rows
from inference.compiler.scopes import Grouping, Value
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals, Reads
from inference.results.remaining_life import RemainingLife
from inference.solvers.base import Cost, Problem, Solver
from inference.solvers.countdown.filter import CountdownFilter, log_total
from inference.solvers.countdown.recognise import recognise
from inference.solvers.shapes import waits_until


class Countdown(Solver):
    name = "regression on a countdown"

    @cached_property
    def _filter(self) -> CountdownFilter | None:
        found = recognise(self.context.structure)
        return None if found is None else CountdownFilter(found)

    def objection(self, problem: Problem) -> str | None:
        if problem.method not in ("auto", "exact"):
            return f"is ruled out by method={problem.method!r}"
        if any(self.context.structure.inputs_read):
            return "takes no inputs"
        if problem.fleet.hidden_parent is None or self._filter is None:
            return "needs observations that are a regression on hidden constants, shaped by one countdown"
        if not self._filter.suits(problem.fleet, problem.scopes):
            return "takes only plain evidence on sensors and discrete variables, and only discrete targets"
        watched = () if problem.event is None else problem.event.references
        countdown = self._filter.countdown
        if any(node.name in countdown.constants or node.name not in countdown.codes for node in watched):
            return "takes only events on the count"
        return None

    def cost(self, problem: Problem) -> Cost:
        return Cost(problem.size, 8 * problem.fleet.timeline.size)

    def filter(self, problem: Problem, positions: np.ndarray | None) -> Marginals:
        """Filtered beliefs at these positions; the other rows are left empty."""
        assert self._filter is not None
        countdown, fleet, timeline = self._filter.countdown, problem.fleet, problem.fleet.timeline
        names = {scope: scope.name for scope in problem.scopes if isinstance(scope, Value)}
        sizes = {scope: countdown.structure.size(Node(name)) for scope, name in names.items()}
        reads = {scope: np.full((timeline.size, size), np.nan) for scope, size in sizes.items()}
        for scope in [scope for scope, name in names.items() if name in countdown.roots]:
            reads[scope][:] = countdown.roots[names.pop(scope)]
        needed = np.arange(timeline.size) if positions is None else np.union1d(positions, timeline.ends)
        totals = np.zeros(timeline.size)
        for position, belief in zip(needed, self._filter.posteriors(fleet, needed), strict=True):
            totals[position] = belief.log_likelihood
            for scope, name in names.items():
                codes, is_constant = countdown.codes[name], name in countdown.constants
                terms = (codes[:, 0], belief.constants) if is_constant else (codes[0], np.exp(belief.log_counts))
                reads[scope][position] = np.bincount(terms[0], terms[1], reads[scope].shape[1])
        marginals: Reads = {scope: (Grouping(own.shape[1], []), own) for scope, own in reads.items()}
        return Marginals(fleet, marginals, totals[timeline.ends], EXACT, self.name)

    def first_passage(
        self, problem: Problem, positions: np.ndarray, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        """Of an event on the count."""
        assert self._filter is not None
        countdown, counts = self._filter.countdown, np.arange(self._filter.countdown.shape[1])
        rows = Rows({node: countdown.codes[node.name][0] for node in problem.event.references}, len(counts))
        waits = waits_until(problem.event.evaluate(rows), len(counts))
        probabilities = np.zeros((len(positions), len(counts) + 1))
        for own, belief in zip(probabilities, self._filter.posteriors(problem.fleet, positions), strict=True):
            logs = belief.log_counts
            if given_survival and np.isfinite(logs[waits > 0]).any():
                logs = np.where(waits > 0, logs, -np.inf)
            own[:] = np.bincount(waits, np.exp(logs - log_total(logs)), len(own))
        arrivals, never = probabilities[:, :-1], probabilities[:, -1]
        return RemainingLife.from_probabilities(arrivals, EXACT, never=never, horizon=horizon)
