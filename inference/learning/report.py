"""What a fit gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import log
from typing import TypeVar

from dbn_engine import DBN, ModelError
from dbn_engine.internal import CPD, Parameter
from inference.results.accuracy import EXACT

Learnable = TypeVar("Learnable", bound=CPD)


@dataclass(frozen=True)
class FitReport:
    """How a run of EM went. Print it for a summary.

    Attributes
    ----------
    converged : bool
        Whether the objective stopped rising. It is False if the iterations ran out first.
    log_likelihood : float
        Of the evidence, under the fitted network.
    history : tuple of float
        The objective, log-likelihood plus log-prior, at the start and after each iteration of the best run.
    starts : tuple of float
        The objective that each start led to.
    free_parameters : int
        Those that were learned.
    observations : int
        The number of steps at which something was seen.
    notes : tuple of str
        Rows that no evidence bears on, variances at their floor, and sojourn times cut by a cap.
    method : str
        How the E-step was obtained. Where it is approximate, so is the log-likelihood, which may then fall.

    Examples
    --------
    >>> from dbn_engine import DBN, Table
    >>> from inference import fit
    >>> net = DBN()
    >>> net.discrete("alarm", ["quiet", "loud"]).define(Table([]))
    >>> fitted = fit(net, {"alarm": ["quiet", "quiet", "quiet", "loud"]})
    >>> fitted.report.converged, fitted.report.free_parameters
    (True, 1)
    """

    converged: bool
    log_likelihood: float
    history: tuple[float, ...]
    starts: tuple[float, ...]
    free_parameters: int
    observations: int
    notes: tuple[str, ...]
    method: str = EXACT

    @property
    def iterations(self) -> int:
        """The number of iterations of the best run."""
        return len(self.history) - 1

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `observations` as the size of the sample; lower is better."""
        return self.free_parameters * log(self.observations) - 2 * self.log_likelihood

    def __str__(self) -> str:
        outcome = "Converged" if self.converged else "NOT converged"
        figures = f"Log-likelihood {self.log_likelihood:,.2f} with {self.free_parameters} free parameters"
        summary = f"{outcome} after {self.iterations} iterations. {figures}; AIC {self.aic:,.1f}, BIC {self.bic:,.1f}."
        accuracy = [] if self.method == EXACT else [f"The E-step is {self.method}."]
        return "\n".join([summary, *accuracy, *self.notes])


class FittedDBN(DBN):
    """A network that `fit` made. It can be used as any other.

    Attributes
    ----------
    name : str
        That of the network that was fitted.
    report : FitReport
        How the fit went.

    Examples
    --------
    >>> from dbn_engine import DBN, Table
    >>> from inference import fit
    >>> net = DBN()
    >>> net.discrete("alarm", ["quiet", "loud"]).define(Table([]))
    >>> fitted = fit(net, {"alarm": ["quiet", "quiet", "quiet", "loud"]})
    >>> fitted["alarm"].law.to_array().tolist()
    [0.75, 0.25]
    """

    report: FitReport
    _cpds: Mapping[Parameter | None, CPD]

    def learned(self, law: Learnable) -> Learnable:
        """What became of a CPD of the network that was fitted.

        Parameters
        ----------
        law : Table or Gaussian
            As it was declared.

        Returns
        -------
        Table or Gaussian
            With the learned parameters.
        """
        found = self._cpds.get(getattr(law, "parameter", None))
        if not isinstance(found, type(law)):
            raise ModelError(f"{law} is not a table or Gaussian of the network that was fitted")
        return found
