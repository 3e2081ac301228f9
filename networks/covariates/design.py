"""The design matrix: how a table of covariates becomes standardised columns, as learned from training data."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import suggest
from networks.covariates.categories import MOST_CATEGORIES, Categories
from networks.covariates.cells import GAP, Cells
from networks.covariates.quantities import Quantity
from networks.covariates.term import LINEAR, Term

_TERMS: dict[str, Any] = {"number": Quantity, "categories": Categories}
FEW_VALUES = 10
"""Up to so many distinct values may be codes, and are no names of units."""
_TWINS = 0.98
"""The correlation above which two numbers get a note."""
_AS_CATEGORIES = "; or if its values are codes, make the column categorical"


class Block(NamedTuple):
    """The `columns` of the matrix that share a penalty."""

    covariate: str
    kind: str
    columns: slice


@dataclass(frozen=True)
class Design:
    """A row of zeros is the average unit of the training data. `notes` say what was assumed in learning it.

    Frames are read by the names of their columns. An error names a row by its index, and by the index's name.
    """

    terms: Sequence[Term]
    notes: Sequence[str] = ()

    @staticmethod
    def learn(frame: pd.DataFrame, weights: np.ndarray | None = None, *, straight: bool = False) -> "Design":
        """From every column. `weights` are the units that each row stands for: 1/3 for each of a unit's three rows.

        With `straight`, numbers are taken as they are, with no logarithm and no curve.
        """
        frame = frame.rename(columns=str)
        if frame.columns.has_duplicates:
            raise EvidenceError(f"the covariate {frame.columns[frame.columns.duplicated()][0]} is given twice")
        weights = np.ones(len(frame)) if weights is None else np.asarray(weights, dtype=float)
        terms, notes = [], []
        for _, column in frame[weights > 0].items():
            term, own = _learned(column, weights[weights > 0], straight)
            terms.append(term)
            notes += own
            if not any(term.widths.values()):
                notes.append(f"the covariate {term.name} is the same in every row, so its effect cannot be learned")
        return Design(terms, [*notes, *_twins(terms, frame[weights > 0], weights[weights > 0])])

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def width(self) -> int:
        return sum(sum(term.widths.values()) for term in self.terms)

    @property
    def blocks(self) -> list[Block]:
        blocks, start = [], 0
        for term in self.terms:
            for kind, width in term.widths.items():
                if width:
                    blocks.append(Block(term.name, kind, slice(start, start + width)))
                start += width
        return blocks

    def spans(self) -> Iterator[tuple[Term, slice]]:
        """Each term with its columns."""
        start = 0
        for term in self.terms:
            end = start + sum(term.widths.values())
            yield term, slice(start, end)
            start = end

    def one_row(self, covariates: Mapping[str, Any]) -> pd.DataFrame:
        """The frame of one unit. A value unlike the training data gets a warning."""
        given = {str(name): [value] for name, value in covariates.items()}
        if extra := [name for name in given if name not in self.names]:
            known = suggest(extra[0], self.names) if self.names else "it was fitted with none"
            raise EvidenceError(f"the model has no covariate {extra[0]!r}; {known}")
        row = pd.DataFrame(given, index=[0])
        if reason := self.unfamiliar(row)[0]:
            warnings.warn(f"the covariates are unlike those of the fit: {reason}", stacklevel=4)
        return row

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        matrix = np.empty((len(frame), self.width))
        for term, span in self.spans():
            matrix[:, span] = term.columns(_cells(frame, term.name))
        return matrix

    def unfamiliar(self, frame: pd.DataFrame) -> np.ndarray:
        """For each row, such as "unseen material; missing load; length out of range", or else an empty text."""
        reasons = np.full(len(frame), "", dtype=object)
        for term in self.terms:
            own = term.unfamiliar(_cells(frame, term.name)).astype(object)
            reasons[(reasons != "") & (own != "")] += "; "
            reasons += own
        return reasons

    def unknown_variance(self, frame: pd.DataFrame, coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """For each row, what unseen categories and gaps add to the variance of `matrix @ coefficients`."""
        squares = np.outer(coefficients, coefficients) + covariance
        variance = np.zeros(len(frame))
        for term, span in self.spans():
            variance += term.unknown_variance(_cells(frame, term.name), squares[span, span])
        return variance

    def to_json(self) -> list[dict[str, Any]]:
        kinds = {owner: kind for kind, owner in _TERMS.items()}
        terms: Sequence[Any] = self.terms
        return [{"kind": kinds[type(term)], **asdict(term)} for term in terms]

    @staticmethod
    def from_json(stored: Sequence[Mapping[str, Any]]) -> "Design":
        return Design([_TERMS[term["kind"]](**{key: term[key] for key in term if key != "kind"}) for term in stored])


def _twins(terms: Sequence[Term], frame: pd.DataFrame, weights: np.ndarray) -> Iterator[str]:
    numbers = [term for term in terms if term.widths.get(LINEAR)]
    lines = {term.name: term.columns(_cells(frame, term.name))[:, 0] for term in numbers}
    for one, other in combinations(lines, 2):
        if abs(np.average(lines[one] * lines[other], weights=weights)) > _TWINS:
            yield f"the covariates {one} and {other} all but repeat each other, so their effects are hard to part"


def _cells(frame: pd.DataFrame, name: str) -> Cells:
    titles = list(map(str, frame.columns))
    if name not in titles:
        raise EvidenceError(f"the model needs the covariate {name!r}, which is not given; {suggest(name, titles)}")
    return Cells.of(frame.iloc[:, titles.index(name)])


def _learned(column: pd.Series, weights: np.ndarray, straight: bool) -> tuple[Term, list[str]]:
    cells = Cells.of(column)
    numbers, is_word = cells.parsed()
    is_number = ~np.isnan(numbers)
    if not (is_number | is_word).any():
        raise EvidenceError(f"the covariate {cells.name} is empty in every row; leave it out")
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        return _categories(cells, weights)
    if not is_word.any():
        notes = []
        if len(numbers) > max(FEW_VALUES, weights.sum() - 1) and (np.diff(np.sort(numbers)) == 1).all():
            notes.append(f"the covariate {cells.name} seems to number the units, and is taken for a quantity")
        return Quantity.learn(cells.name, numbers[cells.codes], weights, straight), notes
    is_mostly_numbers = weights @ is_number[cells.codes] > weights @ is_word[cells.codes]
    if is_mostly_numbers and (is_number.sum() > FEW_VALUES or np.isinf(numbers).any()):
        cells.numbers(_AS_CATEGORIES)
    term, notes = _categories(cells, weights)
    if is_number.any():
        notes.append(
            f"the covariate {cells.name} has both numbers and words such as {min(cells.labels()[is_word])!r}, so each "
            "value is taken for a category. If it is a quantity, empty the cells with words"
        )
    return term, notes


def _categories(cells: Cells, weights: np.ndarray) -> tuple[Term, list[str]]:
    distinct = len(set(cells.keys()) - {GAP})
    if distinct > max(FEW_VALUES, weights.sum() / 2):
        raise EvidenceError(
            f"the covariate {cells.name} has {distinct:,} different values among {weights.sum():,.0f} units, such as "
            f"{max(cells.labels())!r}, so it names units and does not group them. Leave it out, or give it as numbers"
        )
    notes = []
    if distinct > MOST_CATEGORIES:
        notes.append(
            f"the covariate {cells.name} has {distinct:,} categories. The {MOST_CATEGORIES} commonest get an effect, "
            "and the others count as unseen"
        )
    return Categories.learn(cells, weights), notes
