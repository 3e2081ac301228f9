"""The M-step of any regression on inputs."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dbn_engine.internal import Regression
from inference.learner import NO_EVIDENCE, UNUSED, Coordinates, Label, Learner, Totals, list_rows
from inference.results.uses import RegressionCounts, Uses

_NEWTON_STEPS, _HALVINGS = 4, 20
_LONGEST_STEP, _SHORT_STEP = 2.0, 0.1
_FLAT = 1e-10
"""Of the greatest curvature. Along a direction with less, nothing moves."""
_EXTREME = 15.0
"""For a weight, by its input's standard deviation."""


class Piece(NamedTuple):
    """The derivatives of a part of the expected log-likelihood, in some of the raw numbers."""

    places: np.ndarray
    runs: np.ndarray
    scores: np.ndarray
    """By run and place."""
    information: np.ndarray


class RegressionLearner(Learner[Any]):
    """A subclass lays its values out as `raw` numbers. The free ones are `origin + basis @ vector`, where the vector
    is in terms of centred and scaled inputs. The prior on the raw numbers is normal: a `precision` about `centre`.
    """

    basis: np.ndarray
    precision: np.ndarray
    centre: np.ndarray
    imagined: Sequence[Uses] = ()
    """Any pseudo-counts."""

    def __init__(self, name: str, regression: Regression, inputs: np.ndarray) -> None:
        self.name, self.parameter = name, regression.parameter
        self.parents, self.input_names = regression.switches, list(map(str, regression.inputs))
        self.declared = regression.parameter.values
        inputs = inputs if len(inputs) else np.zeros((1, inputs.shape[1]))
        self.means, spreads = inputs.mean(axis=0), inputs.std(axis=0)
        self.is_constant = np.ptp(inputs, axis=0) == 0
        self.spreads = np.where(self.is_constant, 1.0, spreads)

    def _lay_out(self, directions: list[np.ndarray]) -> None:
        self.basis = np.reshape(directions, (len(directions), len(self.raw(self.declared)))).T
        self._inverse = np.linalg.pinv(self.basis)
        start = self.raw(self.declared)
        self.origin = start - self.basis @ (self._inverse @ start)

    @abstractmethod
    def raw(self, values: Any) -> np.ndarray: ...

    @abstractmethod
    def from_raw(self, raw: np.ndarray) -> Any: ...

    @abstractmethod
    def expected(self, values: Any, uses: Uses) -> float:
        """The expected complete-data log-likelihood."""

    @abstractmethod
    def pieces(self, values: Any, uses: Uses) -> Iterator[Piece]:
        """Its derivatives."""

    @abstractmethod
    def numbers(self, values: Any) -> dict[Label, float]:
        """Those that a user reads."""

    @property
    def free_count(self) -> int:
        return self.basis.shape[1]

    def start(self, random: np.random.Generator, break_symmetry: bool) -> Any:
        return self.restart(random) if break_symmetry else self.declared

    def restart(self, random: np.random.Generator) -> Any:
        return self.from_vector(None, self.to_vector(self.declared) + random.normal(0, 0.4, self.free_count))

    def to_vector(self, values: Any) -> np.ndarray:
        return self._inverse @ self.raw(values)

    def from_vector(self, values: Any, vector: np.ndarray) -> Any:
        return self.from_raw(self.origin + self.basis @ vector)

    def log_prior(self, values: Any) -> float:
        apart = self.raw(values) - self.centre
        return sum(self.expected(values, uses) for uses in self.imagined) - float(apart @ self.precision @ apart) / 2

    def _uses(self, totals: Totals) -> list[Uses]:
        return totals.get(self.parameter, RegressionCounts()).merged()

    def objective(self, values: Any, totals: Totals) -> float:
        return sum(self.expected(values, uses) for uses in self._uses(totals)) + self.log_prior(values)

    def derivatives(self, values: Any, totals: Totals) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the objective in the vector, and minus its Hessian."""
        score, information = self.precision @ (self.centre - self.raw(values)), self.precision.copy()
        for piece in (piece for uses in (*self._uses(totals), *self.imagined) for piece in self.pieces(values, uses)):
            score[piece.places] += piece.scores.sum(axis=0)
            information[np.ix_(piece.places, piece.places)] += piece.information
        return score @ self.basis, self.basis.T @ information @ self.basis

    def maximise(self, values: Any, totals: Totals) -> Any:
        best = self.objective(values, totals)
        for _ in range(_NEWTON_STEPS):
            step, vector = self._newton_step(values, totals), self.to_vector(values)
            for _ in range(_HALVINGS):
                tried = self.from_vector(values, vector + step)
                if (height := self.objective(tried, totals)) >= best:
                    values, best = tried, height
                    break
                step /= 4
                if np.abs(step).max() < 1e-8:
                    break
            if np.abs(step).max() < _SHORT_STEP:
                break
        return values

    def _newton_step(self, values: Any, totals: Totals) -> np.ndarray:
        """Uphill, even where the objective is not concave."""
        score, information = self.derivatives(values, totals)
        moves = ~self.held(values, score) & (np.diag(information) != 0)
        sizes = np.abs(np.diag(information)[moves]) ** -0.5
        curvatures, axes = np.linalg.eigh(information[np.ix_(moves, moves)] * np.outer(sizes, sizes))
        is_curved = np.abs(curvatures) > _FLAT * np.abs(curvatures).max(initial=0)
        axes, step = axes[:, is_curved], np.zeros(len(score))
        step[moves] = sizes * (axes @ (sizes * score[moves] @ axes / np.abs(curvatures[is_curved])))
        return step / max(1.0, np.abs(step).max() / _LONGEST_STEP)

    def held(self, values: Any, score: np.ndarray) -> np.ndarray:
        """The coordinates that lie on a limit, which this gradient would take them beyond."""
        return np.zeros(self.free_count, dtype=bool)

    def is_at_limit(self, values: Any) -> np.ndarray:
        return self.held(values, np.ones(self.free_count)) | self.held(values, -np.ones(self.free_count))

    def notes(self, values: Any, totals: Totals) -> list[str]:
        counts = np.zeros(len(values.fixed))
        for uses in self._uses(totals):
            counts += np.bincount(uses.terms[uses.term, 0], uses.counts, len(counts))
        unused = np.flatnonzero((counts < UNUSED) & self.is_free_row)
        notes = list_rows(self.name, NO_EVIDENCE, self.parents, values.given[:, unused].T)
        extremes = np.abs(values.weights * self.spreads).max(axis=0) > _EXTREME
        for name, is_constant, is_extreme in zip(self.input_names, self.is_constant, extremes, strict=True):
            if is_constant:
                notes.append(f"{self.name}: the input {name} never varies, so the evidence cannot tell its weight")
            elif is_extreme:
                notes.append(
                    f"{self.name}: the input {name} all but decides the outcome; a ridge would bound its weight"
                )
        return notes

    @property
    def is_free_row(self) -> np.ndarray:
        return ~self.declared.fixed

    def coordinates(self, values: Any, totals: Totals, child: Any) -> list[Coordinates]:
        return [RegressionCoordinates(self, values)]


class RegressionCoordinates(Coordinates[Any]):
    def __init__(self, learner: RegressionLearner, values: Any) -> None:
        self.learner, self.parameter, self.vector = learner, learner.parameter, learner.to_vector(values)
        self.held = learner.is_at_limit(values)

    def moved(self, values: Any, offset: np.ndarray) -> Any:
        return self.learner.from_vector(None, self.vector + offset)

    def numbers(self, offset: np.ndarray) -> np.ndarray:
        return np.array(list(self.learner.numbers(self.moved(None, offset)).values()))

    def labels(self) -> list[Label]:
        return list(self.learner.numbers(self.moved(None, 0 * self.vector)))

    def log_prior(self, offset: np.ndarray) -> float:
        return self.learner.log_prior(self.moved(None, offset))

    def score(self, offset: np.ndarray, totals: Totals, units: np.ndarray) -> np.ndarray:
        return self.learner.derivatives(self.moved(None, offset), totals)[0]

    def information(self, totals: Totals) -> np.ndarray:
        return np.abs(np.diag(self.learner.derivatives(self.moved(None, 0 * self.vector), totals)[1]))
