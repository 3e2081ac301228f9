"""The switching Kalman filter and smoother: one normal distribution for each discrete state."""

from collections.abc import Collection

import numpy as np

from inference.arguments import generator
from inference.compiler.scopes import Scope
from inference.results.accuracy import EXACT, SIMULATED, Accuracy
from inference.results.marginals import Marginals
from inference.results.remaining_life import RemainingLife
from inference.results.statistics import Expectation
from inference.solvers.base import Cost, Problem, Query, Solver
from inference.solvers.markov.passage import Passage
from inference.solvers.switching.crossing import DEFAULT_HORIZON, Passages
from inference.solvers.switching.expectation import SwitchingSmoothing
from inference.solvers.switching.queries import ALGORITHM, draw_paths, filters_for, switching_marginals, worst_method
from inference.weights import mixtures_of

_WORK_PER_STATE = 100
_UNBLENDED = Accuracy.approximate("the components of mixtures are decoded, not summed over")


class Switching(Solver):
    name, forced_by = ALGORITHM, "compiled"

    def objection(self, problem: Problem) -> str | None:
        is_needed = problem.hidden_continuous or problem.query in (Query.CROSSING, Query.VITERBI_E_STEP)
        if not is_needed:
            return "is not needed, since no continuous parent is hidden"
        others = self.context.structure.not_gaussian
        return f"needs {others[0]!r} to be Gaussian" if others else None

    def accuracy(self, problem: Problem) -> Accuracy:
        return SIMULATED if problem.query is Query.CROSSING else EXACT

    def cost(self, problem: Problem) -> Cost:
        width = sum(map(self.context.structure.width, self.context.structure.continuous)) + 1
        return Cost(_WORK_PER_STATE * problem.size * width**3, 8 * problem.size * width**2)

    def filter(self, problem: Problem, positions: np.ndarray | None) -> Marginals:
        return switching_marginals(
            problem.fleet, filters_for(self.context, problem.fleet, problem.scopes), smooth=False
        )

    def smooth(self, problem: Problem) -> Marginals:
        return switching_marginals(problem.fleet, filters_for(self.context, problem.fleet, problem.scopes), smooth=True)

    def viterbi(self, problem: Problem, targets: Collection[str]) -> tuple[dict[Scope, np.ndarray], float, Accuracy]:
        parts = filters_for(self.context, problem.fleet, problem.scopes, keeps_best=True)
        marginals = switching_marginals(problem.fleet, parts, smooth=True)
        codes = {scope: marginals.reads[scope][1].argmax(axis=1) for scope in problem.scopes}
        is_unblended = marginals.method == EXACT and mixtures_of(self.context.structure, problem.fleet, targets)
        return codes, float(marginals.log_likelihoods.sum()), _UNBLENDED if is_unblended else marginals.method

    def sample(
        self, problem: Problem, count: int, random: np.random.Generator
    ) -> tuple[dict[Scope, np.ndarray], dict[str, np.ndarray], Accuracy]:
        return draw_paths(self.context, problem.fleet, problem.scopes, count, random)

    def first_passage(
        self, problem: Problem, positions: np.ndarray, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        parts = filters_for(self.context, problem.fleet, (), (tuple(node.name for node in problem.event.references),))
        beliefs = [np.concatenate([track.logs[1:] for _, track in part.tracks()])[positions] for part in parts]
        place = next(place for place, part in enumerate(parts) if part.switching.program.request.carried)
        passage = Passage(parts[place].switching.program.fill({}), problem.event, self.context.resources.memory)
        return passage.remaining_life(beliefs[place], horizon, given_survival, worst_method(parts))

    def crossing(
        self, problem: Problem, positions: np.ndarray, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        parts = filters_for(self.context, problem.fleet, (), [(problem.event.name,)])
        part = next(part for part in parts if problem.event.name in part.switching.places)
        horizon = DEFAULT_HORIZON if horizon is None else horizon
        passages = Passages(part, problem.event, self.samples, horizon, given_survival, generator(self.seed))
        return passages.remaining_life(positions)

    def e_step(self, problem: Problem) -> Expectation:
        return SwitchingSmoothing(self.context, problem.fleet, keeps_best=False)

    def viterbi_e_step(self, problem: Problem) -> Expectation:
        return SwitchingSmoothing(self.context, problem.fleet, keeps_best=True)
