"""Dates in common spellings as days since 1970, and steps between them."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from dbn_engine import DBNError
from dbn_engine.internal import check_choice
from networks.internal import DAYS, Span, unit_called
from virmalab.records.cells import bare_numbers, parse_number

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = date(1970, 1, 1).toordinal()
_LAST_YEAR_OF_TWO_DIGITS = 2068
_MONTHS = (
    "january february march april may june july august september october november december "
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre "
    "januar februar märz april mai juni juli august september oktober november dezember"
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th|er)\b| of\b| at$")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_HOUR = re.compile(r"[ Tt_]\d\d?:|[Tt]\d{4}")
_CLOCK = re.compile(
    r"(\d\d?):?([0-5]\d)(?::?([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?(?:z|utc|gmt)? ?(?:([+-])([01]\d):?(\d\d)?)?"
)


class DateError(ValueError):
    """About the row at `place`. `other` is the place of one that it is at odds with."""

    def __init__(self, problem: str, place: Any, other: Any = None) -> None:
        super().__init__(problem)
        self.place, self.other = place, other


def looks_like_a_date(text: str) -> bool:
    return not bare_numbers(text) and bool(re.search(r"\w[-/. ]\w|\dT\d", text)) and any(map(str.isdigit, text))


def is_compact_date(text: str) -> bool:
    """Such as 20201231, which is a number too."""
    return bool(_COMPACT.fullmatch(text)) and not np.isnan(_day(text, "ymd"))


def is_date(text: str) -> bool:
    """In any order of day, month and year."""
    day = text[: hour.start()] if (hour := _HOUR.search(text)) else text
    return looks_like_a_date(text) and not all(np.isnan(_day(day, order)) for order in ORDERS)


def check_order(order: str | None) -> None:
    if order is not None:
        check_choice("date_order", order, ORDERS)


def parse_dates(blocks: Iterable[tuple[np.ndarray, Sequence[str]]], order: str | None) -> np.ndarray:
    """Each block has its rows' places among its texts. With no `order`, it is the one that suits them all."""
    days: dict[str, int] = {}
    clock = cache(_seconds)
    places, seconds = np.hstack([_split(texts, days, clock)[:, codes] for codes, texts in blocks])
    if np.isnan(seconds).any():
        raise DateError("has no valid time of day, such as 14:30", np.isnan(seconds).argmax())
    try:
        values = (_days(list(days), order)[places.astype(np.int32)] * 86400 + seconds) / 86400
    except DateError as error:
        other = None if error.other is None else np.argmax(places == error.other)
        raise DateError(str(error), np.argmax(places == error.place), other) from None
    return values if (values % 1).any() else values.astype(np.int64)


def _split(texts: Sequence[str], days: dict[str, int], clock: Callable[[str], float]) -> np.ndarray:
    """Each text's place among `days`, to which new ones are added, and its time of day."""
    places, seconds = [], []
    for text in texts:
        hour = _HOUR.search(text)
        places.append(days.setdefault(text[: hour.start()] if hour else text, len(days)))
        seconds.append(clock(text[hour.start() + 1 :]) if hour else 0.0)
    return np.array([places, seconds])


def _days(texts: list[str], order: str | None) -> np.ndarray:
    days = {one: np.array([_day(text, one) for text in texts]) for one in ([order] if order else ("dmy", "mdy"))}
    wrong = np.isnan(list(days.values()))
    if wrong.all(axis=0).any():
        how = f"with the {ORDERS[order]}" if order else "such as 2020-12-31, 31/12/2020 or 31 Dec 2020"
        raise DateError(f"is not a date {how}", wrong.all(axis=0).argmax())
    if wrong.any(axis=1).all():
        first, later = sorted(wrong.argmax(axis=1))
        raise DateError("has day and month in another order than the date", later, first)
    chosen, *others = (own for own in days.values() if not np.isnan(own).any())
    for place in np.flatnonzero(chosen != others[0]) if others else ():
        if "." not in texts[place]:  # Those who write points put the day first.
            raise DateError("could have the day or the month first; give --date-order dmy or mdy", place)
    return chosen


def _day(text: str, order: str) -> float:
    """NaN if it is no date. `order` counts only where the text does not show its own."""
    text = _DECORATION.sub("", text.casefold()) if len(text) < 50 else ""
    parts = list(found.groups()) if (found := _COMPACT.fullmatch(text)) else re.findall(r"\d+|[^\d\s,./-]+", text)
    with suppress(KeyError, ValueError, OverflowError):
        fields = dict(zip(_roles(parts, order, "-" in text), parts, strict=True))
        year, month = int(fields["y"]), int(fields["m"]) if fields["m"].isdigit() else _month(fields["m"])
        if len(fields["y"]) == 2:
            year = _LAST_YEAR_OF_TWO_DIGITS - (_LAST_YEAR_OF_TWO_DIGITS - year) % 100
        if len(fields["y"]) in (2, 4):
            return date(year, month, int(fields.get("d", 1))).toordinal() - _EPOCH
    return np.nan


def _roles(parts: list[str], order: str, has_hyphen: bool) -> str:
    shape = "".join("a" if not part.isdigit() else "Y" if len(part) == 4 else "n" for part in parts)
    shown = {"Ynn": "ymd", "Yan": "ymd", "naY": "dmy", "anY": "mdy", "ann": "mdy", "Yn": "ym", "Ya": "ym"}
    shown |= {"nY": "my", "aY": "my", "an": "my" * has_hyphen, "nan": "ymd" if order == "ymd" else "dmy"}
    return order if shape == "nnn" or (shape == "nnY" and order != "ymd") else shown.get(shape, "")


def _month(word: str) -> int:
    (month,) = {place % 12 + 1 for place, name in enumerate(_MONTHS.split()) if word[2:] and name.startswith(word)}
    return month


def _seconds(text: str) -> float:
    """Since midnight, in UTC if there is a zone."""
    if not (found := _CLOCK.fullmatch(text.lower())) or int(found[1]) > (12 if found[4] else 23):
        return np.nan
    hour, minute, second, half, sign, hours_ahead, minutes_ahead = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    ahead = (60 * int(hours_ahead) + int(minutes_ahead)) * (-1 if sign == "-" else 1)
    return 60 * (60 * hours + int(minute) - ahead) + float(second.replace(",", "."))


def iso_dates(days: np.ndarray, *, with_clock: bool) -> np.ndarray:
    moments = np.round(days * 86400e3).astype("datetime64[ms]")
    if not with_clock:
        return np.datetime_as_string(moments, "D")
    return np.char.replace(np.char.replace(np.datetime_as_string(moments), "T", " "), ".000", "")


def parse_step(step: Any) -> Span | float | None:
    """A number, or a span of time such as 6h."""
    if step is None or isinstance(step, Real):
        return step  # type: ignore[return-value]
    if isinstance(step, timedelta):
        return Span(step / timedelta(days=1), "day")
    with suppress(ValueError):
        return float(parse_number(str(step).strip()))
    count, word = re.split(r"(?=[a-z]|$)", str(step).strip().lower(), maxsplit=1)
    with suppress(ValueError):
        if (unit := unit_called(word)) in DAYS:
            return Span(parse_number(count.strip() or "1"), unit)
    raise DBNError(f"the step must be a positive number, or a span such as 6h or '1 month', not {step!r}")
