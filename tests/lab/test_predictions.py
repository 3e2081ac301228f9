"""`predict` at every record, and the exchange file."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lxml import etree

from virmalab import Model

SAMPLES = Path(__file__).parents[1] / "samples"
SCHEMA = etree.XMLSchema(etree.fromstring((files("virmalab.models") / "rul.xsd").read_bytes()))


def valid(path):
    SCHEMA.assertValid(tree := etree.parse(path))
    return tree.getroot()


def graded(model):
    """One unit is repaired, and one grade is missing."""
    layout = model.layout
    best, worse = layout.states[:2]
    grades = [best, best, worse, best, "", worse, best, worse]
    times = np.array([0, 1, 3, 4, 5, 7, 2, 5]) * layout.step
    times = (pd.Timestamp("2020-01-01") + pd.to_timedelta(times.round(), "D")).astype(str) if layout.dates else times
    return pd.DataFrame({layout.unit: list("aaaaaabb"), layout.time: times, layout.grade: grades, "repaired": 0})


@pytest.mark.parametrize("name", ["model", "modes", "model_mb-hsmm", "model_path", "model_gamma"])
def test_every_record_gets_what_a_file_cut_there_would(name, tmp_path):
    model, path = Model.load(SAMPLES / f"{name}_v1.json"), tmp_path / "records.csv"
    records = pd.read_csv(SAMPLES / "sensors.csv") if name.startswith("model_") else graded(model)
    records.to_csv(path, index=False)
    every = model.predict(path, at="every")
    assert every[["unit", "time"]].to_numpy().tolist() == records.iloc[:, :2].to_numpy().tolist()
    for row in range(0, len(records), 1 + len(records) // 9):
        records[: row + 1].to_csv(path, index=False)
        pd.testing.assert_series_equal(model.predict(path).iloc[-1], every.iloc[row], check_names=False, rtol=1e-6)


def test_the_exchange_file_holds_the_law(virmalab):
    records = pd.read_csv(SAMPLES / "sensors.csv").replace({"u1": 'pump <"&"> é'})
    records.to_csv("records.csv", index=False)
    virmalab("predict", SAMPLES / "model_hmm_v1.json", "records.csv", "--at", "every", "-o", "rul.xml", "-o", "rul.csv")
    root, table = valid("rul.xml"), pd.read_csv("rul.csv")
    assert root.xpath("Component/C_Name/text()") == ["u0", 'pump <"&"> é']
    for column, path in {
        "time": "CurrentOperatinghours",
        "mean": "Mean_RUL",
        "q05": "RUL_Quantile[Failure_Quantile_Value=5]/RUL_Value",
        "median": "RUL_Quantile[Failure_Quantile_Value=50]/RUL_Value",
    }.items():
        assert list(map(float, root.xpath(f"//RUL/{path}/text()"))) == table[column].tolist()
    model = Model.load(SAMPLES / "model_hmm_v1.json")
    life = model.degradation.remaining_life(model.layout.histories(records, to_failure=False))
    density = root.xpath("Component[2]/RUL[last()]/RUL_Quantile[Failure_Quantile_Value=50]/PDF_Value")[0].text
    assert float(density) == pytest.approx(life.probabilities.iloc[1][life.median.iloc[1]] / 5)


def test_dates_become_stamps_and_hours(virmalab):
    days = np.tile(np.arange(12), 4)
    wear = np.random.default_rng(0).gamma(4, 0.25, (4, 12)).cumsum(axis=1).ravel()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    table = pd.DataFrame({"unit": np.repeat(list("abcd"), 12), "time": dates, "wear": wear})
    table.to_csv("all.csv", index=False)
    table[:4].to_csv("now.csv", index=False)
    virmalab("fit", "all.csv", "--model", "gamma", "--threshold", 8)
    virmalab("predict", "model.json", "now.csv", "-o", "rul.xml", "-o", "rul.csv")
    root = valid("rul.xml")
    found = [root.get("timeUnit"), root.findtext(".//datetimestamp"), root.findtext(".//CurrentOperatinghours")]
    assert found == ["hours", "2020-01-04T00:00:00", "72"]
    assert float(root.findtext(".//Mean_RUL")) == pytest.approx(24 * pd.read_csv("rul.csv")["mean"][0])


def test_a_name_that_xml_cannot_carry_is_refused(virmalab):
    pd.read_csv(SAMPLES / "sensors.csv").replace({"u1": "a\x01"}).to_csv("records.csv", index=False)
    said = virmalab("predict", SAMPLES / "model_hmm_v1.json", "records.csv", "-o", "a.csv", "-o", "a.xml", status=2)
    assert "control character" in said
    assert not Path("a.csv").exists()


def test_rows_with_a_load_and_no_reading_are_a_plan(virmalab):
    random, loads = np.random.default_rng(0), np.tile(["low"] * 5 + ["high"] * 5, 12)
    wear = random.gamma(4, np.where(loads == "high", 0.3, 0.1)).reshape(4, 30).cumsum(axis=1).ravel()
    keys = {"unit": np.repeat(list("abcd"), 30), "time": np.tile(np.arange(30), 4)}
    pd.DataFrame({**keys, "wear": wear, "load": loads}).to_csv("all.csv", index=False)
    virmalab("fit", "all.csv", "--model", "gamma", "--threshold", 15, "--load", "load")
    Path("now.csv").write_text("unit,time,wear,load\na,0,3,low\na,90,,low\nb,0,3,low\nb,90,,high\n")
    virmalab("predict", "model.json", "now.csv")
    lives = pd.read_csv("rul.csv")
    assert lives["time"].tolist() == [0, 0]
    before = pd.Series(wear).groupby(keys["unit"]).shift()
    rises = (wear - before.where(before < 15)).groupby(loads).mean()[["low", "high"]]
    whole_steps_and_overshoot = 1 / 2 + 1 / (2 * 4)
    assert lives["mean"].tolist() == pytest.approx(12 / rises.to_numpy() + whole_steps_and_overshoot, rel=0.02)


@pytest.mark.parametrize("kind", ["jmls", "gamma"])
def test_with_a_threshold_no_unit_need_have_failed(virmalab, kind):
    wear = np.random.default_rng(0).gamma(16, 1 / 16, (6, 20)).cumsum(axis=1)
    keys = {"unit": np.repeat(np.arange(6), 20), "time": np.tile(np.arange(20), 6)}
    pd.DataFrame({**keys, "wear": wear.ravel()}).to_csv("young.csv", index=False)
    assert "0 units failed" in virmalab("fit", "young.csv", "--model", kind, "--threshold", 30)
    assert Model.load("model.json").predict("young.csv")["mean"].tolist() == pytest.approx(30.5 - wear[:, -1], rel=0.2)
