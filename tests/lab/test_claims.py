"""Predictions and studies say what they rest on."""

from pathlib import Path

import numpy as np
import pytest

from dbn_engine import DBN, EvidenceError
from inference import Engine
from tests.oracles.records import STATES, sensor_records, simulate
from virmalab import Model, Study

STUDIES = Path(__file__).parents[1] / "studies"
PART = {"states": ["ok", "worn", "failed"], "transitions": [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]}


@pytest.mark.parametrize("column", ["grade", "heat"])
def test_a_unit_that_was_never_observed_says_so(column, tmp_path):
    records = (simulate(0, 40) if column == "grade" else sensor_records(0))[["unit", "time", column]]
    model = Model.fit(records, states=STATES) if column == "grade" else Model.fit(records, "hmm", states=3)
    young = records.groupby("unit").head(3)[:6].assign(unit=list("aaabbb"))
    with pytest.warns(UserWarning, match="no observation"):
        table = model.save_predictions(
            young.assign(**{column: young[column][:3]}), tmp_path / "a.html", tmp_path / "a.xml"
        )
    assert table["basis"].tolist() == ["observed", "no observation"]
    assert "Inspect them: b<" in (tmp_path / "a.html").read_text()
    assert (tmp_path / "a.xml").read_text().count("rests on no observation") == 1
    with pytest.warns(UserWarning, match="no observation"), pytest.warns(UserWarning, match=f"the column '{column}'"):
        model.save_predictions(young.assign(**{column: None}), tmp_path / "a.html")


def test_a_status_among_the_sensors_gets_a_note():
    records = sensor_records(0).assign(failed=lambda own: (own["unit"].diff(-1) != 0) * 1)
    with pytest.warns(UserWarning, match="give --event failed"):
        Model.fit(records, "age")


def test_a_stand_in_node_is_no_coin(tmp_path):
    rules = {"on_failure": "renew", "when_risk_above": {"probability": 0.9, "within": 1, "do": "renew"}}
    results = Study(component={"a": PART}, action={"renew": {"cost": 1}}, policy={"risk": rules}).run()
    results.network().save(tmp_path / "net.json")
    for engine in map(Engine, (results.network(), DBN.load(tmp_path / "net.json"))):
        for ask in (engine.long_run, engine.stream, lambda: engine.predict({}, 3), lambda: engine.sample(3)):  # noqa: B023
            with pytest.raises(EvidenceError, match="'risk is high' only stands in"):
                ask()
        assert engine.filter({"risk is high": [False] * 200})["failures"].iloc[-1] == pytest.approx(0.05)


def test_the_headline_of_a_system_says_whose_failures_it_counts(tmp_path):
    keys = {"action": {"renew": {"cost": 1}}, "policy": {"wait": {"on_failure": "renew"}}}
    Study(component={"a": PART | {"count": 2}}, system={"needs": 1}, **keys).run().save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "between component failures" in page
    assert "between failures" not in page


@pytest.mark.parametrize(
    ("ages", "words"), [([3, 4], "4 is the highest"), ([8, 9], "8 is the lowest"), ([4, 6, 9], "")]
)
def test_a_best_setting_at_the_end_of_its_range_is_pointed_out(ages, words, tmp_path):
    keys = dict(Study.load(STUDIES / "age_and_block.toml"))
    rules = keys["policy"]["age"]
    policy = {"on_failure": rules.on_failure, "at_age": {"steps": ages, "do": rules.at_age.do}}
    (results := Study(**keys | {"policy": {"age": policy}}).run()).save(tmp_path)
    for text in (results.recommendation, (tmp_path / "report.html").read_text()):
        assert ("end of the range" in text) == bool(words)
        assert words in text


def patched(law, rules, **keys):
    return Study(
        component={"unit": {"states": ["working", "failed"], "sojourn": [law]}},
        action={"patch": {"cost": 1, "minimal": True}, "overhaul": {"cost": 2}},
        policy={"only": {"on_failure": "patch", **rules}},
        **keys,
    ).run()


WEIBULL = {"weibull": {"scale": 20, "shape": 2}}


def test_an_overhaul_goes_ahead_of_a_patch():
    table = patched(WEIBULL, {"at_age": {"steps": [10, 28, 50, 200], "do": "overhaul"}}).table
    costs = table.set_index("at_age.steps")["cost_rate"].to_dict()
    assert costs == pytest.approx({10: 0.219950553, 28: 0.133686023, 50: 0.150819058, 200: 0.374724101}, rel=1e-8)
    assert set(table["method"]) == {"exact"}


def test_a_patched_life_keeps_its_hazard_past_the_usual_cut():
    hazards = -np.expm1(-np.diff((np.arange(501) / 20) ** 2))
    assert patched(WEIBULL, {}, horizon=500).table["failure_rate"][0] == pytest.approx(hazards.mean(), rel=1e-9)
    rules = {"every": {"steps": 50, "do": "overhaul"}, "decide_every": 7}
    assert patched(WEIBULL, rules).table["failure_rate"][0] == pytest.approx(hazards[:350].mean(), rel=1e-9)
    row = patched({"geometric": {"probability": 0.2}}, {}).table.iloc[0]
    assert (row["failure_rate"], row["method"]) == (pytest.approx(0.2), "exact")


@pytest.mark.slow
def test_a_hazard_that_never_settles_is_not_called_exact(tmp_path):
    with pytest.warns(UserWarning, match="figures are approximate"):
        results = patched({"lognormal": {"median": 5, "sigma": 0.3}}, {})
    results.save(tmp_path)
    assert results.table["method"][0] == "approximate"
    assert "Its cost is approximate" in (tmp_path / "report.html").read_text()
