"""Finds the units in the user's sources, and gives each a name of its own."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dbn_engine import DBNError, FileError
from dbn_engine.internal import FilePath
from virmalab.features.arrays import Array, ArrayFile
from virmalab.features.folders import Folder, find_folders

SignalSource = FilePath | Sequence[FilePath] | np.ndarray
Unit = Array | ArrayFile | Folder


def find_units(source: SignalSource) -> dict[str, Unit]:
    if isinstance(source, np.ndarray):
        return {"array": Array(source)}
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not (isinstance(paths, Sequence) and paths and all(isinstance(path, str | os.PathLike) for path in paths)):
        raise DBNError("the source should be a path, a list of paths or a NumPy array")
    units: dict[Path, Unit] = {}
    for path in paths:
        for unit in _units_at(Path(path)):
            units.setdefault(unit.path.resolve(), unit)
    return _named(list(units.values()))


def _units_at(path: Path) -> Sequence[Unit]:
    if path.suffix.lower() in (".npy", ".npz") and not path.is_dir():
        return [ArrayFile(path)]
    if os.path.isfile(path):  # noqa: PTH113  Path.is_file raises where it may not look.
        raise FileError(f"{path}: a source is a folder of CSV snapshots, or a .npy or .npz file")
    if not (folders := find_folders(path)):
        raise FileError(f"{path}: there are no CSV snapshots in or below it; name any .npy or .npz files themselves")
    return folders


def _named(units: list[Unit]) -> dict[str, Unit]:
    """Units of one name take as many of their parents' names as tell them apart."""
    places = [Path(os.path.normpath(unit.path.absolute())) for unit in units]
    trails = [
        [*place.parent.parts[1:], place.name if isinstance(unit, Folder) else place.stem]
        for unit, place in zip(units, places, strict=True)
    ]
    names = [trail[-1] for trail in trails]
    for depth in range(2, max(map(len, trails)) + 1):
        counts = Counter(names)
        names = [
            "/".join(trail[-depth:]) if counts[name] > 1 else name for name, trail in zip(names, trails, strict=True)
        ]
    named: dict[str, Unit] = {}
    for name, unit in zip(names, units, strict=True):
        if named.setdefault(name, unit) is not unit:
            raise FileError(f"{named[name].path} and {unit.path} would be units of the same name; rename one")
    return named
