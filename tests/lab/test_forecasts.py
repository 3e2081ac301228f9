"""The probability of each state some time on, and units brought to one date."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import DBNError, Geometric, Weibull
from inference import RemainingLife
from networks import GDM
from virmalab import Model
from virmalab.models.lifetimes import FIT
from virmalab.records.grade_format import GradeFormat

SAMPLES = Path(__file__).parents[1] / "samples"
STATES = ["good", "worn", "failed"]
CHAIN = np.array([[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]])


def graded(sojourns=None, step=1, dates=False, **fields):
    timing = {"step": step, "time_unit": "day" if dates else "year"}
    layout = GradeFormat("unit", "time", "grade", None, ("good", "worn"), ("failed",), (), dates=dates, **timing)
    return Model(GDM(STATES, sojourns or [Geometric(0.2), Geometric(0.3)], **timing, **fields), layout)


def records(*rows):
    return pd.DataFrame(rows, columns=["unit", "time", "grade"])


def after(steps):
    return np.linalg.matrix_power(CHAIN, steps)


def said(path):
    return " ".join(re.sub("<script.*?</script>|<[^>]*>", " ", Path(path).read_text(), flags=re.S).split())


FLEET = records(("b", 2019, "good"), ("b", 2020, "good"), ("a", 2015, "worn"), ("c", 2018, "failed"))


@pytest.mark.parametrize("ahead", [0, 1, 7])
def test_a_chain_follows_the_powers_of_its_matrix(ahead):
    states = graded().forecast(FLEET, ahead=ahead)
    assert (list(states), list(states.index), states.index.name) == (STATES, ["b", "a", "c"], "unit")
    assert states.to_numpy() == pytest.approx(after(ahead), abs=1e-9)


def test_part_of_a_step_is_interpolated_and_says_so():
    with pytest.warns(UserWarning, match="interpolated"):
        states = graded().forecast(FLEET, ahead="15 months")
    assert states.to_numpy() == pytest.approx(0.75 * after(1) + 0.25 * after(2), abs=1e-9)


def test_a_record_halfway_between_steps_moves_on_by_just_as_many():
    halfway = records(*((unit, time, "good") for unit in range(40) for time in (0, round(0.05 + unit / 10, 2))))
    assert graded(step=0.1).forecast(halfway, 0.3)["good"].tolist() == pytest.approx([0.8**3] * 40)


def test_ageing_sojourns_agree_with_a_simulator():
    random = np.random.default_rng(0)
    ends = np.ceil(random.weibull([2.5, 1.8], (400_000, 2)) * [6, 5]).cumsum(axis=1)
    grades = (np.array([3, 6, 9])[:, None, None] >= ends).sum(axis=2)
    shares = np.bincount(grades[2, (grades[0] == 0) & (grades[1] == 1)], minlength=3)
    model = graded([Weibull(6, 2.5), Weibull(5, 1.8)], new_share=1.0)
    states = model.forecast(records(("a", 0, "good"), ("a", 3, "good"), ("a", 6, "worn")), ahead=3)
    assert states.loc["a"].tolist() == pytest.approx(shares / shares.sum(), abs=0.005)


def test_a_unit_with_no_grade_ages_too_and_gets_a_note():
    model = graded(entry=[[0.6, 0.4, 0], [1, 0, 0]])
    with pytest.warns(UserWarning, match="no observation.*'x'"):
        states = model.forecast(records(("x", 2020, None), ("a", 2020, "worn")), ahead=3)
    assert states.to_numpy() == pytest.approx(np.array([[0.6, 0.4, 0], [0, 1, 0]]) @ after(3), abs=1e-9)


def test_lifetimes_follow_their_distribution_row_for_row():
    random = np.random.default_rng(0)
    lives, watched = 50 * random.weibull(2, 60), random.integers(10, 80, 60)
    table = pd.DataFrame({"time": np.minimum(lives, watched), "event": lives < watched})
    model = Model.fit_lifetimes(table, event="event", step=0.5)
    model.options[FIT]["covariance"] = None  # The closed form takes the parameters as known.
    law = model.degradation.sojourn[0]
    life = stats.weibull_min(law.shape, scale=law.scale * 0.5)
    working = np.where(table["event"], 0, life.sf(table["time"] + 7.3) / life.sf(table["time"]))
    states = model.forecast(table, ahead=7.3)
    assert list(states) == ["working", "failed"]
    assert states.to_numpy() == pytest.approx(np.column_stack([working, 1 - working]), abs=1e-4)


def test_sensors_agree_with_their_quantiles_and_take_a_common_time():
    model, table = Model.load(SAMPLES / "model_hmm_v1.json"), pd.read_csv(SAMPLES / "sensors.csv")
    time, step = model.layout.time, model.layout.step
    moment = table[time].quantile(0.3, interpolation="lower")
    early = table[table[time] <= moment]
    first = model.predict(early).iloc[0]
    risks = [model.forecast(early, first["median"] - back).iloc[0]["failed"] for back in (step, 0)]
    assert risks[0] < 0.5 <= risks[1]
    with pytest.warns(UserWarning, match="left out"):
        assert model.predict(table, as_of=moment)["mean"][0] == pytest.approx(first["mean"])
    later = model.predict(early, as_of=first["time"] + first["median"])
    assert later["failed"][0] == pytest.approx(risks[1])


def test_an_event_marked_throughout_does_not_come_before_its_time():
    table = pd.DataFrame([(unit, time, time % 3, 1) for unit in "abcd" for time in range(ord(unit) - 90)])
    table.columns = ["unit", "time", "x", "broke"]
    with pytest.warns(UserWarning, match="left out"):
        states = Model.fit(table, "age", event="broke").forecast(table, 0, as_of=7)
    assert states["failed"].tolist() == [1, 1, 0, 0]


def test_as_of_shows_what_may_have_happened_unseen():
    table = graded().predict(FLEET, as_of=2020)
    assert list(table)[-3:] == ["basis", "last_record", "failed"]
    assert (table["time"].tolist(), table["last_record"].tolist()) == ([2020] * 3, [2020, 2015, 2018])
    assert table["failed"].tolist() == pytest.approx([0, 1 - 0.7**5, 1])
    assert table["mean"].tolist() == pytest.approx([5 + 1 / 0.3, 0.7**5 / 0.3, 0], rel=1e-5)
    assert graded().predict(FLEET, as_of=2030)["state"].tolist() == ["worn", "worn", "failed"]
    assert graded().forecast(FLEET, 2, as_of=2020).loc["a"].tolist() == pytest.approx(after(7)[1], abs=1e-9)


def test_a_record_with_no_grade_is_no_sign_of_life():
    blank = pd.concat([FLEET, records(("a", 2019, None))])
    assert graded().predict(blank, as_of=2020)["failed"][1] == pytest.approx(1 - 0.7**5)


def test_as_of_leaves_out_later_records_and_units():
    with pytest.warns(UserWarning, match="left out|get no row") as notes:
        states = graded().forecast(FLEET, 0, as_of=2018)
    assert list(states.index) == ["a", "c"]
    assert re.search(r"left out \(2 in all.*no row \(1 in all: 'b'", " ".join(str(one.message) for one in notes))


def test_what_is_left_later_keeps_what_lies_past_the_horizon():
    whole = np.array([[0, 0.1, 0.2, 0.3, 0.4]])
    life = RemainingLife.from_probabilities(whole, "exact", horizon=2)
    assert life.later(1.5).mean == pytest.approx(whole[0] @ np.maximum(np.arange(5) - 1.5, 0))
    with pytest.raises(DBNError, match="past the horizon"):
        life.later(3)


def test_the_command_with_dates(virmalab):
    graded(step=365.25 / 12, dates=True).save("model.json")
    records(("a", "2020-01-01", "good"), ("b", "2020-12-31 06:00", "good")).to_csv("in.csv", index=False)
    virmalab("predict", "model.json", "in.csv", "--ahead", "6 months", "--as-of", "2020-12-31 06:00")
    written = pd.read_csv("rul.csv", index_col="unit")
    assert written[STATES].to_numpy() == pytest.approx(np.array([after(18)[0], after(6)[0]]), abs=1e-8)
    virmalab("predict", "model.json", "in.csv", "--as-of", "1 Feb 2021", "-o", "rul.csv", "-o", "rul.xml")
    assert pd.read_csv("rul.csv")["time"].tolist() == ["2021-02-01"] * 2
    assert Path("rul.xml").read_text().count("2021-02-01T00") == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--ahead -1", "0 or more"),
        ("--ahead soon", "0 or more"),
        ("--ahead 1 -o fleet.html", "is a .csv"),
        ("--ahead 1 --cap 3", "no --cap"),
        ("--as-of 2020-01-01", "must be a number"),
        ("--as-of 20200", "must be a year"),
        ("--ahead 1e9", "check --ahead"),
        ("--as-of 1990", "every record is after 1990"),
        ("--as-of 2020 --at every", "--at every"),
    ],
)
def test_refusals(virmalab, options, words):
    graded().save("model.json")
    FLEET.to_csv("in.csv", index=False)
    assert words in virmalab("predict", "model.json", "in.csv", *options.split(), status=2)


@pytest.mark.parametrize("at", ["last", "every"])
def test_a_report_brings_a_calendar_to_one_date_and_the_table_stays(tmp_path, at):
    fleet = records(("new", 2019, "worn"), ("new", 2020, "worn"), ("old", 2010, "good"))
    table = graded().save_predictions(fleet, tmp_path / "a.html", at=at)
    assert table["time"].iloc[-1] == 2010
    text = said(tmp_path / "a.html")
    assert "Look first at unit old" in text
    assert "brought to 2020, the latest time" in text
    assert f"{after(12)[0, 2] + after(2)[1, 2]:.1f} failures expected within 2 years of 2020" in text
    assert f"{after(10)[0, 2]:.1f} expected to have failed unseen" in text


def test_a_report_of_ages_adds_nothing_up(tmp_path):
    graded().save_predictions(records(("new", 20, "worn"), ("old", 10, "good")), tmp_path / "a.html")
    assert "may be ages" in said(tmp_path / "a.html")
    assert "failures expected" not in said(tmp_path / "a.html")
