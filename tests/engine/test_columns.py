"""Arrays, Series and frames come in by label, with their shapes, masks, units and codes checked."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from dbn_engine import EvidenceError
from inference.evidence.columns import aligned, as_flags, as_frame, as_numbers, as_times, column_of, is_frame

AGES = pd.Series([3.0, 5.0, 8.0], index=list("uvw"))


class Quantity:
    magnitude, units = np.array([1.0, 2.0, 3.0]), "hour"


@pytest.mark.parametrize(
    "failed",
    [
        pd.Series({"w": 0, "u": 1, "v": 0}),
        pd.Series({"w": 0, "u": 1, "v": 0}).to_frame(),
        {"v": 0, "w": 0, "u": 1},
        [1, 0, 0],
        [[1], [0], [0]],
        np.array([[1], [0], [0]]),
        pd.array([1, 0, 0]),
    ],
)
def test_columns_go_by_label_or_else_by_position(failed):
    table = aligned(ages=AGES, failed=failed, entry=2, scalars=["entry"])
    assert table.to_dict("list") == {"ages": [3, 5, 8], "failed": [1, 0, 0], "entry": [2, 2, 2]}
    assert list(table.index) == list("uvw")


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({"failed": np.ones((3, 2))}, r"shape is \(3, 2\)"),
        ({"failed": pd.DataFrame(np.ones((3, 2)))}, r"shape is \(3, 2\)"),
        ({"failed": pd.Series([1, 0, 0])}, "no label 'u'"),
        ({"failed": pd.Series([1, 0, 0], index=list("uuv"))}, "do not pair off"),
        ({"failed": AGES[::-1], "entry": [0, 1, 2]}, "different orders"),
        ({"failed": [1, 0]}, "'failed' has 2"),
        ({"failed": 1}, "'failed' has 1"),
        ({"failed": {0, 1, 2}}, "no order"),
        ({"failed": Quantity()}, "unit of measure"),
    ],
)
def test_columns_that_do_not_pair_off_are_refused(others, message):
    with pytest.raises(EvidenceError, match=message):
        aligned(ages=AGES, **others)


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        list(np.ma.array([1, 99, 3], mask=[0, 1, 0])),
        [1, pd.NA, Decimal(3)],
        pd.array([1, None, 3]),
        pd.Categorical([1, None, 3]),
        ["1", None, "3"],
    ],
)
def test_masks_and_blanks_are_missing_numbers(values):
    np.testing.assert_array_equal(as_numbers(aligned(x=values)["x"]), [1, np.nan, 3])


@pytest.mark.parametrize(
    "values",
    [["one"], [1j], [np.inf], pd.to_datetime(["2024-01-01"]), np.array([3], "m8[ns]"), [1.0, np.timedelta64(3, "ns")]],
)
def test_what_is_no_plain_number_is_refused(values):
    with pytest.raises(EvidenceError, match="the column 'x' holds"):
        as_numbers(aligned(x=values)["x"])


def test_flags():
    for values in ([1, 0], [1.0, 0.0], [True, False], ["Yes", " no"], ["TRUE", "F"]):
        assert as_flags(pd.Series(values)).tolist() == [True, False]
    assert as_flags(pd.Series([1, None]), missing=False).tolist() == [True, False]
    with pytest.raises(EvidenceError, match=r"holds 1, 2, .* status == 2"):
        as_flags(pd.Series([2, 1], name="status"))
    with pytest.raises(EvidenceError, match="no value in row 1"):
        as_flags(pd.Series([1, None]))


def test_times():
    days = [dt.date(2024, 1, 2), dt.date(2024, 3, 1)]
    for values in (days, ["2024-01-02", "2024-03-01"], pd.Categorical(pd.to_datetime(days))):
        assert as_times(pd.Series(values)).tolist() == pd.to_datetime(days).tolist()
    offsets = as_times(pd.Series(["2024-10-27T00:00+02:00", "2024-10-28T00:00+01:00"]))
    assert offsets.diff().iloc[1] == pd.Timedelta(hours=25)
    for values in (["02/01/2024"], [1, None], [True], [np.inf], ["2024-01-01", "soon"]):
        with pytest.raises(EvidenceError, match="a number or a date"):
            as_times(pd.Series(values))


def test_a_column_may_be_a_level_of_the_index():
    frame = AGES.rename_axis("unit").to_frame("age")
    assert column_of(frame, "unit").tolist() == list("uvw")
    with pytest.raises(EvidenceError, match="did you mean 'unit'"):
        column_of(frame, "units")
    with pytest.raises(EvidenceError, match="two columns 'age'"):
        column_of(frame[["age", "age"]], "age")


def test_frames_of_other_libraries():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    times = pd.date_range("2024-10-26", periods=3, tz="Europe/Paris")
    columns = {"serial": [2**60 + 1, None, 3], "y": ["a", "q", None], "time": list(times.to_pydatetime())}
    table = pa.table(columns)
    for given in (pl.DataFrame(columns), pl.LazyFrame(columns), table, table.to_batches()[0], table.to_reader()):
        assert is_frame(given)
        frame = as_frame(given)
        assert frame["serial"].dropna().tolist() == [2**60 + 1, 3]
        assert frame["y"].dropna().tolist() == ["a", "q"]
        assert list(frame["time"]) == list(times)
    for given in (pl.Series([1, None, 3]), pl.DataFrame({"x": [1, None, 3]}), pa.chunked_array([[1, None], [3]])):
        np.testing.assert_array_equal(as_numbers(aligned(ages=AGES, x=given)["x"]), [1, np.nan, 3])


def test_a_structured_array_is_a_frame():
    records = np.ma.array([(b"u", 1.0), (b"v", 9.0)], mask=[(0, 0), (0, 1)], dtype=[("unit", "S1"), ("x", float)])
    assert as_frame(records).fillna(-1).to_dict("list") == {"unit": ["u", "v"], "x": [1, -1]}
