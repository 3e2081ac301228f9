import numpy as np
import pytest
from scipy import optimize, stats

from dbn_engine import DBN, Gaussian, Table, minimum, when
from inference import Engine, fit
from tests.oracles.switching import Switching
from tests.small_networks import hidden_chain, sensed

STICKY = [[0.9, 0.1], [0.1, 0.9]]


def test_a_state_far_from_all_data_is_reported_unused():
    values = np.random.default_rng(0).normal(np.repeat([0, 5], 100))
    fitted = fit(sensed([1 / 3] * 3, np.full((3, 3), 1 / 3), [0, 5, 1000], 1), {"x": values})
    np.testing.assert_allclose(fitted["x"].law.mean, [0, 5, 1000], atol=0.3)
    np.testing.assert_allclose(fitted["H"].law.to_array().sum(axis=1), 1)
    assert any("unused" in note and "H = 2" in note for note in fitted.report.notes)


def test_exact_zeros_meet_the_variance_floor():
    values = np.append(np.zeros(100), np.random.default_rng(0).normal(5, 1, 100))
    fitted = fit(sensed([0.5, 0.5], STICKY, 0, 1), {"x": values})
    assert np.isfinite(fitted.report.log_likelihood)
    assert fitted["x"].law.cov[0] == pytest.approx(1e-6 * values.var())
    assert any("variance floor" in note and "H = 0" in note for note in fitted.report.notes)


def test_the_sensors_unit_changes_nothing():
    values = Engine(sensed([0.5, 0.5], STICKY, [0, 2], [1, 2])).sample(100, 5, seed=0)[["x"]]
    beliefs = [
        Engine(fit(sensed([0.5, 0.5], STICKY, 0, 1), data)).smooth(data)["H"] for data in (values, values * 1e6 + 1e9)
    ]
    np.testing.assert_allclose(*beliefs, rtol=0, atol=1e-6)


def test_the_order_of_the_units_changes_nothing():
    frame = Engine(sensed([0.5, 0.5], STICKY, [0, 2], [1, 2])).sample(100, 5, seed=0)[["x"]]
    forwards, backwards = (fit(sensed([0.5, 0.5], STICKY, 0, 1), data) for data in (frame, frame[::-1]))
    np.testing.assert_allclose(forwards["x"].law.mean, backwards["x"].law.mean, atol=1e-8)
    assert np.diff(forwards.report.history).min() > -1e-9


def test_missing_components_give_the_maximum_of_the_likelihood():
    random = np.random.default_rng(0)
    values = random.multivariate_normal([1, -2], [[2, 1.2], [1.2, 1]], 200)
    values[values[:, 0] > 2, 1] = np.nan
    whole, part = values[~np.isnan(values[:, 1])], values[np.isnan(values[:, 1]), 0]

    def loss(free):
        root = np.array([[free[2], 0], free[3:]])
        return (
            -stats.multivariate_normal.logpdf(whole, free[:2], root @ root.T).sum()
            - stats.norm.logpdf(part, free[0], abs(free[2])).sum()
        )

    net = DBN()
    net.continuous("x", 2).define(Gaussian([]))
    fitted, best = fit(net, {"x": values}), optimize.minimize(loss, [0, 0, 1, 0, 1])
    assert fitted.report.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fitted["x"].law.mean, best.x[:2], atol=1e-3)


def test_variances_stay_diagonal_and_fixed_rows_stay():
    net = DBN()
    kind = net.discrete("kind", ["a", "b", "c"])
    kind.define([0.3, 0.3, 0.4])
    net.continuous("x", 2).define(Gaussian([kind], [0, 0], [1, 1], fixed=["b"]))
    values = np.array([[0, 0], [2, 4], [9, 9]])
    law = fit(net, {"kind": ["a", "a", "b"], "x": values})["x"].law
    np.testing.assert_allclose(law.mean[:2], [[1, 2], [0, 0]])
    np.testing.assert_allclose(law.cov[:2], [np.diag([1, 4]), np.eye(2)])


@pytest.mark.parametrize("as_cases", [False, True])
def test_a_symmetric_start_is_broken(as_cases):
    """A sensor that is never read tells no states apart, and is not counted as learned."""
    values = np.random.default_rng(0).normal(np.repeat([0, 5], 100))
    net, state = hidden_chain([0.5, 0.5], STICKY)
    net.continuous("x").define(
        when(state == 0).then(Gaussian([])).otherwise(Gaussian([])) if as_cases else Gaussian([state])
    )
    net.discrete("alarm", [0, 1]).define(Table([state], STICKY))
    report = fit(net, {"x": values, "alarm": [None] * 200}).report
    assert report.log_likelihood > stats.norm.logpdf(values, np.repeat([0, 5], 100)).sum() - 10
    assert report.free_parameters == 7


def test_an_autoregression_equals_least_squares_within_each_unit():
    net = DBN()
    age, x, before = net.discrete("age", range(3)), net.continuous("x"), net.continuous("before")
    age.define(minimum(age.prev + 1, 2), initial=0)
    before.define(x.prev, initial=0.0)
    law, opening = Gaussian([x.prev, before.prev], weights=0), Gaussian([])
    x.define(when(age == 2).then(law).otherwise(opening), initial=opening)
    units = [np.cumsum(np.random.default_rng(seed).normal(size=30)) + 100 * seed for seed in range(2)]
    design = np.vstack([np.column_stack([np.ones(28), own[1:-1], own[:-2]]) for own in units])
    best, squares = np.linalg.lstsq(design, np.concatenate([own[2:] for own in units]))[:2]
    learned = fit(net, [{"x": own} for own in units]).learned(law)
    np.testing.assert_allclose([learned.mean, *learned.weights, learned.cov], [*best, squares[0] / 56])


def grouped(**options):
    net = DBN()
    kind = net.discrete("kind", ["a", "b"])
    kind.define([0.5, 0.5])
    net.continuous("x").define(Gaussian([kind], 0, 3, **options))
    fitted = fit(net, {"kind": list("aabbbb"), "x": [1, 3, 0, 0, 4, 4]})
    return [*fitted["x"].law.mean, *fitted["x"].law.cov, fitted.report.free_parameters]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"tied": True}, [2, 2, 3, 3, 4]),
        ({"learn": "cov"}, [0, 0, 5, 8, 3]),
        ({"learn": ["mean"]}, [2, 2, 3, 3, 3]),
        ({"prior": 2}, [2, 2, 2, 22 / 6, 5]),
        ({"floor": 2}, [2, 2, 2, 4, 5]),
    ],
)
def test_the_options_of_learning(options, expected):
    assert grouped(**options) == pytest.approx(expected)


def test_em_with_a_hidden_level_reaches_the_maximum_of_the_likelihood():
    def network(drift, gain, shock, noise):
        net = DBN()
        x, y = net.continuous("x"), net.continuous("y")
        x.define(Gaussian([x.prev], drift, shock, weights=gain), initial=Gaussian([], fixed=True))
        y.define(Gaussian([x], 0, noise, weights=1, learn="cov"))
        return net

    def loss(free):
        one = np.ones((1, 1, 1))
        system = Switching(
            one[0, 0],
            one[0],
            np.zeros(1),
            one[0],
            free[0] * one[0],
            free[1] * one,
            np.exp(free[2]) * one,
            0 * one[0],
            one,
            np.exp(free[3]) * one,
        )
        return -system.posterior(y)["log_likelihood"]

    y = Engine(network(0.3, 0.8, 0.5, 0.5)).sample(120, seed=0)[["y"]].to_numpy().copy()
    y[::7] = np.nan
    fitted, best = (
        fit(network(0, 0.5, 1, 1), {"y": y}),
        optimize.minimize(loss, [0, 0.5, 0, 0], bounds=[(-1, 1), (-1, 1), (-3, 3), (-3, 3)]),
    )
    assert fitted.report.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert np.diff(fitted.report.history).min() > -1e-9
    assert fitted["x"].law.weights[0] == pytest.approx(best.x[1], abs=1e-2)
