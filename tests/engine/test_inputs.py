"""Inputs as users give them: tables, plans, mistakes, drawings and files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest

from dbn_engine import (
    DBN,
    Accelerated,
    DBNError,
    EvidenceError,
    FileError,
    Gaussian,
    Logistic,
    Table,
    TailWarning,
    Weibull,
    minimum,
    when,
)
from dbn_engine.exchange import to_networkx, to_pgmpy
from inference import Engine, Stream, fit
from inference.compiler.compiler import Compiler
from inference.simulation.paths import Paths

SAMPLES = Path(__file__).parents[1] / "samples" / "version_2"
KEYS = {"unit": "pump", "time": "day"}
RECORDS = pd.DataFrame(
    {
        "pump": ["a", "a", "a", "b", "b"],
        "day": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-05", "2024-01-01", "2024-01-02"]),
        "load": [1, 2, 3, 4, 4],
        "heat": [53, 57, 60, 62, None],
    }
)
PLAN = pd.DataFrame({"pump": "a", "day": pd.to_datetime(["2024-01-06", "2024-01-07"]), "load": [7, 8]})


def pump():
    """Its utility `carried` shows the load that the engine took."""
    net = DBN("pump")
    load, health = net.input("load"), net.discrete("health", ["ok", "worn"])
    net.input("unread")
    health.define(Logistic([health.prev, load], [[0.9, 0.1], [0, 1]], weights=[0, 0.5]), initial="ok")
    alarms = Table([health], [[0.9, 0.1], [0.2, 0.8]])
    net.discrete("alarm", [False, True]).define(when(1 / load > 1).then(False).otherwise(alarms))
    net.continuous("heat").define(Gaussian([health, load], [50, 55], 4, weights=3))
    net.utility("carried", load)
    return net


def carried(belief):
    return belief["carried"].round(9).tolist()


def test_an_input_holds_over_steps_that_have_no_row():
    engine = Engine(pump())
    for table in (RECORDS, RECORDS.iloc[[2, 4, 0, 3, 1]], polars.DataFrame(RECORDS.to_dict("list"))):
        assert carried(engine.filter(table, **KEYS)) == [1, 2, 2, 2, 3, 4, 4]
    assert carried(engine.filter({"load": RECORDS[:3].set_index("day")["load"]})) == [1, 2, 2, 2, 3]
    assert carried(engine.filter({"load": True, "heat": [50, 51]})) == [1, 1]


@pytest.mark.parametrize(
    ("plan", "loads"),
    [
        ("hold", [3, 3, 3, 4, 4, 4]),
        ({"load": 7}, [7] * 6),
        ({"load": pd.Series([7, 8], [5, 6])}, [7, 8, 8, 7, 8, 8]),
        ({"load": pd.Series({"b": 7, "a": 8})}, [8, 8, 8, 7, 7, 7]),
        ({"load": {"a": [7, 8]}}, [7, 8, 8, 4, 4, 4]),
        ({"load": PLAN.set_index(["pump", "day"])["load"]}, [7, 8, 8, 4, 4, 4]),
        ([{"load": PLAN.set_index("day")["load"]}, {}], [7, 8, 8, 4, 4, 4]),
        (PLAN, [7, 8, 8, 4, 4, 4]),
        (polars.DataFrame(PLAN.to_dict("list")), [7, 8, 8, 4, 4, 4]),
    ],
)
def test_a_plan_is_matched_by_its_labels(plan, loads):
    assert carried(Engine(pump()).predict(RECORDS, 3, plan=plan, **KEYS)) == loads


def test_with_no_evidence_every_query_starts_its_plan_at_step_0():
    engine, plan = Engine(pump()), {"load": [9, 1, 3]}
    worn = [0, *(1 - np.cumprod(1 / (1 + np.exp(0.5 * np.array([1, 3, 3])) / 9)))]
    np.testing.assert_allclose(engine.predict({}, 4, plan=plan)["health"]["worn"], worn)
    for asked in (engine, engine.stream()):
        life = asked.first_passage({"health": "worn"}, horizon=3, plan=plan)
        np.testing.assert_allclose(life.probabilities.cumsum(), worn)
    assert engine.sample(4, plan=plan)["load"].tolist() == [9, 1, 3, 3]
    assert engine.sample(2, evidence={"load": 5})["load"].tolist() == [5, 5]


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda engine: engine.filter({"heat": [50]}), "'load' is not given"),
        (lambda engine: engine.filter(RECORDS.assign(load=[1, 2, 3, None, 4]), **KEYS), "unit 'b', day 2024-01-01"),
        (lambda engine: engine.filter({"load": "high", "heat": [50, 51]}), "needs a number, not 'high'"),
        (lambda engine: engine.filter(RECORDS.assign(load=RECORDS["day"]), **KEYS), "not dates"),
        (lambda engine: engine.filter({"load": 0}), "variable 'alarm': 1 / load cannot be computed"),
        (lambda engine: engine.filter({"load": 1}, ["load"]), "is an input"),
        (lambda engine: engine.query("case of alarm", {"load": 1}), "not a discrete variable"),
        (lambda engine: engine.query([("health", 3)], {"load": 1}), "step 3 needs its inputs"),
        (lambda engine: engine.predict(RECORDS, 1, **KEYS), "changes in unit 'a'"),
        (lambda engine: engine.predict(RECORDS, 1, plan={"lod": 1}, **KEYS), "did you mean 'load'"),
        (lambda engine: engine.predict(RECORDS, 1, plan={"load": {"c": 1}}, **KEYS), "the unit 'c'"),
        (lambda engine: engine.predict(RECORDS, 1, plan=PLAN[1:], **KEYS), "next step is at 2024-01-06"),
        (lambda engine: engine.first_passage({"health": "worn"}, RECORDS, plan=PLAN, at="every", **KEYS), "earlier"),
        (lambda engine: engine.sample(evidence={"load": 1}, plan={"load": 2}), "give more steps"),
        (lambda engine: engine.stream().update({"heat": 50}), "'load' is not given"),
        (lambda engine: engine.long_run(), "network.given"),
        (lambda engine: engine.explain(query="long_run"), "network.given"),
        (lambda _: to_pgmpy(pump()), "network.given"),
        (lambda _: Paths(pump(), 1, {}), "network.given"),
        (lambda _: pump().given({"lod": 1}), "did you mean 'load'"),
        (lambda _: pump().given({"load": [1, 2]}), "one finite number"),
    ],
)
def test_mistakes_are_named(ask, words):
    with pytest.raises(DBNError, match=words):
        ask(Engine(pump()))


def test_a_fleet_whose_units_all_differ_compiles_once(monkeypatch):
    compile_part, parts = Compiler._compile_part, []
    monkeypatch.setattr(Compiler, "_compile_part", lambda *given: parts.append(given) or compile_part(*given))
    engine, random = Engine(pump()), np.random.default_rng(0)
    for count in (1, 300):
        fleet = [{"load": random.uniform(0.5, 3, 5), "alarm": [False] * 5} for _ in range(count)]
        assert engine.smooth(fleet, ["health"]).algorithm == "compiled"
    assert len(parts) == 1
    engine.first_passage({"health": "worn"}, fleet, plan="hold")
    assert len(parts) == 2


def test_viterbi_sums_over_the_gaps_of_a_driven_observation_or_says_that_it_cannot():
    def decoded(has_table):
        net = DBN()
        health, load = net.discrete("health", ["ok", "worn"]), net.input("load")
        health.define([0.6, 0.4])
        alarms = Logistic([health, load], [[0.5, 0.5], [0.01, 0.99]], weights=[0, 1])
        net.discrete("alarm", [0, 1]).define(when(load > 5).then([0.5, 0.5]).otherwise(alarms) if has_table else alarms)
        return Engine(net).viterbi({"load": 0, "alarm": [None, 1]}, ["health"])

    path = decoded(has_table=False)
    assert (path["health"].tolist(), path.method) == (["ok", "worn"], "exact")
    assert path.log_probability == pytest.approx(np.log(0.6 * 0.4 * 0.99))
    assert "the gaps of 'alarm' are decoded" in decoded(has_table=True).method


def test_tables_under_a_condition_are_learned_from_their_own_steps():
    random, net = np.random.default_rng(0), DBN()
    cases = pd.DataFrame({"load": random.normal(size=200), "weight": random.uniform(0.5, 2, 200)})
    cases["trips"] = random.random(200) < np.where(cases["load"] > 0, 0.7, 0.1)
    high, low = Table([]), Table([])
    net.discrete("trips", [False, True]).define(when(net.input("load") > 0).then(high).otherwise(low))
    fitted = fit(net, cases, weights="weight")
    for table, own in ((high, cases[cases["load"] > 0]), (low, cases[cases["load"] <= 0])):
        assert fitted.learned(table).to_array()[1] == pytest.approx(np.average(own["trips"], weights=own["weight"]))
    assert set(fitted.estimates()["variable"]) == {"trips"}
    assert len({Engine(one).query("trips", {"load": 1}).iloc[1] for one in fitted.draws(3)}) == 3


def test_warnings_point_at_the_users_line():
    net = DBN()
    left, sojourn = net.discrete("left", range(1, 6)), Accelerated([net.input("load")], Weibull(5, 2), weights=1)
    left.define(when(left.prev > 1).then(left.prev - 1).otherwise(sojourn), initial=sojourn.remaining())
    with pytest.warns(UserWarning, match="outlasts the cap|do not reach it") as caught:  # noqa: PT031
        Engine(net).first_passage({"left": 1}, {"load": [0, 1]}, plan={"load": [1, 2]})
        Engine(net).stream().extend({"load": [0, 1]})
        net.given({"load": 0})
    assert {one.filename for one in caught} == {__file__}


def ageing():
    net = DBN("ageing")
    load, age, failed = net.input("load"), net.discrete("age", range(1, 5)), net.discrete("failed", [False, True])
    age.define(minimum(age.prev + 1, 4), initial=1)
    life = Accelerated([load], Weibull(6, 2), weights=0.5)
    failed.define(when(failed.prev).then(True).otherwise(life.ends(age.prev)), initial=False)
    net.discrete("alarm", [False, True]).define(Logistic([failed, load], [[0.9, 0.1], [0.2, 0.8]], weights=[0, 1]))
    return net


def test_a_stream_warns_once_it_has_outlasted_the_counter_of_age():
    stream = Engine(ageing()).stream()
    stream.extend({"load": [0] * 4})
    with pytest.warns(TailWarning, match="hazard then stays"):
        stream.update({"load": 0})


def test_held_inputs_keep_ties_and_guards_and_can_be_exchanged():
    net = DBN()
    load, one, other = net.input("load"), net.discrete("one", [0, 1]), net.discrete("other", [0, 1])
    shared = Logistic([load], weights=[0, 1])
    one.define(shared)
    other.define(when(load == 0).then(shared).otherwise(Logistic([1 / load], weights=[0, 1])))
    held = net.given({"load": 0})
    assert (list(held), len(held.parameters()), list(net)) == (["one", "other"], 1, ["load", "one", "other"])
    assert to_networkx(net.given({load: 2})).nodes["other"]["table"][1] == pytest.approx(1 / (1 + np.exp(-0.5)))
    assert to_networkx(net, tables=False).nodes["load"]["kind"] == "input"


@pytest.mark.parametrize("view", ["slices", "compact", "unrolled"])
def test_drawings_show_inputs_as_given_numbers(view):
    beliefs = {**Engine(pump()).filter({"load": [1, 2, 3]}), "load": [1, 2, 3]}
    picture = pump().draw(view=view, beliefs=beliefs, laws=True)
    assert "Input, a given number" in picture
    assert "given 3" in picture


def test_the_samples_with_inputs_open():
    stream, seen = Stream.load(SAMPLES / "stream_with_inputs.json"), {"load": [0, 1], "alarm": [False, True]}
    expected = Engine(ageing()).predict(seen, 1, plan="hold")["failed"]
    loaded = Engine(DBN.load(SAMPLES / "network_with_inputs.json")).predict(seen, 1, plan="hold")["failed"]
    np.testing.assert_allclose([stream.predict(1, plan="hold")["failed"], loaded], [expected] * 2, rtol=1e-12)
    with pytest.raises(EvidenceError, match="'load' changes"):
        stream.predict(1)


@pytest.mark.parametrize(
    "damage", [{"inputs": {"lod": 1}}, {"inputs": {"load": "x"}}, {"inputs": []}, {"changed": "load"}]
)
def test_a_stream_with_damaged_inputs_is_refused(damage, tmp_path):
    document = json.loads((SAMPLES / "stream_with_inputs.json").read_text())
    (tmp_path / "stream.json").write_text(json.dumps(document | damage))
    with pytest.raises(FileError):
        Stream.load(tmp_path / "stream.json")
