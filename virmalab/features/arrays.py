"""A unit as one array of snapshots: in memory, in a .npy file or in a .npz file."""

import math
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryFile
from tokenize import TokenError
from typing import IO
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy

from dbn_engine import DBNError, FileError
from virmalab.features.channels import LARGEST_VALUE, Snapshots, name_columns
from virmalab.features.settings import FeatureSettings

_VALUES_IN_BLOCK = 2**16
_TIME_MEMBERS = ["time.npy", "time_s.npy"]

ArrayShape = tuple[int, ...]


@dataclass(frozen=True)
class Array:
    values: np.ndarray
    path: Path = Path("array")

    def blocks(self, settings: FeatureSettings) -> Iterator[Snapshots]:
        _check_layout(self.path, self.values.shape, self.values.dtype)
        return _blocks(self.path, _slices(self.values), _even_times(len(self.values), settings), settings)


@dataclass(frozen=True)
class ArrayFile:
    path: Path

    def blocks(self, settings: FeatureSettings) -> Iterator[Snapshots]:
        with _reading(self.path):
            if self.path.suffix.lower() == ".npy":
                yield from Array(npy.open_memmap(self.path, mode="r"), self.path).blocks(settings)
            else:
                with ZipFile(self.path) as archive:
                    yield from self._archive_blocks(archive, settings)

    def _archive_blocks(self, archive: ZipFile, settings: FeatureSettings) -> Iterator[Snapshots]:
        with archive.open(self._signal_member(archive)) as stream:
            shape, by_column, dtype = _read_header(stream)
            _check_layout(self.path, shape, dtype)
            parts = (_unpack_whole if by_column else _unpack_in_turn)(stream, shape, dtype)
            yield from _blocks(self.path, parts, self._times(archive, shape[0], settings), settings)

    def _signal_member(self, archive: ZipFile) -> str:
        found = []
        for name in archive.namelist():
            with archive.open(name) as stream:
                if name.endswith(".npy") and name not in _TIME_MEMBERS and len(_read_header(stream)[0]) > 1:
                    found.append(name)
        if len(found) != 1:
            names = ", ".join(name.removesuffix(".npy") for name in found) or "none"
            raise FileError(f"{self.path}: it should hold one array of snapshots by samples, but holds {names}")
        return found[0]

    def _times(self, archive: ZipFile, count: int, settings: FeatureSettings) -> np.ndarray:
        if not (name := next((name for name in _TIME_MEMBERS if name in archive.namelist()), None)):
            return _even_times(count, settings)
        with archive.open(name) as stream:
            times = npy.read_array(stream)
        usable = times.shape == (count,) and times.dtype.kind in "iuf" and np.isfinite(times).all()
        if not (usable and (times[1:] > times[:-1]).all()):
            raise FileError(f"{self.path}: {Path(name).stem} should be {count:,} rising numbers, one a snapshot")
        if settings.interval:
            warnings.warn(f"{self.path} has its own times, so the interval is not used", stacklevel=2)
        return times.astype(float)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except DBNError:
        raise
    except OSError as error:
        raise FileError(f"{path}: cannot be read ({error.strerror or error})") from None
    except (BadZipFile, EOFError, RuntimeError, SyntaxError, TokenError, ValueError, zlib.error) as error:
        raise FileError(f"{path}: damaged, or not a NumPy file of numbers ({error})") from None


def _read_header(stream: IO[bytes]) -> tuple[ArrayShape, bool, np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    return read(stream)


def _check_layout(path: Path, shape: ArrayShape, dtype: np.dtype) -> None:
    if dtype.kind not in "iuf":
        raise FileError(f"{path}: it should hold real numbers, not {dtype}")
    if len(shape) not in (2, 3) or 0 in shape or (len(shape) == 3 and shape[2] > shape[1]):
        raise FileError(f"{path}: its shape is {shape}, not (snapshots, samples) or (snapshots, samples, channels)")


def _even_times(count: int, settings: FeatureSettings) -> np.ndarray:
    return np.arange(count, dtype=float) * (settings.interval or 1)


def _block_size(shape: ArrayShape) -> int:
    return max(1, _VALUES_IN_BLOCK // math.prod(shape[1:]))


def _slices(values: np.ndarray) -> Iterator[np.ndarray]:
    size = _block_size(values.shape)
    return (values[start : start + size] for start in range(0, len(values), size))


def _unpack_in_turn(stream: IO[bytes], shape: ArrayShape, dtype: np.dtype) -> Iterator[np.ndarray]:
    size = _block_size(shape)
    for start in range(0, shape[0], size):
        part = (min(size, shape[0] - start), *shape[1:])
        yield np.frombuffer(stream.read(math.prod(part) * dtype.itemsize), dtype).reshape(part)


def _unpack_whole(stream: IO[bytes], shape: ArrayShape, dtype: np.dtype) -> Iterator[np.ndarray]:
    """In Fortran order every snapshot is spread over the whole member, so it goes through a file on disk."""
    with TemporaryFile() as file:
        copyfileobj(stream, file)
        file.flush()
        yield from _slices(np.memmap(file, dtype, mode="r", shape=shape, order="F"))


def _blocks(
    path: Path, parts: Iterable[np.ndarray], times: np.ndarray, settings: FeatureSettings
) -> Iterator[Snapshots]:
    start = 0
    for part in parts:
        values = np.atleast_3d(np.ma.filled(part.astype(float), np.nan))
        columns = name_columns(path, values.shape[2], settings.channels)
        signals = np.ascontiguousarray(values.transpose(0, 2, 1)[:, list(columns.values())])
        if not (usable := np.abs(signals) <= LARGEST_VALUE).all():
            snapshot, channel, sample = np.argwhere(~usable)[0]
            raise FileError(
                f"{path}, snapshot {start + snapshot + 1}, sample {sample + 1} of channel {list(columns)[channel]}: "
                f"{signals[snapshot, channel, sample]} is not a reading"
            )
        yield Snapshots(str(path), times[start : start + len(part)], signals, list(columns), settings.rate)
        start += len(part)
