import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.lab.test_lifetime_tables import as_known
from tests.oracles.records import STATES, simulate
from virmalab import Model, Study

TESTS = Path(__file__).parent.parent
FIT = ("fit", "records.csv", "--states", ",".join(STATES))
CLEAN = "unit,time,grade\n007,1,new\n007,2,new\n007,3,worn\npompe é,1,worn\npompe é,2,\npompe é,3,poor\nc,5,failed\n"


@pytest.fixture
def sample():
    return Model.load(TESTS / "samples" / "model_v1.json")


def test_the_demo_goes_from_records_to_the_best_policy(virmalab):
    assert "The best policy is" in virmalab("demo", "-o", "demo")
    assert pd.read_csv("demo/results.csv")["policy"].nunique() == 5
    written = {path.name for path in Path("demo").iterdir()}
    tables = {"records.csv", "sensors.csv", "rul.csv", "results.csv"}
    assert written == {*tables, "model.json", "study.toml", "fleet.html", "report.html"}


def test_the_main_job_on_the_bridge_records(virmalab, data):
    records = data("nbi_nebraska/nbi_nebraska.csv")
    options = "--model gdm --unit bridge --time year --columns deck --states 9,8,7,6,5 --failed 4,3,2,1,0 --missing N"
    summary = virmalab("fit", records, *options.split(), "-o", "deck.json")
    assert all(part in summary for part in ("of 8,163 rows", "of 651 units", "2 with no grade", "\nConverged"))
    virmalab("predict", "deck.json", records, "-o", "rul.csv")
    lives = pd.read_csv("rul.csv")
    assert list(lives.columns) == ["unit", "time", "mean", "median", "q05", "q95", "state", "mode", "basis"]
    assert len(lives) == 651
    assert lives.groupby("state")["mean"].mean()[["failed", "5", "6", "7", "8", "9"]].is_monotonic_increasing

    shutil.copy(TESTS / "studies" / "bridge_decks.toml", ".")
    virmalab("study", "bridge_decks.toml", "-o", "out", "--draws", 0)
    model, visits, life = Model.load("deck.json").degradation, np.eye(6)[0], 0
    for state, law in enumerate(model.sojourn):
        life, visits = life + visits[state] * law.mean_steps, visits + visits[state] * model.jumps[state]
    table = pd.read_csv("out/results.csv").set_index("policy")
    assert table.loc["corrective", "failure_rate"] == pytest.approx(1 / (life + 2), rel=1e-8)
    assert len(table) == 9


def test_the_version_1_model_and_study_samples_open(sample):
    records = TESTS / "samples" / "records.csv"
    assert sample.predict(records)["mean"].tolist() == pytest.approx([3.75, 1.5, 0])
    table = Study.load(TESTS / "samples" / "study_v1.toml").run().table.set_index("policy")
    assert table.loc["corrective", "failure_rate"] == pytest.approx(1 / 5.75)


def test_a_model_file_keeps_every_number(virmalab):
    simulate(0, 50, misread=0.05).to_csv("records.csv", index=False)
    model = Model.fit("records.csv", states=STATES, confusion="learn", repair="repaired", sojourn="gamma")
    model.save("model.json")
    assert Model.load("model.json").predict("records.csv").equals(model.predict("records.csv"))


def test_times_and_the_cap_are_in_the_datas_unit(virmalab):
    records = simulate(0, 50, window=20)
    results = []
    for times in (
        records["time"],
        records["time"] * 7,
        pd.Timestamp("2001-01-01") + pd.to_timedelta(records["time"] * 7, "D"),
    ):
        records.assign(time=times).to_csv("records.csv", index=False)
        virmalab(*FIT)
        virmalab("predict", "model.json", "records.csv", "--cap", 10 * (7 if results else 1))
        results.append(pd.read_csv("rul.csv")[["mean", "median", "q05", "q95"]])
    assert results[0]["q95"].max() == 10
    np.testing.assert_allclose(results[1:], [results[0] * 7] * 2, rtol=1e-8)


def test_numbers_order_themselves(virmalab):
    records = simulate(0, 50)
    records.assign(grade=records["grade"].map({"new": 9, "worn": 7, "poor": 5, "failed": 2})).to_csv("records.csv")
    assert "grades 9, 7, 5 from best to worst, and failure at 2" in virmalab("fit", "records.csv")


def test_a_confusion_file_with_or_without_headings(virmalab):
    simulate(0, 50, misread=0.1).to_csv("records.csv", index=False)
    matrix = pd.DataFrame([[0.9, 0.1, 0, 0], [0.05, 0.9, 0.05, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]], STATES, STATES)
    for text in (
        matrix.to_csv(header=False, index=False),
        matrix.iloc[::-1, [1, 0, 2, 3]].to_csv(sep=";", decimal=","),
    ):
        Path("confusion.csv").write_text(text)
        assert "Repairs: 0 found" in virmalab(*FIT, "--confusion", "confusion.csv")
        assert np.array_equal(Model.load("model.json").degradation.confusion, matrix)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(",", ";").replace(";1;", ";1,0;").encode(),
        ("Inspections, 2020\n\n" + CLEAN.replace(",", "\t") + "\t\t\n").encode(),
        CLEAN.replace("unit,time,grade", " Unit ,TIME, Grade,").replace("worn", " Worn ").encode(),
        (CLEAN + "007,2,new\n").encode(),
        CLEAN.replace("pompe ", "pompe\xa0", 1).encode(),
    ],
)
def test_ordinary_forms_of_a_file_give_the_clean_result(tmp_path, content):
    simulate(0, 30).to_csv(tmp_path / "records.csv", index=False)
    model = Model.fit(tmp_path / "records.csv", states=STATES, max_iterations=0)
    (tmp_path / "clean.csv").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "other.csv").write_bytes(content)
    result = model.predict(tmp_path / "other.csv")
    assert result.equals(model.predict(tmp_path / "clean.csv"))
    assert result["unit"].tolist() == ["007", "pompe é", "c"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", (), "records.csv: the file is empty"),
        ("unit,time,grade\n", (), "no rows under the header"),
        (CLEAN.replace("grade", "grades"), (), "no column 'grade'; did you mean 'grades'"),
        (CLEAN + "d,1,bad\n", (), "line 9: grade 'bad' is not among the states"),
        (CLEAN + "d,soon,new\n", (), "line 9: time 'soon' is not a number"),
        (CLEAN + ",1,new\n", (), "line 9: unit is empty"),
        (CLEAN + "d,1,new,extra\n", (), "line 9: 4 cells"),
        (CLEAN + '"d,1,new\n', (), "line 9: the quotes are not paired"),
        (CLEAN + "007,2,poor\n", (), "line 9: unit '007' has another grade for the same time on line 3"),
        ("unit,time,grade\na,03/04/2020,new\n", (), "line 2: time '03/04/2020' could have the day or the month first"),
        ("unit,time,grade\na,1,new\n", (), "nothing to learn from"),
        (CLEAN, ("--model", "gmd"), "did you mean 'gdm'"),
        (CLEAN, ("--failed", "poor"), "'poor' is listed twice"),
        (CLEAN, ("--step", "0"), "step must be a positive number"),
        (CLEAN, ("--step", "1e-12"), "give a longer step"),
        (CLEAN, ("-o", "records.csv"), "would be overwritten"),
        (CLEAN, ("-o", "nowhere/model.json"), "does not exist"),
    ],
)
def test_bad_input_gets_one_plain_message_and_writes_nothing(virmalab, content, options, message):
    Path("records.csv").write_text(content, encoding="utf-8")
    output = virmalab(*FIT, *options, status=2)
    assert message in output
    assert output.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["records.csv"]


def test_a_stray_byte_in_utf8_text_is_not_guessed_at(virmalab):
    Path("records.csv").write_bytes(CLEAN.encode() + b"pompe \xe9,4,poor\n")
    assert "line 9: a byte is not UTF-8" in virmalab(*FIT, status=2)


def test_monthly_dates_are_whole_steps_and_are_not_mixed_with_numbers(virmalab):
    records = simulate(0, 50)
    records.to_csv("numbers.csv", index=False)
    months = pd.date_range("2001-01-01", periods=40, freq="MS")
    records.assign(time=months[records["time"] - 2000]).to_csv("records.csv", index=False)
    assert f"Used {len(records):,} of" in virmalab(*FIT)
    virmalab("predict", "model.json", "records.csv", "--cap", 100)
    assert pd.read_csv("rul.csv")["q95"].max() == 100
    assert "line 2: time '2000' is not a date" in virmalab("predict", "model.json", "numbers.csv", status=2)


def test_a_law_of_lifetimes_predicts_from_records_of_grades(virmalab):
    ages = stats.weibull_min(3, scale=50).ppf(np.linspace(0.05, 0.95, 19))
    pd.DataFrame({"unit": range(19), "time": ages}).to_csv("ages.csv", index=False)
    virmalab("lifetime", "ages.csv")
    pd.DataFrame({"unit": "a", "time": [0, 30], "grade": "working"}).to_csv("records.csv", index=False)
    virmalab("predict", "model.json", "records.csv")
    shape, _, scale = stats.weibull_min.fit(ages, floc=0)
    lasting = stats.weibull_min(shape, scale=scale).sf(np.arange(30, 300))
    known = as_known(Model.load("model.json")).predict("records.csv")
    assert known["mean"].item() == pytest.approx(lasting.sum() / lasting[0], rel=1e-3)
    assert pd.read_csv("rul.csv")["q95"].item() > known["q95"].item()
