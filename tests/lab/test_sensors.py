"""From files of sensor readings to models, predictions and backtests."""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBNError, FileError
from virmalab import Backtest, Model
from virmalab.backtest.metrics import score
from virmalab.models.kinds import KINDS
from virmalab.records.preparation import Preparation

SAMPLES = Path(__file__).parents[1] / "samples"
FITTED_KINDS = [kind for kind in KINDS if kind not in ("age", "gamma")]


def fleet(units=9, seed=0):
    """Wear shows in `a` and `b`, on top of each unit's own level and of a load with two regimes. `c` is constant."""
    random, tables = np.random.default_rng(seed), []
    for unit in range(units):
        life = random.integers(20, 40)
        wear, load = np.exp((np.arange(life) - life) / 8), random.choice([10, 50], life)
        a, b = np.outer([4, -3], wear) + random.normal(0, 0.5, (2, 1)) + random.normal(0, 0.1, (2, life))
        own = {"time": np.arange(life) * 5, "load": load + random.normal(0, 0.01, life), "a": a + load, "b": b, "c": 7}
        tables.append(pd.DataFrame({"unit": f"u{unit}", **own, "left": np.arange(life)[::-1] * 5}))
    return pd.concat(tables, ignore_index=True)


def write(table, name="data.csv"):
    table.drop(columns="left").to_csv(name, index=False)
    return name


@pytest.mark.parametrize("kind", FITTED_KINDS)
def test_every_kind_fits_and_predicts_with_no_tuning(virmalab, kind):
    summary = virmalab("fit", write(fleet()), "--model", kind, "--regimes", "load")
    assert all(words in summary for words in ("taken to end in failure", "constant: c", "2 operating regimes"))
    test = fleet(8, seed=1)
    test = test[test["left"] >= np.where(test["unit"] < "u4", 10, 80)]
    virmalab("predict", "model.json", write(test, "test.csv"))
    lives = pd.read_csv("rul.csv")
    assert list(lives) == ["unit", "time", "mean", "median", "q05", "q95", "state", "mode", "basis", "outliers"]
    assert lives["time"].tolist() == test.groupby("unit")["time"].max().tolist()
    assert 0 < 1.5 * lives["median"][:4].mean() < lives["median"][4:].mean()
    Model.load("model.json").save("again.json")
    assert Path("again.json").read_text() == Path("model.json").read_text()


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_sample_of_each_kind_opens_whole(kind):
    model = Model.load(SAMPLES / f"model_{kind}_v{2 if kind in ('curve', 'auto') else 1}.json")
    expected = json.loads((SAMPLES / "sensor_means.json").read_text())[kind]
    assert model.predict(SAMPLES / "sensors.csv")["mean"].tolist() == pytest.approx(expected, rel=0.05)


def test_a_threshold_or_an_event_tells_which_units_still_run(virmalab):
    table = fleet(12).assign(a=lambda own: own["a"] - own["load"].round())
    table = table[(table["unit"] < "u5") | (table["left"] > 50)]
    table = table.assign(broke=(table["left"] == 0).astype(int))
    assert "7 units failed and 5 are still" in virmalab(
        "fit", write(table), "--model", "hmm", "--columns", "a", "--event", "broke", "--states", 3
    )
    lives = Model.load("model.json").predict("data.csv").set_index("unit")
    assert lives["mean"].eq(0).tolist() == (lives.index < "u5").tolist() == lives["state"].eq("failed").tolist()
    assert Model.load("model.json").predict(write(table.drop(columns="broke")))["mean"].min() >= 5
    summary = virmalab("fit", "data.csv", "--model", "hmm-ao", "--columns", "a", "--threshold", 2.5, "--states", 2)
    crossed = table.groupby("unit", sort=False)["a"].max() >= 2.5
    assert f"{crossed.sum()} units failed" in summary
    assert "2.5 or more" in summary
    virmalab("predict", "model.json", "data.csv", "--rule", "mean-path", "--margin", 0.1)
    assert pd.read_csv("rul.csv")["mean"].eq(0).tolist() == crossed.tolist()


def test_decimal_commas_are_told_from_thousands_by_the_other_numbers(tmp_path):
    model, clean = Model.load(SAMPLES / "model_hmm_v1.json"), SAMPLES / "sensors.csv"
    (tmp_path / "commas.csv").write_text(clean.read_text().replace(",", ";").replace(".", ","))
    assert model.predict(tmp_path / "commas.csv").equals(model.predict(clean))


def test_labels_dates_and_gaps(virmalab):
    table = fleet()
    table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D")
    table["noise"] = np.where(table.index % 7 == 3, "?", np.where(table["left"] < 30, "LOUD", "quiet"))
    virmalab(
        "fit",
        write(table),
        "--model",
        "hmm",
        "--columns",
        "noise",
        "--labels",
        "quiet,loud",
        "--missing",
        "?",
        "--states",
        2,
    )
    lives = Model.load("model.json").predict(write(table[table["left"] > 10].sample(frac=1, random_state=0)))
    assert lives["mean"].between(15, 40).all()
    assert (
        lives.set_index("unit")["time"]["u0"]
        == f"{table['time'][(table['unit'] == 'u0') & (table['left'] == 15)].item():%Y-%m-%d}"
    )


def prepared(table, **options):
    options = {"health_index": True, "baseline": None} | options
    return Preparation.fit(table[list("abc")], table[["load"]], table["unit"], table["left"].to_numpy(float), **options)


@pytest.mark.parametrize("options", [{}, {"health_index": False, "baseline": True}])
def test_preparation_never_looks_ahead_nor_at_other_units(options):
    preparation, table = prepared(fleet(), **options), fleet(3, seed=1)
    table.loc[[0, 5, 6], "a"] = table.loc[9, "load"] = np.nan
    whole = preparation.apply(table, table["unit"])
    for end in (1, 2, 7, 15):
        pd.testing.assert_frame_equal(preparation.apply(table[:end], table["unit"][:end]), whole[:end])
    assert whole.loc[9].isna().all()


def test_the_index_follows_the_wear_once_regime_and_baseline_are_taken_off():
    train, test = fleet(30), fleet(10, seed=1)
    fits = [
        np.corrcoef(prepared(train, baseline=one).apply(test, test["unit"]).squeeze(), np.exp(-test["left"] / 40))[0, 1]
        for one in (None, False)
    ]
    assert fits[0] > 0.98 > fits[1]
    preparation = prepared(train)
    assert (preparation.sensors, sorted(preparation.regimes.centres.round().ravel())) == (["a", "b"], [10, 50])
    smooth = prepared(train.assign(load=np.random.default_rng(0).normal(size=len(train))))
    assert "no separate regimes" in " ".join(smooth.describe())


def test_other_sensors_stand_in_for_a_dead_one_and_a_new_regime_is_a_gap():
    preparation, test = prepared(fleet(30)), fleet(10, seed=1)
    dead = test.assign(a=test["a"].where(test["time"] < 30))
    whole, without = (preparation.apply(own, own["unit"]).squeeze()[test["left"] == 0].mean() for own in (test, dead))
    assert without == pytest.approx(whole, abs=0.1)
    with pytest.warns(UserWarning, match="unlike any in training"):
        assert preparation.apply(test.assign(load=90), test["unit"]).isna().all(axis=None)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["columns"], []),
        (["missing"], None),
        (["threshold"], "x"),
        (["preparation", "baseline"], "x"),
        (["preparation", "means", 0, 0], None),
    ],
)
def test_a_damaged_layout_is_refused(tmp_path, path, value):
    document = json.loads((SAMPLES / "model_hmm_v1.json").read_text())
    reduce(getitem, path[:-1], document["layout"])[path[-1]] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(FileError):
        Model.load(tmp_path / "model.json")


def test_the_metrics_on_a_life_worked_by_hand():
    truth, mean = np.array([75.0, 50, 25]), np.array([30.0, 60, 25])
    rows = {"unit": 1, "age": 100 - truth, "life": 100, "truth": truth, "mean": mean, "q05": mean - 9, "q95": mean + 9}
    assert score(pd.DataFrame(rows).assign(crps=[1, 2, 6])) == pytest.approx(
        {
            "predictions": 3,
            "rmse": np.sqrt((45**2 + 10**2) / 3),
            "crps": 3,
            "coverage": 1 / 3,
            "phm08": np.exp(45 / 13) + np.exp(1) - 2,
            "phm2012": (0.5**3 + 0.5**4 + 1) / 3,
            "accuracy": (np.exp(-0.6) + np.exp(-0.2) + 1) / 3,
            "precision": np.std([45, -10, 0]),
            "maper": 80 / 3,
            "prognostic_horizon": 50,
            "alpha_lambda": 1,
            "relative_accuracy_25": 0.4,
            "relative_accuracy_50": 0.8,
            "relative_accuracy_75": 1,
        }
    )


def test_cross_validation_judges_each_failed_unit_once_by_a_model_that_never_saw_it(virmalab, monkeypatch):
    from virmalab.models.sensors import Recipe

    table, seen, fit = fleet(), [], Recipe.fit
    monkeypatch.setattr(Recipe, "fit", lambda *given: seen.append(set(given[3]["unit"])) or fit(*given))
    options = ("--regimes", "load", "--states", 4, "--folds", 3, "--points", 5)
    virmalab("backtest", write(table), "--model", "hsmm,hsmm:decoded", *options)
    metrics, predictions = pd.read_csv("backtest/metrics.csv", index_col=0), pd.read_csv("backtest/predictions.csv")
    assert metrics["predictions"].to_dict() == {"hsmm": 45, "hsmm:decoded": 45, "age": 45}
    assert metrics["crps"]["hsmm"] < 0.8 * metrics["crps"]["age"]
    held_out = np.split(predictions["unit"][predictions["model"] == "hsmm"].unique(), 3)
    assert [set(table["unit"]) - units for units in seen[:3]] == list(map(set, held_out))
    both = predictions.merge(table, on=["unit", "time"])
    assert both["truth"].tolist() == both["left"].tolist()
    assert Path("backtest/hsmm-decoded.png").read_bytes().startswith(b"\x89PNG")


def test_a_test_file_with_its_true_lives(virmalab):
    test = fleet(3, seed=1).query("left >= 50")
    Path("lines.txt").write_text("50\n70\n\n200\n")
    Path("table.csv").write_text("RUL;Unit\n200;u2\n50;u0\n70;u1\n")
    options = {"test": write(test, "test.csv"), "cap": 100, "regimes": "load", "states": 3}
    first, second = (
        Backtest.run(write(fleet()), truth=name, **options).predictions for name in ("lines.txt", "table.csv")
    )
    pd.testing.assert_frame_equal(first, second)
    assert first["truth"].tolist() == [50, 70, 100] * 2
    alone = Model.fit("data.csv", "hmm", regimes="load", states=3).predict("test.csv", cap=100)
    assert first["mean"][:3].tolist() == pytest.approx(alone["mean"].tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit data.csv --model hmm --order 2", "order does not go with the model hmm"),
        ("fit data.csv --model gdm --threshold 2", "threshold does not go with the model gdm"),
        ("fit data.csv --model hmm --states a,b", "states must be a whole number"),
        ("fit data.csv --model hmm --columns a,z", "no column 'z'"),
        ("fit data.csv --model hmm --columns unit", "must be a different one"),
        ("fit data.csv --model hmm --columns b --threshold 99", "no unit has failed"),
        ("fit data.csv --model hmm --threshold 2", "first of --columns"),
        ("fit data.csv --model hmm --format cmapss", "line 1: 1 values"),
        ("fit twice.csv --model hmm", "line 3: unit 'u' has other readings for the same time on line 2"),
        ("fit word.csv --model hmm", "line 2: x 'high' is not a number"),
        ("fit data.csv --model hmm-ao --noise 2", "sensors' own unit"),
        ("backtest data.csv --model gmd", "model='gmd' is unknown"),
        ("backtest data.csv --model hmm:paths", "rule='paths' is unknown"),
        ("backtest data.csv --truth word.csv", "go with a test file"),
        ("backtest data.csv --test data.csv --truth word.csv", "2 lines for 9 units"),
    ],
)
def test_bad_input_gets_a_plain_message(virmalab, arguments, message):
    write(fleet())
    Path("twice.csv").write_text("unit,time,x\nu,1,2\nu,1,3\n")
    Path("word.csv").write_text("unit,time,x\nu,1,high\n")
    assert message in virmalab(*arguments.split(), status=2)


@pytest.mark.slow
def test_turbofans_are_predicted_within_16_cycles(data):
    train, test, truth = (data(f"cmapss/{part}_FD001.txt") for part in ("train", "test", "RUL"))
    result = Backtest.run(train, "mb-hsmm", test=test, truth=truth, format="cmapss", cap=125)
    assert result.metrics["rmse"]["mb-hsmm"] <= 16 < 30 < result.metrics["rmse"]["age"]


def test_in_a_backtest_the_tolerance_stops_em_and_the_margin_moves_the_threshold():
    def means(model, **options):
        train, test = fleet(4).drop(columns="left"), fleet(2, seed=1).drop(columns="left")
        result = Backtest.run(train, model, test=test, points=2, columns="b", threshold=-1.5, states=2, **options)
        return result.predictions.query("model == @model")["mean"].mean()

    assert means("hmm", temper=1, tolerance=1e9) != means("hmm", temper=1, tolerance=1e-9)
    assert means("hmm-ao:mean-path", margin=-0.5) < means("hmm-ao:mean-path")
    with pytest.raises(DBNError, match="margin goes with a rule"):
        means("hmm", margin=1)
