"""What was read into records of sensors: as marks on the answers, as a table, and in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from virmalab.records.dates import iso_dates
from virmalab.records.lives import Lives

OLDER, REPLACEMENT, REPAIR, UNMARKED = "older", "replacement", "repair", "unmarked repair"
DIP, UNCONFIRMED, OUTLIER = "dip", "failure unconfirmed", "outlier"
_MOST_LISTED = 10
_WORDS = {
    OLDER: "units whose first record is later than a new unit's count as that much older",
    REPLACEMENT: "units that start late, but not as units of that age would, count from their first record",
    REPAIR: "a new life starts at each marked repair or installation",
    UNMARKED: "a new life starts at each sudden and lasting return towards the level of a new unit",
    DIP: "wild values past the threshold, from which the sensor returns, are no failures",
    UNCONFIRMED: "wild last values past the threshold count as failures, though a later record may undo that",
    OUTLIER: "the model discounts outliers",
}
WITH_VALUES = (DIP, UNCONFIRMED, OUTLIER)


def findings_in(lives: Lives) -> pd.DataFrame:
    """As `Lives.listing` gives them."""
    firsts = np.flatnonzero(lives.starts)
    kinds = {
        OLDER: firsts[lives.ages.is_inferred],
        REPLACEMENT: firsts[lives.ages.verdicts < 0],
        REPAIR: firsts[~lives.is_original & lives.marked[firsts]],
        UNMARKED: np.flatnonzero(lives.renewals[0]),
        DIP: np.flatnonzero(lives.dips),
        UNCONFIRMED: lives.ends[lives.unconfirmed[lives.ends]],
    }
    return pd.concat([lives.listing(kind, records) for kind, records in kinds.items()])


def marks_of(lives: Lives) -> np.ndarray:
    """For each record, why an answer there deserves less trust; or an empty text."""
    ages, preparation = lives.ages, lives.layout.preparation
    has_baseline = preparation is not None and preparation.baseline > 0
    while_running = {
        "age unknown": ages.unknown_at_records(),
        "age assumed": ages.is_assumed[lives.life],
        "late baseline": (has_baseline & ages.is_late)[lives.life],
        UNMARKED: lives.renewals[0][lives.starts][lives.life],
    }
    doubts = {mark: own & ~lives.has_failed for mark, own in while_running.items()}
    doubts |= {"possible repair": lives.renewals[1], DIP: lives.dips, UNCONFIRMED: lives.unconfirmed}
    marks = np.full(len(lives.life), "", dtype=object)
    for mark, own in doubts.items():
        marks[own] = joined_marks(marks[own], mark)
    return marks


def joined_marks(marks: np.ndarray, more: np.ndarray | str) -> np.ndarray:
    """Row for row, of arrays of objects."""
    return marks + np.where((marks != "") & (np.asarray(more) != ""), "; ", "").astype(object) + more


def in_words(findings: pd.DataFrame, has_dates: bool) -> Iterator[str]:
    """A clause for each kind, with the first few."""
    for kind, words in _WORDS.items():
        if len(own := findings[findings["kind"] == kind]):
            listed = "; ".join(map(_one, shown_findings(own[:_MOST_LISTED], has_dates)))
            yield f"{words} ({len(own):,} in all): {listed}{'; ...' * (len(own) > _MOST_LISTED)}"


def in_sentences(findings: pd.DataFrame, has_dates: bool) -> list[str]:
    return [f"{clause[0].upper()}{clause[1:].removesuffix('.')}." for clause in in_words(findings, has_dates)]


def shown_findings(findings: pd.DataFrame, has_dates: bool) -> list[dict[str, Any]]:
    """With times and values as text."""
    times = findings["time"].to_numpy(dtype=float)
    shown = iso_dates(times, with_clock=bool(np.any(times % 1))) if has_dates else [f"{one:.10g}" for one in times]
    values = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in findings["value"]]
    return findings.assign(time=shown, value=values).to_dict("records")


def _one(row: dict[str, Any]) -> str:
    return f"unit {row['unit']} at {row['time']}" + f", {row['sensor']} {row['value']}" * (row["kind"] in WITH_VALUES)
