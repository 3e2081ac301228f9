"""Learning accelerated sojourn times."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dbn_engine import Accelerated
from dbn_engine.internal import (
    AcceleratedValues,
    Curve,
    Duration,
    Variable,
    form_limits,
    scale_and_form,
    with_scale_and_form,
)
from inference.learner import Label, Range, Totals, given_as_text
from inference.learning.regression.base import Piece, RegressionLearner
from inference.results.uses import Uses

_NUDGE = 1e-4
_LOG_OF_NOTHING = -1e200
"""Stands for the logarithm of an underflow, so that the search can back away from it."""
_SCALE, _FORM = range(2)


class _Counted:
    """The counts that bear on one survival curve."""

    def __init__(self, uses: Uses, curve: Curve) -> None:
        self.curve, self.runs = curve, curve.runs
        self.inputs, self.counts = uses.inputs[curve.runs], uses.counts[curve.pairs]

    def by_run(self, duration: Duration, log_speeds: np.ndarray) -> np.ndarray:
        """The expected log-likelihood."""
        return np.bincount(
            self.curve.run, self.counts * np.fmax(self.curve.logs(duration, log_speeds), _LOG_OF_NOTHING)
        )


class AcceleratedLearner(RegressionLearner):
    """The raw numbers are each row's log scale, its log form and then its weights."""

    declared: AcceleratedValues

    def __init__(self, child: Variable, accelerated: Accelerated, inputs: np.ndarray) -> None:
        super().__init__(child.name, accelerated, inputs)
        values = self.declared
        self.free = np.flatnonzero(~values.fixed)
        self.shaped = [row for row in self.free if np.ptp(form_limits(values.durations[row]))]
        self.sharers = [self.free][: len(self.free)] if values.tied else list(self.free[:, None])
        self.places = np.arange(len(self.raw(values))).reshape(len(values.durations), -1)
        self._lay_out(self._directions())
        self.centre = np.where(self.places % self.places.shape[1] > _FORM, 0.0, self.raw(values)[self.places]).ravel()
        self.precision = self._precision()

    def _directions(self) -> list[np.ndarray]:
        plain = [*self.places[self.shaped, _FORM], *self.places[self.free, _SCALE]]
        directions = list(np.eye(self.places.size)[plain])
        for rows in self.sharers:
            for place, (mean, spread) in enumerate(zip(self.means, self.spreads, strict=True), _FORM + 1):
                direction = np.zeros(self.places.shape)
                direction[rows, _SCALE], direction[rows, place] = mean / spread, 1 / spread
                directions.append(direction.ravel())
        return directions

    def _precision(self) -> np.ndarray:
        values, precision = self.declared, np.zeros((self.places.size, self.places.size))
        own = self.places[self.free, : _FORM + 1].ravel()
        precision[own, own] = values.prior
        rows = self.free[:1] if values.tied else slice(None) if values.ridge.ndim else self.free
        if len(weights := self.places[rows, _FORM + 1 :].ravel()):
            precision[np.ix_(weights, weights)] = (
                values.ridge if values.ridge.ndim else values.ridge * np.eye(len(weights))
            )
        return precision

    @property
    def is_flat(self) -> bool:
        return len(set(self.declared.durations)) == 1 and not np.ptp(self.declared.weights, axis=0).any()

    def raw(self, values: AcceleratedValues) -> np.ndarray:
        return np.column_stack([list(map(scale_and_form, values.durations)), values.weights]).ravel()

    def from_raw(self, raw: np.ndarray) -> AcceleratedValues:
        table, durations = raw[self.places], list(self.declared.durations)
        for row in self.free:
            durations[row] = with_scale_and_form(durations[row], table[row, _SCALE], table[row, _FORM])
        return replace(self.declared, durations=tuple(durations), weights=table[:, _FORM + 1 :])

    def _curves(self, uses: Uses) -> list[tuple[int, _Counted]]:
        if not uses.prepared:
            curves = Curve.each(uses.terms, uses.term, uses.run)
            uses.prepared.extend((curve.row, _Counted(uses, curve)) for curve in curves if curve.row in self.free)
        return uses.prepared

    def expected(self, values: AcceleratedValues, uses: Uses) -> float:
        curves = self._curves(uses)
        return sum(
            curve.by_run(values.durations[row], curve.inputs @ values.weights[row]).sum() for row, curve in curves
        )

    def pieces(self, values: AcceleratedValues, uses: Uses) -> Iterator[Piece]:
        """A run's part depends only on its log speed and the form, so differences in those two give all derivatives."""
        for row, curve in self._curves(uses):
            duration, speeds = values.durations[row], curve.inputs @ values.weights[row]
            middle, slower, faster = (curve.by_run(duration, speeds + shift) for shift in (0, -_NUDGE, _NUDGE))
            lower, higher, both = middle, middle, faster
            if row in self.shaped:
                scale, form = scale_and_form(duration)
                flatter, steeper = (with_scale_and_form(duration, scale, form + shift) for shift in (-_NUDGE, _NUDGE))
                lower, higher = curve.by_run(flatter, speeds), curve.by_run(steeper, speeds)
                both = curve.by_run(steeper, speeds + _NUDGE)
            design = np.column_stack([np.full(len(speeds), -1.0), np.zeros(len(speeds)), curve.inputs])
            scores = design * ((faster - slower) / (2 * _NUDGE))[:, None]
            scores[:, _FORM] = (higher - lower) / (2 * _NUDGE)
            information = design.T * (2 * middle - faster - slower) @ design
            information[_FORM] = information[:, _FORM] = (faster + higher - both - middle) @ design
            information[_FORM, _FORM] = (2 * middle - higher - lower).sum()
            yield Piece(self.places[row], curve.runs, scores, information / _NUDGE**2)

    def held(self, values: AcceleratedValues, score: np.ndarray) -> np.ndarray:
        held = np.zeros(self.free_count, dtype=bool)
        for place, row in enumerate(self.shaped):
            (low, high), form = form_limits(values.durations[row]), scale_and_form(values.durations[row])[_FORM]
            held[place] = form > high - 2 * _NUDGE if score[place] > 0 else form < low + 2 * _NUDGE
        return held

    def numbers(self, values: AcceleratedValues) -> dict[Label, float]:
        givens = [given_as_text(self.parents, codes) for codes in values.given.T]
        numbers = {
            Label(givens[row], name, Range.of(name)): number
            for row in self.free
            for name, number in vars(values.durations[row]).items()
        }
        for row, *_ in self.sharers:
            for name, weight in zip(self.input_names, values.weights[row], strict=True):
                numbers[Label("" if values.tied else givens[row], f"weight of {name}", Range.REAL)] = weight
        return numbers

    def notes(self, values: AcceleratedValues, totals: Totals) -> list[str]:
        is_held = self.is_at_limit(values)
        limited = [values.durations[row] for place, row in enumerate(self.shaped) if is_held[place]]
        remark = "lies at a limit of the search, so it may not be the likeliest"
        return [*super().notes(values, totals), *(f"{self.name}: {duration} {remark}" for duration in limited)]
