"""Learning a logistic CPD."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dbn_engine import Logistic, TooLargeError
from dbn_engine.internal import LogisticValues, Variable
from inference.learner import Label, Range, given_as_text
from inference.learning.regression.base import Piece, RegressionLearner
from inference.results.uses import Uses

_MOST_NUMBERS = 3000


class LogisticLearner(RegressionLearner):
    """The raw numbers are each entry's intercept and then its weights. One label of each row stays as it is."""

    declared: LogisticValues

    def __init__(self, child: Variable, logistic: Logistic, inputs: np.ndarray) -> None:
        super().__init__(child.name, logistic, inputs)
        values, self.labels = self.declared, child.discrete_labels("Logistic").values
        count, width = len(values.codes), len(self.means) + 1
        if count * width > _MOST_NUMBERS:
            raise TooLargeError(
                f"{child.name}: its Logistic has {count * width:,} numbers, and fit takes {_MOST_NUMBERS:,}; "
                "give it fewer parents, or more zeros"
            )
        rows, firsts = values.entry_rows, values.starts[values.entry_rows]
        is_open = self.is_free_row[rows]
        self.free = np.flatnonzero(is_open & (np.arange(count) != firsts))
        if values.tied:
            references = np.full(count, np.where(is_open, values.codes, values.size).argmin())
            self.sharers = [
                np.flatnonzero(is_open & (values.codes == code)) for code in np.unique(values.codes[is_open])[1:]
            ]
        else:
            references, self.sharers = firsts, list(self.free[:, None])
        self.declared = replace(
            values,
            intercepts=np.where(is_open, values.intercepts - values.intercepts[firsts], values.intercepts),
            weights=np.where(is_open[:, None], values.weights - values.weights[references], values.weights),
        )
        self._lay_out(self._directions(count, width))
        ridge = np.zeros((count, width))
        ridge[[entries[0] for entries in self.sharers], 1:] = values.ridge
        self.precision, self.centre = np.diag(ridge.ravel()), np.zeros(ridge.size)
        if len(counted := np.flatnonzero(is_open & (values.prior > 0))):
            terms, inputs = np.column_stack([rows, np.arange(count)]), np.zeros((1, width - 1))
            self.imagined = [Uses(terms, counted, np.zeros_like(counted), values.prior[counted], inputs, np.zeros(1))]

    def _directions(self, count: int, width: int) -> list[np.ndarray]:
        directions = [np.eye(1, count * width, int(entry) * width) for entry in self.free]
        for entries in self.sharers:
            for place, (mean, spread) in enumerate(zip(self.means, self.spreads, strict=True), 1):
                direction = np.zeros((count, width))
                direction[entries, 0], direction[entries, place] = -mean / spread, 1 / spread
                directions.append(direction.reshape(1, -1))
        return directions

    @property
    def is_free_row(self) -> np.ndarray:
        return ~self.declared.fixed & (np.diff(self.declared.starts) > 1)

    @property
    def is_flat(self) -> bool:
        values = self.declared
        if np.ptp(np.diff(values.starts)):
            return False
        parts = values.codes, values.intercepts, values.weights
        return not any(np.ptp(part.reshape(len(values.fixed), -1), axis=0).any() for part in parts)

    def raw(self, values: LogisticValues) -> np.ndarray:
        return np.column_stack([values.intercepts, values.weights]).ravel()

    def from_raw(self, raw: np.ndarray) -> LogisticValues:
        table = raw.reshape(len(self.declared.codes), -1)
        return replace(self.declared, intercepts=table[:, 0], weights=table[:, 1:])

    def expected(self, values: LogisticValues, uses: Uses) -> float:
        return float(uses.counts @ values.log_pairs(uses.terms, uses.inputs, uses.term, uses.run))

    def pieces(self, values: LogisticValues, uses: Uses) -> Iterator[Piece]:
        counts = np.zeros((len(uses.inputs), len(values.codes)))
        counts[uses.run, uses.terms[uses.term, 1]] = uses.counts
        probabilities, width = np.exp(values.log_entries(uses.inputs)), uses.inputs.shape[1] + 1
        for row in np.flatnonzero(self.is_free_row):
            low, high = values.starts[row : row + 2]
            if not len(runs := np.flatnonzero(counts[:, low:high].any(axis=1))):
                continue
            own, shares = counts[runs, low:high], probabilities[runs, low:high]
            design, totals = np.column_stack([np.ones(len(runs)), uses.inputs[runs]]), own.sum(axis=1, keepdims=True)
            scores, means = (
                (part[:, :, None] * design[:, None]).reshape(len(runs), -1) for part in (own - totals * shares, shares)
            )
            information = -(totals * means).T @ means
            for span in (slice(first, first + width) for first in range(0, len(information), width)):
                information[span, span] += (totals * means[:, span]).T @ design
            yield Piece(np.arange(low * width, high * width), runs, scores, information)

    def numbers(self, values: LogisticValues) -> dict[Label, float]:
        def given(entry: Any) -> str:
            return given_as_text(self.parents, values.given[:, values.entry_rows[entry]])

        numbers = {}
        for entry in self.free:
            first = values.starts[values.entry_rows[entry]]
            name = f"log-odds of {self.labels[values.codes[entry]]!r} to {self.labels[values.codes[first]]!r}"
            numbers[Label(given(entry), name, Range.REAL)] = values.intercepts[entry] - values.intercepts[first]
        for entry, *_ in self.sharers:
            for name, weight in zip(self.input_names, values.weights[entry], strict=True):
                title = f"weight of {name} on {self.labels[values.codes[entry]]!r}"
                numbers[Label("" if values.tied else given(entry), title, Range.REAL)] = weight
        return numbers
