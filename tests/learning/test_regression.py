"""Logistic CPDs and accelerated sojourn times, against peers, closed forms and plain simulators."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from dbn_engine import (
    DBN,
    Accelerated,
    Gamma,
    Geometric,
    Gompertz,
    Logistic,
    LogNormal,
    Normal,
    Table,
    Weibull,
    minimum,
    when,
)
from inference import Engine, fit

FAMILIES = [Weibull(9, 0.7), Weibull(40, 12), Gamma(3, 2.5), LogNormal(6, 1.2), Gompertz(0.1, 0.2), Normal(8, 4)]


@pytest.mark.filterwarnings("ignore::dbn_engine.TailWarning")
@pytest.mark.parametrize("duration", [*FAMILIES, Geometric(0.2)], ids=str)
@pytest.mark.parametrize("load", [-2.5, -0.3, 0, 2])
def test_an_accelerated_sojourn_is_the_stretched_one(duration, load):
    net, cap = DBN(), 30
    sojourn = Accelerated([net.input("load")], duration, weights=0.8)
    net.discrete("whole", range(1, cap + 1)).define(sojourn)
    net.discrete("left", range(1, cap + 1)).define(sojourn.remaining())
    belief, stretched = Engine(net).filter({"load": load}), duration.stretched(np.exp(-0.8 * load))
    np.testing.assert_allclose(belief["whole"].iloc[0], stretched.probabilities(cap), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(belief["left"].iloc[0], stretched.remaining(cap), rtol=1e-7, atol=1e-15)


def test_a_logistic_cpd_equals_scikit_learn():
    from sklearn.linear_model import LogisticRegression

    random = np.random.default_rng(0)
    cases = pd.DataFrame({"year": random.normal(1990, 10, 600), "load": random.exponential(size=600)})
    scores = np.outer(cases["year"] - 1990, [0, 0.1, -0.05]) + np.outer(cases["load"], [0, -1, 0.5])
    cases["kind"] = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
    net = DBN()
    cpd = Logistic([net.input("year"), net.input("load")])
    net.discrete("kind", range(3)).define(cpd)
    learned = fit(net, cases).learned(cpd)
    centred = cases[["year", "load"]].to_numpy() - [1990, 0]
    peer = LogisticRegression(C=1e12, tol=1e-12, max_iter=10_000).fit(centred, cases["kind"])
    np.testing.assert_allclose(learned.weights, peer.coef_ - peer.coef_[0], atol=1e-5)
    np.testing.assert_allclose(learned.to_array([1995, 2]), peer.predict_proba([[5, 2]])[0], atol=1e-5)


def test_pseudo_counts_are_cases_at_an_input_of_0():
    cases = pd.DataFrame({"load": [1.0, 1, 2, 2, 3], "kind": [0, 0, 1, 0, 1]})
    learned = []
    for prior, imagined in (([2, 1], []), (0, [0, 0, 1])):
        net = DBN()
        cpd = Logistic([net.input("load")], prior=prior)
        net.discrete("kind", [0, 1]).define(cpd)
        table = {"load": [*cases["load"], *[0.0] * len(imagined)], "kind": [*cases["kind"], *imagined]}
        learned.append(fit(net, table).learned(cpd).to_array([1.5]))
    np.testing.assert_allclose(*learned, atol=1e-7)


def errors_at(loss, best):
    nudges, corners = 1e-3 * np.eye(len(best)), [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [[sum(a * b * loss(best + a * u + b * v) for a, b in corners) / 4e-6 for u in nudges] for v in nudges]
    return np.diag(np.linalg.inv(hessian)) ** 0.5


def hidden_wear(transitions):
    net = DBN()
    load, health = net.input("load"), net.discrete("health", range(3))
    cpd = transitions([health.prev, load])
    health.define(cpd, initial=0)
    net.discrete("grade", range(3)).define(Table([health], np.eye(3) * 0.85 + 0.05, fixed=True))
    return net, cpd


def plain_log_likelihood(matrix_at, loads, grades):
    belief, total = np.tile([1.0, 0, 0], (len(loads), 1)), 0.0
    for step in range(loads.shape[1]):
        belief = np.einsum("ui,uij->uj", belief, matrix_at(loads[:, step])) if step else belief
        belief = belief * (np.eye(3) * 0.85 + 0.05)[grades[:, step]]
        total += np.log(belief.sum(axis=1)).sum()
        belief /= belief.sum(axis=1, keepdims=True)
    return total


def matrices(first, second, weight, other):
    def at(loads):
        result = np.tile(np.eye(3), (len(loads), 1, 1))
        for state, odds in enumerate([np.exp(first + weight * loads), np.exp(second + other * loads)]):
            result[:, state, state], result[:, state, state + 1] = 1 / (1 + odds), odds / (1 + odds)
        return result

    return at


def test_hidden_logistic_transitions_reach_the_maximum_with_its_errors():
    random = np.random.default_rng(1)
    loads, states = random.normal(size=(200, 12)), np.zeros((200, 12), dtype=int)
    for step in range(1, 12):
        rows = matrices(-2, -1.5, 0.8, -0.5)(loads[:, step])[np.arange(200), states[:, step - 1]]
        states[:, step] = (rows.cumsum(axis=1) > random.random((200, 1))).argmax(axis=1)
    grades = np.where(random.random(states.shape) < 0.15, random.integers(3, size=states.shape), states)
    net, cpd = hidden_wear(lambda parents: Logistic(parents, [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]))
    fitted = fit(net, [{"load": own, "grade": seen} for own, seen in zip(loads, grades, strict=True)], tolerance=1e-9)

    def loss(numbers):
        return -plain_log_likelihood(matrices(*numbers), loads, grades)

    best = optimize.minimize(loss, np.zeros(4))
    assert fitted.report.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fitted.report.free_parameters == 4
    np.testing.assert_allclose(fitted.estimates()["estimate"], best.x, atol=1e-3)
    np.testing.assert_allclose(fitted.estimates()["std_error"], errors_at(loss, best.x), rtol=5e-3)
    assert fitted.learned(cpd).weights[0, 1, 0] == pytest.approx(best.x[2], abs=1e-3)


def ageing(duration, cap, **options):
    net = DBN()
    load, age, failed = net.input("load"), net.discrete("age", range(1, cap + 1)), net.discrete("failed", [False, True])
    life = Accelerated([load], duration, **options)
    age.define(minimum(age.prev + 1, cap), initial=1)
    failed.define(when(failed.prev).then(True).otherwise(life.ends(age.prev)), initial=False)
    return net, life


@pytest.mark.parametrize(("start", "family"), [(Weibull(5, 1), stats.weibull_min), (LogNormal(5, 1), stats.lognorm)])
def test_a_hazard_with_inputs_is_a_regression_on_censored_lives(start, family):
    random = np.random.default_rng(2)
    loads = random.normal(50, 10, 300)
    lives = np.ceil(12 * random.weibull(2, 300) * np.exp(-0.04 * (loads - 50)))
    net, life = ageing(start, 20)
    fitted = fit(net, [{"load": load, "failed": np.arange(21) >= own} for load, own in zip(loads, lives, strict=True)])

    def loss(numbers):
        own = family(np.exp(numbers[0]), scale=np.exp(numbers[1] - numbers[2] * (loads - 50) / 10))
        return -np.log(own.sf(np.minimum(lives - 1, 20)) - np.where(lives > 20, 0, own.sf(lives))).sum()

    best = optimize.minimize(loss, [0, 2, 0], method="Nelder-Mead", tol=1e-9)
    weight = fitted.estimates().set_index("parameter").loc["weight of load"]
    assert fitted.report.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fitted.learned(life).weights[0] == pytest.approx(best.x[2] / 10, rel=1e-4)
    assert weight["std_error"] == pytest.approx(errors_at(loss, best.x)[2] / 10, rel=5e-3)


def test_remaining_life_follows_a_plan():
    net, _ = ageing(Weibull(12, 2), 200, weights=0.5)
    loads = np.array([0, 0, 1, 1, 1, 2, 2, -1] + [0.5] * 150)
    ages, speeds = np.arange(len(loads)), np.exp(0.5 * loads)
    lasting = np.exp(-np.cumsum(((ages * speeds / 12) ** 2 - ((ages - 1) * speeds / 12) ** 2)[3:]))
    evidence = {"load": loads[:3], "failed": [False] * 3}
    life = Engine(net).first_passage({"failed": True}, evidence, plan={"load": loads[3:9]})
    np.testing.assert_allclose(life.reliability[1:], lasting[: life.last_time], atol=1e-12)
    assert life.mean == pytest.approx(1 + lasting.sum(), rel=1e-10)


@pytest.mark.parametrize("horizon", [None, 3, 500])
def test_each_unit_of_a_fleet_has_its_own_remaining_life(horizon):
    net, _ = ageing(Geometric(0.2), 1, weights=1.0)
    loads = np.append(np.linspace(-2, 2, 50), [-9, -10, -11])
    life = Engine(net).first_passage({"failed": True}, [{"load": load} for load in loads], horizon=horizon)
    stays = 0.8 ** np.exp(loads)
    np.testing.assert_allclose(life.mean, 1 / (1 - stays), rtol=1e-9)
    np.testing.assert_allclose(life.reliability, stays[:, None] ** np.arange(life.last_time + 1), rtol=1e-8, atol=1e-12)
    assert horizon in (None, life.last_time)


def test_tied_weights_and_a_ridge_reach_the_penalised_maximum():
    random = np.random.default_rng(3)
    cases = pd.DataFrame({"kind": random.integers(2, size=300), "load": random.normal(size=300)})
    cases["steps"] = np.ceil(random.exponential(3 + 4 * cases["kind"]) * np.exp(-0.5 * cases["load"])).astype(int)
    net = DBN()
    kind = net.discrete("kind", [0, 1])
    kind.define(Table([], [0.5, 0.5], fixed=True))
    cpd = Accelerated([kind, net.input("load")], [Geometric(0.5)] * 2, tied=True, ridge=40)
    net.discrete("steps", range(1, 201)).define(cpd)

    def loss(numbers):
        rates = np.exp(numbers[cases["kind"]] + numbers[2] * cases["load"])
        return 20 * numbers[2] ** 2 - (np.log(-np.expm1(-rates)) - rates * (cases["steps"] - 1)).sum()

    best, learned = optimize.minimize(loss, np.zeros(3)).x, fit(net, cases).learned(cpd)
    np.testing.assert_allclose(learned.weights, best[2], atol=1e-5)
    np.testing.assert_allclose(
        [one.probability for one in learned.distributions], -np.expm1(-np.exp(best[:2])), atol=1e-5
    )
