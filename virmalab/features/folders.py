"""A unit as a folder with one file a snapshot."""

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dbn_engine import FileError
from virmalab.features.channels import Snapshots, pick_columns
from virmalab.features.settings import FeatureSettings
from virmalab.features.snapshot import SnapshotText, open_snapshot

_SNAPSHOT = re.compile(r"(?!temp_\d+\.|[.~]).*\.[ct]sv", re.IGNORECASE)
_PRONOSTIA_FILE = re.compile(r"acc_(\d+)\.csv", re.IGNORECASE)
_PRONOSTIA_COLUMNS = ["", "", "", "", "h", "v"]
_PRONOSTIA_RATE, _PRONOSTIA_INTERVAL = 25_600.0, 10.0


@dataclass(frozen=True)
class Folder:
    path: Path
    files: dict[int, str]  # By the number of intervals since the start.

    @property
    def numbered(self) -> bool:
        """Whether the files are named as PRONOSTIA names them."""
        return bool(_PRONOSTIA_FILE.fullmatch(next(iter(self.files.values()))))

    def would_read(self, file: Path) -> bool:
        """Whether a file is one of the snapshots, through any link, or would become one."""
        pattern = _PRONOSTIA_FILE if self.numbered else _SNAPSHOT
        target = os.path.realpath(file)
        is_snapshot = any(os.path.realpath(self.path / name) == target for name in self.files.values())
        return is_snapshot or (bool(pattern.fullmatch(file.name)) and file.parent.samefile(self.path))

    def blocks(self, settings: FeatureSettings) -> Iterator[Snapshots]:
        for step, name in self.files.items():
            text = open_snapshot(self.path / name, settings.channels)
            rate, interval = settings.rate, settings.interval
            if self.numbered and _has_pronostia_columns(text):
                text = replace(text, width=len(_PRONOSTIA_COLUMNS))
                columns = pick_columns(text.path, _PRONOSTIA_COLUMNS, settings.channels or ["h", "v"])
                rate, interval = rate or _PRONOSTIA_RATE, interval or _PRONOSTIA_INTERVAL
            else:
                columns = text.columns(settings.channels)
            signals = text.values(list(columns.values()))[None]
            times = np.array([step * (interval or 1)], dtype=float)
            yield Snapshots(str(text.path), times, signals, list(columns), rate)


def _has_pronostia_columns(text: SnapshotText) -> bool:
    """An empty last column counts, so that it is refused and the clock does not pass for channels."""
    cells = len(text.lines[0].split(text.delimiter))
    return not text.header and len(_PRONOSTIA_COLUMNS) in (text.width, cells)


def find_folders(path: Path, above: frozenset[Path] = frozenset()) -> list[Folder]:
    """The folders of snapshots at or below a path. Links are followed, but not in a circle."""
    if (real := path.resolve()) in above:
        return []
    folders, files = _list(path)
    below = [found for name in folders for found in find_folders(path / name, above | {real})]
    if any(map(_PRONOSTIA_FILE.fullmatch, files)):
        _note_left_out(path, [name for name in files if not _PRONOSTIA_FILE.fullmatch(name)], "acc_*.csv files")
        return [Folder(path, _by_number(path, files)), *below]
    if below or not files:
        _note_left_out(path, files, "folders of snapshots")
        return below
    _note_gaps(path, files)
    return [Folder(path, dict(enumerate(files)))]


def _list(path: Path) -> tuple[list[str], list[str]]:
    try:
        with os.scandir(path) as entries:
            is_folder = {entry.name: entry.is_dir() for entry in entries if not entry.name.startswith(".")}
    except OSError as error:
        raise FileError(f"{path}: cannot be read ({error.strerror})") from None
    names = sorted(is_folder, key=lambda name: (_parts(name), name))
    folders = [name for name in names if is_folder[name]]
    return folders, [name for name in names if not is_folder[name] and _SNAPSHOT.fullmatch(name)]


def _parts(name: str) -> list[str | int]:
    """Text and numbers in turn, so that 2 sorts before 10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name.casefold()))]


def _by_number(path: Path, files: list[str]) -> dict[int, str]:
    steps: dict[int, str] = {}
    for match in filter(None, map(_PRONOSTIA_FILE.fullmatch, files)):
        if (other := steps.setdefault(int(match[1]) - 1, match[0])) != match[0]:
            raise FileError(f"{path}: {other} and {match[0]} have the same number")
    return steps


def _note_left_out(path: Path, files: list[str], neighbours: str) -> None:
    if files:
        others = f" and {len(files) - 1:,} more" if files[1:] else ""
        warnings.warn(f"{path}: left out {files[0]}{others}, found beside {neighbours}", stacklevel=2)


def _note_gaps(path: Path, files: list[str]) -> None:
    """Where the names differ in one number alone, an uneven count hints at lost snapshots."""
    changing = [parts for parts in zip(*map(_parts, files), strict=False) if len(set(parts)) > 1]
    if len(changing) == 1 and isinstance(changing[0][0], int) and len(set(np.diff(changing[0]))) > 1:
        warnings.warn(f"{path}: the files' numbers have gaps, but their times are taken as evenly spaced", stacklevel=2)
