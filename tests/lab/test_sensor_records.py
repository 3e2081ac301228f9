"""What the records of sensors say beside their observations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBNError, EvidenceError
from networks import AgeOnly, Histories, SensorModel
from virmalab import Backtest, Model, Study
from virmalab.backtest.metrics import score_at_risk
from virmalab.models.kinds import KINDS
from virmalab.records.preparation import Preparation
from virmalab.records.wild import are_wild

SAMPLES = Path(__file__).parents[1] / "samples"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wearing(units=12, seed=0, noise=0.02):
    """`wear` rises from about 0, and reaches 1 after 40 to 60 steps. Records go on a little longer."""
    random, tables = np.random.default_rng(seed), []
    for unit in range(units):
        life = random.integers(40, 60)
        ages = np.arange(life + 5)
        wear = (ages / life) ** 1.5 + random.normal(0, noise, len(ages))
        tables.append(pd.DataFrame({"unit": f"u{unit}", "time": ages, "wear": wear}))
    return pd.concat(tables, ignore_index=True)


def test_a_covariate_holds_until_the_next_and_is_never_filled_from_later():
    table = pd.DataFrame(
        {
            "unit": list("aaabb"),
            "time": [3, 0, 1, 0, 1],
            "x": 1.0,
            "load": [7, np.nan, 5, np.nan, 2],
            "steel": pd.Categorical([None, "soft", None, "hard", None]),
        },
        index=list("vwxyz"),
    )
    histories = Histories.from_table(table, "x", covariates=["load", "steel"])
    assert histories.covariates["load"].fillna(-1).tolist() == [-1, 5, 5, 7, -1, 2]
    assert histories.covariates["steel"].tolist() == ["soft"] * 4 + ["hard"] * 2
    assert histories.covariates["steel"].dtype == "category"
    assert histories.up_to(np.array([5, 1])).covariates["load"].fillna(-1).tolist() == [-1, 2, -1, 5]
    assert Histories.from_table(table, "x").covariates is None


@pytest.fixture
def seen(monkeypatch):
    """The histories that the kind "age" is fitted to, once it takes covariates under the name "told"."""
    fitted, fit = [], AgeOnly.fit
    monkeypatch.setattr(AgeOnly, "fit", lambda histories: fitted.append(histories) or fit(histories))
    monkeypatch.setitem(KINDS, "told", replace(KINDS["age"], takes_covariates=True))
    return fitted


def test_covariates_go_to_the_kinds_that_take_them(seen):
    table = wearing().assign(heat=lambda own: own["unit"].str.len() * 10.5, line=lambda own: own.index // 300)
    Backtest.run(table, "told", covariates="heat,line:category", folds=2, points=2)
    assert [one.covariates is None for one in seen] == [False, False, True, True]
    assert {one.columns for one in seen} == {("wear",)}
    assert seen[0].covariates.dtypes.astype(str).to_dict() == {"heat": "float64", "line": "category"}
    with pytest.raises(DBNError, match=r"covariates do not go with the model hmm; give --model .*told"):
        Model.fit(table, "hmm", covariates="heat")


def with_sensors(table, seed=0):
    """The wear shows in three sensors, each with a level of its own in each unit."""
    random = np.random.default_rng(seed)
    units = pd.factorize(table["unit"])[0]
    levels = random.normal(0, 0.04, (units.max() + 1, 3))[units] + random.normal(0, 0.03, (len(table), 3))
    sensors = (table[["wear"]].to_numpy() + levels) * [1, -20, 0.1] + [5, 600, 47]
    return table.drop(columns="wear").join(pd.DataFrame(sensors, table.index, list("abc")))


@pytest.fixture(scope="module")
def by_age():
    """The age alone decides its answers, so they show what age the records were given."""
    return Model.fit(wearing(30), "age", threshold=1)


def figures(model, table, **options):
    return model.predict(table, **options)[["mean", "q05", "q95"]].to_numpy()


def test_a_history_begins_when_its_unit_was_installed():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([3, 4, 0, 1, 9], "D")
    table = pd.DataFrame({"unit": list("aabbc"), "time": days, "x": [1, 2, 3, 4, 9.0]})
    table["new"] = ["2020-01-01", None, None, None, "2020-01-01"]
    histories = Histories.from_table(table, "x", installed="new", threshold=8)
    assert np.nan_to_num(histories.values[:, 0]).tolist() == [0, 0, 0, 1, 2, 3, 4, 9]
    assert histories.rows("every")[0].tolist() == [3, 4, 5, 6, 7]
    with pytest.raises(EvidenceError, match="unit 'a' is said to be installed after its last record"):
        Histories.from_table(table, "x", installed=pd.Timestamp("2021-01-01"))


def test_a_later_first_record_means_an_older_unit(by_age, tmp_path):
    by_age.save(tmp_path / "model.json")
    model, whole = Model.load(tmp_path / "model.json"), wearing(6, seed=1).query("time <= 35")
    assert "New units start at time 0" in model.summary
    with pytest.warns(UserWarning, match=r"that much older \(6 in all\): unit u0 at 25"):
        late = model.predict(whole.query("time >= 25"))
    pd.testing.assert_frame_equal(late, model.predict(whole))


def test_a_fit_and_a_backtest_count_the_age_too(by_age):
    table = wearing(30).query("time >= 25 or unit not in ['u0', 'u1', 'u2']")
    assert Model.fit(table, "age", threshold=1).degradation.law == by_age.degradation.law
    result = Backtest.run(table, "age", threshold=1, folds=2, points=3)
    assert result.predictions["age"].tolist() == result.predictions["time"].tolist()
    assert "that much older (3 in all)" in result.summary


def test_turbofan_cycles_are_ages_for_a_model_that_never_learned_so(tmp_path):
    lines = [f"1 {cycle}" + " 0.5" * 24 for cycle in range(1, 9)]
    (tmp_path / "whole.txt").write_text("\n".join(lines))
    (tmp_path / "late.txt").write_text("\n".join(lines[5:]))
    old = Model.load(SAMPLES / "model_age_v1.json")
    layout = replace(old.layout, format="cmapss", columns=["sensor1"], regimes=(), preparation=None, step=1)
    model = Model(replace(old.degradation, step=1), layout, kind="age")
    assert figures(model, tmp_path / "late.txt") == pytest.approx(figures(model, tmp_path / "whole.txt"))


def test_a_replacement_on_the_fleets_clock_is_new_and_a_doubtful_age_is_marked(by_age):
    young = wearing(6, seed=1).query("time <= 10")
    with pytest.warns(UserWarning, match="not as units of that age would"):
        assert figures(by_age, young.assign(time=young["time"] + 40)) == pytest.approx(figures(by_age, young))
    worn = wearing(6, seed=1).query("20 <= time <= 30")
    for shift, mark in {30: "age assumed", 500: "age unknown"}.items():
        assert set(by_age.predict(worn.assign(time=worn["time"] + shift))["basis"]) == {mark}
    flat = wearing(30).assign(wear=lambda own: np.random.default_rng(0).normal(size=len(own)))
    late = flat.query("20 <= time <= 30")
    assert set(Model.fit(flat, "age").predict(late)["basis"]) == {"age assumed"}


@pytest.mark.parametrize("clock", ["dates", "years", "staggered", "replacements"])
def test_a_clock_is_not_taken_for_the_age(clock):
    table = wearing(30)
    numbers = pd.factorize(table["unit"])[0]
    times = {
        "dates": pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D"),
        "years": 1950 + table["time"],
        "staggered": table["time"] + 3 * numbers,
        "replacements": table["time"] + 45 * (numbers < 3),
    }
    model = Model.fit(table.assign(time=times[clock]), "age", threshold=1)
    assert "Ages count from each unit's first record" in model.summary


def test_installed_gives_the_age_on_a_calendar(virmalab, by_age):
    def dated(table):
        new = pd.Timestamp("2020-01-01") + pd.to_timedelta(17 * pd.factorize(table["unit"])[0], "D")
        return table.assign(time=new + pd.to_timedelta(table["time"], "D"), new=new)

    dated(wearing(30)).query("unit != 'u3' or wear > 0.5").to_csv("train.csv", index=False)
    virmalab("fit", "train.csv", "--model", "age", "--threshold", 1, "--installed", "new")
    model, test = Model.load("model.json"), wearing(3, seed=1).query("25 <= time <= 35")
    assert figures(model, dated(test)) == pytest.approx(figures(by_age, test), rel=0.01)
    assert set(model.predict(dated(test))["basis"]) == {"observed"}
    assert set(model.predict(dated(test).drop(columns="new"))["basis"]) == {"age unknown"}


@pytest.mark.parametrize("sensors", [lambda table, seed=0: table, with_sensors])
def test_a_unit_first_seen_worn_is_marked_and_new_ones_seldom_are(sensors):
    model = Model.fit(sensors(wearing(30)), "age")
    new = sensors(wearing(60, seed=1), 1).query("time <= 38")
    assert (model.predict(new, at="every")["basis"] == "observed").mean() > 0.95
    old = new.query("time >= 25").assign(time=lambda own: own["time"] - 25, unit=lambda own: "old " + own["unit"])
    marked = model.predict(pd.concat([new, old]), at="every").set_index("unit")["basis"] == "age unknown"
    assert marked[marked.index.str.startswith("old")].all()
    assert marked[~marked.index.str.startswith("old")].mean() < 0.05
    with pytest.warns(UserWarning, match="little support .*'age unknown'"):
        model.forecast(old, ahead=5)


def test_where_many_units_look_older_and_the_rest_do_together_all_are_marked():
    model = Model.fit(with_sensors(wearing(60)), "age")
    fleet = with_sensors(wearing(60, seed=1), 1).query("8 <= time <= 25").assign(time=lambda own: own["time"] - 8)
    alone = [model.predict(own)["basis"].item() for _, own in list(fleet.groupby("unit"))[:15]]
    assert set(alone) == {"observed", "age unknown"}
    assert set(model.predict(fleet)["basis"]) == {"age unknown"}


def test_a_fleet_that_is_first_seen_at_all_levels_is_not_marked():
    def met(table):
        firsts = np.random.default_rng(0).integers(0, 30, 60)[pd.factorize(table["unit"])[0]]
        return table.assign(time=table["time"] - firsts).query("time >= 0")

    model = Model.fit(met(wearing(60)), "age", threshold=1)
    assert (model.predict(met(wearing(60, seed=1)).query("time < 8"))["basis"] == "observed").mean() > 0.9


def with_value(table, unit, times, value):
    return table.assign(wear=table["wear"].mask((table["unit"] == unit) & table["time"].isin(times), value))


@pytest.mark.parametrize("times", [[20], [0], [12, 13, 14], [10, 30]])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dip_past_the_threshold_is_no_failure(times, sign):
    table = wearing()
    clean, dipped = (
        Histories.from_table(own.assign(wear=sign * own["wear"]), "wear", threshold=sign)
        for own in (table, with_value(table, "u0", times, 1.2))
    )
    assert dipped.lengths.tolist() == clean.lengths.tolist()
    assert np.flatnonzero(dipped.dips).tolist() == times
    assert dipped.values[times, 0].tolist() == [sign * 1.2] * len(times)


@pytest.mark.parametrize("noise", [0.01, 0.05, 0.2])
def test_a_noisy_crossing_is_a_failure(noise):
    table = wearing(100, noise=noise)
    histories = Histories.from_table(table, "wear", threshold=0.8)
    assert histories.times[histories.ends].tolist() == (
        table[table["wear"] >= 0.8].groupby("unit", sort=False)["time"].min().tolist()
    )


def test_a_dip_does_not_spoil_the_step_that_it_shares():
    table = with_value(wearing(1, noise=0), "u0", [20], 99)
    histories = Histories.from_table(table, "wear", threshold=1, step=3)
    assert histories.values[7, 0] == pytest.approx(table["wear"][[21, 22]].mean())


def test_dips_are_reported_and_a_wild_last_record_is_no_sure_failure(by_age):
    model = Model.fit(with_value(wearing(30), "u2", [20], 3.0), "age", threshold=1)
    assert model.degradation.law == by_age.degradation.law
    assert "are no failures (1 in all): unit u2 at 20, wear 3." in model.summary
    table = with_value(wearing(1, seed=1).query("time <= 22"), "u0", [20], 3.0)
    with pytest.warns(UserWarning, match="unit u0 at 20, wear 3"):
        every = model.predict(table, at="every")[-4:]
    assert every["basis"].tolist() == ["observed", "dip", "observed", "observed"]
    assert every["outliers"].tolist() == [0, 1, 1, 1]
    assert every["mean"].min() > 20
    assert model.predict(table[:-2])[["state", "basis"]].values.tolist() == [["failed", "failure unconfirmed"]]
    assert set(model.predict(wearing(20, seed=1))["basis"]) == {"observed"}


def repaired(first, second):
    """Each unit lives the one life and then the other."""
    later = second.assign(time=second["time"] + second["unit"].map(first.groupby("unit")["time"].max()) + 1)
    return pd.concat([first.assign(mended=0), later.assign(mended=(second["time"] == 0) * 1)], ignore_index=True)


def test_a_marked_repair_starts_a_history():
    table = pd.DataFrame({"unit": "a", "time": range(7), "x": [1, 2, 1, 5, 6, 1, 2], "mended": [0, 0, 1, 0, 1, 0, 0]})
    histories = Histories.from_table(table, "x", repair="mended", threshold=5)
    assert histories.units.tolist() == ["a (life 1)", "a (life 2)", "a"]
    assert (histories.lengths.tolist(), histories.failed.tolist()) == ([2, 2, 2], [False, True, False])
    assert Histories.from_table(table, "x", repair="mended").failed.tolist() == [False, False, True]


@pytest.mark.parametrize("until", [0.7, 2], ids=["preventive", "after failure"])
@pytest.mark.parametrize("is_marked", [True, False])
def test_a_new_life_starts_at_a_repair(is_marked, until):
    first, second = wearing(8), wearing(8, seed=1)
    first = first[first.groupby("unit")["wear"].cummax() < until]
    apart = pd.concat([first.assign(unit="old " + first["unit"]), second])
    options = {"threshold": 1, "columns": "wear"} | ({"repair": "mended"} if is_marked else {})
    model = Model.fit(repaired(first, second), "age", **options)
    assert model.degradation.law == Model.fit(apart, "age", threshold=1).degradation.law
    assert "8 units, with 16 lives" in model.summary
    young = second.query("time <= 6")
    with pytest.warns(UserWarning, match=r"a new life starts .*\(8 in all\)"):
        table = model.predict(repaired(first, young))
    assert table["unit"].tolist() == first["unit"].unique().tolist()
    assert table["mean"].tolist() == pytest.approx(model.predict(young)["mean"].tolist())
    assert set(table["basis"]) == {"observed" if is_marked else "unmarked repair"}
    every = model.predict(repaired(first, young), at="every")
    assert every.groupby("unit", sort=False).tail(1)["mean"].tolist() == pytest.approx(table["mean"].tolist())
    assert (every["state"] == "failed").sum() == 8 * (until > 1)
    lives = Backtest.run(repaired(first, second), "age", folds=2, points=2, **options).predictions
    assert lives["unit"].nunique() == 8 + 8 * (until > 1)
    assert lives["life"].between(35, 65).all()


def test_a_replay_follows_each_life_from_new(tmp_path):
    def cost(table):
        table.to_csv(tmp_path / "lives.csv", index=False)
        study = Study(
            replay={"records": tmp_path / "lives.csv", "folds": 2},
            component={"part": {"model": Model.fit(table, "age", columns="wear", threshold=1)}},
            device={"gauge": {"cost": 1}},
            action={"replace": {"cost": 10}, "repair": {"cost": 100}},
            policy={
                "level": {
                    "on_failure": "repair",
                    "inspect": {"gauge": 4},
                    "when_level_above": {"level": 0.9, "do": "replace"},
                }
            },
        )
        return study.run().table["cost_rate"].item()

    first, second = wearing(8), wearing(8, seed=1)
    late = repaired(first, second).query("unit != 'u0' or time >= 22")
    assert cost(late) == pytest.approx(cost(pd.concat([first.assign(unit="old " + first["unit"]), second])))


def test_a_repair_shows_in_many_sensors_with_no_threshold_and_renews_the_baseline():
    model = Model.fit(with_sensors(wearing(12)), "hmm", states=3, temper=1, baseline=True)
    first, young = with_sensors(wearing(6, seed=1).query("time < 38"), 1), with_sensors(wearing(6, seed=2), 2)
    young = young.query("time < 10")
    assert figures(model, repaired(first, young)) == pytest.approx(figures(model, young))
    assert set(model.predict(first.query("time > 20"))["basis"].str.contains("late baseline")) == {True}


def test_one_record_after_a_repair_cannot_tell_and_the_search_can_be_turned_off(by_age):
    first, second = wearing(1, seed=1).query("time < 38"), wearing(1, seed=2)
    assert by_age.predict(repaired(first, second[:1]))["basis"].item() == "possible repair"
    model = Model.fit(wearing(30), "age", threshold=1, unmarked_repairs=False)
    assert model.predict(repaired(first, second[:9]))["mean"].item() < 15


@pytest.mark.parametrize("fault", ["rest", "burst", "stuck low", "stuck high"])
def test_what_is_no_repair(by_age, fault):
    table = wearing(20, seed=1).query("time < 38")
    since = table["time"] - 28
    wear = {
        "rest": table["wear"] - (0.3 * table["wear"] * np.exp(-since / 4)).where(since >= 0, 0),
        "burst": table["wear"].mask(table["time"].between(6, 12), 0.8),
        "stuck low": table["wear"].mask(since >= 0, -5),
        "stuck high": table["wear"].mask(table["time"].between(20, 23), 50),
    }
    assert not by_age.predict(table.assign(wear=wear[fault]), at="every")["basis"].str.contains("repair").any()


def test_a_wild_value_spoils_neither_the_scaling_nor_a_baseline():
    clean = with_sensors(wearing(12)).assign(d=7.0)
    wild = clean.assign(b=clean["b"].mask(clean["time"] == 1, 0), d=clean["d"].mask(clean.index == 9, 0))
    left = clean.groupby("unit")["time"].transform("max").to_numpy(float) - clean["time"].to_numpy()
    fits = [
        Preparation.fit(own[list("abcd")], own[[]], own["unit"], left, health_index=True, baseline=True)
        for own in (clean, wild)
    ]
    assert fits[1].sensors == list("abc")
    assert fits[1].spreads == pytest.approx(fits[0].spreads, rel=0.02)
    expected, index = (fit.apply(own, own["unit"]).squeeze() for fit, own in zip(fits, (clean, wild), strict=True))
    assert (index - expected)[clean["time"] > 1].abs().max() < 0.05
    assert (index - expected)[clean["time"] == 1].abs().min() > 1


@pytest.mark.parametrize("options", [{"health_index": True}, {"health_index": False, "step": 2}])
def test_a_models_outliers_and_marks_reach_the_user(monkeypatch, tmp_path, options):
    monkeypatch.setattr(SensorModel, "_outliers", lambda _, histories: np.abs(histories.values) > 4)
    monkeypatch.setattr(SensorModel, "_marks", lambda _, histories, rows: np.full(len(rows), "poor fit", dtype=object))
    table = with_sensors(wearing(12))
    table.loc[(table["unit"] == "u1") & (table["time"] == 29), "b"] = 0
    model = Model.fit(table, "age", **options)
    assert "discounts outliers (1 in all): unit u1 at 29, b 0." in model.summary
    test = table.query("time <= 35 and unit in ['u0', 'u1'] and (time >= 25 or unit == 'u1')")
    test = test.assign(time=test["time"] - 25 * (test["unit"] == "u0"))
    with pytest.warns(UserWarning, match="unit u1 at 29, b 0"):
        lives = model.save_predictions(test, tmp_path / "fleet.html")
    assert lives[["basis", "outliers"]].values.tolist() == [["age unknown; poor fit", 0], ["poor fit", 1]]
    page = (tmp_path / "fleet.html").read_text()
    assert '<td>u1</td><td>29</td><td>b</td><td class="number">0</td>' in page
    assert "age unknown; poor fit" in page


def test_a_backtest_weighs_each_prediction_by_its_time_at_risk():
    lengths = {"a": 11, "b": 21, "c": 101, "d": 31}
    table = pd.DataFrame([(unit, time, time) for unit in lengths for time in range(lengths[unit])])
    result = Backtest.run(table.set_axis(["unit", "time", "x"], axis=1), "age", folds=4, points=5)
    assert result.predictions.groupby("unit")["weight"].sum().to_dict() == {"a": 10, "b": 20, "c": 100, "d": 30}
    assert result.predictions.query("unit == 'c'")["weight"].tolist() == [20] * 5
    assert list(result.metrics)[:4] == ["predictions", "rmse", "crps", "coverage"]
    assert result.summary.splitlines()[1].startswith("rmse_at_risk")


def test_the_metrics_at_risk_worked_by_hand():
    rows = {"truth": [10, 50], "mean": [12, 20], "median": [12, 20], "q05": [5, 10], "q95": [20, 40], "crps": [1, 5]}
    losses = [(0.25 + 1 + 0.5) / 3, (2 + 15 + 9.5) / 3]
    assert score_at_risk(pd.DataFrame(rows).assign(weight=[1, 3])) == pytest.approx(
        {
            "pinball": np.mean(losses),
            "rmse_at_risk": np.sqrt((4 + 3 * 900) / 4),
            "crps_at_risk": 4,
            "coverage_at_risk": 0.25,
            "pinball_at_risk": (losses[0] + 3 * losses[1]) / 4,
        }
    )


def test_the_rarer_level_of_a_coarse_sensor_is_not_wild():
    coarse = pd.DataFrame({"pressure": np.where(np.arange(1000) % 50 == 7, -7.0, 0.14)})
    coarse.loc[500, "pressure"] = 90.0
    are = are_wild(coarse, np.zeros(1000, dtype=int), np.arange(1000) // 100)
    assert np.flatnonzero(are["pressure"]).tolist() == [500]
