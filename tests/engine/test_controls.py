"""Inputs beside hidden continuous variables, against a plain Kalman filter with a control term."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from dbn_engine import DBN, Emission, EvidenceError, Gaussian, Logistic, Poisson, when
from inference import Engine, Stream, fit

LOADS = [1.0, 0.5, 2.0, 2.0, -1.0, 0.0]
GAUGE = [0.3, None, 2.9, 4.4, None, 3.1]
SEEN = {"load": LOADS, "gauge": GAUGE}
TRUTH = (0.2, 0.7, 0.3, -0.4)
"""The drift, the weights of the load and of the load before on the wear, and that of the load on the gauge."""


def worn(drift=TRUTH[0], now=TRUTH[1], before=TRUTH[2], sensed=TRUTH[3], modes=False):
    """With `modes`, a load may start a mode that adds 1 to the drift."""
    net = DBN()
    load, wear = net.input("load"), net.continuous("wear")
    parents, weights, learn = [load, wear.prev, load.prev], [now, 0.9, before], ["mean", "weights"]
    if modes:
        mode = net.discrete("mode", [0, 1])
        mode.define(Logistic([mode.prev, load], [[0.8, 0.2], [0, 1]], weights=[0, 0.8]), initial=0)
        parents, drift = [mode, *parents], [drift, drift + 1]
    wear.define(Gaussian(parents, drift, 0.1, weights=weights, learn=learn), initial=Gaussian([], 0, 1, fixed=True))
    net.continuous("gauge").define(Gaussian([wear, load], 0, 0.25, weights=[1, sensed], fixed=True))
    return net


def kalman(loads, gauge, numbers=TRUTH, modes=0, keeps=0.9):
    """The log-likelihood, and the filtered and the smoothed mean and variance by step. Units may lie on a last axis."""
    (drift, now, before, sensed), loads, gauge = numbers, np.array(loads), np.array(gauge, dtype=float)
    mean, variance, total, priors, filtered = 0 * loads[0], 1 + 0 * loads[0], 0, [], []
    for step, (load, value, mode) in enumerate(zip(loads, gauge, np.broadcast_to(modes, len(loads)), strict=True)):
        if step:
            mean = drift + mode + now * load + before * loads[step - 1] + keeps * mean
            variance = keeps**2 * variance + 0.1
        priors.append((mean, variance))
        if not np.isnan(value).any():
            error, spread = value - mean - sensed * load, variance + 0.25
            total += -(error**2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance / spread * error, variance * 0.25 / spread
        filtered.append((mean, variance))
    smoothed = filtered[-1:]
    for (mean, variance), (prior, spread) in zip(filtered[-2::-1], priors[:0:-1], strict=True):
        gain, (later, later_variance) = keeps * variance / spread, smoothed[0]
        smoothed.insert(0, (mean + gain * (later - prior), variance + gain**2 * (later_variance - spread)))
    return total, np.array(filtered), np.array(smoothed)


def close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual, dtype=float), expected, rtol=0, atol=1e-10)


def test_filter_smoother_and_prediction_have_a_control_term():
    engine, (total, filtered, smoothed) = Engine(worn()), kalman(LOADS, GAUGE)
    belief = engine.filter([{"load": [3, 4], "gauge": [1, 2]}, SEEN])
    close(belief.log_likelihood_by_unit[1], total)
    close(belief["wear"].loc[1], filtered)
    close(engine.smooth(SEEN)["wear"], smoothed)
    ahead, expected = engine.predict(SEEN, 3, plan={"load": [5, 1]}), kalman([*LOADS, 5, 1, 1], GAUGE + [None] * 3)[1]
    close(ahead["wear"], expected[-3:])
    close(ahead["gauge"], expected[-3:] + np.array([[-2, 0.25], [-0.4, 0.25], [-0.4, 0.25]]))
    assert ahead.method == "exact"
    close(Engine(worn().given({"load": 2})).smooth({"gauge": GAUGE})["wear"], kalman([2.0] * 6, GAUGE)[2])


def test_a_stream_is_that_filter_across_a_file(tmp_path):
    stream, (total, filtered, _) = Engine(worn(modes=False)).stream(["wear"]), kalman(LOADS, GAUGE)
    for load, value, expected in zip(LOADS, GAUGE, filtered, strict=True):
        close(stream.update({"load": load, "gauge": value})["wear"], expected)
        stream.save(tmp_path / "stream.json")
        stream = Stream.load(tmp_path / "stream.json")
    close(stream.log_likelihood, total)
    close(stream.predict(2, plan={"load": 5})["wear"], kalman([*LOADS, 5, 5], GAUGE + [None] * 2)[1][-2:])


def test_samples_follow_the_smoother():
    frame = Engine(worn()).sample(8, 4000, seed=0, evidence=SEEN, plan={"load": [5, 1]})
    mean, variance = kalman([*LOADS, 5, 1], GAUGE + [None] * 2)[2].T
    assert (np.abs(frame["wear"].groupby("step").mean() - mean) < 5 * (variance / 4000) ** 0.5).all()


def starts(loads):
    return special.expit(np.log(0.25) + 0.8 * np.array(loads))


def test_driven_modes_equal_enumeration_where_nothing_is_lost_by_merging(tmp_path):
    loads, gauge = LOADS[:3], GAUGE[:3]
    paths = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 1]])
    _, first, second = starts(loads)
    answers = [kalman(loads, gauge, modes=path) for path in paths]
    logs = np.log([(1 - first) * (1 - second), (1 - first) * second, first]) + [total for total, *_ in answers]
    engine, seen, posterior = Engine(worn(modes=True)), {"load": loads, "gauge": gauge}, special.softmax(logs)
    belief = engine.smooth(seen)
    close(belief.log_likelihood, special.logsumexp(logs))
    close(belief["mode"][1], posterior @ paths)
    close(belief["wear"]["mean"].iloc[-1], posterior @ [own[-1, 0] for *_, own in answers])
    assert engine.viterbi(seen)["mode"].tolist() == paths[logs.argmax()].tolist()
    stream = engine.stream()
    stream.extend(seen)
    stream.save(tmp_path / "stream.json")
    lasting = posterior[0] * np.cumprod([1, *(1 - starts([3, -2, 0, 0]))])
    options = {"horizon": 4, "plan": {"load": [3, -2, 0]}}
    close(engine.first_passage({"mode": 1}, seen, **options).reliability, lasting)
    close(Stream.load(tmp_path / "stream.json").first_passage({"mode": 1}, **options).reliability, lasting)


@pytest.mark.parametrize("gaps", [0, 2])
def test_a_crossing_follows_the_plan(gaps):
    """Against a plain simulator, within the Dvoretzky-Kiefer-Wolfowitz bound at the 1e-9 level for each."""
    count, random, plan = 40_000, np.random.default_rng(0), [3.0, -2.0, -2.0, 0.0, 2.0]
    loads = [*LOADS[: 1 + gaps], *plan, *[2.0] * 10]
    (mean, variance), mode = kalman(loads[:1], GAUGE[:1])[1][0], np.zeros(count, dtype=bool)
    wear, lasting, expected = random.normal(mean, variance**0.5, count), np.ones(count, dtype=bool), []
    for step, (before, load) in enumerate(itertools.pairwise(loads), 1):
        expected += [(lasting := lasting & (wear < 5)).mean()] if step > gaps else []
        mode |= random.random(count) < starts(load)
        wear = random.normal(0.2 + mode + 0.7 * load + 0.3 * before + 0.9 * wear, 0.1**0.5)
    net, seen = worn(modes=True), {"load": LOADS[: 1 + gaps], "gauge": GAUGE[:1] + [None] * gaps}
    engine, options = Engine(net, samples=count), {"horizon": len(expected) - 1, "plan": {"load": plan}}
    life = engine.first_passage(net["wear"] >= 5, [{"load": 0.0}, seen], **options)
    expected = pd.Series(expected)  # A simulated curve ends with its last path.
    assert expected.sub(life.reliability.loc[1], fill_value=0).abs().max() < 0.033
    assert life.method == "simulated"
    if not gaps:
        stream = engine.stream()
        stream.extend(seen)
        assert (
            expected.sub(stream.first_passage(net["wear"] >= 5, **options).reliability, fill_value=0).abs().max()
            < 0.033
        )


def test_em_reaches_the_maximum_of_the_kalman_likelihood():
    loads = np.random.default_rng(1).normal(size=(8, 40))
    engine = Engine(worn())
    gauge = np.column_stack([engine.sample(seed=n, evidence={"load": own})["gauge"] for n, own in enumerate(loads.T)])
    fleet, weights = [{"load": a, "gauge": b} for a, b in zip(loads.T, gauge.T, strict=True)], np.arange(40) % 2 + 1
    fitted = fit(worn(0, 0, 0), fleet, weights=weights, tolerance=1e-7)
    best = optimize.minimize(lambda x: -kalman(loads, gauge, (*x[:3], TRUTH[3]), keeps=x[3])[0] @ weights, np.zeros(4))
    assert fitted.report.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(fitted["wear"].law.weights, best.x[[1, 3, 2]], atol=1e-3)


def test_em_learns_a_logistic_cpd_beside_hidden_wear():
    """The modes are seen, so their likelihood is a plain logistic regression's."""
    random, engine = np.random.default_rng(2), Engine(worn(modes=True))
    units = [engine.sample(seed=n, evidence={"load": random.normal(size=5)}).loc[0] for n in range(40)]
    frame = pd.concat(units, keys=range(40), names=["unit"]).drop(columns="wear")
    risky = frame[frame.groupby("unit")["mode"].shift() == 0]
    signs = 2 * risky["mode"].to_numpy(int) - 1
    best = optimize.minimize(lambda x: -stats.logistic.logcdf(signs * (x[0] + x[1] * risky["load"])).sum(), [0, 0])
    learned = fit(worn(modes=True), frame, max_iterations=10)["mode"].law
    assert np.diff(learned.weights[0, :, 0]) == pytest.approx(best.x[1], abs=1e-4)


def test_a_condition_on_an_input_picks_the_dynamics():
    net = DBN()
    load, wear = net.input("load"), net.continuous("wear")
    slow, fast = (Gaussian([wear.prev], drift, 0.1, weights=0.9) for drift in (0, 1))
    wear.define(when(load > 1).then(fast).otherwise(slow), initial=Gaussian([], 0, 1))
    net.continuous("gauge").define(Gaussian([wear], 0, 0.25, weights=1))
    belief = Engine(net).smooth(SEEN)
    close(belief["wear"], kalman(LOADS, GAUGE, (0, 0, 0, 0), np.greater(LOADS, 1))[2])
    assert belief.method == "exact"


def test_what_cannot_be_done_is_refused():
    net = worn()
    with pytest.raises(EvidenceError, match="'load' changes"):
        Engine(net).first_passage(net["wear"] >= 5, SEEN)
    with pytest.raises(EvidenceError, match="the next step reads"):
        Engine(net).stream().update({"gauge": 1})
    net.continuous("chips").define(Emission([], Poisson(2)))
    with pytest.raises(EvidenceError, match="needs 'chips' to be Gaussian"):
        Engine(net).filter(SEEN)
