"""What a fit gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import log
from typing import TypeVar

from dbn_engine import DBN, Gaussian, ModelError, Table
from dbn_engine.laws.base import Law, Parameter
from inference.results.accuracy import EXACT

Learnable = TypeVar("Learnable", bound=Table | Gaussian)


@dataclass(frozen=True)
class FitReport:
    converged: bool
    """Whether the objective stopped rising. It is False if the iterations ran out first."""
    log_likelihood: float
    history: tuple[float, ...]
    """The objective, log-likelihood plus log-prior, at the start and after each iteration of the best run."""
    starts: tuple[float, ...]
    """The objective that each start led to."""
    free_parameters: int
    observations: int
    """The number of steps at which something was seen."""
    notes: tuple[str, ...]
    method: str = EXACT
    """How the E-step was obtained. Where it is approximate, so is the log-likelihood, which may then fall."""

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.free_parameters * log(self.observations) - 2 * self.log_likelihood

    def __str__(self) -> str:
        outcome = "Converged" if self.converged else "NOT converged"
        return "\n".join(
            [
                f"{outcome} after {self.iterations} iterations. Log-likelihood {self.log_likelihood:,.2f} with "
                f"{self.free_parameters} free parameters; AIC {self.aic:,.1f}, BIC {self.bic:,.1f}.",
                *([] if self.method == EXACT else [f"The E-step is {self.method}."]),
                *self.notes,
            ]
        )


class FittedDBN(DBN):
    """A network that `fit` made, with its `report`."""

    report: FitReport
    _laws: Mapping[Parameter, Law]

    def learned(self, law: Learnable) -> Learnable:
        """What became of a table or Gaussian of the network that was fitted."""
        found = self._laws.get(law.parameter) if isinstance(law, Table | Gaussian) else None
        if not isinstance(found, type(law)):
            raise ModelError(f"{law} is not a table or Gaussian of the network that was fitted")
        return found
