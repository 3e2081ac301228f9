"""What any method finds of one setting, with its standard errors."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from virmalab.study.keys.policy import Setting
from virmalab.study.modules.assembly import AT_THE_CUT

BATCHES = 64
_RARELY = 1e-9


@dataclass(frozen=True)
class Evaluation:
    rates: pd.Series
    """The mean of each indicator per step."""
    cost: float
    """That which ranks the settings."""
    method: str
    std_error: float = 0.0
    failure_rate_std_error: float = 0.0
    batches: np.ndarray | None = None
    """The mean cost in each batch of Monte Carlo paths or of bootstrap resamples. All settings have common random
    numbers, so these tell how their errors are correlated.
    """
    figures: dict[str, float] = field(default_factory=dict)
    """Those that only this method gives."""


def batch_means(values: np.ndarray) -> np.ndarray:
    """Values left over from equal batches are not used."""
    return values[: len(values) // BATCHES * BATCHES].reshape(BATCHES, -1).mean(axis=1)


def standard_error(batches: np.ndarray) -> Any:
    return batches.std(ddof=1) / np.sqrt(len(batches))


def paired_errors(std_errors: np.ndarray, batches: np.ndarray, other: int) -> np.ndarray:
    """The standard error of each setting's difference in cost from the `other`. `batches` has a row for each."""
    spreads = batches.std(axis=1, ddof=1)
    scales = np.divide(std_errors, spreads, out=np.zeros(len(spreads)), where=spreads > 0)
    deviations = scales[:, None] * (batches - batches.mean(axis=1, keepdims=True))
    return (deviations - deviations[other]).std(axis=1, ddof=1)


def warn_if_cut(rates: pd.Series, setting: Setting) -> bool:
    """Whether components reach the end of a counter often enough to matter."""
    share = rates.get(AT_THE_CUT, 0.0)
    if is_cut := share > _RARELY * rates["failures"]:
        warnings.warn(
            f"policy.{setting.policy}: in a share of {share:.2g} of the steps, the time in a state is at the longest "
            "that is counted, so the figures are approximate; use longer steps, a horizon or a renewal at some age",
            stacklevel=2,
        )
    return is_cut
