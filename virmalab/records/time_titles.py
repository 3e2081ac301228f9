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
    """The titles that hold a time, by their stem, which is what else they say: `deck_2013` is under "deck".

    Under "" are those that say nothing else, as `2013`; or for want of those, `336 h`; or for want of both, `X2013`.
    """
    found: dict[str, list[TimedTitle]] = {}
    for title in (title for title in titles if len(title) <= _LONGEST_TITLE):
        if bare_numbers(title) or is_date(title):
            found.setdefault("", []).append(TimedTitle(title, title))
        elif parts := _AT_THE_END.fullmatch(title) or _AT_THE_START.fullmatch(title):
            stem = plain(parts["stem"]).strip("()[]")
            may_be_unit = stem.isalpha() and (len(stem) > 2 or title[0].isdigit())  # s1 is a sensor, and 1s a second.
            unit = unit_in_name(f"time {stem}") if may_be_unit else None
            found.setdefault(stem, []).append(TimedTitle(title, parts["time"], unit))
    with_units = [one for own in found.values() for one in own if one.unit]
    prefixed = [found[stem] for stem in _PREFIXES if stem in found]
    if "" not in found and (with_units or len(prefixed) == 1):
        found[""] = with_units or prefixed[0]
    return found


def stray_among_years(times: Sequence[str]) -> str | None:
    """A number such as 1 among a majority of years."""
    years = list(filter(YEAR.fullmatch, times))
    strays = (time for time in times if time.isdigit() and len(time) != 4)
    return next(strays, None) if 2 * len(years) > len(times) and are_years(years) else None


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
