"""The page of a fitted model, and the curves on it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from dbn_engine import Geometric, Weibull
from networks import GDM
from networks.internal import Design, Speeds
from virmalab import Model
from virmalab.models.turnbull import survival_curve
from virmalab.records.grade_format import GradeFormat
from virmalab.reports.forest import forest_of

SAMPLES = Path(__file__).parents[1] / "samples"


def panels(path):
    return json.loads(re.search('id="data">(.*?)</script>', Path(path).read_text())[1])["panels"]


def distance(chart):
    model, records = chart["series"]
    return np.abs(np.interp(records["x"], model["x"], model["y"]) - records["y"]).max()


def test_exact_ages_give_kaplan_meier():
    lives, watches = np.random.default_rng(0).integers(1, 20, (2, 200)).astype(float)
    ages, failed = np.minimum(lives, watches), lives <= watches
    curve = survival_curve(ages, np.where(failed, ages, np.inf), np.zeros(200), np.ones(200))
    peer = stats.ecdf(stats.CensoredData.right_censored(ages, ~failed)).sf
    assert curve.to_numpy() == pytest.approx(peer.evaluate(curve.index))


def test_intervals_with_late_entry_have_the_greatest_likelihood():
    random = np.random.default_rng(0)
    lives, entry = random.integers(1, 8, 300), random.integers(0, 3, 300)
    after = np.maximum(lives - random.integers(1, 3, 300), entry)
    by = np.where(random.random(300) < 0.2, np.inf, lives + random.integers(0, 2, 300))
    after, by, entry = (one[lives > entry] for one in (after, by, entry))

    def loss(survival):
        lasting = np.concatenate([[1], survival, [0]])
        return -np.log((lasting[after] - lasting[np.minimum(by, 9).astype(int)]) / lasting[entry]).sum()

    best = optimize.minimize(lambda logits: loss(special.expit(logits).cumprod()), np.ones(8))
    curve = survival_curve(after, by, entry, np.ones(len(by))).reindex(range(1, 9), method="ffill")
    assert loss(curve.to_numpy()) == pytest.approx(best.fun, abs=1e-3)
    assert curve.to_numpy() == pytest.approx(special.expit(best.x).cumprod(), abs=1e-3)


@pytest.mark.parametrize("is_true", [True, False])
def test_the_true_model_lies_on_the_records_and_a_wrong_one_does_not(tmp_path, is_true):
    random = np.random.default_rng(0)
    ends = np.ceil(random.weibull(3, (1500, 2)) * [6, 4]).cumsum(axis=1)
    watches = np.minimum(random.integers(4, 20, 1500), ends[:, 1]).astype(int)
    rows = [(unit, age, 1 + (age >= ends[unit]).sum()) for unit in range(1500) for age in range(watches[unit] + 1)]
    sojourns = [Weibull(6, 3), Weibull(4, 3)] if is_true else [Geometric(1 / 6), Geometric(1 / 4)]
    layout = GradeFormat("unit", "time", "grade", None, ("1", "2"), ("3",), (), 1)
    model = Model(GDM(layout.labels, sojourns, new_share=1.0), layout)
    model.save_report(pd.DataFrame(rows, columns=["unit", "time", "grade"]), tmp_path / "model.html")
    shown = panels(tmp_path / "model.html")
    assert [distance(chart) < 5 for chart in shown["survival"] + shown["shares"]] == [is_true] * 5


def test_a_lifetime_with_late_entry_and_the_files_that_are_written(virmalab):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"time": 50 * random.weibull(3, 3000), "entry": random.uniform(25, 60, 3000)})
    table.query("time > entry").to_csv("ages.csv", index=False)
    command = ["lifetime", "ages.csv", "--entry", "entry", "-o", "model.html"]
    assert "Wrote model.json, model.html" in virmalab(*command)
    assert distance(panels("model.html")["survival"][0]) < 8
    assert "not saved" in virmalab(*command, "--law", "gamma")
    assert "Weibull" in Model.load("model.json").summary
    virmalab(*command, "--law", "gamma", "-o", "model.json")
    assert "Gamma" in Model.load("model.json").summary


@pytest.mark.parametrize("are_intervals", [False, True])
def test_the_curve_is_that_of_the_units_at_risk(tmp_path, are_intervals):
    """The fast units are the old ones, so neither the average unit nor the mix of all lies on the records."""
    random = np.random.default_rng(0)
    is_fast = np.arange(6000) % 2
    entry = random.choice([0, 5, 10], 6000) + 15 * is_fast
    lives = random.weibull(2, 6000) * np.where(is_fast, 25, 100)
    table = pd.DataFrame({"time": np.minimum(lives, entry + 20), "event": lives < entry + 20, "entry": entry})
    table["since"] = table["time"]
    if are_intervals:  # At the same ages for all, since Turnbull's estimate takes inspections to tell nothing.
        table["time"] = 5 * np.ceil(table["time"] / 5)
        table["since"] = np.maximum(table["time"] - 5 * table["event"], entry)
    table = table.assign(kind=np.where(is_fast, "iron", "pvc"))[lives > entry]
    model = Model.fit_lifetimes(table, event="event", entry="entry", since="since", covariates="kind")
    gaps = []
    for own in (table, table.assign(kind=table["kind"].map({"iron": "pvc", "pvc": "iron"}))):
        model.save_report(own, tmp_path / "model.html")
        gaps.append(distance(panels(tmp_path / "model.html")["survival"][0]))
    assert gaps[0] < 5 < 20 < gaps[1]
    assert "iron, against pvc" in (tmp_path / "model.html").read_text()


@pytest.mark.parametrize("is_true", [True, False])
def test_grades_are_checked_with_their_covariates_and_ages(tmp_path, is_true):
    random = np.random.default_rng(0)
    loads, ages = random.choice([-0.7, 0.7], 2000), random.integers(0, 8, 2000)
    ends = np.ceil(random.weibull(3, (2000, 2)) * [10, 8] / np.exp(loads)[:, None]).cumsum(axis=1)
    rows = [
        (unit, 2000 + age - ages[unit], 1 + (age >= ends[unit]).sum(), 2000 - ages[unit], loads[unit])
        for unit in range(2000)
        for age in range(ages[unit], min(ages[unit] + 12, int(ends[unit, 1]) + 1))
    ]
    table = pd.DataFrame(rows, columns=["unit", "time", "grade", "built", "load"])
    design = Design.learn(pd.DataFrame({"load": loads}), np.ones(2000), straight=True)
    centred = design.matrix(pd.DataFrame({"load": [0, 1]}))[:, 0]
    speeds = Speeds(design, np.full((2, 1), (1 if is_true else -1) / np.ptp(centred)), np.zeros((1, 1)))
    layout = GradeFormat("unit", "time", "grade", None, ("1", "2"), ("3",), (), 1)
    layout = replace(layout, installed="built", covariates=("load",), quantities=("load",))
    model = Model(GDM(layout.labels, [Weibull(10, 3), Weibull(8, 3)], speeds=speeds), layout)
    model.save_report(table, tmp_path / "model.html")
    shown = panels(tmp_path / "model.html")
    assert [distance(chart) < 5 for chart in shown["survival"]] == [is_true] * 2
    first = table.drop_duplicates("unit")
    assert shown["survival"][0]["series"][1]["name"].startswith(f"{(first['grade'] == 1).sum():,} sojourns")
    assert len(shown["ages"]) == 2
    if is_true:
        assert max(map(distance, shown["shares"] + shown["ages"])) < 6


def test_effects_lie_on_a_logarithmic_axis():
    effects = pd.DataFrame({"covariate": "a", "label": "b", "ratio": [2, 1], "lower": [1.5, 0.25], "upper": [4, None]})
    forest = forest_of(effects)
    assert [(row["at"], row["end"], row["is_clear"]) for row in forest["rows"]] == [(75, 100, True), (50, 100, False)]


def test_a_model_of_sensors_shows_its_summary(tmp_path):
    Model.load(SAMPLES / "model_hmm_v1.json").save_report(SAMPLES / "sensors.csv", tmp_path / "model.html")
    assert "no recorded sojourn times" in (tmp_path / "model.html").read_text()
