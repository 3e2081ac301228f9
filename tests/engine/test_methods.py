"""An answer's `method` is true, and `method="exact"` gives no other."""

import itertools

import numpy as np
import pytest
from scipy import stats

from dbn_engine import DBN, EvidenceError, Gaussian, Table, when
from inference import Engine, fit
from tests.oracles.switching import Switching
from tests.small_networks import hidden_chain, sensed

STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])
ALARMS = np.array([[0.99, 0.01], [0.3, 0.7]])
SAMPLES = 100_000


def two_starts(drifts=(0, 0)):
    net, mode = hidden_chain([0.5, 0.5], STICKY)
    level = net.continuous("level")
    level.define(Gaussian([mode, level.prev], drifts, 0.01, weights=1), initial=Gaussian([mode], [-10, 10], 0.01))
    net.discrete("alarm", [0, 1]).define(Table([mode], ALARMS))
    net.continuous("y").define(Gaussian([level], 0, 100, weights=1))
    return net, level


def enumerated(drifts, alarms, threshold, y=None):
    """P(level >= threshold) at the last step, over all paths of the modes. `y` is observed at step 0."""
    paths = np.array(list(itertools.product(range(2), repeat=len(alarms))))
    weights = STICKY[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    for step, alarm in enumerate(alarms):
        weights = weights if alarm is None else weights * ALARMS[paths[:, step], alarm]
    mean, variance = np.array([-10.0, 10.0])[paths[:, 0]], 0.01
    if y is not None:
        weights = weights * stats.norm.pdf(y, mean, np.sqrt(100.01))
        mean, variance = mean + (y - mean) * 0.01 / 100.01, 0.01 * 100 / 100.01
    mean = mean + np.array(drifts)[paths[:, 1:]].sum(axis=1)
    return np.average(stats.norm.sf(threshold, mean, np.sqrt(variance + 0.01 * (len(alarms) - 1))), weights=weights)


def near(probability):
    return pytest.approx(probability, abs=4.5 * np.sqrt(probability * (1 - probability) / SAMPLES) + 1e-9)


@pytest.mark.parametrize("steps", [2, 3, 6])
def test_a_level_between_or_beyond_two_modes_is_not_reached_by_merging_them(steps):
    net, level = two_starts()
    life = Engine(net).first_passage(level >= 12, {"y": [None] * steps}, horizon=3)
    assert (life.probabilities[0], life.method) == (0, "simulated")


@pytest.mark.parametrize("y", [None, 4.0])
@pytest.mark.parametrize("alarms", [[None, 1], [0, None, 1, 1], [None, None, None, 0, None]])
def test_a_crossing_after_a_gap_equals_enumeration(alarms, y):
    net, level = two_starts([0.3, 1])
    evidence = {"alarm": alarms, "y": [y] + [None] * (len(alarms) - 1)}
    now, then = (enumerated([0.3, 1], alarms + [None] * more, 11.9, y) for more in range(2))
    engine = Engine(net, samples=SAMPLES)
    life = engine.first_passage(level >= 11.9, evidence, horizon=1)
    assert life.method == "simulated"
    assert life.probabilities[0] == near(now)
    survivor = engine.first_passage(level >= 11.9, evidence, horizon=1, given_survival=True)
    assert survivor.probabilities[0] == 0
    assert survivor.probabilities[1] == near((then - now) / (1 - now))


def test_a_crossing_from_merged_normals_says_so():
    net, level = two_starts([0.3, 1])
    engine = Engine(net, samples=1000)
    assert "approximate" in engine.first_passage(level >= 12, {"y": [None, None, 3.0]}, horizon=1).method
    unlikely = engine.first_passage(level >= -9.9, {"y": [None] * 4}, horizon=1, given_survival=True)
    assert "approximate" in unlikely.method


def test_a_rare_mode_that_alone_survives_is_kept():
    net, mode = hidden_chain([1e-9, 1 - 1e-9], STICKY)
    level = net.continuous("level")
    level.define(Gaussian([level.prev], 1, 0, weights=1), initial=Gaussian([mode], [0.5, 20], 1e-4))
    life = Engine(net, samples=100).first_passage(level >= 10, {"H": [None] * 2}, given_survival=True)
    assert (life.mean, life.method) == (9, "simulated")


QUERIES = {
    "filter": lambda engine, seen: engine.filter(seen).method,
    "smooth": lambda engine, seen: engine.smooth(seen).method,
    "predict": lambda engine, seen: engine.predict(seen, 2).method,
    "viterbi": lambda engine, seen: engine.viterbi(seen).method,
    "sample": lambda engine, seen: engine.sample(evidence=seen, seed=0).attrs["method"],
    "first_passage": lambda engine, seen: engine.first_passage({"mode": 1}, seen).method,
}


@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_the_exact_method_refuses_what_would_be_approximate(query):
    net, seen = Switching.random(np.random.default_rng(0), STICKY, 1, 1).network(), {"y": [0.1, 0.5, -0.3, 1.0]}
    assert "approximate" in query(Engine(net), seen)
    with pytest.raises(EvidenceError, match=r"approximate.*method='auto'"):
        query(Engine(net, method="exact"), seen)
    constant = Switching.random(np.random.default_rng(0), np.eye(2), 1, 1).network()
    assert "approximate" not in query(Engine(constant, method="exact"), seen)


def test_a_fit_on_the_likeliest_path_is_not_called_exact():
    net, seen = sensed([0.5, 0.5], STICKY, [0, 2], 1), {"x": np.random.default_rng(0).normal(1, 1.5, 40)}
    assert fit(net, seen).report.method == "exact"
    assert "approximate" in fit(net, seen, viterbi=True).report.method


def test_a_refusal_names_the_continuous_variable_that_causes_it():
    net = DBN()
    x = net.continuous("x")
    x.define(Gaussian([x.prev], weights=0.5), initial=Gaussian([]))
    with pytest.raises(EvidenceError, match=r"'x', which has a continuous parent; leave it out of the targets"):
        Engine(net, method="stepwise").filter({"x": [0.1, 0.2]})


def test_the_long_run_sees_a_very_rare_flow_between_large_sets_of_states():
    net = DBN()
    side, place = net.discrete("side", [0, 1]), net.discrete("place", range(1500))
    side.define(Table([side.prev], [[1 - 1e-15, 1e-15], [3e-15, 1 - 3e-15]]), initial=0)
    coin = net.discrete("coin", [0, 1])
    coin.define([0.5, 0.5])
    place.define(when(coin == 1).then((2 * place.prev + side) % 1500).otherwise((7 * place.prev + 1) % 1500), initial=0)
    net.utility("both", side + 0 * place)
    assert Engine(net).long_run("both")["both"] == pytest.approx(0.25)
