"""A fitted lifetime distribution, and its summary."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import Duration
from networks.covariates.effects import effect_lines
from networks.lifetimes.fitted_life import FittedLife

_NORMAL_975 = 1.959963984540054


@dataclass(frozen=True)
class LifetimeFit:
    """A lifetime distribution that `fit_lifetimes` fitted. Print it for a summary.

    Attributes
    ----------
    law : Weibull, Gompertz, Gamma or LogNormal
        In the ages' own unit. With covariates, that of a unit which wears at the average log speed.
    log_likelihood : float
        Of the ages.
    converged : bool
        False if the ages do not settle the parameters.
    units, failures : int
        How many of each it rests on.
    free_parameters : int
        1 for an exponential, and otherwise 2.
    covariance : DataFrame or None
        Of the logarithms of the free parameters: the inverse of the observed information. None unless it `converged`.
    comparison : DataFrame or None
        For `law="auto"`, a row for each family, the one kept first: `log_likelihood`, `aic`, `converged`, and the
        `q05`, `median` and `mean` of its life.
    recurrent : bool
        Whether a unit went on after a failure. `law` is then that of the first one.
    cautions : tuple of str
        What makes the fit or its intervals doubtful.
    mean_cumulative : Series or None
        If failures are `recurrent`, the mean number of them by each age: Nelson's estimate, which assumes no family.
    effects : DataFrame or None
        A row for each comparison: a unit whose `covariate` has this `value` wears `speed` times as fast as one with
        the `reference`, with a 95% interval from `low` to `high`, which is `clear` if it leaves out 1. `coefficient`
        and `std_error` are of the log speed, for each unit of a number or of its logarithm. `words` says it all.
    effective_coefficients : float
        How many the covariates count for in the AIC, after shrinkage.

    Examples
    --------
    >>> from networks import fit_lifetimes
    >>> result = fit_lifetimes([100, 200, 300], law="exponential")
    >>> round(result.in_steps(10).scale)
    20
    """

    law: Duration
    log_likelihood: float
    converged: bool
    units: int
    failures: int
    free_parameters: int = 2
    _: KW_ONLY
    covariance: pd.DataFrame | None = field(default=None, compare=False, repr=False)
    comparison: pd.DataFrame | None = field(default=None, compare=False, repr=False)
    recurrent: bool = False
    cautions: tuple[str, ...] = ()
    mean_cumulative: pd.Series | None = field(default=None, compare=False, repr=False)
    effects: pd.DataFrame | None = field(default=None, compare=False, repr=False)
    effective_coefficients: float = 0.0
    _life: FittedLife | None = field(default=None, compare=False, repr=False)

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each free parameter: its `estimate`, `std_error`, and 95% interval from `low` to `high`.

        The interval is Wald's for the logarithm. All but the estimate are NaN unless the fit `converged`.
        """
        estimates = pd.Series(vars(self.law)).iloc[: self.free_parameters]
        errors = np.nan if self.covariance is None else np.sqrt(np.diag(self.covariance))
        factor = np.exp(_NORMAL_975 * errors)
        interval = {"low": estimates / factor, "high": estimates * factor}
        return pd.DataFrame({"estimate": estimates, "std_error": estimates * errors, **interval})

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * (self.free_parameters + self.effective_coefficients) - 2 * self.log_likelihood

    def law_for(self, covariates: Mapping[str, Any]) -> Duration:
        """The distribution for a unit with these covariates. It warns of any that is unlike the training data.

        Parameters
        ----------
        covariates : mapping
            A value for each covariate of the fit, or None for one that is not known.

        Returns
        -------
        Weibull, Gompertz, Gamma or LogNormal
            In the ages' own unit.

        Examples
        --------
        >>> from networks import fit_lifetimes
        >>> kinds = {"kind": ["a", "a", "b", "b"]}
        >>> result = fit_lifetimes([10, 30, 50, 70], law="exponential", covariates=kinds, plain=True)
        >>> round(result.law_for({"kind": "b"}).scale)
        60
        """
        return life_of(self).law_for(covariates)

    def in_steps(self, step: float) -> Duration:
        """The distribution for a model whose step is this long.

        Parameters
        ----------
        step : float
            In the ages' unit.

        Returns
        -------
        Weibull, Gompertz, Gamma or LogNormal
            A sojourn time for a `GDM`.
        """
        if not 0 < step < np.inf:
            raise EvidenceError(f"the step must be a positive number, not {step!r}")
        return self.law.stretched(1 / step)

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        if self.comparison is not None:
            yield from _comparison_lines(self.comparison)
        if self.recurrent:
            yield f"{self.law}, from {self.failures:,} failures of {self.units:,} units under minimal repair."
            yield "A repair leaves a unit as old as it was. The life is that to its first failure."
        else:
            yield f"{self.law}, from {self.units:,} units, of which {self.failures:,} failed."
        which = "both parameters" if self.free_parameters == 2 else "the parameter"
        which = which if self.effects is None else "the parameters and the effects"
        outcome = "Converged" if self.converged else f"NOT converged: the ages do not settle {which}"
        yield f"{outcome}. Log-likelihood {self.log_likelihood:,.2f}; AIC {self.aic:,.1f}."
        for name, (estimate, error, low, high) in self.parameters.dropna().map(rounded).iterrows():
            yield f"  {name} {estimate}, standard error {error}, 95% interval {low} to {high}"
        if (counted := self.mean_cumulative) is not None:
            shown = counted.iloc[np.unique(np.arange(1, 4) * (len(counted) - 1) // 3)]
            figures = ", ".join(f"{rounded(mean)} by the age of {rounded(age)}" for age, mean in shown.items())
            yield f"Mean cumulative failures of a unit, as recorded: {figures}."
        if self.effects is not None and len(self.effects):
            yield "That is the average unit. The effects on the speed of wear, with 95% intervals:"
            yield from effect_lines(self.effects)
        for caution in self.cautions:
            yield f"Caution: {caution}."


def life_of(result: LifetimeFit) -> FittedLife:
    return result._life or FittedLife(result.law)


def _comparison_lines(comparison: pd.DataFrame) -> Iterator[str]:
    yield f"{'Family':<12}{'Log-likelihood':>15}{'AIC':>12}{'5% fail by':>13}{'Median':>13}{'Mean':>13}"
    for row in comparison.itertuples():
        lives = "".join(f" {rounded(value):>12}" for value in (row.q05, row.median, row.mean))
        scores = f"{row.Index:<12}{row.log_likelihood:>15,.2f}{row.aic:>12,.1f}"
        yield scores + (lives if row.converged else "  not converged")
    reason = "it has the lowest AIC of those that converged" if comparison["converged"].any() else "none converged"
    yield f"Kept {comparison.index[0]}: {reason}."


def rounded(value: float) -> str:
    """To four significant digits, with no exponent at everyday sizes."""
    return f"{float(f'{value:.4g}'):,.10g}"
