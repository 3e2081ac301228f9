"""The normal distributions of a variable whose inputs are known, given observations with any component missing."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from dbn_engine import Gaussian, ModelError
from inference.compiler.scopes import Choice
from inference.compiler.slots import Overrides
from inference.emissions.base import Family
from inference.emissions.gaussian.kernels import log_densities, products
from inference.emissions.gaussian.m_step import GaussianLearner
from inference.emissions.gaussian.products import Products
from inference.evidence.observations import Observations, patterns
from inference.learner import Learner, Totals


class Normals(Family):
    """Its arrays go by choice. `weights` has a column for each input of the variable."""

    def __init__(self, name: str, choices: Sequence[Choice], overrides: Overrides) -> None:
        super().__init__(name, choices, overrides)
        rows = list(zip(self.values, choices, strict=True))
        self.mean = np.array([values.mean[choice.row] for values, choice in rows])
        self.cov = np.array([values.cov[choice.row] for values, choice in rows])
        self.weights = np.zeros((*self.mean.shape, max(max(choice.columns, default=-1) for choice in choices) + 1))
        for own, (values, choice) in zip(self.weights, rows, strict=True):
            if choice.columns:
                own[:, choice.columns] = values.weights[choice.row]

    @staticmethod
    def learner(name: str, cpd: Gaussian, observed: np.ndarray) -> Learner:
        return GaussianLearner(name, cpd, observed)

    def log_densities(self, observations: Observations) -> np.ndarray:
        result = np.zeros((len(self.mean), len(observations.values)))
        for rows, seen in patterns(observations.values):
            if seen.any():
                whiteners = self._whiteners(self.cov, seen)
                constants = np.log(np.einsum("gdd->gd", whiteners)).sum(axis=1) - seen.sum() * np.log(2 * np.pi) / 2
                own = log_densities(*self._laid_out(observations, rows, seen), whiteners, constants)
                if isinstance(rows, slice):
                    result = own
                else:
                    result[:, rows] = own
        return result

    def add_statistics(self, totals: Totals, observations: Observations, weights: np.ndarray) -> None:
        _, size, inputs = self.weights.shape
        origin = np.zeros(0) if observations.inputs is None else observations.inputs[:, :inputs].mean(axis=0)
        every = observations.power * self._products(observations, weights, origin)
        for choice, sums in zip(self.choices, every, strict=True):
            kept = [*range(size + 1), *(size + 1 + column for column in choice.columns)]
            own = Products(sums[kept][:, kept] if inputs else sums, origin[list(choice.columns)])
            Products.among(totals, choice.parameter, own.origin).add(own, choice.row)

    def _products(self, observations: Observations, weights: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """By choice, the expected sums of `Products`, over all the inputs of the variable."""
        count, size, inputs = self.weights.shape
        total = np.zeros((count, *[1 + size + inputs] * 2))
        for rows, seen in patterns(observations.values):
            if seen.any():
                own = np.ascontiguousarray(weights[rows], float)
                sums = products(*self._laid_out(observations, rows, seen), origin, own)
                if not seen.all():
                    gains, left = self._completion(self.cov, seen)
                    spread = np.array([block_diag(1, gain, np.eye(inputs)) for gain in gains])
                    sums = spread @ sums @ spread.swapaxes(1, 2)
                    sums[:, 1 : size + 1, 1 : size + 1] += sums[:, :1, :1] * left
                total += sums
        return total

    def moments(self, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._conditional(slice(None), values, seen, inputs)

    def _conditional(
        self, which: slice, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        gains, left = self._completion(self.cov[which], seen)
        mean = self.mean[which, None] + inputs[:, : self.weights.shape[2]] @ self.weights[which].swapaxes(1, 2)
        return np.where(seen, values, mean + (values[:, seen] - mean[:, :, seen]) @ gains.swapaxes(1, 2)), left

    def sample(
        self, place: int, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        (mean,), (cov,) = self._conditional(slice(place, place + 1), values, seen, inputs)
        return mean + random.multivariate_normal(np.zeros(len(cov)), cov, len(values), check_valid="ignore") * ~seen

    def _laid_out(self, observations: Observations, rows: np.ndarray | slice, seen: np.ndarray) -> Iterator[np.ndarray]:
        """For the kernels: the seen components of some observations, their inputs, and the means and weights."""
        given = observations.values if observations.inputs is None else observations.inputs
        inputs = given[rows, : self.weights.shape[2]]
        parts = observations.values[rows].T[seen], inputs.T, self.mean[:, seen], self.weights[:, seen]
        return (np.array(part, order="C") for part in parts)

    def _completion(self, cov: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By normal: what maps the seen distances to the mean of all, and the covariance that is then left."""
        whiteners = self._whiteners(cov, seen)
        explained = whiteners @ cov[:, seen]
        gains = explained.swapaxes(1, 2) @ whiteners
        gains[:, seen] = np.eye(seen.sum())
        return gains, (cov - explained.swapaxes(1, 2) @ explained) * np.outer(~seen, ~seen)

    def _whiteners(self, cov: np.ndarray, seen: np.ndarray) -> np.ndarray:
        try:
            roots = np.linalg.cholesky(cov[:, seen][:, :, seen])
        except np.linalg.LinAlgError:
            raise singular(self.name) from None
        spreads = np.linalg.norm(roots, axis=2)
        return np.ascontiguousarray(np.tril(np.linalg.inv(roots / spreads[:, :, None])) / spreads[:, None])


def singular(name: str) -> ModelError:
    return ModelError(f"variable {name!r}: it is observed, so its cov must be positive definite")


def square_root(cov: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, and whose variances may differ by any factor."""
    spread = np.sqrt(np.diag(cov))
    if len(cov) == 1:
        return spread[:, None]
    units = np.where(spread > 0, spread, 1.0)
    variances, axes = np.linalg.eigh(cov / np.outer(units, units))
    return spread[:, None] * axes * np.sqrt(np.where(variances > 1e-15 * len(cov), variances, 0.0))
