"""Rows are placed by their times, wherever those stand, and units are never run together."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dbn_engine import DBN, EvidenceError, Table
from inference import Engine, fit
from tests.metamorphic.changes import assert_same
from tests.small_networks import wear

ENGINE, SEEN = Engine(wear()), ["a", "a", "q"]
JANUARY = pd.to_datetime(["2026-01-01", "2026-01-02", "2026-01-31"])
FLEET = {"unit": list("uvuv"), "time": [0, 0, 1, 1], "Y": list("qaqa")}


def worn(evidence, **options):
    return ENGINE.filter(evidence, "H", **options)["H"]["worn"]


@pytest.mark.parametrize(
    "index",
    [
        JANUARY,
        JANUARY.date,
        JANUARY.to_period("D"),
        JANUARY - JANUARY[0],
        JANUARY.tz_localize("Europe/Paris"),
        JANUARY.strftime("%Y-%m-%d"),
        JANUARY + pd.to_timedelta([1, 0, 2], "s"),
    ],
)
def test_an_index_of_times_places_the_rows(index):
    frame = pd.DataFrame({"Y": SEEN}, index)
    for evidence in (frame, frame[::-1], {"Y": frame["Y"]}, [{"Y": frame["Y"]}]):
        assert worn(evidence).iloc[-1] == pytest.approx(0.157905, abs=1e-6)
    assert worn(frame.assign(pump=7), unit="pump").iloc[-1] == pytest.approx(0.157905, abs=1e-6)


@pytest.mark.parametrize("frequency", ["MS", "ME", "B", "W", "QS", "YS", "6h", "BMS", "SMS"])
def test_a_regular_index_is_one_row_a_step(frequency):
    index = pd.date_range("2026-01-29", periods=6, freq=frequency)
    for own in (index, pd.DatetimeIndex(list(index)))[: 1 + (frequency != "SMS")]:
        assert_same(worn(pd.DataFrame({"Y": SEEN * 2}, own)), worn({"Y": SEEN * 2}))


@pytest.mark.parametrize("frequency", ["MS", "ME", "B"])
def test_a_row_missing_from_a_calendar_is_a_gap(frequency):
    index = pd.date_range("2026-01-29", periods=7, freq=frequency).delete(4)
    assert_same(worn(pd.DataFrame({"Y": SEEN * 2}, index)), worn({"Y": [*SEEN, "a", None, "a", "q"]}))


def test_an_index_that_only_numbers_the_rows_is_left_alone():
    assert worn(pd.DataFrame({"Y": SEEN}, [9, 2, 40])).iloc[-1] == pytest.approx(0.472243, abs=1e-6)


@pytest.mark.parametrize(
    ("columns", "options", "advice"),
    [
        (FLEET, {}, "unit='unit'"),
        ({"Engine ID": FLEET["unit"], "Y": FLEET["Y"]}, {}, "unit='Engine ID'"),
        ({"rig": FLEET["unit"], "time": FLEET["time"], "Y": FLEET["Y"]}, {}, "time='time'"),
        (FLEET | {"time": [0, 1, 2, 3]}, {"time": "time"}, "unit='unit'"),
        (FLEET | {"time": [1, 0, 0, 1]}, {"unit": "unit"}, "time='time'"),
        ({"Time (s)": [0, 1, 30], "Y": SEEN}, {}, "time='Time"),
        ({"age": [0, 1, 30], "Y": SEEN}, {}, "time='age'"),
        ({"seen": JANUARY, "Y": SEEN}, {}, "time='seen'"),
    ],
)
def test_a_column_of_units_or_times_is_not_passed_over(columns, options, advice):
    for ask in (ENGINE.filter, ENGINE.viterbi, lambda *given, **more: fit(wear(), *given, **more)):
        with pytest.raises(EvidenceError, match=advice):
            ask(pd.DataFrame(columns), **options)


def test_an_index_of_numbers_never_moves_a_row_in_silence():
    with pytest.raises(EvidenceError, match="time='day'"):
        worn({"Y": pd.Series(SEEN, pd.Index([1, 2, 31], name="day"))})
    with pytest.warns(UserWarning, match="'month' seems to hold times"):
        assert_same(worn(pd.DataFrame({"Y": SEEN}, pd.Index([11, 12, 1], name="month"))), worn({"Y": SEEN}))
    with pytest.raises(EvidenceError, match="name the levels"):
        worn(pd.DataFrame({"Y": SEEN}, pd.MultiIndex.from_arrays([JANUARY, ["am", "pm", "am"]])))


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_only_resembles_a_key_changes_nothing():
    frame = pd.DataFrame({"Y": SEEN, "repair_time": [3, 1, 7], "serial_no": [1, 2, 3]})
    rounds = pd.Timestamp("2026-01-01") + pd.to_timedelta([8, 35, 56], "h")
    for evidence in (frame, frame.set_axis(rounds)):
        assert_same(worn(evidence), worn({"Y": SEEN}))


def test_units_share_one_step():
    days = pd.Timestamp("2026-01-01") + pd.to_timedelta([0, 1, 2, 0, 7, 14], "D")
    assert len(worn(pd.DataFrame({"unit": list("uuuvvv"), "Y": SEEN * 2}, days), unit="unit")) == 3 + 15


def test_a_stream_does_not_skip_the_time_between_two_frames():
    frame, stream = pd.DataFrame({"Y": SEEN}, JANUARY), ENGINE.stream()
    stream.extend(frame[:1])
    stream.extend(frame[1:2])
    with pytest.raises(EvidenceError, match="not the next step"):
        stream.extend(frame[2:])
    for _ in range(28):
        stream.update()
    assert stream.extend(frame[2:])["H"]["worn"].iloc[-1] == pytest.approx(0.157905, abs=1e-6)


def test_such_a_column_is_harmless_where_it_agrees_with_the_rows():
    frame = pd.DataFrame({"unit": "u", "id": [4, 5, 6], "time": [10, 11, 12], "Y": SEEN})
    assert_same(worn(frame), worn({"Y": SEEN}))
    with pytest.warns(UserWarning, match="each row is taken for one step"):
        assert_same(worn(frame.assign(time=[10, 20, 30])), worn({"Y": SEEN}))
    with pytest.warns(UserWarning, match="the index of the evidence repeats"):
        worn(pd.concat([frame[["Y"]]] * 2))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_any_kind_of_frame_is_a_fleet(make):
    assert worn(make(FLEET), unit="unit", time="time")["v", 1] == pytest.approx(0.863830, abs=1e-6)


@pytest.mark.parametrize("levels", [["unit", "time"], ["time", "unit"]])
def test_the_levels_of_an_index_go_by_name(levels):
    assert worn(pd.DataFrame(FLEET).set_index(levels))["v", 1] == pytest.approx(0.863830, abs=1e-6)


def test_series_are_matched_by_their_index():
    seen, health = pd.Series(SEEN), pd.Series(["worn", None, "ok"])
    assert_same(worn({"Y": seen, "H": health[::-1]}), worn({"Y": SEEN, "H": list(health)}))
    with pytest.raises(EvidenceError, match="different indexes"):
        worn({"Y": seen, "H": health.set_axis([5, 6, 7])})


@pytest.mark.parametrize("step", ["1D", None, pd.Timedelta(days=1), pd.offsets.Day()])
def test_local_midnights_are_a_day_apart_when_the_clock_changes(step):
    days = pd.date_range("2024-10-24", periods=7, tz="Europe/Paris")
    assert worn(pd.DataFrame({"at": days[2:5], "Y": SEEN}), time="at", step=step).iloc[-1] == pytest.approx(0.472243)
    forecast = ENGINE.predict(pd.DataFrame({"at": days[:3], "Y": SEEN}), 4, time="at", step=step)["H"]
    assert list(forecast.index) == list(days[3:])


@pytest.mark.parametrize(
    ("times", "step", "following"),
    [
        (pd.bdate_range("2026-01-29", periods=3), "B", "2026-02-03"),
        ([date(2026, 1, day) for day in (1, 2, 3)], "1D", "2026-01-04"),
        (pd.date_range("2026-01-01", periods=3) + pd.to_timedelta([0, 1, -1], "s"), "1D", "2026-01-04"),
        (pd.date_range("2026-01-01", periods=3) + pd.to_timedelta([0, 1, -1], "s"), None, "2026-01-04"),
        (pd.date_range("2026-01-01", periods=3, freq="ME"), None, "2026-04-30"),
    ],
)
def test_calendars_and_jitter(times, step, following):
    frame = pd.DataFrame({"at": times, "Y": SEEN})
    assert worn(frame, time="at", step=step).iloc[-1] == pytest.approx(0.472243, abs=1e-6)
    assert ENGINE.predict(frame, 1, time="at", step=step)["H"].index[0] == pd.Timestamp(following)


def test_a_static_network_answers_each_case():
    net = DBN()
    (cause := net.discrete("cause", ["no", "yes"])).define([0.5, 0.5])
    net.discrete("Y", ["q", "a"]).define(Table([cause], [[0.8, 0.2], [0.3, 0.7]]))
    cases = pd.DataFrame({"Y": ["q", None, "a"], "id": [3, 3, 1]}, ["x", "y", "z"])
    answers = Engine(net).query("cause", cases)
    assert answers["yes"].to_dict() == pytest.approx({"x": 3 / 11, "y": 0.5, "z": 7 / 9})
    assert Engine(net).query(["cause", "Y"], cases).loc["x", ("yes", "a")] == 0
    assert Engine(net).query("cause", {"Y": ["q", "a"]})["yes"].tolist() == pytest.approx([3 / 11, 7 / 9])
    assert Engine(net).query("cause", cases[2:])["yes"] == pytest.approx(7 / 9)


def test_a_step_may_be_a_numpy_integer():
    assert_same(ENGINE.query(("H", np.int64(1)), {"Y": SEEN}), ENGINE.query(("H", 1), {"Y": SEEN}))
