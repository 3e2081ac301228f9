import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import DBN, ImpossibleEvidenceError, Table, TooLargeError
from inference import Engine, fit
from tests.oracles.dense import best_score, duration_chain, forward_backward, logs
from tests.small_networks import failing, hidden_chain, pump, sensed, wear


def assert_like_the_oracle(net, start, moves, readings, log_weights):
    filtered, smoothed, _, total = forward_backward(start, moves, log_weights)
    engine = Engine(net)
    for fleet in (1, 5):
        for query, expected in ((engine.filter, filtered), (engine.smooth, smoothed)):
            belief = query([readings] * fleet, ["H"])
            np.testing.assert_allclose(belief["H"].loc[fleet - 1], expected, rtol=1e-7, atol=1e-120)
            assert belief.log_likelihood == pytest.approx(fleet * total, rel=1e-11)
    np.testing.assert_allclose(engine.stream(["H"]).extend(readings)["H"], filtered, rtol=1e-7, atol=1e-300)


def test_an_outlier_that_suits_only_an_unreachable_state():
    start, moves, mean = [1, 0, 0], [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [0, 1, 1000]
    values = np.array([0.0, 1000, 0.5, 0.2])
    weights = stats.norm.logpdf(values[:, None], mean)
    assert_like_the_oracle(sensed(start, moves, mean, 1), start, moves, {"x": values}, weights)


@pytest.mark.parametrize("runs", [(400, 500), (400, 1000, 500), (330, 330), (200, 150)])
def test_a_branch_that_underflows_and_comes_back(runs):
    net, state = hidden_chain([0.5, 0.5], np.eye(2))
    emissions = np.array([[0.9, 0.1], [0.1, 0.9]])
    net.discrete("Y", [0, 1]).define(Table([state], emissions))
    symbols = np.repeat(np.arange(len(runs)) % 2, runs)
    assert_like_the_oracle(net, [0.5, 0.5], np.eye(2), {"Y": symbols}, logs(emissions.T[symbols]))


@pytest.mark.parametrize("seed", range(20))
def test_ill_scaled_chains_in_a_mixed_fleet(seed):
    """Some units need logarithms and some do not, and EM's counts take in both kinds."""
    random = np.random.default_rng(seed)
    moves = np.triu(10.0 ** -random.integers(0, 200, (4, 4)), 1) + np.diag(random.random(4) + 0.5)
    moves /= moves.sum(axis=1, keepdims=True)
    start, mean = np.array([0.5, 0.5, 0, 0]), np.array([0, 3, 20, 45])
    fleet = [
        {"x": random.choice(mean[: random.integers(1, 5)], random.integers(1, 15)) + random.random()} for _ in range(20)
    ]
    net = sensed(start, moves, mean, 1)
    answers = [forward_backward(start, moves, stats.norm.logpdf(unit["x"][:, None], mean)) for unit in fleet]
    np.testing.assert_allclose(Engine(net).smooth(fleet)["H"], np.vstack([one[1] for one in answers]), atol=1e-10)
    pairs = sum(one[2] for one in answers)
    learned, used = fit(net, fleet, max_iterations=1)["H"].law.to_array(), pairs.sum(axis=1) > 1e-50
    np.testing.assert_allclose(learned[used], pairs[used] / pairs[used].sum(axis=1, keepdims=True), atol=1e-10)


def test_a_product_of_rare_steps_inside_one_slice():
    net = DBN()
    parents = []
    for name in "abc":
        variable = net.discrete(name, [0, 1])
        variable.define(Table(parents, [[1, 0], [1, 1e-200]] if parents else [1, 1e-200]))
        parents = [variable]
    assert Engine(net).filter({"c": 1}, []).log_likelihood == pytest.approx(-600 * np.log(10))


def test_a_duration_model_equals_its_dense_chain():
    net, stay, wears = pump()
    stays, moves = stay.to_array(), duration_chain(stay.to_array(), wears.to_array())
    start, engine = np.append(stays[0], np.zeros(80)), Engine(net)
    frame = engine.sample(60, 6, seed=0)[["alarm", "heat"]]
    weights = logs([[0.95, 0.4, 0.1], [0.05, 0.6, 0.9]])[frame.loc[5, "alarm"].cat.codes]
    weights = np.repeat(weights + stats.norm.logpdf(frame.loc[5, ["heat"]], [60, 70, 95], [2, 3, 5]), 40, axis=1)
    filtered, smoothed, _, _ = forward_backward(start, moves, weights)
    for query, expected in ((engine.filter, filtered), (engine.smooth, smoothed)):
        for evidence in (frame, frame.loc[[5]]):
            belief = query(evidence, ["health", "left"])
            np.testing.assert_allclose(belief["health"].loc[5], expected.reshape(60, 3, 40).sum(axis=2), atol=1e-12)
            np.testing.assert_allclose(belief["left"].loc[5], expected.reshape(60, 3, 40).sum(axis=1), atol=1e-12)
    assert engine.viterbi(frame.loc[5]).log_probability == pytest.approx(best_score(start, moves, weights))


def test_an_impossible_state_has_exactly_no_probability():
    assert Engine(failing()).smooth({"H": [None] * 3000 + ["ok"]})["H"]["failed"].max() == 0


@pytest.mark.parametrize("rare", [1e-12, 1e-40])
def test_a_rare_way_out_of_a_cycle_keeps_its_digits(rare):
    engine = Engine(hidden_chain([1, 0, 0], [[0, 1, 0], [1 - rare, 0, rare], [0.5, 0, 0.5]])[0])
    assert engine.first_passage({"H": 2}, horizon=3).mean == pytest.approx(2 / rare, rel=1e-10)
    assert engine.long_run()["H"][2] == pytest.approx(rare, rel=1e-10, abs=0)


def test_impossible_evidence_names_unit_step_time_and_variable():
    net = failing()
    net.discrete("lamp", ["off", "on"]).define(Table([net["H"]], np.eye(2)))
    rows = [("a", 2001, "ok", "off"), ("b", 2004, "ok", "off"), ("b", 2007, "ok", "on")]
    with pytest.raises(ImpossibleEvidenceError, match=r"unit 'b', step 3 \(time 2007\).*'lamp'"):
        Engine(net).filter(pd.DataFrame(rows, columns=["pump", "year", "H", "lamp"]), unit="pump", time="year")


def test_a_stream_survives_evidence_that_it_refuses():
    stream = Engine(failing()).stream()
    stream.extend({"H": ["ok", "failed"]})
    with pytest.raises(ImpossibleEvidenceError, match="step 2"):
        stream.update({"H": "ok"})
    assert (stream.steps, stream.update({})["H"]["failed"]) == (2, 1)


def coupled(count, ring):
    net = DBN()
    parts = [net.discrete(f"part {number}", range(10)) for number in range(count)]
    for number, part in enumerate(parts):
        part.define(Table([part.prev, parts[number - 1].prev] if ring else [part.prev]), initial=Table([]))
    return net


def test_too_many_states_are_refused_with_the_size_and_advice():
    with pytest.raises(TooLargeError, match=r"entries, needs about .*B, and the limit is 100 MB; ask for fewer"):
        Engine(coupled(12, ring=True), method="exact", memory=10**8).predict({}, 2)


def test_too_many_steps_are_refused_before_they_start():
    with pytest.raises(TooLargeError, match=r"120 states over 100,000 steps.*name fewer targets"):
        Engine(pump()[0], memory=5 * 10**7).smooth({"alarm": [None] * 100_000}, ["left", ("health", "left")])


def test_independent_parts_never_meet():
    belief = Engine(coupled(40, ring=False), memory=10**7).smooth({"part 3": [1, 2], "part 30": [None, 5]})
    assert belief.log_likelihood == pytest.approx(3 * np.log(0.1))


def test_coupled_parts_do_not_cost_the_square_of_their_joint_size():
    """A matrix over the 10,000 joint states would take 800 MB."""
    assert Engine(coupled(4, ring=True), method="compiled", memory=4 * 10**8).predict({}, 2)["part 0"].iloc[
        1, 0
    ] == pytest.approx(0.1)


def test_threads_change_no_bit():
    frame = Engine(wear()).sample(300, 500, seed=0)[["Y"]]
    one, two = (fit(wear(), frame, max_iterations=2, threads=threads) for threads in (1, 2))
    assert one.report.history == two.report.history
