"""`lifetime` and `predict` with covariates and with dates, and on tables as they are published."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import DBNError, FileError
from networks import fit_lifetimes
from tests.lab.test_lifetime_tables import as_known, law_of
from tests.models.test_lifetime_regression import fleet
from virmalab import Model
from virmalab.models.age_forecasts import age_forecasts
from virmalab.models.lifetimes import degradation_draws, degradation_for, stored_effects

DATED = "tag,laid,ended,broke\na,2000-01-01,2004-01-01,1\nb,2000-01-01,2008-01-01,0\nc,2004-01-01,2012-01-01,1\n"
PIPES = ["material", "diameter_mm", "length_m"]


@pytest.fixture(scope="module")
def table():
    return fleet(np.random.default_rng(0), 300)[["age", "failed", "load", "kind"]]


@pytest.fixture(scope="module")
def model(table):
    return Model.fit_lifetimes(table, time="age", event="failed", covariates=["load", "kind"])


def test_from_the_command_line_to_each_rows_own_life(virmalab, table):
    table.to_csv("ages.csv", index=False, sep=";", decimal=",")
    said = virmalab(
        "lifetime", "ages.csv", "--time", "age", "--event", "failed", "--covariates", "load,kind", "--plain"
    )
    expected = fit_lifetimes(table["age"], table["failed"], covariates=table[["load", "kind"]], plain=True)
    assert str(expected) in said
    stored = Model.load("model.json")
    assert stored_effects(stored)["words"].tolist() == expected.effects["words"].tolist()
    running = table[~table["failed"]].head(12)
    running.to_csv("running.csv", index=False)
    virmalab("predict", "model.json", "running.csv", "-o", "rul.csv", "-o", "fleet.html", "-o", "rul.xml")
    for row, median in zip(running.to_dict("records"), pd.read_csv("rul.csv")["median"], strict=True):
        law = expected.law_for({"load": row["load"], "kind": row["kind"]})
        life = stats.weibull_min(law.shape, scale=law.scale)
        assert median == pytest.approx(life.isf(life.sf(row["age"]) / 2) - row["age"], rel=0.02)


def test_unfamiliar_rows_are_marked_and_wider(model):
    rows = pd.DataFrame({"load": [0, 0, 0, None, 50, 0], "kind": ["pvc", "IRON", "clay", "pvc", "pvc", "pvc"]})
    lives = model.predict(rows.assign(age=[0] * 5 + [900], failed=0))
    marks = ["observed", "observed", "unseen kind", "missing load", "load out of range", "age out of range"]
    assert lives["basis"].tolist() == marks
    assert lives["median"][1] < lives["median"][2] < lives["median"][0]
    widths = lives["q95"] / lives["q05"]
    assert min(widths[2:4]) > 1.15 * max(widths[:2])


def test_what_cannot_be_read_as_a_covariate_is_refused(model, table):
    with pytest.raises(FileError, match="no column 'kind', which the model needs as a covariate"):
        model.predict(table.drop(columns="kind"))
    stray = table.astype({"load": object})
    stray.loc[3, "load"] = "high"
    with pytest.raises(FileError, match="line 5: load 'high' is not a number"):
        model.predict(stray)
    with pytest.raises(FileError, match=r"line 5: load 'high' .* load:category"):
        Model.fit_lifetimes(stray, time="age", event="failed", covariates="load")
    with pytest.raises(DBNError, match="age is the outcome"):
        Model.fit_lifetimes(table, time="age", event="failed", covariates="age")


def test_codes_may_be_categories(table):
    coded = table.assign(zone=np.arange(300) % 3)
    for data, name in [(coded, "zone:category"), (coded.astype({"zone": "category"}), "zone")]:
        effects = stored_effects(Model.fit_lifetimes(data, time="age", event="failed", covariates=name))
        assert effects["kind"].tolist() == ["categories"] * 2


def test_a_unit_goes_on_under_its_last_covariates(table):
    early = table.assign(age=table["age"] / 2, failed=False, load=table["load"] + 0.1)
    periods = pd.concat([table, early]).rename_axis("tag").reset_index()
    own = Model.fit_lifetimes(periods, time="age", event="failed", unit="tag", covariates="load,kind")
    assert own.predict(periods).equals(own.predict(periods.head(300)))
    assert ((own.predict(periods)["mean"] == 0) == table["failed"]).all()


def test_plain_models_for_a_study(model):
    unit = {"load": 0.5, "kind": "iron"}
    median = model.predict(pd.DataFrame([unit]).assign(age=0, failed=0))["median"].item()
    own = degradation_for(model, unit)
    assert own.sojourn[0].survival(median / own.step) == pytest.approx(0.5, abs=0.015)
    scales = np.log([draw.sojourn[0].scale for draw in degradation_draws(model, unit, 100, seed=1)])
    assert scales.mean() == pytest.approx(np.log(own.sojourn[0].scale), abs=0.02)
    assert 0.03 < scales.std() < 0.08
    for wrong, message in [({"load": 1}, "needs the covariate 'kind'"), (unit | {"lod": 1}, "no covariate 'lod'")]:
        with pytest.raises(DBNError, match=message):
            degradation_for(model, wrong)


def test_a_damaged_covariance_is_refused(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["options"]["fit"]["covariance"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(FileError, match="covariance does not fit"):
        Model.load(path)


def test_few_failures_widen_the_interval():
    own = Model.fit_lifetimes(pd.DataFrame({"time": [31, 42, 48, 55, 67]}))
    new = pd.DataFrame({"unit": ["a"], "time": 0, "grade": "working"})
    wide, known = own.predict(new).iloc[0], as_known(own).predict(new).iloc[0]
    assert wide["q95"] - wide["q05"] > 1.2 * (known["q95"] - known["q05"])


def test_dates_with_no_log_and_one_date_for_all(virmalab):
    Path("units.csv").write_text(DATED)
    options = ("--unit", "tag", "--time", "ended", "--event", "broke", "--law", "exponential", "--time-unit", "year")
    assert "Give --installed" in virmalab("lifetime", "units.csv", "--time", "ended", status=2)
    virmalab("lifetime", "units.csv", "--installed", "laid", *options)
    own = as_known(Model.load("model.json"))
    assert law_of(own).scale == pytest.approx(10)
    assert own.predict("units.csv")["time"].tolist() == [4, 8, 8]
    for day, ages, lasting in [
        ("2016-01-01", [16, 16, 12], [0, np.exp(-0.8), 0]),
        ("2008-01-01", [8, 8, 4], [0, 1, 1]),
    ]:
        (forecast,) = age_forecasts(own, own.layout, "units.csv", "last", as_of=day)
        assert forecast.keys["time"].tolist() == ages
        assert forecast.life.reliability[0].tolist() == pytest.approx(lasting)


def test_a_date_for_all_needs_installations(model, table):
    with pytest.raises(DBNError, match="--as-of needs to know when each unit was new"):
        next(age_forecasts(model, model.layout, table, "last", as_of=2020))


def test_units_with_no_date_of_failure_still_run():
    units = pd.DataFrame({"built": [1990, 2000, 2005], "time": [2000, None, 2010]})
    with pytest.raises(FileError, match=r"line 3: .* give --log-until"):
        Model.fit_lifetimes(units, installed="built")
    own = Model.fit_lifetimes(units, "exponential", installed="built", log_until=2020)
    assert law_of(own).scale == pytest.approx(35 / 2)
    assert own.predict(units)["state"].tolist() == ["failed", "working", "failed"]


def test_turbines_as_published(virmalab, data):
    cracks = ("lifetime", data("turbines/cracks.csv"), "--time", "days")
    assert "--count fail --since previous" in virmalab(*cracks)
    assert "--count fail --since previous" in virmalab(*cracks, "--event", "fail", status=2)
    assert "count all in --total" in virmalab(*cracks, "--count", "fail")
    said = virmalab(*cracks, "--count", "fail", "--since", "previous", "--total", 167)
    assert "Weibull(scale=2182, shape=1.485), from 167 units" in said
    assert "Log-likelihood -309.6" in said
    wheels = ("lifetime", data("turbines/turbine.csv"), "--time", "hours", "--count", "inspected", "--event", "failed")
    assert "give --since 0" in virmalab(*wheels)
    assert "from 432 units, of which 106 failed" in virmalab(*wheels, "--since", 0, "--law", "lognormal")
    law = law_of(Model.load("model.json"))
    assert (round(law.median, 1), round(law.sigma, 2)) == (40.4, 0.72)
    virmalab("predict", "model.json", wheels[1])
    assert pd.read_csv("rul.csv")["count"].sum() == 432 - 106


def judged(own, pipes, breaks):
    """The AUC of the risk in ten years, and the share of the breaks in the riskiest 5% of pipes."""
    risks = 1 - np.concatenate([part.life.survival(10) for part in age_forecasts(own, own.layout, pipes, "last")])
    above = stats.mannwhitneyu(risks[breaks > 0], risks[breaks == 0]).statistic
    caught = breaks[np.argsort(-risks)[: len(risks) // 20]].sum() / breaks.sum()
    return above / ((breaks > 0).sum() * (breaks == 0).sum()), caught


def test_kitchener_from_its_register_and_log(data):
    pipes = pd.read_csv(data("kitchener_mains/pipes.csv")).query("installed < '2012-12-31'")
    log = pd.read_csv(data("kitchener_mains/breaks.csv"))[["pipe", "date"]]
    join = {"unit": "pipe", "installed": "installed", "time": "date", "log_from": "1997-01-01", "time_unit": "year"}
    own = Model.fit_lifetimes(pipes, log=log, log_until="2012-12-31", covariates=PIPES, **join)
    later = log.query("'2013-01-01' <= date <= '2022-12-31'")["pipe"].value_counts()
    auc, caught = judged(own, pipes, later.reindex(pipes["pipe"], fill_value=0).to_numpy())
    assert auc >= 0.85
    assert caught >= 0.3


def test_kitchener_from_its_first_breaks(data):
    pipes = pd.read_csv(data("kitchener_mains/first_break.csv")).query("installed < '2012-12-31'")
    age = (pd.Timestamp("2013-01-01") - pd.to_datetime(pipes["installed"])).dt.days / 365.25
    known = pipes.assign(time=np.minimum(pipes["time"], age), event=(pipes["event"] == 1) & (pipes["time"] < age))
    own = Model.fit_lifetimes(known, event="event", entry="entry", covariates=PIPES)
    later = (pipes["event"] == 1) & (pipes["time"] < age + 10)
    auc, caught = judged(own, known[~known["event"]], later[~known["event"]].to_numpy())
    assert auc >= 0.85
    assert caught >= 0.3
