"""The effects of covariates on the speed of wear, as a table and in words."""

from collections.abc import Iterator
from math import floor, log10

import numpy as np
import pandas as pd
from scipy.special import ndtri

from networks.covariates.design import Design
from networks.covariates.term import Contrast

_COLUMNS = ["covariate", "kind", "value", "reference", "speed", "low", "high", "clear", "coefficient", "std_error"]
_MOST_LINES = 12
_LARGEST_LOG = 200


def effect_table(
    design: Design, coefficients: np.ndarray, covariance: np.ndarray, unshrunk: np.ndarray | None = None
) -> pd.DataFrame:
    """A row for each comparison: a unit with the `value` wears `speed` times as fast as one with the `reference`.

    The coefficients are on the log speed, and any beyond the design's are passed over. The 95% interval from `low` to
    `high` is about the `unshrunk` ones, whose `covariance` this is, and is stretched to hold the estimate. An effect
    is `clear` if that leaves out 1. `coefficient` and its `std_error` are of the log speed: for a straight line, for
    each unit of the covariate or of its logarithm. `words` says it all, and `label` what is compared.
    """
    unshrunk = coefficients if unshrunk is None else unshrunk
    rows = []
    for term, span in design.spans():
        own = [block for block in design.blocks if block.covariate == term.name]
        for contrast in term.contrasts({block.kind for block in own if coefficients[block.columns].any()}):
            estimate = contrast.columns @ coefficients[span]
            error = np.sqrt(np.maximum(contrast.columns @ covariance[span, span] @ contrast.columns, 0))
            ends = contrast.columns @ unshrunk[span] + error * ndtri([0.025, 0.975])
            logs = [estimate, np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)]
            speed, low, high = np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
            figures = [speed, low, high, low > 1 or high < 1, estimate / contrast.length, error / contrast.length]
            words = _in_words(contrast, speed, low, high)
            rows.append(
                [term.name, contrast.kind, contrast.value, contrast.reference, *figures, words, _label(contrast)]
            )
    return pd.DataFrame(rows, columns=[*_COLUMNS, "words", "label"])


def effect_lines(effects: pd.DataFrame) -> Iterator[str]:
    """For a summary. Of a covariate with many categories it gives the commonest, the clear ones first."""
    for name, own in effects.groupby("covariate", sort=False):
        shown = own.sort_values("clear", ascending=False, kind="stable").head(_MOST_LINES).sort_index()
        for words in shown["words"]:
            yield f"  {name}: {words}"
        if len(own) > len(shown):
            yield f"  {name}: and {len(own) - len(shown)} more categories"


def _label(contrast: Contrast) -> str:
    subject, comparison = contrast.words
    return subject.removesuffix(" wears").removesuffix(" it") + comparison.replace(" as ", ", against ", 1)


def _in_words(contrast: Contrast, speed: float, low: float, high: float) -> str:
    subject, comparison = contrast.words
    if np.isnan(low):
        return f"{subject} {_ratio(speed, 2)} times as fast{comparison} (no interval)"
    digits = next((count for count in (2, 3) if len({_ratio(one, count) for one in (speed, low, high)}) == 3), 4)
    digits = max(digits, 3 if 1 <= speed < 1.5 else 2)
    said = f"{subject} {_ratio(speed, digits)} times as fast{comparison}"
    said += f" ({_ratio(low, digits)} to {_ratio(high, digits)})"
    return said if low > 1 or high < 1 else f"no clear effect; {said}"


def _ratio(value: float, digits: int) -> str:
    if not 1e-4 < value < 1e6:
        return f"{value:.1e}"
    value = float(f"{value:.{digits}g}")
    return f"{value:,.{max(digits - 1 - floor(log10(value)), 0)}f}"
