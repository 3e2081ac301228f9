"""The routes that large work takes give what the plain ones do."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import DBN, Gaussian, ImpossibleEvidenceError, Table, when
from inference import Engine, fit
from inference.learning import blocks
from inference.solvers.sparse import passes, programs
from tests.oracles.dense import duration_chain, forward_backward
from tests.small_networks import pump, sensed


def random_chain(states, seed):
    random = np.random.default_rng(seed)
    return random.dirichlet(np.ones(states)), random.dirichlet(np.ones(states), states), np.arange(states) / 2


def ragged(lengths, seed=0):
    random = np.random.default_rng(seed)
    return [{"x": random.normal(1, 2, length)} for length in lengths]


def assert_smooths_like_the_oracle(belief, fleet, start, moves, mean, group=lambda law: law):
    for unit, readings in enumerate(fleet):
        _, smoothed, _, total = forward_backward(start, moves, stats.norm.logpdf(readings["x"][:, None], mean))
        np.testing.assert_allclose(belief["H"].loc[unit], group(smoothed), rtol=1e-9, atol=1e-100)
        assert belief.log_likelihood_by_unit[unit] == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize("units", [1, 11])
@pytest.mark.parametrize("states", [1, 3, 8, 9, 31, 32, 45])
def test_dense_steps_of_every_size(states, units):
    start, moves, mean = random_chain(states, states)
    fleet = ragged(range(20, 20 + units))
    assert_smooths_like_the_oracle(
        Engine(sensed(start, moves, mean, 1)).smooth(fleet, ["H"]), fleet, start, moves, mean
    )


@pytest.mark.parametrize("units", [1, 9])
@pytest.mark.parametrize("longest", [8, 17, 40, 260])
def test_countdowns_of_every_length(longest, units):
    stays = np.random.default_rng(longest).dirichlet(np.ones(longest), 2)
    jumps, net = np.array([[0.3, 0.7], [0.6, 0.4]]), DBN()
    health, left = net.discrete("H", range(2)), net.discrete("left", range(1, longest + 1))
    health.define(when(left.prev == 1).then(Table([health.prev], jumps)).otherwise(health.prev), initial=0)
    left.define(when(left.prev == 1).then(stay := Table([health], stays)).otherwise(left.prev - 1), initial=stay)
    net.continuous("x").define(Gaussian([health], [0, 2], 1))
    fleet, moves = ragged(range(6, 6 + units)), duration_chain(stays, jumps)
    start = np.append(stays[0], np.zeros(longest))
    belief, mean = Engine(net).smooth(fleet, ["H"]), np.repeat([0, 2], longest)
    assert_smooths_like_the_oracle(belief, fleet, start, moves, mean, lambda law: law.reshape(-1, 2, longest).sum(2))


def test_the_kernel_for_few_states_equals_the_general_one(monkeypatch):
    net, fleet, outcomes, small = sensed(*random_chain(5, 0), 1), ragged([300, 1, 40]), [], passes.sweep_small
    fleet[0]["H"] = [None] * 298 + [3, {1: 0.5, 2: 2.0}]
    monkeypatch.setattr(passes, "sweep_small", lambda *given: outcomes.append(small(*given)) or outcomes[-1])
    quick = [query(fleet, ["H", "x"]) for query in (Engine(net).filter, Engine(net).smooth)]
    assert outcomes == [True, True]
    monkeypatch.setattr(passes, "sweep_small", lambda *_: False)
    for belief, query in zip(quick, (Engine(net).filter, Engine(net).smooth), strict=True):
        np.testing.assert_allclose(belief["H"], query(fleet, ["H", "x"])["H"], rtol=1e-12)
        assert belief.log_likelihood == pytest.approx(query(fleet, []).log_likelihood, rel=1e-13)


@pytest.mark.parametrize("lengths", [[1], [2], [49], [50], [57, 56, 49, 48, 17, 16, 9, 8, 2, 1]])
@pytest.mark.parametrize("outlier", [0, 3000])
def test_checkpoints_change_no_bit(lengths, outlier, monkeypatch):
    """The outlier sends its unit through logarithms."""
    start, moves, mean = random_chain(12, 1)
    net, fleet = sensed(start, np.triu(moves) / np.triu(moves).sum(axis=1)[:, None], mean, 1), ragged(lengths)
    fleet[0]["x"][:2] += np.array([outlier, -outlier])[: lengths[0]]

    def answers():
        return Engine(net).smooth(fleet, ["H", ("H.prev", "H")]), fit(net, fleet, max_iterations=1).report.history

    whole, history = answers()
    monkeypatch.setattr(passes, "_LARGEST_HISTORY", 0)
    checkpointed, same_history = answers()
    assert all(checkpointed[target].equals(whole[target]) for target in whole)
    assert same_history == history


def test_a_long_sequence_is_smoothed_in_far_less_than_its_history():
    engine, steps = Engine(pump()[0]), 200_000
    alarms = pd.Categorical.from_codes(np.arange(steps) % 2, ["quiet", "ringing"])
    engine.smooth({"alarm": alarms[:10]}, ["health"])
    tracemalloc.start()
    belief = engine.smooth({"alarm": alarms}, ["health"])["health"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 120 * steps / 10
    np.testing.assert_allclose(
        belief[:30], engine.smooth({"alarm": alarms[:2000]}, ["health"])["health"][:30], atol=1e-12
    )


def test_a_fleet_in_blocks(monkeypatch):
    start, moves, mean = random_chain(4, 2)
    engine, fleet = Engine(sensed(start, moves, mean, 1)), ragged([30, 5, 90, 1, 1, 40, 12, 33])
    whole = engine.first_passage({"H": 3}, fleet, at="every").mean
    monkeypatch.setattr(programs, "_BYTES_AT_ONCE", 5000)
    assert_smooths_like_the_oracle(engine.smooth(fleet, ["H"]), fleet, start, moves, mean)
    np.testing.assert_allclose(engine.first_passage({"H": 3}, fleet, at="every").mean, whole, rtol=1e-12)
    fleet[6]["H"] = [None] * 11 + [{0: 0.0}]
    with pytest.raises(ImpossibleEvidenceError, match="unit 6, step 11"):
        engine.filter(fleet)


def test_weights_too_large_for_memory_at_once_are_no_obstacle():
    start, moves, mean = random_chain(40, 3)
    net, fleet = sensed(start, moves, mean, 1), ragged([100] * 200)
    assert Engine(net, memory=5 * 10**6).filter(fleet, []).log_likelihood == pytest.approx(
        Engine(net).filter(fleet, []).log_likelihood, rel=1e-13
    )


def autoregression():
    net = DBN()
    mode, x = net.discrete("H", range(2)), net.continuous("x")
    mode.define(Table([mode.prev], [[0.8, 0.2], [0.3, 0.7]]), initial=[0.5, 0.5])
    x.define(Gaussian([mode, x.prev], [0, 2], 1, weights=[0.5, 0.1]), initial=Gaussian([], 0, 1))
    return net


@pytest.mark.parametrize("network", [pump()[0], autoregression()], ids=["durations", "inputs"])
def test_learning_in_blocks(network, monkeypatch):
    frame = Engine(network).sample(40, 30, seed=0).filter(["alarm", "x"])
    whole = fit(network, frame, max_iterations=4, accelerate=False).report.history
    monkeypatch.setattr(blocks, "_STEPS_AT_ONCE", 170)
    assert fit(network, frame, max_iterations=4, accelerate=False).report.history == pytest.approx(whole, rel=1e-10)
