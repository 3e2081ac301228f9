import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from dbn_engine import EvidenceError
from networks import fit_lifetimes
from virmalab import Model


def units(count=60, seed=0):
    random = np.random.default_rng(seed)
    lives, watched = 50 * random.weibull(2, count), random.uniform(20, 90, count)
    return pd.DataFrame({"age": np.minimum(lives, watched), "failed": lives < watched})


def test_ages_and_failures_are_matched_by_label():
    table = units()
    data = stats.CensoredData.right_censored(table["age"], ~table["failed"])
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    for given in [(table[["age"]], table["failed"]), (table["age"], table["failed"].sort_values())]:
        result = fit_lifetimes(*given)
        assert (result.units, result.failures) == (60, table["failed"].sum())
        assert (result.law.scale, result.law.shape) == pytest.approx((scale, shape), rel=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((np.ones((9, 2)),), "one column"),
        (([3, 4, 5], [1, 2, 2]), "holds 1, 2"),
        ((np.ma.array([3, 4, 5], mask=[0, 1, 0]),), "row 1"),
        (([0, 4, 5],), "age at failure must be positive"),
    ],
)
def test_what_cannot_be_meant_is_refused(given, message):
    with pytest.raises(EvidenceError, match=message):
        fit_lifetimes(*given)


@pytest.mark.parametrize("sigma", [0.01, 3.5, 8])
def test_a_lognormal_has_the_moments_of_the_logarithms(sigma):
    logs = np.random.default_rng(0).normal(2, sigma, 50)
    result = fit_lifetimes(np.exp(logs), law="lognormal")
    assert result.converged
    assert (np.log(result.law.median), result.law.sigma) == pytest.approx((logs.mean(), logs.std()), rel=1e-4)


def test_an_exponential_has_the_time_at_risk_per_failure():
    result = fit_lifetimes([0, 2, 4, 9], [0, 1, 1, 0], law="exponential", count=[5, 1, 2, 3])
    assert (result.law.scale, result.law.shape, result.units) == (pytest.approx(37 / 3), 1, 11)


@pytest.mark.parametrize("scale", [1.6, 200_000, 0.004])
def test_the_default_step_does_not_bias_a_life(scale):
    ages = stats.weibull_min.ppf((np.arange(400) + 0.5) / 400, 2.08, scale=scale)
    model = Model.fit_lifetimes(pd.DataFrame({"time": ages}))
    new = model.predict(pd.DataFrame({"unit": ["a"], "time": 0, "grade": "working"})).iloc[0]
    assert new["mean"] == pytest.approx(1.42 / 1.6 * scale, rel=0.01)
    assert new["q05"] == pytest.approx(0.39 / 1.6 * scale, rel=0.03)
    assert model.degradation.counter_length < 4000


def test_a_step_that_is_too_short_gives_way():
    model = Model.fit_lifetimes(
        pd.DataFrame({"km": 200_000 * np.random.default_rng(0).weibull(2, 99)}), time="km", step=1
    )
    assert "Caution: lives are cut at 100,000 steps" in model.summary
    law = model.degradation.sojourn[0]
    with pytest.warns(UserWarning, match="too short for lives this long"):
        lives = model.predict(pd.DataFrame({"unit": ["a"], "time": 0, "grade": "working"}))
    assert lives["mean"][0] == pytest.approx(law.scale * special.gamma(1 + 1 / law.shape), rel=0.01)


def test_a_step_that_is_too_long_is_pointed_out():
    summary = Model.fit_lifetimes(units()[["age"]] / 30, time="age", step=1).summary
    assert "Caution: counting whole steps adds" in summary


@pytest.mark.parametrize(
    ("column", "values", "flag"),
    [("event", [0, 1], "event"), ("x", ["yes", "no"], "event"), ("quantity", [1, 7], "count"), ("entry", [1], "entry")],
)
def test_a_column_that_no_option_names_gets_a_note(column, values, flag):
    table = pd.DataFrame({"time": units()["age"] + 1, "serial number": range(60), column: np.resize(values, 60)})
    with pytest.warns(UserWarning, match=f"taken .* give --{flag} {column}$") as caught:
        assert f"--{flag} {column}" in Model.fit_lifetimes(table).summary
    assert len(caught) == 1
    assert f"give --{flag} {column}" not in Model.fit_lifetimes(table, **{flag: column}).summary


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("kitchener_mains/first_break.csv", {"event": "event", "entry": "entry"}, (110.9087, 2.29514)),
        ("turbines/genfan.csv", {"time": "hours", "event": "status"}, (26296.8, 1.0584)),
    ],
)
def test_public_lifetimes(data, name, options, expected):
    model = Model.fit_lifetimes(data(name), **options).degradation
    assert (model.sojourn[0].scale * model.step, model.sojourn[0].shape) == pytest.approx(expected, rel=1e-4)
