"""What every reader hands on: a few snapshots of one unit."""

from dataclasses import dataclass

import numpy as np

from dbn_engine import FileError
from dbn_engine.internal import suggest
from virmalab.features.settings import SKIP
from virmalab.records.cells import plain

LARGEST_VALUE = 1e40


@dataclass(frozen=True)
class Snapshots:
    origin: str
    times: np.ndarray
    signals: np.ndarray  # Snapshots, channels, samples.
    channels: list[str]
    rate: float | None


def name_columns(origin: object, width: int, channels: list[str]) -> dict[str, int]:
    """The place of each channel among columns that have no titles."""
    names = channels or [str(number + 1) for number in range(width)]
    if len(names) != width:
        raise FileError(f"{origin}: it has {width} channels, but {len(names)} are named; write {SKIP} to leave one out")
    return {name: place for place, name in enumerate(names) if name != SKIP}


def pick_columns(origin: object, titles: list[str], channels: list[str]) -> dict[str, int]:
    """The place of each channel among columns that have titles."""
    known = [plain(title) for title in titles]
    names = [name for name in channels if name != SKIP]
    for name in names:
        if plain(name) not in known:
            raise FileError(f"{origin}: there is no column {name!r}; {suggest(name, filter(None, titles))}")
        if known.count(plain(name)) > 1:
            raise FileError(f"{origin}: the header has the column {name!r} {known.count(plain(name))} times")
    return {name: known.index(plain(name)) for name in names}
