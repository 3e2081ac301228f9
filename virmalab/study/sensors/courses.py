"""Whole lives, with what a policy would know at each of their ages."""

from dataclasses import dataclass
from math import lcm
from typing import NamedTuple

import numpy as np

from dbn_engine.internal import deliberate_cap
from networks import Histories, SensorModel
from virmalab.models.sensor_forecasts import ROWS_AT_ONCE


class Calendar(NamedTuple):
    """When a component is read, and when decisions are made. A life is always read as it begins.

    `phase` is the place in the calendar at which it began. `within` holds the spans over which risks are wanted, and is
    None where nothing need be predicted.
    """

    intervals: tuple[int, ...]
    decide_every: int
    within: tuple[int, ...] | None
    phase: int = 0

    @property
    def period(self) -> int:
        return 1 if self.within is None else lcm(*self.intervals, self.decide_every)

    def is_read(self, ages: np.ndarray) -> np.ndarray:
        return np.any([ages == 0, *((ages + self.phase) % interval == 0 for interval in self.intervals)], axis=0)

    def is_decided(self, ages: np.ndarray) -> np.ndarray:
        return (ages + self.phase) % self.decide_every == 0


@dataclass(frozen=True)
class Course:
    """By age: the first sensor's `levels`, and in `outlook` the remaining life's estimate and then each risk.

    A life that `fails` does so at its last age; any other has only been recorded up to there.
    """

    levels: np.ndarray
    outlook: np.ndarray
    fails: bool


def courses_of(model: SensorModel, histories: Histories, levels: np.ndarray, calendar: Calendar) -> list[Course]:
    """`histories` hold only what the calendar reads. Between observations the estimate counts down, and a risk is that
    of the last distribution given that the unit has lasted since.
    """
    ages = histories.places[1]
    spans = calendar.within or ()
    outlook = np.full((len(ages), 1 + len(spans)), np.nan)
    rows = np.flatnonzero(calendar.is_decided(ages) & ~histories.has_failed & (calendar.within is not None))
    read = np.maximum.accumulate(np.where(calendar.is_read(ages), np.arange(len(ages)), 0))[rows]
    anchors = np.unique(read)
    for part, own in histories.blocks(anchors, ROWS_AT_ONCE) if len(rows) else ():
        mine = np.flatnonzero(np.isin(read, anchors[: len(own)]))
        places = np.searchsorted(anchors, read[mine])
        since = rows[mine] - read[mine]
        with deliberate_cap():  # A decision looks far less far ahead.
            life = model.remaining_life(part, at=own)
        lasting = life.reliability.to_numpy()
        now, *later = (lasting[places, np.minimum(since + span, lasting.shape[1] - 1)] for span in (0, *spans))
        risks = [1 - np.divide(left, now, out=np.zeros(len(now)), where=now > 0) for left in later]
        outlook[rows[mine]] = np.column_stack([life.mean.to_numpy()[places] / model.step - since, *risks])
        anchors = anchors[len(own) :]
    cuts = histories.ends[:-1] + 1
    return list(map(Course, np.split(levels, cuts), np.split(outlook, cuts), histories.failed.tolist()))
