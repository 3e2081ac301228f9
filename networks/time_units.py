"""Units of time, as people write them in a column's name or a study's step."""

import re
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError

DAYS = {
    "millisecond": 1 / 86_400_000,
    "second": 1 / 86_400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
    "decade": 3652.5,
}
"""The mean length of each standard unit."""
_WORDS = {
    "millisecond": "",
    "second": "sec seconde sekunde sekunden",
    "minute": "minuten",
    "hour": "hr hourly heure stunde stunden",
    "day": "daily jour tage",
    "week": "wk weekly semaine woche wochen",
    "month": "mth monthly mois monat monate",
    "quarter": "qtr quarterly trimestre quartal",
    "year": "yr yearly annual annum année annee ans jahr jahre",
    "decade": "",
    "cycle": "",
    "megacycle": "",
    "mile": "mileage",
    "km": "kilometre kilometer",
}
_UNITS = {word + end: unit for unit, words in _WORDS.items() for word in (unit, *words.split()) for end in ("", "s")}
_SYMBOLS = {
    "ms": "millisecond",
    "s": "second",
    "min": "minute",
    "mins": "minute",
    "h": "hour",
    "d": "day",
    "w": "week",
    "mo": "month",
    "y": "year",
}
"""These mean other things too, so in a name they count only after a word for time."""
_TIME_WORDS = {"t", "time", "age", "life", "lifetime", "duration", "elapsed", "runtime", "ttf", "in"}
_MULTIPLES = re.compile(r"k|kilo|x?10+|(hundred|thousand|million)s?|half|semi|bi|per|of")
_AMOUNTS = {"half": 0.5, "one": 1, "two": 2, "three": 3, "four": 4, "five": 5, "six": 6, "ten": 10, "twelve": 12}
_SPANS = {"fortnight": (2, "week"), "semester": (6, "month"), "biennium": (2, "year")}
_OF_PERIODS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour", "min": "minute"}


class Span(NamedTuple):
    """So many of a unit, which need not be a standard one."""

    amount: float
    unit: str

    def length_in(self, unit: str | None) -> float | None:
        """None if the one unit cannot be turned into the other."""
        if unit == self.unit:
            return self.amount
        if unit in DAYS and self.unit in DAYS:
            return float(f"{self.amount * DAYS[self.unit] / DAYS[unit]:.15g}")
        return None


def unit_called(word: str) -> str:
    """The one spelling of a unit: "hour" for "Hrs". An unknown one is kept, in lower case."""
    plain = word.strip().strip("[]().").casefold()
    return _UNITS.get(plain) or _SYMBOLS.get(plain, plain)


def span_in(text: str) -> Span:
    """What "year", "2 weeks", "half a year" or "500h" stands for."""
    plain = re.sub(r"(?<=\d),(?=\d{3})|\b(?:a|calendar) ", "", text.strip().casefold())
    if plain in _SPANS:
        return Span(*_SPANS[plain])
    found = re.fullmatch(rf"(\d+(?:\.\d+)?|(?:{'|'.join(_AMOUNTS)})(?=[\s-]))[\s-]*(\D+)", plain)
    if found and (amount := _AMOUNTS.get(found[1]) or float(found[1])):
        return Span(amount, unit_called(found[2]))
    return Span(1.0, unit_called(plain))


def speaks_of_time(text: str) -> bool:
    """Whether some unit shows in the text, though it may be no span that can be read."""
    return any(unit in text.casefold() for unit in (*_WORDS, "annual", "ennial"))


def unit_in_name(name: object) -> str | None:
    """The unit that a column's name shows, as in "year", "age_months" or "Time (h)". None if it leaves any doubt."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())
    units = {_UNITS[word] for word in words if word in _UNITS}
    if len(words) > 1 and words[-1] in _SYMBOLS and words[-2] in _TIME_WORDS:
        units.add(_SYMBOLS[words[-1]])
    return units.pop() if len(units) == 1 and not any(map(_MULTIPLES.fullmatch, words)) else None


def checked_unit(unit: Any) -> str | None:
    """A unit as a user gave it."""
    if unit is not None and not (isinstance(unit, str) and re.fullmatch(r"\s*[^\W\d][^\d]*", unit)):
        raise EvidenceError(f"the unit of time is a word such as hour, year or km, not {unit!r}")
    return None if unit is None else unit_called(unit)


def step_length(step: Any, unit: str | None) -> float:
    """A step, given as a number or as a span of time, in this unit."""
    length = step
    if isinstance(step, str | timedelta | np.timedelta64):
        span = span_in(step) if isinstance(step, str) else Span(pd.Timedelta(step) / pd.Timedelta(days=1), "day")
        length = span.length_in(unit)
    if not (isinstance(length, Real) and 0 < float(length) < np.inf):
        raise EvidenceError(f"the step must be a positive number, or a span in the times' unit, not {step!r}")
    return np.asarray(length).item()


def as_elapsed(times: pd.Series) -> tuple[np.ndarray, str | None]:
    """Times as numbers, with their unit if their type has one. Dates and spans of time become days."""
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.astype("int64").to_numpy(), _OF_PERIODS.get(times.dtype.freq.name.partition("-")[0])
    if times.dtype.kind not in "mM":
        return times.to_numpy(), None
    spans = times if times.dtype.kind == "m" else times.dt.tz_localize(None) - pd.Timestamp("1970-01-01")
    return (spans / pd.Timedelta(days=1)).to_numpy(dtype=float), "day"


def in_plural(unit: str) -> str:
    """An abbreviation stays as it is."""
    return f"{unit}s" if unit.isalpha() and len(unit) > 2 and not unit.endswith("s") else unit


def plural(unit: str | None, step: float = 1) -> str:
    """What follows a length of time. Where a step is not 1 and the unit is not named, that is the records' own."""
    if unit is None:
        return "steps" if step == 1 else "units of time"
    return in_plural(unit)


def in_words(length: float, unit: str | None) -> str:
    """A length of time, such as "2 years"."""
    one, several = (unit, in_plural(unit)) if unit else ("time unit", "time units")
    return f"{length:,.6g} {one if length == 1 else several}"
