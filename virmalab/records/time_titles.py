"""Times in the titles of columns, and in the names of files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dbn_engine.internal import FilePath
from networks.internal import unit_in_name
from virmalab.records.cells import bare_numbers, plain
from virmalab.records.dates import is_date
from virmalab.records.sources import file_and_sheet

YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
_TIME = r"(?P<time>\d+(?:[-/.,]\d+)*)"
_AT_THE_END = re.compile(rf"(?P<stem>.*?)[ _.:=(\[-]*{_TIME}[)\]]?")
_AT_THE_START = re.compile(rf"{_TIME}[ _.:-]*(?P<stem>\D.*)")
_PREFIXES = {"t", "x", "y", "fy", "time"}
"""R writes X2013 for 2013."""
_LONGEST_TITLE = 200
_IN_A_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_.]\d\d[-_.]\d\d|[-_.]\d\d|\d{4})?(?!\d)")


class TimedTitle(NamedTuple):
    title: str
    time: str
    unit: str | None = None


def timed_titles(titles: Sequence[str]) -> dict[str, list[TimedTitle]]:
    """The titles that hold a time, by what else they say: `deck_2013` is under "deck", `2013` and `336 h` under ""."""
    found: dict[str, list[TimedTitle]] = {}
    for title in (title for title in titles if len(title) <= _LONGEST_TITLE):
        if bare_numbers(title) or is_date(title):
            found.setdefault("", []).append(TimedTitle(title, title))
        elif parts := _AT_THE_END.fullmatch(title) or _AT_THE_START.fullmatch(title):
            stem = plain(parts["stem"]).strip("()[]")
            unit = unit_in_name(f"time {stem}") if stem.isalpha() else None
            key = "" if unit or stem in _PREFIXES else stem
            found.setdefault(key, []).append(TimedTitle(title, parts["time"], unit))
    return found


def are_years(times: Sequence[str]) -> bool:
    """1900, 2000 and 2100 are more likely hours."""
    return all(map(YEAR.fullmatch, times)) and any(int(time) % 10 for time in times)


def are_fiscal_years(times: Sequence[str]) -> bool:
    """Such as 2010-11 and 2011-12, which would pass for months."""
    spans = [re.fullmatch(r"(\d{4})[-/](\d\d|\d{4})", time) for time in times]
    return len(spans) > 1 and all(span and (int(span[2]) - int(span[1])) % 100 == 1 for span in spans)


def time_in_name(source: FilePath) -> str | None:
    """The one year, month or date in the name of a sheet, or else of its file."""
    path, sheet = file_and_sheet(source)
    for name in filter(None, [sheet, Path(path).name]):
        if found := _IN_A_NAME.findall(name):
            return re.sub(r"[_.]", "-", found[0]) if len(found) == 1 else None
    return None
