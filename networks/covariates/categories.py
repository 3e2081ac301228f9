"""A covariate whose values are categories."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from networks.covariates.cells import GAP, Cells, key_of
from networks.covariates.term import CATEGORIES, MISSING, Contrast, Term

MOST_CATEGORIES = 100


@dataclass(frozen=True)
class Categories(Term):
    """The commonest of the `labels` is first, and an empty one stands for the gaps of the training data.

    The columns are orthonormal contrasts, so a ridge draws each category alike towards the average category.
    That is also what one that was never seen gets. A gap that was never seen gets the average unit.
    """

    name: str
    labels: Sequence[str]
    shares: Sequence[float]

    @staticmethod
    def learn(cells: Cells, weights: np.ndarray) -> "Categories":
        table = pd.DataFrame({"key": cells.keys(), "label": cells.labels()})
        table["weight"] = np.bincount(cells.codes, weights).round(6)
        table = table.sort_values(["weight", "label"], ascending=[False, True])
        levels = table.groupby("key").agg({"label": "first", "weight": "sum"})
        levels = levels.sort_values("weight", ascending=False, kind="stable").head(MOST_CATEGORIES)
        return Categories(cells.name, levels["label"].tolist(), (levels["weight"] / levels["weight"].sum()).tolist())

    @property
    def widths(self) -> dict[str, int]:
        return {CATEGORIES: len(self.labels) - 1}

    @property
    def _coding(self) -> np.ndarray:
        """A row for each category, and a last one for any other."""
        rows = helmert(len(self.labels)).T
        return np.vstack([rows, np.zeros(rows.shape[1])]) - np.asarray(self.shares) @ rows

    def places(self, cells: Cells) -> np.ndarray:
        """For each row, that of its category among the labels, or -1."""
        return pd.Index(list(map(key_of, self.labels))).get_indexer(cells.keys())[cells.codes]

    def columns(self, cells: Cells) -> np.ndarray:
        places = self.places(cells)
        columns = self._coding[places]
        columns[(places < 0) & _is_gap(cells)] = 0
        return columns

    def unfamiliar(self, cells: Cells) -> np.ndarray:
        unseen = np.where(self.places(cells) < 0, f"unseen {self.name}", "")
        return np.where(_is_gap(cells), f"missing {self.name}", unseen)

    def unknown_variance(self, cells: Cells, squares: np.ndarray) -> np.ndarray:
        coding, count = self._coding[:-1], len(self.labels)
        among_units = np.asarray(self.shares) @ ((coding @ squares) * coding).sum(axis=1)
        among_categories = np.trace(squares) / max(count - 1, 1) * (1 + 1 / count)
        return np.where(_is_gap(cells), among_units, among_categories) * (self.places(cells) < 0)

    def contrasts(self, kept: Collection[str]) -> Iterator[Contrast]:
        rows = dict(zip(self.labels, self._coding, strict=False))
        reference = next(label for label in rows if label != GAP)
        for label, row in rows.items():
            if label == GAP:
                words = ("a unit with none given wears", f" as {reference}")
                yield Contrast(MISSING, None, reference, row - rows[reference], words)
            elif label != reference:
                words = (f"{label} wears", f" as {reference}")
                yield Contrast(CATEGORIES, label, reference, row - rows[reference], words)


def _is_gap(cells: Cells) -> np.ndarray:
    return (cells.labels() == GAP)[cells.codes]
