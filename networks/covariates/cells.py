"""What the cells of a covariate mean, however they are typed or spelled."""

import re
from contextlib import suppress
from datetime import date
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError

GAP = ""
_GAPS = {"", "na", "n/a", "nan", "null", "#n/a"}
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_LONGEST_EXACT = 1e15


class Cells(NamedTuple):
    """A column as the `codes` of its distinct `values`."""

    name: str
    index: pd.Index
    codes: np.ndarray
    values: pd.Index

    @staticmethod
    def of(column: pd.Series) -> "Cells":
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return Cells(str(column.name), column.index, codes, values)

    def labels(self) -> np.ndarray:
        return np.array([_label(value) for value in self.values], dtype=object)

    def keys(self) -> np.ndarray:
        """The forms in which categories are compared: 8 is 8.0, PVC is pvc, and true is yes and 1."""
        return np.array([key_of(label) for label in self.labels()], dtype=object)

    def parsed(self) -> tuple[np.ndarray, np.ndarray]:
        """For each value: its number or NaN, and whether it is a word, which is neither a number nor a gap."""
        if self.values.dtype.kind in "iufb":
            numbers = self.values.to_numpy(dtype=float, na_value=np.nan)
            return numbers, np.isinf(numbers)
        labels = self.labels()
        numbers = np.array([_number(label) for label in labels], dtype=float)
        return numbers, np.isnan(numbers) & (labels != GAP)

    def numbers(self, advice: str = "") -> np.ndarray:
        """Row for row, with NaN for a gap."""
        numbers, is_word = self.parsed()
        if is_word.any():
            place = is_word[self.codes].argmax()
            raise EvidenceError(
                f"{self.index.name or 'row'} {self.index.tolist()[place]!r}: the covariate {self.name} holds numbers, "
                f"but here it is {str(self.values[self.codes[place]])!r}. Correct it, or leave it empty{advice}"
            )
        return numbers[self.codes]


def key_of(label: str) -> str:
    return _TRUTHS.get(label.casefold(), label.casefold())


def _label(value: Any) -> str:
    text = GAP if pd.isna(value) is True else " ".join(str(value).split())
    if text.casefold() in _GAPS:
        return GAP
    with suppress(ValueError):
        if "_" not in text and abs(number := float(text)) < _LONGEST_EXACT:
            return f"{number:.15g}"
    return text


def _number(label: str) -> float:
    """A date is its year, with a fraction."""
    with suppress(ValueError):
        if _ISO_DATE.fullmatch(label):
            day = date.fromisoformat(label[:10])
            return day.year + (day.timetuple().tm_yday - 1) / 365.25
        if "_" not in label and isfinite(number := float(label)):
            return number
    return np.nan
