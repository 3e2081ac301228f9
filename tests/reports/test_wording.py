"""What a report says must follow from its numbers."""

import re
from pathlib import Path

import pandas as pd
import pytest

from dbn_engine import TailWarning
from virmalab import Backtest, Model, Study
from virmalab.reports.figures import amount, share
from virmalab.reports.outlooks import windows_for

SAMPLES = Path(__file__).parents[1] / "samples"
PART = {"states": ["good", "failed"], "transitions": [[0.9, 0.1], [0, 1]]}


def said(path):
    return " ".join(re.sub("<script.*?</script>|<[^>]*>", " ", Path(path).read_text(), flags=re.S).split())


def study(folder, part=PART, **keys):
    policy = {"wait": {"on_failure": "mend"}}
    Study(step="week", component={"part": part}, action={"mend": {"cost": 5}}, policy=policy, **keys).run().save(folder)
    return said(folder / "report.html")


@pytest.mark.parametrize("step", [1, 7, 30.4375, 0.01])
def test_risks_are_for_whole_steps(step):
    assert windows_for([3 * step] * 5, step) == pytest.approx([2 * step, 10 * step])


def test_figures_in_words():
    assert [amount(1, "days"), amount(2, "days"), share(0.999996), share(1)] == [
        "1 day",
        "2 days",
        "99.9996%",
        "100.00%",
    ]


def test_with_a_horizon_failures_are_counted_over_it(tmp_path):
    assert "1 failures expected in 10 weeks" in study(tmp_path, horizon=10)


def test_a_system_that_stays_down_gets_a_caution(tmp_path):
    assert "in service only 0% of the time" in study(tmp_path, PART | {"failure": "hidden"})


def test_a_refusal_gives_the_rate_that_it_judged_by(tmp_path):
    text = study(tmp_path, constraints={"max_failure_rate": 0.01}, simulation={"always": True, "precision": 0.1})
    assert float(re.search(r"vouched for is ([\d.]+) per week", text)[1]) > 0.09


def test_a_cap_changes_the_table_and_not_the_report(virmalab):
    model, records = SAMPLES / "model_hmm_v1.json", SAMPLES / "sensors.csv"
    virmalab("predict", model, records, "-o", "whole.html")
    assert "whole distribution" in virmalab(
        "predict", model, records, "--cap", 10, "-o", "capped.html", "-o", "capped.csv"
    )
    assert Path("capped.html").read_text() == Path("whole.html").read_text()
    assert pd.read_csv("capped.csv")["q95"].max() == 10
    assert ".csv, .html or .xml" in virmalab("predict", model, records, "-o", "lives.xlsx", status=2)


def test_a_rule_and_a_warning_reach_the_report(tmp_path):
    model = Model.load(SAMPLES / "model_hmm_v1.json")
    model.save_predictions(SAMPLES / "sensors.csv", tmp_path / "a.html", rule="decoded")
    assert "the rule decoded" in said(tmp_path / "a.html")
    with pytest.warns(TailWarning):
        Model.load(SAMPLES / "model_jmls_v1.json").save_predictions(
            SAMPLES / "sensors.csv", tmp_path / "b.html", horizon=2
        )
    assert "their life is cut at 2 steps" in said(tmp_path / "b.html")


def test_a_backtest_on_its_own_training_records_says_so():
    lives = pd.DataFrame(
        [(unit, time, time % 3) for unit in range(4) for time in range(9 + unit)], columns=["unit", "time", "x"]
    )
    with pytest.warns(UserWarning, match="training records too"):
        Backtest.run(lives, "age", test=lives)
