"""The outlier state of an observation: its place in a network, and the search for its likeliest value."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dbn_engine import DBN, EvidenceError, Gaussian, ModelError, Table, when
from networks.fields import settle, settle_array, shaped
from networks.glossary import HIDDEN, OBSERVED, explain
from networks.sensors.histories import Histories
from networks.sensors.suspects import Spells, find_suspects

AT_THEIR_LIKELIEST = "outlier states taken at their likeliest"
Likelihoods = Callable[[Histories], np.ndarray]
"""A model's log-likelihood of each unit, were none of its observations an outlier."""
_WIDTH = 3
"""The standard deviation of an outlier, in ranges of the training observations."""
_BEYOND_DOUBT = 3
"""In those standard deviations. No model explains a suspect that is further out, and its density could overflow."""
_STEPS_AT_ONCE = 200_000


class Discounted(NamedTuple):
    """Histories without their outliers, and the rows that were asked for among them."""

    histories: Histories
    rows: np.ndarray
    is_approximate: bool
    """Whether any observation was discounted."""


@dataclass(frozen=True, eq=False)
class OutlierState:
    """With this `probability` a sensor records a wide normal number in place of its reading.

    The rest go by sensor. Training observations ran from `low` to `high`. Only an observation that stands off from its
    neighbours by more than `reach` is in doubt, and a sensor with a reach of 0 has no outlier state.
    """

    probability: float
    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray

    def __post_init__(self) -> None:
        settle(self, probability=float(shaped("probability", self.probability)))
        for name in ("low", "high", "reach"):
            settle_array(self, name, np.size(self.reach))
        if not 0 < self.probability < 1 or (self.high < self.low).any() or (self.reach < 0).any():
            raise ModelError("an outlier state needs a probability between 0 and 1, a range, and a reach of 0 or more")

    @property
    def _normal(self) -> tuple[np.ndarray, np.ndarray]:
        """By sensor, the mean and the standard deviation of an outlier."""
        return (self.low + self.high) / 2, _WIDTH * np.maximum(self.high - self.low, self.reach)

    def declare(self, net: DBN, readings: Sequence[tuple[str, int] | None]) -> None:
        """Give each sensor an `outlier` and a `record`. `readings` has the variable and the component that it reads."""
        for sensor, (reading, mean, spread) in enumerate(zip(readings, *self._normal, strict=True)):
            if reading is None or not self.reach[sensor]:
                continue
            suffix = f" {sensor + 1}" if len(readings) > 1 else ""
            outlier = net.discrete(f"outlier{suffix}", [False, True])
            outlier.define(Table([], [1 - self.probability, self.probability], fixed=True))
            source: Any = net[reading[0]]
            faithful = Gaussian([source], 0.0, 0.0, weights=np.eye(len(source.columns))[reading[1]], fixed=True)
            record = net.continuous(f"record{suffix}")
            record.define(when(outlier).then(Gaussian([], mean, spread**2, fixed=True)).otherwise(faithful))
            explain(net, outlier.name, (outlier.name.capitalize(), HIDDEN, "Whether this record is a wild value."))
            explain(net, record.name, (record.name.capitalize(), OBSERVED, "The reading, unless it is an outlier."))

    def log_odds(self, values: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """The log-density of each value as an outlier, plus the prior log-odds of one."""
        mean, spread = (part[sensors] for part in self._normal)
        scores = np.minimum(np.abs(values - mean) / spread, _BEYOND_DOUBT)
        return np.log(self.probability / (1 - self.probability) / spread / np.sqrt(2 * np.pi)) - scores**2 / 2

    def marked(self, histories: Histories, likelihoods: Likelihoods) -> np.ndarray:
        """By row and sensor, whether it is an outlier, given all of its unit's history."""
        return as_mask(histories, self._likeliest(histories, self._suspects(histories), histories.ends, likelihoods))

    def discount(self, histories: Histories, rows: np.ndarray, likelihoods: Likelihoods) -> Discounted:
        """An outlier says nothing of wear, so it becomes a gap. No row's verdict uses a later observation.

        A unit is copied for each stretch of its rows that agree on its outliers.
        """
        suspects = self._suspects(histories)
        if not (len(suspects.rows) and len(rows)):
            return Discounted(histories, rows, False)
        asked, places = np.unique(rows, return_inverse=True)
        outliers = self._likeliest(histories, suspects, asked, likelihoods)
        stretches = np.searchsorted(np.union1d(_changes(outliers), histories._firsts), asked, side="right")
        is_last = np.diff(stretches, append=-1) != 0
        lasts = asked[is_last]
        # Rows after the last one that is asked for matter only as a plan of loads.
        copies = histories.up_to(lasts) if histories.loads is None else histories.take(histories.places[0][lasts])
        values = outliers.blank(copies, histories, lasts)
        values[copies.places[1] > histories.places[1][lasts][copies.places[0]]] = np.nan
        moved = copies._firsts[np.cumsum(is_last) - is_last] + histories.places[1][asked]
        return Discounted(replace(copies, values=values), moved[places], bool(len(outliers.rows)))

    def _suspects(self, histories: Histories) -> Spells:
        is_like = not histories.labels and len(histories.columns) == len(self.reach)  # If not, the model refuses them.
        return find_suspects(histories, self.reach * is_like, self.low, self.high)

    def _likeliest(self, histories: Histories, suspects: Spells, asked: np.ndarray, likelihoods: Likelihoods) -> Spells:
        """Of the suspects at the ascending rows, those whose odds beat their density given the other observations."""
        tried = suspects.take(np.unique(suspects.at(asked)[0]))
        tried = tried.take(np.argsort(tried.since, kind="stable"))
        values = histories.values[tried.rows, tried.sensors]
        mean, spread = (part[tried.sensors] for part in self._normal)
        doubtful = np.flatnonzero(np.abs(values - mean) < _BEYOND_DOUBT * spread)
        densities = np.full(len(values), -np.inf)
        for block in in_blocks(histories, tried.since[doubtful]):
            densities[doubtful[block]] = _log_densities(histories, suspects, tried.take(doubtful[block]), likelihoods)
        return tried.take(densities < self.log_odds(values, tried.sensors))


def as_mask(histories: Histories, spells: Spells) -> np.ndarray:
    """By row and sensor, whether one of the spells holds at the end of its unit."""
    final = spells.take(spells.at(histories.ends)[0])
    mask = np.zeros(histories.values.shape, dtype=bool)
    mask[final.rows, final.sensors] = True
    return mask


def without(histories: Histories, mask: np.ndarray) -> Histories:
    return replace(histories, values=np.where(mask, np.nan, histories.values)) if mask.any() else histories


def in_blocks(histories: Histories, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Places among the rows, so few at a time that the histories up to them are light on memory."""
    blocks = np.cumsum(histories.places[1][rows] + 1) // _STEPS_AT_ONCE
    return (np.flatnonzero(blocks == block) for block in np.unique(blocks))


def or_impossible(likelihoods: Likelihoods, histories: Histories) -> np.ndarray:
    """A unit that the model refuses has a log-likelihood of minus infinity."""
    try:
        return np.nan_to_num(likelihoods(histories), nan=-np.inf, neginf=-np.inf)
    except EvidenceError:
        if len(histories.units) == 1:
            return np.array([-np.inf])
    halves = np.array_split(np.arange(len(histories.units)), 2)
    return np.concatenate([or_impossible(likelihoods, histories.take(half)) for half in halves])


def _log_densities(histories: Histories, suspects: Spells, tried: Spells, likelihoods: Likelihoods) -> np.ndarray:
    """Of each that is tried, given the observations up to the start of its spell that are no suspects."""
    rows, places = np.unique(tried.since, return_inverse=True)
    copies = histories.up_to(rows)
    rest = replace(copies, values=suspects.blank(copies, histories, rows))
    whole = rest.take(places)
    own = whole._firsts + histories.places[1][tried.rows]
    whole.values[own, tried.sensors] = histories.values[tried.rows, tried.sensors]
    with np.errstate(invalid="ignore"):  # Where the rest is impossible too, NaN lets the observation stand.
        return or_impossible(likelihoods, whole) - or_impossible(likelihoods, rest)[places]


def _changes(outliers: Spells) -> np.ndarray:
    """The rows at which the verdict on an earlier observation changes."""
    starts = {(row, sensor, since) for row, sensor, since, _ in zip(*outliers, strict=True)}
    ends = {(row, sensor, until) for row, sensor, _, until in zip(*outliers, strict=True)}
    return np.array([change for row, _, change in starts ^ ends if change > row], dtype=np.int64)
