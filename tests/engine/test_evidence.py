import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBN, EvidenceError, Table
from inference import Engine
from tests.small_networks import failing, pump, sensed, wear


def test_a_shuffled_table_with_gaps_equals_its_units_alone():
    rows = [("b", 12, "a"), ("007", 3, "q"), ("b", 10, "q"), ("007", 4, "a")]
    engine = Engine(wear())
    belief = engine.smooth(pd.DataFrame(rows, columns=["pump", "day", "Y"]), unit="pump", time="day")
    assert belief["H"].index.tolist() == [("b", 10), ("b", 11), ("b", 12), ("007", 3), ("007", 4)]
    assert belief["H"].index.names == ["pump", "day"]
    np.testing.assert_allclose(belief["H"].loc["b"], engine.smooth({"Y": ["q", None, "a"]})["H"])
    np.testing.assert_allclose(belief["H"].loc["007"], engine.smooth({"Y": ["q", "a"]})["H"])


@pytest.mark.parametrize(
    ("times", "step", "following", "length"),
    [
        ([5, 10, 20], 5, 25, 5),
        (pd.PeriodIndex(["2020-01", "2020-02", "2020-04"], freq="M"), None, pd.Period("2020-05", "M"), 1),
        ([0.1, 0.2, 0.4], 0.1, 0.5, 0.1),
        (
            pd.to_datetime(["2020-01-01", "2020-01-08", "2020-01-22"]),
            None,
            pd.Timestamp("2020-01-29"),
            7,
        ),
    ],
)
def test_results_are_in_the_datas_own_time(times, step, following, length):
    frame, engine = pd.DataFrame({"unit": "a", "when": times, "H": "ok"}), Engine(failing())
    keys = {"unit": "unit", "time": "when", "step": step}
    assert engine.predict(frame, 1, **keys)["H"]["failed"].to_dict() == {("a", following): pytest.approx(0.1)}
    assert engine.first_passage({"H": "failed"}, frame, **keys).mean["a"] / length == pytest.approx(10)


def test_a_vector_is_read_from_rows_or_from_named_columns():
    engine = Engine(sensed([0.5, 0.5], np.eye(2), [[0, 1], [2, 3]], 1.0, ["rms", "peak"]))
    forms = [
        {"x": np.array([[0.5, 1], [np.nan, 2], [np.nan, np.nan]])},
        {"x": [(0.5, 1), (None, 2), None]},
        pd.DataFrame({"peak": [1, 2, None], "rms": [0.5, None, None], "other": "ignored"}),
    ]
    assert len({engine.filter(form).log_likelihood for form in forms}) == 1


@pytest.mark.parametrize(
    ("evidence", "keys", "message"),
    [
        ({"alarms": ["quiet"]}, {}, "did you mean 'alarm'"),
        ({"alarm": ["quiet", "quite"]}, {}, "step 1: 'quite' is not a label of 'alarm'"),
        ({"left": np.array([3, 99])}, {}, "step 1: 99 is not a label of 'left'"),
        ({"alarm": ["quiet"], "heat": [1, 2]}, {}, "'alarm' has 1, 'heat' has 2"),
        ({"alarm": [[1, 2, 3]]}, {}, "needs 2 likelihoods"),
        ({"alarm": [[1, -1]]}, {}, "needs 2 likelihoods"),
        ({"heat": [1, "hot"]}, {}, "step 1: 'heat' needs a number"),
        ({"heat": [np.inf]}, {}, "infinite"),
        ({}, {"targets": ["helth"]}, "did you mean 'health'"),
        (pd.DataFrame({"Alarm": ["quiet"]}), {}, "no column of the evidence is a variable"),
        (pd.DataFrame({"alarm": ["quiet"]}), {"unit": "pump"}, "no column 'pump'"),
        (pd.DataFrame({"t": [1, 1], "alarm": "quiet"}), {"time": "t"}, "t 1: the evidence has two rows"),
        (pd.DataFrame({"t": [1, 1.5], "alarm": "quiet"}), {"time": "t"}, "give step="),
        (pd.DataFrame({"t": [1, None], "alarm": "quiet"}), {"time": "t"}, "number or a date in every row"),
        (pd.DataFrame({"u": ["a", None], "t": 1, "alarm": "quiet"}), {"unit": "u", "time": "t"}, "row 1 .* has no 'u'"),
        (["quiet"], {}, "evidence is a mapping"),
    ],
)
def test_wrong_evidence(evidence, keys, message):
    with pytest.raises(EvidenceError, match=message):
        Engine(pump()[0]).filter(evidence, **keys)


def test_a_sample_follows_its_seed_and_its_laws():
    engine = Engine(pump()[0])
    frame = engine.sample(50, 400, seed=1)
    assert frame.equals(engine.sample(50, 400, seed=1))
    assert frame["health"].cat.categories.tolist() == ["ok", "worn", "failed"]
    heat = frame.groupby("health", observed=True)["heat"]
    assert (np.abs(heat.mean() - [60, 70, 95]) < 5 * heat.sem()).all()
    np.testing.assert_allclose(heat.var(), [4, 9, 25], rtol=0.1)


def test_later_changes_to_the_network_do_not_reach_an_engine():
    net = wear()
    engine = Engine(net)
    net["Y"].define("a")
    assert engine.filter({})["Y"].loc[0, "a"] == pytest.approx(0.45)


def test_an_ordinary_bayesian_network():
    net = DBN()
    rain, sprinkler, wet = (net.discrete(name, [False, True]) for name in ("rain", "sprinkler", "wet"))
    rain.define([0.8, 0.2])
    sprinkler.define([0.9, 0.1])
    wet.define(rain | sprinkler)
    engine = Engine(net)
    assert engine.query("rain", {"wet": True})[True] == pytest.approx(0.2 / 0.28)
    assert engine.smooth({"wet": True, "sprinkler": True})["rain"].iloc[0].tolist() == pytest.approx([0.8, 0.2])
    assert engine.viterbi({"wet": True})["rain"].tolist() == [True]


def test_an_ordinary_network_too_wide_for_a_chain():
    """Every cause is declared before its effects, and three effects keep them all in view."""
    net = DBN()
    causes = [net.discrete(f"cause {number}", range(4)) for number in range(14)]
    for cause in causes:
        cause.define([0.1, 0.2, 0.3, 0.4])
    for copy in range(2):
        total = 0
        for number, cause in enumerate(causes):
            step = net.discrete(f"sum {copy} {number}", range(4))
            step.define((total + cause) % 4)
            total = step
    belief = Engine(net).smooth({"sum 0 13": 2}, ["sum 1 13"])
    assert belief["sum 1 13"].iloc[0].tolist() == pytest.approx([0, 0, 1, 0])


def test_viterbi_sums_over_a_gap_in_a_leaf_that_is_no_target():
    net = DBN()
    state = net.discrete("H", ["vague", "sharp"])
    state.define([0.6, 0.4])
    net.discrete("Y", range(3)).define(Table([state], [[1 / 3] * 3, [1, 0, 0]]))
    assert Engine(net).viterbi({"Y": [None]}, ["H"])["H"][0] == "vague"
    assert Engine(net).viterbi({"Y": [None]})["H"][0] == "sharp"


def test_labelled_evidence_is_read_by_its_labels():
    assert Engine(wear()).filter({"H": pd.DataFrame({"worn": [0.7], "ok": [0.2]})})["H"].iloc[0, 1] == pytest.approx(
        7 / 9
    )
    engine = Engine(sensed([0.5, 0.5], np.eye(2), [[0, 1], [2, 3]], 1.0, ["rms", "peak"]))
    forms = [pd.DataFrame({"peak": [1.0], "rms": [None]}), np.ma.masked_equal([[-999, 1]], -999), [(None, 1)]]
    assert len({engine.filter({"x": form}).log_likelihood for form in forms}) == 1


@pytest.mark.parametrize("keys", [{}, {"unit": "unit"}, {"time": "step"}])
def test_a_two_level_index_supplies_what_is_not_named(keys):
    frame = Engine(wear()).sample(4, 2, seed=1)[["Y"]].iloc[[3, 0, 5]]
    assert Engine(wear()).filter(frame, **keys)["H"].index.tolist() == [(0, 0), (0, 1), (0, 2), (0, 3), (1, 1)]
