"""A Parquet file as a frame."""

import warnings
from typing import Any

import pandas as pd

from dbn_engine import FileError
from inference.internal import as_frame
from virmalab.records import maxima
from virmalab.records.cells import some_of
from virmalab.records.maxima import check_size

_CELLS_AT_ONCE = 10**6


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"\0PAR1"))


def read_parquet(path: str, data: bytes, limit: int) -> pd.DataFrame:
    """`limit` is for its bytes when unpacked."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FileError(
            f'{path}: Parquet needs pyarrow: install the extra, as in pip install ".[parquet]", or save it as CSV'
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        _check_claims(path, file.metadata, limit)
        names = _flat_columns(path, file.schema_arrow)
        # As dictionaries, so that a long text which many rows share is measured before it is copied.
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=names)
        batches = []
        size = 0
        for batch in file.iter_batches(max(1, _CELLS_AT_ONCE // len(names)), columns=names):
            size += sum(map(_unpacked_size, batch.columns))
            check_size(path, size, limit, "bytes when unpacked")
            batches.append(batch)
        if not batches:
            raise FileError(f"{path}: there are no rows")
        return as_frame(pyarrow.Table.from_batches(batches))
    except (FileError, MemoryError):
        raise
    except Exception as error:  # On a damaged file, pyarrow and pandas raise errors of many kinds.
        raise FileError(f"{path}: a damaged Parquet file ({' '.join(str(error).split())[:100]})") from None


def _check_claims(path: str, metadata: Any, limit: int) -> None:
    groups = [metadata.row_group(place) for place in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_size(path, rows, maxima.LINES, "rows")
    check_size(path, metadata.num_columns, maxima.COLUMNS, "columns")
    check_size(path, rows * metadata.num_columns, maxima.CELLS, "cells")
    check_size(path, sum(group.total_byte_size for group in groups), limit, "bytes when unpacked")


def _flat_columns(path: str, schema: Any) -> list[str]:
    from pyarrow import types

    tests = (types.is_nested, types.is_binary, types.is_large_binary, types.is_fixed_size_binary)
    odd = [field.name for field in schema if any(test(field.type) for test in tests)]
    if len(odd) == len(schema):
        raise FileError(f"{path}: it has no column of numbers, dates or text")
    if odd:
        warnings.warn(f"{path}: columns of lists or of bytes are left out: {some_of(odd)}", stacklevel=2)
    return [name for name in schema.names if name not in odd]


def _unpacked_size(column: Any) -> int:
    from pyarrow import compute, types

    if not types.is_dictionary(column.type):
        return column.nbytes
    if not (types.is_string(column.type.value_type) or types.is_large_string(column.type.value_type)):
        return column.nbytes
    return compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0
