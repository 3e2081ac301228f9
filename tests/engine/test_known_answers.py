"""Small cases with answers worked out by hand."""

import gc
import tracemalloc

import numpy as np
import pytest
import sparse
from scipy import stats

from dbn_engine import DBN, ImpossibleEvidenceError, Table, Weibull, when
from inference import Engine, Stream
from tests.small_networks import failing, hidden_chain, one_stay, sensed, wear

READINGS = {"Y": ["q", "a", "a"]}
FILTERED = [0.272727, 0.589474, 0.786390]


def near(expected):
    return pytest.approx(expected, abs=1e-6)


def test_all_steps_in_one_call():
    engine = Engine(wear())
    assert np.exp(engine.filter(READINGS).log_likelihood) == near(0.0867)
    assert engine.filter(READINGS)["H"]["worn"].tolist() == near(FILTERED)
    assert engine.smooth(READINGS)["H"]["worn"].tolist() == near([0.598616, 0.775087, 0.786390])
    assert engine.viterbi(READINGS)["H"].tolist() == ["worn"] * 3
    assert engine.smooth(READINGS).method == engine.viterbi(READINGS).method == "exact"


def test_one_reading_at_a_time_saved_in_between(tmp_path):
    stream = Engine(wear()).stream()
    for reading, expected in zip(READINGS["Y"], FILTERED, strict=True):
        stream.save(tmp_path / "stream.json")
        stream = Stream.load(tmp_path / "stream.json")
        assert stream.update({"Y": reading})["H"]["worn"] == near(expected)


def test_a_joint_with_an_observed_variable():
    joint = Engine(wear()).smooth(READINGS, [("H", "Y")])["H", "Y"].loc[1]
    assert joint.to_dict() == near({("ok", "q"): 0, ("ok", "a"): 0.224913, ("worn", "q"): 0, ("worn", "a"): 0.775087})


def test_one_step_ahead():
    ahead = Engine(wear()).predict(READINGS, steps=1)
    assert (ahead["H"].loc[3, "worn"], ahead["Y"].loc[3, "a"]) == near((0.650473, 0.525236))


def test_prediction_with_no_evidence_starts_at_step_0():
    assert Engine(failing()).predict({}, steps=3)["H"]["ok"].to_dict() == near({0: 1, 1: 0.9, 2: 0.81})


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_missing_reading(gap):
    engine, readings = Engine(wear()), {"Y": ["q", gap, "a"]}
    assert np.exp(engine.smooth(readings).log_likelihood) == near(0.1935)
    assert engine.smooth(readings)["H"].loc[1, "worn"] == near(0.496124)
    assert engine.filter(readings)["H"].loc[1, "worn"] == near(0.290909)


def test_a_gaussian_pair_with_one_value_missing():
    covs = [[[1, 0.8], [0.8, 2]], [[3, -1], [-1, 1]]]
    belief = Engine(sensed([0.4, 0.6], np.eye(2), [[0, 1], [2, -1]], covs, 2)).filter({"x": [[None, 0.5]]})
    weights = np.array([0.4, 0.6]) * stats.norm.pdf(0.5, [1, -1], np.sqrt([2, 1]))
    assert belief.log_likelihood == pytest.approx(np.log(weights.sum()))
    assert belief["x"]["mean"].iloc[0].tolist() == pytest.approx([weights @ [-0.2, 0.5] / weights.sum(), 0.5])


@pytest.mark.parametrize("soft", [[0.2, 0.7], (2, 7), {"worn": 0.7, "ok": 0.2}])
def test_soft_evidence(soft):
    assert Engine(wear()).filter({"H": [soft]})["H"].loc[0, "worn"] == pytest.approx(7 / 9)


@pytest.mark.parametrize("query", ["filter", "smooth", "viterbi"])
def test_impossible_evidence_names_its_step(query):
    with pytest.raises(ImpossibleEvidenceError, match=r"step 2.*'H'"):
        getattr(Engine(failing()), query)({"H": ["ok", "failed", "ok"]})


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_viterbi_on_10000_states_builds_no_dense_matrix():
    size, rows = 10_000, np.arange(10_000)
    moves = sparse.COO(
        [np.tile(rows, 2), np.append(rows, (rows + 1) % size)], np.repeat([0.4, 0.6], size), (size, size)
    )
    Engine(wear()).viterbi(READINGS)
    paths = []

    def work():
        net = hidden_chain(np.full(size, 1 / size), moves)[0]
        paths.append(Engine(net).viterbi({"H": [None] * 49 + [5000]})["H"].tolist())

    assert peak_bytes(work) < size * size * 8 / 20
    assert paths == [list(range(4951, 5001))]


@pytest.mark.slow
def test_memory_stays_flat_over_a_million_streamed_steps():
    stream, batch = Engine(wear()).stream(["H"]), {"Y": ["q", "a"] * 500}

    def feed(batches):
        for _ in range(batches):
            stream.extend(batch)
            stream.update({"Y": "a"})

        gc.collect()  # What is held counts, not garbage that happens to be waiting.
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    settled = feed(1000)  # The interpreter's own cache of attribute names takes about this long to fill.
    grown = feed(1000) - settled
    tracemalloc.stop()
    assert grown < 100_000
    assert stream.steps > 10**6


def test_a_stay_met_at_a_random_time():
    net, _ = one_stay([0.25] * 4, 4, running=True)
    assert Engine(net).first_passage({"H": "failed"}).probabilities.tolist() == pytest.approx([0, 0.4, 0.3, 0.2, 0.1])


def test_a_fresh_stay_still_running_at_its_third_step():
    assert np.exp(Engine(one_stay([0.25] * 4, 4)[0]).filter({"H": ["ok"] * 3}).log_likelihood) == pytest.approx(0.5)


def test_weibull_remaining_life_at_age_8():
    net, _ = one_stay(Weibull(10, 2), 60)
    life = Engine(net).first_passage(net["H"] == "failed", {"H": ["ok"] * 9})
    assert life.mean == near(4.847882)
    assert life.reliability[3] == pytest.approx(np.exp(0.64 - 1.21))


def test_units_that_never_fail():
    net = DBN()
    kind, health = net.discrete("kind", ["immortal", "mortal"]), net.discrete("H", ["ok", "failed"])
    kind.define(kind.prev, initial=[0.3, 0.7])
    health.define(when(kind == "mortal").then(Table([health.prev], [[0.9, 0.1], [0, 1]])).otherwise("ok"), initial="ok")
    life = Engine(net).first_passage(health == "failed")
    assert (life.never, life.beyond, life.mean) == (pytest.approx(0.3), pytest.approx(0.3), np.inf)
    assert (life.median, life.quantile(0.8)) == (12, np.inf)
    assert life.capped(2).mean == pytest.approx(2 - 0.07)


def test_the_remaining_life_type():
    engine = Engine(failing())
    life = engine.first_passage({"H": "failed"}, {"H": ["ok", None]}, horizon=10, given_survival=True)
    assert (life.mean, life.beyond, life.median, life.method) == (pytest.approx(10), pytest.approx(0.9**10), 7, "exact")
    assert life.hazard.tolist() == pytest.approx([0] + [0.1] * 10)
    assert np.isnan(life.quantile(0.95))
    assert engine.first_passage({"H": "failed"}, {"H": ["ok", None]}).probabilities[0] == pytest.approx(0.1)
    assert engine.first_passage({"H": "failed"}, {"H": ["ok", "failed"]}, given_survival=True).mean == 0
    stream = engine.stream()
    stream.update({"H": "ok"})
    assert stream.first_passage({"H": "failed"}).mean == pytest.approx(10)


def test_the_long_run_of_a_periodic_and_reducible_chain():
    moves = [[0.5, 0.1, 0, 0.4], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    assert Engine(hidden_chain([1, 0, 0, 0], moves)[0]).long_run()["H"].tolist() == pytest.approx([0, 0.1, 0.1, 0.8])
