"""A Parquet file is read as its CSV is, and within the same limits."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dbn_engine import FileError
from virmalab.records import maxima, parquet, sources
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import open_source

CSV = "unit,time,x\n007,2020-01-01,0.1\n007,2020-01-02,\n7,2020-01-01,2.5\n"
DAYS = np.array(["2020-01-01", "2020-01-02", "2020-01-01"], dtype="M8[D]")
COLUMNS = {"unit": ["007", "007", "7"], "time": DAYS.tolist(), "x": [0.1, None, 2.5]}
FRAME = pd.DataFrame(COLUMNS).astype({"time": "M8[ns]"})
WRITERS = {
    "pandas": FRAME.to_parquet,
    "index": FRAME.set_index(["unit", "time"]).to_parquet,
    "row labels": FRAME.set_axis([5, 3, 9]).to_parquet,
    "narrow types": FRAME.astype({"unit": "category", "x": "float32"}).to_parquet,
    "polars": pl.DataFrame(COLUMNS).write_parquet,
    "row groups": lambda path: pq.write_table(pa.table(COLUMNS), path, row_group_size=1, compression="gzip"),
}


def records(source):
    return SensorFormat().settled(source)[1]


@pytest.mark.parametrize("cells", [3, 10**6])
@pytest.mark.parametrize("writer", WRITERS)
def test_it_gives_what_its_csv_gives(file, tmp_path, monkeypatch, writer, cells):
    monkeypatch.setattr(parquet, "_CELLS_AT_ONCE", cells)
    monkeypatch.setattr(sources, "_CELLS_AT_ONCE", cells)
    WRITERS[writer](tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(records(tmp_path / "table.parquet"), records(file(CSV)))


def test_lists_and_bytes_are_left_out(tmp_path):
    pq.write_table(pa.table(COLUMNS | {"shape": [b"\0"] * 3, "wave": [[1, 2]] * 3}), tmp_path / "table.parquet")
    with pytest.warns(UserWarning, match="left out: 'shape', 'wave'"):
        assert list(records(tmp_path / "table.parquet")) == ["unit", "time", "x"]


def test_without_pyarrow(file, monkeypatch):
    path = file(FRAME.to_parquet())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(FileError, match=r'needs pyarrow: .* pip install "\.\[parquet\]"'):
        records(path)


def test_damage_and_emptiness(file):
    with pytest.raises(FileError, match="a damaged Parquet file"):
        records(file(FRAME.to_parquet()[:-20]))
    with pytest.raises(FileError, match="there are no rows"):
        records(file(FRAME[:0].to_parquet()))


@pytest.mark.parametrize(("limit", "things"), [("LINES", "rows"), ("COLUMNS", "columns"), ("CELLS", "cells")])
def test_the_limits_of_a_table_hold(file, monkeypatch, limit, things):
    monkeypatch.setattr(maxima, limit, 2)
    with pytest.raises(FileError, match=f"the limit is 2 {things}"):
        open_source(file(FRAME.to_parquet()))


def test_a_small_file_that_unpacks_to_100_gb_is_refused(tmp_path):
    column = pa.DictionaryArray.from_arrays(np.zeros(200_000, np.int32), ["x" * 500_000])
    pq.write_table(pa.table({"unit": column}), tmp_path / "table.parquet", store_schema=False)
    with pytest.raises(FileError, match="bytes when unpacked"):
        open_source(tmp_path / "table.parquet")
