"""Backtests of grades and lifetimes, against simulated fleets whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from virmalab import Backtest, Model
from virmalab.backtest.scores import Scorer
from virmalab.models.follow_up import grade_outcomes, graded_lives, life_outcomes
from virmalab.records.grade_format import GradeFormat

LAYOUT = GradeFormat("unit", "time", "grade", None, ("1", "2"), ("3",), (), 1)


def fleet(units=60, years=14):
    ends = np.ceil(np.random.default_rng(0).weibull(4, (units, 2)) * [5, 4]).cumsum(axis=1)
    rows = [(f"u{unit}", 2000 + age, 1 + (age >= ends[unit]).sum()) for unit in range(units) for age in range(years)]
    return pd.DataFrame(rows, columns=["unit", "time", "grade"])


def outcomes(rows, ahead, **options):
    records = pd.DataFrame(rows, columns=["unit", "time", "grade"]).assign(repair=False)
    lives = graded_lives(records, LAYOUT, exact_grades=True)
    return grade_outcomes(lives, np.flatnonzero(lives["time"] == 0), ahead, 1, 2, **options)


def share_failed(found, failed):
    return np.average(found.state == failed, weights=found.weight)


def test_the_scores_are_those_of_scikit_learn():
    random = np.random.default_rng(0)
    risks, weights = random.integers(1, 9, 400) / 10, random.uniform(1, 2, 400)
    failed = random.random(400) < risks
    cases = pd.DataFrame({"fold": 1, "weight": weights, "p_working": 1 - risks, "p_failed": risks})
    scores = Scorer(cases.assign(truth=np.where(failed, "failed", "working"))).scores()
    peers = [metrics.log_loss, metrics.brier_score_loss, metrics.roc_auc_score]
    assert scores[:3] == pytest.approx([peer(failed, risks, sample_weight=weights) for peer in peers])
    among_the_tied = np.average(failed[risks == 0.8], weights=weights[risks == 0.8])
    assert scores[3] == pytest.approx(0.05 * among_the_tied / np.average(failed, weights=weights))


def test_censored_lives_leave_the_share_of_failures_true():
    lives, watches = np.random.default_rng(0).exponential([[10], [4]], (2, 100_000))
    found = life_outcomes(np.minimum(lives, watches), lives < watches, 5)
    assert share_failed(found, 1) == pytest.approx(1 - np.exp(-0.5), abs=0.01)
    assert np.average(np.minimum(lives, 5), weights=found.weight) == pytest.approx(10 * (1 - np.exp(-0.5)), abs=0.03)


@pytest.mark.parametrize("schedule", ["yearly", "mixed", "irregular", "exact"])
def test_records_that_stop_at_failure_or_before_leave_it_true(schedule):
    random = np.random.default_rng(0)
    rows = []
    for unit, (life, watch) in enumerate(random.exponential([8, 10], (6000, 2))):
        gaps = {"yearly": np.ones(12), "mixed": random.integers(1, 3, 12)}.get(schedule, random.uniform(0.5, 2, 12))
        for time in np.append(0, gaps.cumsum()):
            time = min(time, life) if schedule == "exact" else time
            if time <= watch:
                rows.append((unit, time, "failed" if time >= life else "1"))
            if time >= life:
                break
    found = outcomes(rows, 4, exact_failures=schedule == "exact")
    assert share_failed(found, 2) == pytest.approx(1 - np.exp(-0.5), abs=0.03)


def test_a_failure_straight_after_the_origin_is_one_among_all():
    rows = [(unit, time, "1") for unit in "abc" for time in (0, 4)] + [("d", 0, "1"), ("d", 0.001, "failed")]
    assert outcomes(rows, 4).weight.tolist() == pytest.approx([1, 1, 1, 1])


def test_a_repair_is_left_out_and_counted_but_not_a_failure_before_one():
    lives = {"a": "2212", "b": "2f11", "c": "1122", "d": "12"}
    rows = [(unit, time, one.replace("f", "failed")) for unit in lives for time, one in enumerate(lives[unit])]
    found = outcomes(rows, 3)
    assert found.state.tolist() == [-1, 2, 1, -1]
    assert found.is_repaired.tolist() == [True, False, False, False]


def test_a_held_out_unit_gets_the_forecast_of_a_fit_to_the_others(virmalab):
    records = fleet()
    wide = records.pivot(index="unit", columns="time", values="grade")
    wide.to_csv("wide.csv")
    said = virmalab("backtest", "wide.csv", "--time-from", "header", "--model", "gdm", "--folds", 2, "--ahead", 2)
    assert "2 years on, gdm beats a Markov chain" in said
    table = pd.read_csv("backtest/predictions.csv").query("model == 'gdm' and fold == 1")
    is_held_out = records["unit"].isin(table["unit"])
    own = table[table["time"] == 2004].set_index("unit")
    states = Model.fit(records[~is_held_out]).forecast(records[is_held_out & (records["time"] <= 2004)], 2)
    assert own.filter(like="p_").to_numpy() == pytest.approx(states.loc[own.index].to_numpy(), abs=1e-6)
    assert own["truth"].tolist() == wide.loc[own.index, 2006].map({1: "1", 2: "2", 3: "failed"}).tolist()
    assert {"report.html", "markov-chain.png", "differences.csv"} <= {one.name for one in Path("backtest").iterdir()}


def test_the_last_years_do_not_reach_the_forecasts():
    records = fleet(years=11)
    slower = records.assign(grade=records["grade"].where(records["time"] <= 2008, 2))
    first, second = (Backtest.run(one, "gdm", last="2 years", ahead=1, time_unit="year") for one in (records, slower))
    assert set(first.predictions["time"]) == {2008}
    assert first.predictions["p_failed"].tolist() == second.predictions["p_failed"].tolist()
    assert first.metrics["observed"].iloc[0] > second.metrics["observed"].iloc[0] == 0
    assert "untested" in second.summary


def ages(shape, units=500):
    random = np.random.default_rng(1)
    lives, watches = 20 * random.weibull(shape, units), random.uniform(5, 40, units)
    return pd.DataFrame({"time": np.minimum(lives, watches), "event": (lives < watches).astype(int)})


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "beats"), [(3, True), (1, False)])
def test_only_ageing_beats_a_constant_hazard(shape, beats):
    result = Backtest.run(ages(shape), "lifetime", event="event", ahead=5, folds=2, step=0.5)
    assert ("lifetime beats" in result.summary) == beats
    own, plain = result.metrics.to_dict("records")
    assert own["expected"] == pytest.approx(own["observed"], abs=0.03)
    assert [plain["auc"], plain["caught"]] == pytest.approx([0.5, 0.05])


@pytest.mark.slow
def test_the_interval_of_a_difference_is_over_units():
    result = Backtest.run(ages(3), "lifetime", event="event", ahead=5, folds=2, step=0.5)
    table = result.predictions
    losses = -np.log(table["p_failed"].where(table["truth"] == "failed", table["p_working"])).to_numpy()
    own = table[table["model"] == "lifetime"]
    gaps = np.subtract(*losses.reshape(2, -1))
    gap = np.average(gaps, weights=own["weight"])
    error = np.linalg.norm((own["weight"] * (gaps - gap)).groupby(own["unit"]).sum()) / own["weight"].sum()
    found = result.differences.iloc[0]
    assert found["difference"] == pytest.approx(gap)
    assert found["high"] - gap == pytest.approx(1.96 * error, rel=0.15)


def test_groups_found_failed_at_inspections_are_dealt_unit_by_unit():
    table = pd.DataFrame({"since": [0, 10, 20, 30], "time": [10, 20, 30, None], "n": [5, 30, 45, 20]})
    result = Backtest.run(table, since="since", count="n", ahead=10, folds=2, step=1)
    assert result.metrics["units"].tolist() == [100, 100]
    assert result.metrics["observed"].iloc[0] == pytest.approx(80 / (100 + 95 + 65))
    assert "only within an interval" in result.summary


@pytest.mark.parametrize("held_out", [{"as_of": 2010}, pytest.param({"folds": 2, "ahead": 10}, marks=pytest.mark.slow)])
def test_a_register_and_its_log(held_out):
    random = np.random.default_rng(0)
    register = pd.DataFrame({"pipe": range(400), "laid": random.uniform(1950, 2015, 400)})
    breaks = 60 * random.exponential(1, (400, 12)).cumsum(axis=1) ** (1 / 3) + register[["laid"]].to_numpy()
    log = pd.DataFrame({"pipe": np.repeat(range(400), 12), "time": breaks.ravel()}).query("1990 <= time <= 2020")
    options = {"log": log, "unit": "pipe", "installed": "laid", "log_from": 1990, "step": 0.5}
    result = Backtest.run(register, log_until=2020, **held_out, **options)
    own = result.predictions.query("model == 'lifetime'")
    assert own["p_failed"].corr(1 - np.exp((own["time"] / 60) ** 3 - ((own["time"] + 10) / 60) ** 3)) > 0.98
    if "as_of" in held_out:
        old = register[register["laid"] <= 2010]
        states = Model.fit_lifetimes(register, log_until=2010, **options).forecast(old, 10)
        assert own["p_failed"].tolist() == pytest.approx(states["failed"].tolist())
        assert (own["truth"] == "failed").tolist() == old["pipe"].isin(log["pipe"][log["time"] > 2010]).tolist()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("grades.csv --model gdm,hmm", "one sort at a time"),
        ("grades.csv --ahead 2", "give --model gdm or lifetime"),
        ("grades.csv --model gdm --cap 3", "backtest of sensors"),
        ("grades.csv --model gdm --ahead 0", "more than 0"),
        ("grades.csv --model gdm --ahead 50", "give another --ahead"),
        ("grades.csv --model gdm --last 50", "run from 2000 to 2013"),
        ("ages.csv --model lifetime --last 5", "no calendar"),
        ("ages.csv --model lifetime --sojourn gamma", "does not go with"),
    ],
)
def test_refusals(virmalab, options, words):
    fleet().to_csv("grades.csv", index=False)
    ages(2).to_csv("ages.csv", index=False)
    assert words in virmalab("backtest", *options.split(), status=2)
