"""Tells what layout a table seems to have, where it is not the one that was asked for."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from dbn_engine import FileError
from dbn_engine.internal import FilePath
from virmalab.records.advice import LayoutError, as_command_options
from virmalab.records.cells import plain, some_of
from virmalab.records.record_table import RecordTable
from virmalab.records.time_titles import TimedTitle, are_years, time_in_name, timed_titles

_MOST_SEARCHED = 40
_OF_A_RUN = re.compile(r"\b(run|rep|repeat|replicate|trial|pass|sample|reading|inspector|rater|operator)s?\b")
_OF_A_TIME = re.compile(r"(.*\W)?(time|date|year|month|day|hour|cycle)s?")


def unasked_layout(
    problem: str, titles: Sequence[str], absent: Collection[str], names: Sequence[str], file: FilePath | None
) -> LayoutError | None:
    """For a header that lacks some of `names`, which are the time's, the unit's, and those of what is observed."""
    time, unit, *observed = names
    if time not in absent:
        return None
    series = {stem: own for stem, own in timed_titles(titles).items() if _is_series(stem, own, observed)}
    if not series:
        named = None if file is None or any(map(_OF_A_TIME.fullmatch, map(_words, titles))) else time_in_name(file)
        options = {"time_from": "filename"}
        remedy = f"If its records are all of {named}, as its name says, give {as_command_options(options)}"
        return LayoutError(problem, remedy, options) if named else None
    stem = next((one for one in [*map(plain, observed), ""] if one in series), next(iter(series)))
    options = {"time_from": "header"}
    if stem not in map(plain, observed) and (stem or not observed):
        options["columns"] = stem or "reading"
    timed = {one.title for own in series.values() for one in own}
    first = next((title for title in titles if title and title not in timed), None)
    condition = ""
    if unit in absent and first is not None:
        options["unit"] = first
        condition = f"if {first!r} names the unit, "
    shown = some_of([one.title for one in series[stem]])
    return LayoutError(
        problem, f"It has a column for each time ({shown}): {condition}give {as_command_options(options)}", options
    )


def _words(title: str) -> str:
    return plain(title).replace("_", " ")


def _is_series(stem: str, titles: Sequence[TimedTitle], observed: Sequence[str]) -> bool:
    """sensor1 and sensor2 are no times."""
    are_bare = not stem and all(one.unit or one.title == one.time for one in titles)
    is_named = bool(stem) and stem in map(plain, observed)
    return len(titles) > 1 and (are_bare or is_named or are_years([one.time for one in titles]))


def further_key(table: RecordTable, taken: Collection[str], owners: np.ndarray, times: np.ndarray) -> str | None:
    """A column that tells apart all the records that share a unit and a time, and leaves each part a history."""
    others = [title for title in table.header if title and plain(title) not in map(plain, taken)]
    for title in others[:_MOST_SEARCHED]:
        with suppress(FileError):  # It may be there twice.
            codes, texts = table.coded(title)
            if "" in texts or "," in title or _OF_A_RUN.search(_words(title)):
                continue
            keys = pd.DataFrame({"unit": owners, "part": codes, "time": times})
            if not keys.duplicated().any() and keys.duplicated(["unit", "part"]).mean() >= 0.5:
                return title
    return None
