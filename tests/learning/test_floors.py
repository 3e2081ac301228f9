"""The variance floor stops a collapse onto a point, and nothing else."""

import numpy as np
import pytest

from dbn_engine import DBN, Gaussian
from inference import Engine, fit
from tests.small_networks import hidden_chain

MOVES = np.full((3, 3), 0.02) + 0.94 * np.eye(3)
SPEEDS = np.array([3000, 2999.5, 0])
STATES = np.repeat([0, 1, 2, 1, 0, 2], 100)


def motor(mean, cov, size=None, **options):
    net, state = hidden_chain([1 / 3] * 3, MOVES)
    net.continuous("x", size).define(Gaussian([state], mean, cov, **options))
    return net


def noisy(mean, sd):
    return np.random.default_rng(0).normal(np.asarray(mean)[STATES], np.asarray(sd)[STATES])


def by_state(values):
    return [values[state == STATES].var(axis=0) for state in range(3)]


def floor_notes(fitted):
    return [note for note in fitted.report.notes if "variance floor" in note]


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e6, 0), (1, 1e9), (-1 / 60, 7)])
@pytest.mark.parametrize("start", [0.01, 0.05])
def test_close_states_keep_their_own_variance_beside_a_far_one(unit, offset, start):
    values = noisy(SPEEDS, [0.1] * 3)
    seen = {"x": values * unit + offset}
    net = motor(SPEEDS * unit + offset, start * unit**2)
    fitted = fit(net, seen)
    np.testing.assert_allclose(fitted["x"].law.cov / unit**2, by_state(values), rtol=0.01)
    assert Engine(fitted).viterbi(seen)["H"].tolist() == STATES.tolist()
    assert fitted.report.history[0] == pytest.approx(Engine(net).filter(seen).log_likelihood)
    assert np.diff(fitted.report.history).min() > -1e-6
    assert not floor_notes(fitted)


@pytest.mark.parametrize(
    "values",
    [noisy(SPEEDS, [0.1] * 3).round(1), noisy([3000, 1500, 0], [50, 50, 1e-4])],
    ids=["rounded", "one quiet state"],
)
def test_tight_clusters_are_found_from_a_rough_start(values):
    means = [values[state == STATES].mean() for state in range(3)]
    np.testing.assert_allclose(fit(motor(means, 1), {"x": values})["x"].law.cov, by_state(values), rtol=0.02)


def test_two_sensors_that_nearly_agree():
    random = np.random.default_rng(0)
    values = random.normal(0, 1000, (300, 1)) + random.normal(0, 0.1, (300, 2))
    net = DBN()
    net.continuous("x", 2).define(Gaussian([]))
    cov = fit(net, {"x": values})["x"].law.cov
    assert [1, -1] @ cov @ [1, -1] == pytest.approx(np.diff(values).var(), rel=1e-4)


def test_the_noise_of_a_regression_may_be_tiny_beside_its_range():
    random = np.random.default_rng(0)
    x = random.uniform(0, 3000, 200)
    y = 2 * x + random.normal(0, 0.1, 200)
    net = DBN()
    load = net.continuous("x")
    load.define(Gaussian([]))
    net.continuous("y").define(Gaussian([load], weights=0))
    residuals = y - np.polyval(np.polyfit(x, y, 1), x)
    assert fit(net, {"x": x, "y": y})["y"].law.cov == pytest.approx(residuals.var(), rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_state_of_one_repeated_value_is_held_and_reported(unit):
    values = noisy(SPEEDS, [0.1, 0.1, 0])
    fits = [fit(motor(SPEEDS * scale, 0.01 * scale**2), {"x": values * scale}) for scale in (1, unit)]
    assert 1e-9 < fits[0]["x"].law.cov[2] < 0.01
    np.testing.assert_allclose(fits[1]["x"].law.cov / unit**2, fits[0]["x"].law.cov, rtol=1e-6)
    (note,) = floor_notes(fits[1])
    assert note.endswith("H = 2")


@pytest.mark.parametrize("floor", [1e-20, 1e-3])
def test_a_given_floor_replaces_the_usual_one(floor):
    fitted = fit(motor(SPEEDS, 0.01, floor=floor), {"x": noisy(SPEEDS, [0.1, 0.1, 0])})
    assert fitted["x"].law.cov[2] == floor
    assert f"floor of {floor:g}" in floor_notes(fitted)[0]


def test_a_covariance_of_too_few_points_can_still_be_used():
    net = DBN()
    net.continuous("x", 3).define(Gaussian([], floor=1e-30))
    fitted = fit(net, {"x": [[0, 1, 5], [1000, 7, 2]]})
    assert np.isfinite(fitted.report.log_likelihood)
    assert floor_notes(fitted)


def test_the_floor_follows_the_unit_where_the_start_says_nothing():
    values = noisy([9, 5, 0], [1, 1, 0])
    small, large = (fit(motor(0, 1), {"x": values * unit})["x"].law.cov for unit in (1, 1e6))
    np.testing.assert_allclose(large / 1e12, small, rtol=1e-4)
