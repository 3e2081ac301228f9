"""Networks in which a Gaussian depends on a continuous variable, whether that is seen or hidden."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from dbn_engine import DBN, EvidenceError, Gaussian, ImpossibleEvidenceError, ModelError, Table, when
from inference import Engine, GroupedEngine, Tempered
from tests.oracles.switching import Switching
from tests.small_networks import hidden_chain, sensed

NO_SWITCH, CONSTANT, CYCLE = [[1.0]], np.eye(3), np.roll(np.eye(3), 1, axis=1)
STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])


def case(seed, moves, steps=6):
    random = np.random.default_rng(seed)
    system = Switching.random(random, moves, *random.integers(1, 4, 2))
    engine = Engine(system.network())
    y = engine.sample(steps, seed=seed).filter(like="y").to_numpy().copy()
    y[random.random(y.shape) < 0.25] = np.nan
    return system, engine, y


def check(belief, truth, rows=slice(None), own=slice(None)):
    np.testing.assert_allclose(belief["mode"].to_numpy()[own], truth["mode"][rows], atol=1e-9)
    for name in "xy":
        np.testing.assert_allclose(belief[name]["mean"].to_numpy()[own], truth[name][0][rows], atol=1e-8)
        np.testing.assert_allclose(belief.covariance(name)[own], truth[name][1][rows], atol=1e-8)


@pytest.mark.parametrize("moves", [NO_SWITCH, CONSTANT, CYCLE])
@pytest.mark.parametrize("seed", range(5))
def test_exact_where_the_present_tells_the_past(seed, moves):
    system, engine, y = case(seed, moves)
    truth, smoothed, filtered = system.posterior(y), engine.smooth({"y": y}), engine.filter({"y": y})
    check(smoothed, truth)
    assert (smoothed.method, smoothed.log_likelihood) == ("exact", pytest.approx(truth["log_likelihood"]))
    for step in range(len(y)):
        check(filtered, system.posterior(y[: step + 1]), step, step)
    check(engine.predict({"y": y}, 2), system.posterior(np.vstack([y, y[:2] * np.nan])), slice(-2, None))
    assert engine.viterbi({"y": y})["mode"].tolist() == truth["paths"][truth["chances"].argmax()].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_switching_is_exact_until_merged_laws_meet_a_reading(seed):
    system, engine, y = case(seed, STICKY)
    y[2:] = np.nan
    belief = engine.smooth({"y": y})
    assert belief.method == "exact"
    check(belief, system.posterior(y))


def test_switching_is_near_enumeration_and_says_that_it_is_approximate():
    errors = []
    for seed in range(20):
        system, engine, y = case(seed, STICKY)
        truth, belief = system.posterior(y), engine.smooth({"y": y})
        assert belief.method == "approximate (moment matching)"
        spread = np.sqrt(np.einsum("tdd->td", truth["x"][1]))
        errors.append(
            [
                abs(belief.log_likelihood - truth["log_likelihood"]),
                np.abs(belief["mode"] - truth["mode"]).to_numpy().mean(),
                (np.abs(belief["x"]["mean"] - truth["x"][0]) / spread).to_numpy().mean(),
            ]
        )
    assert (np.mean(errors, axis=0) < [0.05, 0.05, 0.1]).all()
    with pytest.raises(EvidenceError, match="would be approximate"):
        Engine(system.network(), method="exact").filter({"y": y})


@pytest.mark.parametrize(("moves", "seen"), [(CONSTANT, 4), (STICKY, 0)])
def test_samples_follow_the_posterior(moves, seen):
    system, engine, y = case(1, moves)
    y[seen:] = np.nan
    truth, count = system.posterior(y), 20_000
    drawn = engine.sample(units=count, evidence={"y": y}, seed=0)
    for name in "xy":
        values = drawn.filter(like=f"{name}[").to_numpy().reshape(count, len(y), -1)
        variances = np.einsum("tdd->td", truth[name][1]).clip(0)
        assert (np.abs(values.mean(axis=0) - truth[name][0]) <= 4.5 * np.sqrt(variances / count) + 1e-9).all()
        np.testing.assert_allclose(values.var(axis=0), variances, rtol=0.1, atol=1e-9)


def test_covariances_stay_sound_with_a_very_good_sensor():
    net = DBN()
    x, y = net.continuous("x", ["place", "speed"]), net.continuous("y")
    x.define(Gaussian([x.prev], [0, 0], 0.0, weights=[[1, 1], [0, 1]]), initial=Gaussian([], [0, 0], 1e6))
    y.define(Gaussian([x], 0, 1e-10, weights=[1, 0]))
    times = np.arange(10_000.0)
    readings = 3 + 0.5 * times + np.random.default_rng(0).normal(0, 1e-5, len(times))
    for query in (Engine(net).filter, Engine(net).smooth):
        belief = query({"y": readings})
        cov = belief.covariance("x")
        np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
        assert (cov[:, 0, 0] > 0).all()
        assert (cov[:, 0, 1] ** 2 <= cov[:, 0, 0] * cov[:, 1, 1]).all()
    np.testing.assert_allclose(cov[:, 1, 1], 1e-10 / (len(times) * times.var()), rtol=1e-6)
    np.testing.assert_allclose(belief["x"]["mean"]["speed"], np.polyfit(times, readings, 1)[0], rtol=1e-12)


def test_a_prediction_averages_over_the_next_mode():
    net = DBN()
    mode, x = net.discrete("mode", ["same", "double"]), net.continuous("x")
    mode.define([0.9, 0.1])
    x.define(Gaussian([mode, x.prev], 0, 0, weights=[1, 2]), initial=2.0)
    belief = Engine(net).predict({}, 2)
    assert belief["x"].iloc[1].tolist() == pytest.approx([2.2, 0.36])
    assert belief.method == "exact"


def autoregression():
    net, state = hidden_chain([0.6, 0.4], STICKY)
    x, before = net.continuous("x"), net.continuous("before")
    before.define(x.prev, initial=0.5)
    x.define(
        Gaussian([state, x.prev, before.prev], [0, 1], [1, 2], weights=[[0.5, 0.2], [-0.3, 0.1]]), initial=Gaussian([])
    )
    return net


@pytest.mark.parametrize("method", ["auto", "stepwise"])
def test_seen_parents_equal_enumeration(method):
    x = np.random.default_rng(0).normal(size=6)
    lags = np.column_stack([x[:-1], [0.5, *x[:-2]]])
    densities = stats.norm.logpdf(x[1:, None], [0, 1] + lags @ [[0.5, -0.3], [0.2, 0.1]], np.sqrt([1, 2]))
    paths = np.array(list(itertools.product(range(2), repeat=6)))
    logs = np.log([0.6, 0.4])[paths[:, 0]] + np.log(STICKY)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    logs += densities[np.arange(5), paths[:, 1:]].sum(axis=1) + stats.norm.logpdf(x[0])
    engine = Engine(autoregression(), method=method)
    beliefs = [engine.smooth({"x": x}, "H"), Engine(autoregression()).smooth({"x": x})]
    assert [belief.algorithm for belief in beliefs] == [method.replace("auto", "compiled"), "switching linear"]
    for belief in beliefs:
        assert (belief.method, belief.log_likelihood) == ("exact", pytest.approx(special.logsumexp(logs)))
        np.testing.assert_allclose(belief["H"][1], special.softmax(logs) @ paths)
    assert engine.viterbi({"x": x})["H"].tolist() == paths[logs.argmax()].tolist()
    assert engine.query(("H", 2), {"x": x})[1] == pytest.approx(special.softmax(logs) @ paths[:, 2])


def test_ways_that_cannot_follow_a_hidden_parent_say_so():
    net, gap = autoregression(), {"x": [0.1, None, 0.3]}
    for query in (GroupedEngine(net, [["H"]]).filter, Engine(net, method="stepwise").filter):
        with pytest.raises(EvidenceError, match="not always seen"):
            query(gap, "H")
    with pytest.raises(ModelError, match=r"'before'.*positive definite"):
        Engine(net).filter({"x": [0.1, None, 0.3], "before": [0.5, 0.1, None]})


def test_impossible_evidence_is_named_beside_a_hidden_parent():
    net, state = hidden_chain([1, 0], np.eye(2))
    x = net.continuous("x")
    x.define(Gaussian([state, x.prev], weights=1), initial=0.0)
    net.discrete("noise", [0, 1]).define(Table([state], [[0.5, 0.5]] * 2))
    net.discrete("alarm", [0, 1]).define(state)
    with pytest.raises(ImpossibleEvidenceError, match=r"step 2.*'alarm'"):
        Engine(net).filter({"x": [None, None, 1.0], "noise": [0, 1, 0], "alarm": [0, None, 1]}, "H")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_first_passage_of_a_random_walk(sign):
    """P(no crossing in k steps) is a normal orthant probability."""
    net = DBN()
    x = net.continuous("x", ["other", "depth"])
    x.define(Gaussian([x.prev], [0, sign * 0.5], [1, 1], weights=np.eye(2)), initial=Gaussian([], [0, 0], [1, 1]))
    event = x.component("depth") >= 1 if sign > 0 else x.component("depth") < -1
    life = Engine(net).first_passage(event, given_survival=True)
    steps = np.arange(4)
    law = 0.5 * steps, np.minimum.outer(steps, steps) + 1.0
    lasting = [stats.multivariate_normal.cdf(np.ones(k), law[0][:k], law[1][:k, :k], rng=0) for k in range(1, 5)]
    np.testing.assert_allclose(life.reliability[:4], np.array(lasting) / lasting[0], atol=0.007)
    assert life.method == "simulated"
    assert 0.005 < life.std_error < 0.03
    assert Engine(net).first_passage(event, {"depth": [sign * 1.5]}, given_survival=True).mean == 0
    assert np.isnan(Engine(net, samples=100).first_passage(event, horizon=1).mean)


def test_first_passage_at_every_step_equals_that_of_each_beginning():
    net = sensed([1, 0, 0], [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]], [0, 1, 2], 1)
    fleet = [{"x": values} for values in np.split(np.random.default_rng(0).normal(1, 1, 20), [3, 4, 10, 17])]
    engine = Engine(net)
    every = engine.first_passage({"H": 2}, fleet, at="every").mean
    for (unit, step), mean in every.items():
        assert mean == pytest.approx(engine.first_passage({"H": 2}, {"x": fleet[unit]["x"][: step + 1]}).mean)
    some = engine.first_passage({"H": 2}, fleet, at=[(3, 2), (0, 1)]).mean
    assert some.tolist() == pytest.approx([every[3, 2], every[0, 1]])
    with pytest.raises(EvidenceError, match="distinct steps"):
        engine.first_passage({"H": 2}, fleet, at=[(1, 5)])


def test_tempering_by_a_half_is_like_doubling_a_shared_variance():
    readings = {"x": np.random.default_rng(0).normal(size=10)}
    tempered = Engine(sensed([0.5, 0.5], STICKY, [0, 1], 1)).smooth(Tempered(readings, 0.5))
    np.testing.assert_allclose(tempered["H"], Engine(sensed([0.5, 0.5], STICKY, [0, 1], 2)).smooth(readings)["H"])


def test_copies_and_constants_are_saved_and_can_be_cases(tmp_path):
    net = DBN()
    renewed, x = net.discrete("renewed", [False, True]), net.continuous("x")
    renewed.define([0.75, 0.25])
    x.define(when(renewed).then(0.0).otherwise(x.prev), initial=8.0)
    net.save(tmp_path / "net.json")
    assert Engine(DBN.load(tmp_path / "net.json")).predict({}, 3)["x"]["mean"].tolist() == pytest.approx([8, 6, 4.5])
