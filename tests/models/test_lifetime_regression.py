"""Lifetimes with covariates, and predictions under uncertain parameters, on arrays."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from dbn_engine import EvidenceError
from inference.internal import EXACT
from networks import fit_lifetimes
from networks.lifetimes.families import in_scipy
from networks.lifetimes.mixed_life import MixedLife
from networks.lifetimes.result import life_of

TRUTH = {"load": 0.4, "kind": 0.7}
LIFELINES = {
    ("weibull", "censored"): (-1537.906, 4.629, 0.71932, -0.38495, -0.78625, 0.03199, 0.05737, 0.04668),
    ("weibull", "late"): (-1320.477, 4.6267, 0.75219, -0.3722, -0.77045, 0.03536, 0.06169, 0.06161),
    ("weibull", "intervals"): (-691.038, 4.62812, 0.74712, -0.38287, -0.78037, 0.03213, 0.05683, 0.04889),
    ("weibull", "late intervals"): (-594.476, 4.62804, 0.76529, -0.36799, -0.76536, 0.03567, 0.06193, 0.06332),
    ("lognormal", "censored"): (-1584.917, 4.4297, -0.30207, -0.38752, -0.91016, 0.04104, 0.07891, 0.04082),
    ("lognormal", "late"): (-1341.372, 4.4117, -0.49758, -0.36391, -0.81747, 0.04118, 0.07828, 0.05074),
    ("lognormal", "intervals"): (-713.814, 4.39037, -0.47291, -0.36433, -0.80316, 0.03571, 0.06833, 0.04506),
    ("lognormal", "late intervals"): (-611.619, 4.41016, -0.55162, -0.35507, -0.78112, 0.03951, 0.07521, 0.0537),
}
"""From lifelines 0.30.3 on `recorded`: the log-likelihood, the coefficients, and the errors of all but the first."""


def fleet(random, size, life=None, end=150):
    """Lives are censored at random. Iron wears twice as fast as pvc, and the noise means nothing."""
    table = pd.DataFrame({"load": random.normal(size=size), "noise": random.normal(size=size)})
    table["kind"] = np.where(np.arange(size) % 5 < 2, "iron", "pvc")
    table["speed"] = np.exp(TRUTH["load"] * table["load"] + TRUTH["kind"] * (table["kind"] == "iron"))
    table["life"] = (life or stats.weibull_min(2, scale=100)).ppf(random.random(size)) / table["speed"]
    table["age"] = np.minimum(table["life"], random.uniform(end / 2, end, size))
    return table.assign(failed=table["age"] == table["life"])


def recorded(how):
    random = np.random.default_rng(0)
    table = fleet(random, 400).assign(entry=0.0)
    if "late" in how:
        table["entry"] = random.uniform(0, 40, 400)
    table = table[table["age"] > table["entry"]].assign(since=table["age"])
    if "intervals" in how:
        table["since"] = np.where(
            table["failed"], np.maximum(table["age"] // 15 * 15, table["entry"] + 1e-9), table["age"]
        )
        table["age"] = np.where(table["failed"], table["age"] // 15 * 15 + 15, table["age"])
    return table


def fitted(table, names=("load", "kind"), **options):
    return fit_lifetimes(table["age"], table["failed"], covariates=table[list(names)], **options)


def remaining(result, covariates, ages, step=0.1, horizon=100):
    ages = np.asarray(ages, dtype=float)
    return MixedLife(life_of(result).components(covariates), ages, ages, step, horizon, EXACT)


@pytest.mark.parametrize(("law", "how"), LIFELINES)
def test_a_plain_fit_equals_lifelines(law, how):
    table = recorded(how)
    result = fitted(table, entry=table["entry"], since=table["since"], law=law, plain=True)
    log_likelihood, intercept, log_shape, *coefficients, load_error, kind_error, shape_error = LIFELINES[law, how]
    scale, shape = vars(result.law_for({"load": 0, "kind": "pvc"})).values()
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert np.log([scale, shape]) == pytest.approx([intercept, log_shape], abs=2e-4)
    assert -result.effects["coefficient"].to_numpy() == pytest.approx(coefficients, abs=2e-4)
    errors = [*result.effects["std_error"], np.sqrt(result.covariance.iloc[1, 1])]
    assert errors == pytest.approx([load_error, kind_error, shape_error], rel=1e-3)


def test_a_strong_effect_in_a_large_sample_is_left_as_it_is():
    table = fleet(np.random.default_rng(1), 5000)
    shrunk, plain = (fitted(table, plain=plain).effects for plain in (False, True))
    for column in ("coefficient", "std_error", "low", "high"):
        assert shrunk[column].to_numpy() == pytest.approx(plain[column].to_numpy(), rel=0.005)


@pytest.mark.parametrize(
    ("law", "life"),
    [
        ("exponential", stats.expon(scale=100)),
        ("gompertz", stats.gompertz(0.05, scale=30)),
        ("gamma", stats.gamma(4, scale=25)),
        ("lognormal", stats.lognorm(0.02, scale=100)),
    ],
)
def test_every_family_recovers_the_effects(law, life):
    result = fitted(fleet(np.random.default_rng(2), 1500, life), law=law)
    errors = result.effects["coefficient"] - list(TRUTH.values())
    assert (errors.abs() < 3 * result.effects["std_error"]).all()
    assert in_scipy(result.law_for({"load": 0, "kind": "pvc"})).median() == pytest.approx(life.median(), rel=0.1)


def test_curves_and_logarithms_are_found():
    random = np.random.default_rng(3)
    table = pd.DataFrame({name: random.lognormal(0, 0.7, 4000) for name in ("length", "traffic")})
    table["heat"] = random.uniform(-2, 2, 4000)

    def speed(rows):
        return rows["length"] ** 0.5 * np.exp(0.3 * rows["traffic"] + 0.3 * rows["heat"] ** 2)

    result = fit_lifetimes(100 * random.weibull(3, 4000) / speed(table), covariates=table)
    assert result.effects["speed"][0] == pytest.approx(2**0.5, rel=0.02)
    assert np.std(np.log(life_of(result).speeds(table) / speed(table))) < 0.03


def test_counts_order_and_names_do_not_matter():
    table = fleet(np.random.default_rng(4), 80).assign(count=np.arange(80) % 3)
    names = ["load", "kind", "noise"]
    grouped = fitted(table, names, count=table["count"])
    single = table.loc[table.index.repeat(table["count"])].iloc[::-1].reset_index(drop=True)
    other = fit_lifetimes(
        single["age"], single["failed"], unit=single.index.to_series(), covariates=single[names].iloc[::-1]
    )
    assert other.effects["words"].tolist() == grouped.effects["words"].tolist()
    assert other.log_likelihood == pytest.approx(grouped.log_likelihood)


@pytest.mark.parametrize("recurrent", [False, True])
def test_covariates_that_change_between_rows(recurrent):
    """Against a Weibull's likelihood, written out."""
    random = np.random.default_rng(5)
    rows = []
    for unit in range(300):
        age, spent = 0.0, 0
        for end in (20, 40, 60):
            load = random.normal()
            while (recurrent or not spent) and age < end:
                due = np.sqrt(age**2 + random.exponential() * (60 / np.exp(0.4 * load)) ** 2)
                rows.append((unit, age, min(due, end), due < end, load))
                age, spent = min(due, end), spent + (due < end)
    table = pd.DataFrame(rows, columns=["unit", "start", "age", "failed", "load"]).sample(frac=1, random_state=0)
    result = fitted(table, ["load"], unit=table["unit"], plain=True)
    _, start, age, failed, load = table.to_numpy(dtype=float).T

    def loss(point):
        rate, shape = np.exp(point[0] * load - point[1]), np.exp(point[2])
        return (
            (rate * age) ** shape - (rate * start) ** shape - failed * np.log(shape * (rate * age) ** shape / age)
        ).sum()

    best = optimize.minimize(loss, [0.4, 4, 0.7])
    assert (result.recurrent, result.units) == (recurrent, 300)
    assert (result.log_likelihood, result.effects["coefficient"][0]) == pytest.approx((-best.fun, best.x[0]), abs=1e-4)
    assert best.x[0] == pytest.approx(0.4, abs=3 * result.effects["std_error"][0])


def test_a_category_with_no_failure_is_finite_unless_the_fit_is_plain():
    table = fleet(np.random.default_rng(6), 200)
    table.loc[table["kind"] == "iron", ["age", "failed"]] = 120.0, False
    result = fitted(table)
    assert result.converged
    assert result.effects["high"][1] < 1
    assert "no unit failed whose kind is iron" in str(result)
    assert "NOT converged" in str(fitted(table, plain=True))


def test_more_coefficients_than_failures_and_twins():
    table = fleet(np.random.default_rng(11), 8)
    result = fitted(table.assign(twin=2 * table["load"]), ["load", "kind", "noise", "twin"])
    assert result.converged
    assert result.law.shape < 20
    assert "load and twin all but repeat each other" in str(result)


def test_what_is_no_table_of_covariates_is_refused():
    with pytest.raises(EvidenceError, match="as a DataFrame"):
        fit_lifetimes([1, 2, 3], covariates=np.ones((3, 2)))
    with pytest.raises(EvidenceError, match="'covariates' has 2"):
        fit_lifetimes([1, 2, 3], covariates={"load": [1, 2]})


@pytest.mark.parametrize("law", ["weibull", "exponential", "gompertz", "gamma", "lognormal"])
def test_the_mixture_is_that_of_many_draws(law):
    result = fitted(fleet(np.random.default_rng(7), 60), law=law)
    unit = {"load": 1.0, "kind": "clay"}
    with pytest.warns(UserWarning, match="unseen kind"):
        draws = life_of(result).draws(unit, 4000, 0)
    times = np.arange(1500)
    curve = np.mean([np.exp(np.append(0, draw.log_goes_on(1520)[20:-1]).cumsum()) for draw in draws], axis=0)
    life = remaining(result, pd.DataFrame([unit]), [20], step=1, horizon=times[-1])
    assert life.reliability.to_numpy()[0] == pytest.approx(curve, abs=0.012)
    for level in (0.05, 0.5, 0.95):
        assert life.quantile(level).tolist() == life.listed.quantile(level).tolist()
    short = remaining(result, pd.DataFrame([unit]), [20], step=1, horizon=5)
    assert short.capped(70.5).mean[0] == pytest.approx(life.capped(70.5).mean[0], rel=1e-3)
    assert life.mean[0] == pytest.approx(life.capped(times[-1]).mean[0], rel=0.02)


@pytest.mark.slow
def test_intervals_of_effects_cover_the_truth():
    random = np.random.default_rng(8)
    held = []
    for _ in range(200):
        table = fleet(random, 60)
        table[["age", "life"]] = table[["age", "life"]].mul(np.exp(-0.08 * table["noise"]), axis=0)
        effects = fitted(table, ["load", "kind", "noise"]).effects
        slopes = effects["covariate"].map(TRUTH | {"noise": 0.08})
        lengths = [1 if row.kind == "categories" else row.value - row.reference for row in effects.itertuples()]
        truth = np.exp(slopes * lengths)
        held.append(((effects["low"] < truth) & (truth < effects["high"])).groupby(effects["covariate"]).mean())
    assert pd.DataFrame(held).mean().between(0.92, 0.98).all()


@pytest.mark.slow
def test_covariates_that_mean_nothing_cost_next_to_nothing():
    random = np.random.default_rng(9)
    idle = ["noise", "zone", "other"]

    def with_idle(size):
        return fleet(random, size).assign(zone=random.choice(list("abcdefgh"), size), other=random.lognormal(size=size))

    test = with_idle(5000)

    def loss(result):
        life, speeds = in_scipy(result.law), life_of(result).speeds(test)
        return -(life.logpdf(speeds * test["life"]) + np.log(speeds)).mean()

    costs = []
    for _ in range(40):
        table = with_idle(200)
        costs.append(
            [loss(fitted(table, [*TRUTH, *idle], plain=plain)) - loss(fitted(table, plain=plain)) for plain in (0, 1)]
        )
    shrunk, plain = np.mean(costs, axis=0)
    assert shrunk < min(0.01, plain / 3)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "names"), [(12, []), (30, ["load", "kind"])])
def test_intervals_of_remaining_life_cover_in_small_fleets(size, names):
    random = np.random.default_rng(10)
    held = []
    for _ in range(200):
        table, test = fleet(random, size), fleet(random, 40)
        result = fitted(table, names)
        test = test[test["life"] > 10]
        life = remaining(result, test, np.full(len(test), 10))
        held.append((test["life"] - 10).between(*(life.quantile(level).to_numpy() for level in (0.05, 0.95))).mean())
    assert np.mean(held) == pytest.approx(0.9, abs=0.03)
