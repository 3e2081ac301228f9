"""The path model, and the solver that its structure gets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from dbn_engine import DBN, Gaussian, ImpossibleEvidenceError, Table, maximum
from inference import Engine
from networks import Histories, PathModel
from networks.path.selection import Chosen, _Fitter, refit_model
from virmalab import Model
from virmalab.models.codec import decode_object, encode_object

# The small model's horizon is short enough to enumerate, and so cuts its lives.
pytestmark = pytest.mark.filterwarnings("ignore:lives are cut at 14 steps")
CURVES = {"exponential": lambda x: np.exp(-x), "linear": lambda x: np.maximum(1 - x, 0), "power": lambda x: 1 / (1 + x)}


def small(shape="exponential"):
    random = np.random.default_rng(0)
    root = random.normal(0, 0.15, (2, 6, 8))
    mean = np.hstack([np.log([[3, 5], [4, 8]]), random.normal(size=(2, 4))])
    return PathModel(
        [2, 3, 4.5], [0.3, 0.7], mean, root @ root.swapaxes(1, 2), [10, -3], [0.2, 0.05], shape=shape, horizon=14
    )


def readings():
    values = np.random.default_rng(1).normal([10, -3], 0.7, (5, 2))
    values[1, 0] = values[3] = np.nan
    return values


@pytest.mark.parametrize("shape", CURVES)
def test_the_life_equals_a_sum_over_modes_scales_and_lives(shape):
    model, values = small(shape), readings()
    seen, logs = ~np.isnan(values.ravel()), np.full((2, 3, 15), -np.inf)
    for mode, place, life in np.ndindex(2, 3, 15):
        pace, mean, cov = np.log([model.scales[place], max(life, 1)]), model.mean[mode], model.cov[mode]
        logs[mode, place, life] = (
            stats.multivariate_normal.logpdf(pace, mean[:2], cov[:2, :2]) - pace[1] if life else -np.inf
        )
    logs += np.log(model.weights)[:, None, None] - special.logsumexp(logs, axis=(1, 2), keepdims=True)
    logs[:, :, :5] = -np.inf
    for mode, place, life in np.ndindex(2, 3, 15):
        pace, mean, cov = np.log([model.scales[place], max(life, 1)]), model.mean[mode], model.cov[mode]
        gain = cov[2:, :2] @ np.linalg.inv(cov[:2, :2])
        design = np.kron(
            np.column_stack([np.ones(5), CURVES[shape](np.abs(life - np.arange(5)) / model.scales[place])]), np.eye(2)
        )
        centre = np.tile(model.centre, 5) + design @ (mean[2:] + gain @ (pace - mean[:2]))
        spread = design @ (cov[2:, 2:] - gain @ cov[:2, 2:]) @ design.T + np.diag(np.tile(model.noise, 5))
        logs[mode, place, life] += stats.multivariate_normal.logpdf(
            values.ravel()[seen], centre[seen], spread[seen][:, seen]
        )
    law = model.remaining_life(Histories.from_arrays([values], failed=False)).probabilities.iloc[0]
    np.testing.assert_allclose(law[:11], special.softmax(logs).sum(axis=(0, 1))[4:], atol=1e-12)


@pytest.mark.parametrize("failed", [[0, None, 0, 0, 0], [0, 0, 0, 0, None], [0, 0, 0, 0, 1]])
def test_the_solver_on_sums_equals_the_generic_one(failed):
    net, values = small().network(), readings()
    evidence = [
        {"sensor 1": values[:, 0], "sensor 2": values[:, 1], "failed": failed},
        {"sensor 2": values[:2, 1], "mode": [None, 2]},
    ]
    quick, generic = Engine(net), Engine(net, method="compiled")
    targets = ["mode", "time scale", "left", "failed"]
    ours, theirs = (engine.filter(evidence, targets) for engine in (quick, generic))
    assert (ours.algorithm, theirs.algorithm, theirs.method) == (
        "regression on a countdown",
        "switching linear",
        "exact",
    )
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, rel=1e-12)
    for name in targets:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-12)
        np.testing.assert_allclose(
            *(engine.filter(evidence, name, at="last")[name] for engine in (quick, generic)), atol=1e-12
        )
    for event in ({"failed": True}, net["left"] == 3):
        lives = [
            engine.first_passage(event, evidence, at="every", horizon=6, given_survival=True)
            for engine in (quick, generic)
        ]
        for figure in ("probabilities", "beyond", "never", "mean"):
            np.testing.assert_allclose(*(getattr(life, figure) for life in lives), atol=1e-10)
    with pytest.raises(ImpossibleEvidenceError, match=r"step 2.*'failed'"):
        quick.filter({"sensor 1": values[:3, 0], "failed": [0, 1, 0]}, "mode", at="last")


@pytest.mark.parametrize(("shock", "algorithm"), [(0, "regression on a countdown"), (0.1, "switching linear")])
def test_the_solver_is_chosen_by_structure(shock, algorithm):
    net = DBN("anything")
    count, slope, seen = net.discrete("count", range(4)), net.continuous("slope"), net.continuous("seen")
    count.define(maximum(count.prev - 1, 0), initial=Table([], [0.1, 0.2, 0.3, 0.4]))
    slope.define(Gaussian([slope.prev], 0, shock, weights=1), initial=Gaussian([count], [0, 1, 2, 3], 1))
    seen.define(Gaussian([count, slope], 5, 0.5, weights=[1, 0.5, 0.2, 0]))
    beliefs = [Engine(net, method=method).filter({"seen": [5.5, 6]}, "count") for method in ("auto", "compiled")]
    assert beliefs[0].algorithm == algorithm
    np.testing.assert_allclose(*(belief["count"] for belief in beliefs))


def test_samples_agree_with_those_of_the_network():
    model = small()
    ours, drawn = model.sample(3, units=4000, seed=0), Engine(model.network()).sample(3, 4000, seed=1)
    first, other = ours.values[ours.places[1] == 1], drawn.xs(1, level="step")[["sensor 1", "sensor 2"]]
    assert all(stats.ks_2samp(first[:, place], other.iloc[:, place]).pvalue > 0.001 for place in range(2))
    assert ours.failed.mean() == pytest.approx(drawn["failed"].groupby("unit").any().mean(), abs=0.01)


def truth(shape):
    """Two modes, two sensors that show wear and one that does not."""
    scale = {"exponential": 10, "linear": 25, "power": 3}[shape]
    mean = [[np.log(scale), np.log(life), 0, 0, 0, 3, amplitude, 0] for life, amplitude in ((35, 2), (55, -2))]
    cov = np.diag([0.04, 0.04, 0.1, 0.1, 0.1, 0.02, 0.1, 1e-6])
    return PathModel(
        np.geomspace(scale / 2.5, scale * 2.5, 24), [0.6, 0.4], mean, [cov] * 2, [0, 0, 0], [0.02] * 3, shape=shape
    )


@pytest.mark.parametrize("shape", CURVES)
def test_learning_finds_the_shape_the_sensors_and_the_modes(shape):
    model = truth(shape)
    fitted = PathModel.fit(replace(model.sample(500, units=100, seed=0), modes=None)).model
    assert (fitted.shape, fitted.used.tolist(), len(fitted.weights)) == (shape, [True, True, False], 2)
    np.testing.assert_allclose(fitted.mean[:, [0, 1, 4, 5]], model.mean[:, [0, 1, 5, 6]], atol=0.15)
    test = model.sample(500, units=150, seed=1)
    life = fitted.remaining_life(test, at=(rows := test.spread_rows(1)))
    assert (
        0.85
        < ((life.quantile(0.05) <= test.time_left(rows)) & (test.time_left(rows) <= life.quantile(0.95))).mean()
        < 0.99
    )


def test_units_still_running_lengthen_the_learned_life():
    model = replace(truth("exponential"), weights=[1, 0])
    histories = replace(model.sample(36, units=150, seed=0), modes=None)
    assert 0.3 < histories.failed.mean() < 0.7
    whole, short = (
        PathModel.fit(own, modes=1).model.mean[0, 1]
        for own in (histories, histories.take(np.flatnonzero(histories.failed)))
    )
    assert abs(whole - np.log(35)) < 0.04 < np.log(35) - short


def test_turbofans_are_predicted_within_11_cycles(data):
    model = Model.fit(data("cmapss/train_FD001.txt"), "path", format="cmapss")
    lives, test = np.loadtxt(data("cmapss/RUL_FD001.txt")), data("cmapss/test_FD001.txt")
    assert np.sqrt(np.mean((model.predict(test, cap=125)["mean"] - lives.clip(max=125)) ** 2)) <= 11
    whole = model.predict(test)
    assert 0.85 <= ((whole["q05"] <= lives) & (lives <= whole["q95"])).mean() <= 0.95


def test_em_reports_the_likelihood_that_the_network_gives():
    """With so many lives the spread is hardly widened, and the network's cells are those of the fit."""
    histories = replace(replace(truth("exponential"), weights=[1, 0]).sample(500, units=150, seed=0), modes=None)
    result = PathModel.fit(histories, modes=1, shape="exponential")
    report = result.report
    assert report.converged
    assert report.history[-1] > report.history[0]
    assert report.free_parameters == 6 + 21
    unwidened = _Fitter(histories, "exponential")
    own = replace(result.model, noise=unwidened.noise)._log_likelihoods(histories).sum()
    assert report.log_likelihood == pytest.approx(own, abs=0.05 * 150)


def test_a_refit_keeps_the_settings_and_gives_the_same_model():
    histories = replace(truth("power").sample(500, units=40, seed=0), modes=None)
    first = PathModel.fit(histories)
    again = refit_model(histories, first)
    assert (again.chosen, again.selection) == (first.chosen, None)
    np.testing.assert_allclose(again.model.cov, first.model.cov)
    np.testing.assert_allclose(again.model.noise, first.model.noise)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_unit_next_to_the_threshold_is_about_to_fail_whatever_its_shape(sign):
    """Wear that slows down, or comes in waves, which no shape of the model does."""
    random, units = np.random.default_rng(0), []
    for life in random.integers(150, 600, 20):
        share = np.arange(life + 1) / life
        units.append(sign * (share**0.4 + 0.03 * np.sin(4 * np.pi * share) + random.normal(0, 1e-4, life + 1)))
        units[-1][-1] = sign * 1.001
    histories = Histories.from_arrays(units, threshold=sign)
    model = PathModel.fit(histories).model
    life = model.remaining_life(histories, at=histories.ends - 1)
    assert life.median.median() == 1
    assert (life.mean < 0.03 * histories.lengths).all()
    assert "threshold" in life.method
    assert replace(model, margins=None).remaining_life(histories, at=histories.ends - 1).mean.max() > 20
    assert decode_object(encode_object(model)).remaining_life(histories, at=histories.ends - 1).mean.equals(life.mean)


@pytest.mark.filterwarnings("ignore:lives are cut")  # Three lives leave the tail that long.
def test_intervals_from_three_lives_hold_nine_in_ten():
    model, held = replace(truth("exponential"), weights=[1, 0]), []
    test = model.sample(500, units=30, seed=100)
    rows = test.spread_rows(2)
    for seed in range(20):
        histories = replace(model.sample(500, units=3, seed=seed), modes=None)
        life = (
            _Fitter(histories, "exponential")
            .fit(Chosen("exponential", 1, 1.0, 0.0))
            .model.remaining_life(test, at=rows)
        )
        held.append(
            ((life.quantile(0.05) <= test.time_left(rows)) & (test.time_left(rows) <= life.quantile(0.95))).mean()
        )
    assert 0.85 <= np.mean(held) <= 0.97
