"""Censoring, recurrent failures, standard errors and the choice of a family, on arrays."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from dbn_engine import EvidenceError
from networks import fit_lifetimes
from networks.lifetimes.spells import checked_spells

LAWS = ["weibull", "gompertz", "gamma", "lognormal"]


def inspected(random, lives, gap=10, end=70):
    """Each unit is looked at every `gap` from a time of its own, until about `end`."""
    phase = random.uniform(0, gap, len(lives))
    found = phase + gap * np.ceil((lives - phase) / gap)
    failed = found <= phase + end
    return {
        "ages": np.where(failed, found, phase + end),
        "failed": failed,
        "since": np.maximum(found - gap, 0) * failed,
    }


def repaired(random, ends, scale=50, shape=2, frailty=1):
    """A power-law process, watched from new."""
    counts = random.poisson(frailty * (ends / scale) ** shape)
    units = np.repeat(np.arange(len(ends)), counts)
    times = ends[units] * random.random(len(units)) ** (1 / shape)
    failed = np.arange(len(units) + len(ends)) < len(units)
    return {"ages": np.r_[times, ends], "failed": failed, "unit": np.r_[units, np.arange(len(ends))]}


def log_errors(result):
    return np.sqrt(np.diag(result.covariance))


def test_cracks_between_inspections(data):
    table = pd.read_csv(data("turbines/cracks.csv"))
    days = table["days"].tolist()
    result = fit_lifetimes([*days, days[-1]], [1] * 8 + [0], since=[0, *days], count=[*table["fail"], 73])
    assert (round(result.law.scale), round(result.law.shape, 3), result.units) == (2182, 1.485, 167)
    assert round(result.log_likelihood, 1) == -309.6
    assert log_errors(result).round(4).tolist() == [0.0744, 0.0987]


def test_wheels_seen_once(data):
    table = pd.read_csv(data("turbines/turbine.csv"))
    counts = [*table["failed"], *(table["inspected"] - table["failed"])]
    result = fit_lifetimes([*table["hours"]] * 2, [1] * 11 + [0] * 11, since=0, count=counts, law="lognormal")
    assert (round(result.law.median, 1), round(result.law.sigma, 2), result.units) == (40.4, 0.72, 432)
    assert (round(result.log_likelihood, 1), round(log_errors(result)[0], 4)) == (-190.7, 0.0708)


def test_the_wald_interval_of_the_fans(data):
    table = pd.read_csv(data("turbines/genfan.csv"))
    result = fit_lifetimes(table["hours"], table["status"])
    shape, error, _, _ = result.parameters.loc["shape"]
    assert (round(shape - 1.96 * error, 2), round(shape + 1.96 * error, 2)) == (0.53, 1.58)
    assert round(result.log_likelihood, 3) == -135.153
    assert "with fewer than 15 failures" in str(result)


@pytest.mark.parametrize(
    ("law", "peer"), [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm)]
)
def test_every_kind_of_censoring_equals_scipys(law, peer):
    random = np.random.default_rng(0)
    rows = inspected(random, 50 * random.weibull(1.2, 120))
    rows["since"][:20] = rows["ages"][:20]
    low = np.where(rows["failed"], np.where(rows["since"] > 0, rows["since"], -np.inf), rows["ages"])
    censored = stats.CensoredData.interval_censored(low, np.where(rows["failed"], rows["ages"], np.inf))
    shape, _, scale = peer.fit(censored, 1, floc=0, scale=40)
    assert list(vars(fit_lifetimes(**rows, law=law).law).values()) == pytest.approx([scale, shape], rel=1e-4)


@pytest.mark.parametrize("since", [0, 20])
def test_an_interval_begins_no_earlier_than_the_entry(since):
    """30 of 100 fail within 5 of their entry, which is a binomial trial."""
    result = fit_lifetimes([25, 25], [1, 0], entry=20, since=[since, np.nan], count=[30, 70], law="exponential")
    scale = -5 / np.log(0.7)
    error = scale**2 / 5 / 0.7 * np.sqrt(0.3 * 0.7 / 100)
    assert result.parameters.iloc[0, :2].tolist() == pytest.approx([scale, error], rel=1e-5)
    assert result.log_likelihood == pytest.approx(30 * np.log(0.3) + 70 * np.log(0.7))


@pytest.mark.parametrize("sigma", [0.001, 0.5, 6])
def test_the_information_of_a_lognormal(sigma):
    logs = np.random.default_rng(0).normal(2, sigma, 50)
    result = fit_lifetimes(np.exp(logs), law="lognormal")
    assert log_errors(result) == pytest.approx([logs.std() / 50**0.5, 0.1], rel=1e-4)
    interval = np.exp(stats.norm.interval(0.95, logs.mean(), logs.std() / 50**0.5))
    assert result.parameters.loc["median", ["low", "high"]].tolist() == pytest.approx(interval, rel=1e-3)


def test_the_information_of_almost_collinear_parameters():
    result = fit_lifetimes(np.random.default_rng(0).gamma(5000, 2, 80), law="gamma")
    shape = result.law.shape
    information = 80 * np.array([[shape, shape], [shape, shape**2 * special.polygamma(1, shape)]])
    assert result.covariance.to_numpy() == pytest.approx(np.linalg.inv(information), rel=1e-3)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "rows",
    [
        {"ages": [10, 10], "failed": [1, 0], "since": 0, "count": [3, 7]},
        {"ages": [10, 10], "failed": [1, 0], "since": 0, "count": [300_000, 700_000]},
        {"ages": [10, 20], "failed": [0, 1], "since": 10, "count": 9},
        {"ages": [10, 20], "since": 0},
        {"ages": [5, 5, 5]},
    ],
)
def test_ages_that_settle_nothing_get_no_interval(rows, law):
    result = fit_lifetimes(**rows, law=law)
    assert not result.converged
    assert result.parameters[["std_error", "low", "high"]].isna().all(axis=None)
    assert "no standard errors" in str(result)
    assert "95%" not in str(result)


def test_the_cause_is_named():
    assert "the shape lies at a bound" in str(fit_lifetimes([5, 5, 5]))
    assert "information is singular" in str(fit_lifetimes([10, 10], [1, 0], since=0, count=[3, 7]))


def test_a_time_scale_for_each_row_is_a_change_of_clock():
    rows = {"failed": [1, 1, 1, 0], "count": [1, 2, 3, 4], "unit": None}
    times = {"ages": np.array([4.0, 5, 6, 7]), "since": np.array([4.0, 0, 3, 7]), "entry": np.array([1.0, 0, 2, 3])}
    scales = np.array([2.0, 3, 5, 7])
    own = checked_spells(**rows, **times).log_likelihood(stats.gamma, 2, np.log(scales))
    common = checked_spells(**rows, **{name: one / scales for name, one in times.items()})
    assert own == pytest.approx(common.log_likelihood(stats.gamma, 2, 0) - np.log(2))


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("weibull", stats.weibull_min(2.5)),
        ("gamma", stats.gamma(2.5)),
        ("lognormal", stats.lognorm(0.8)),
        ("gompertz", stats.gompertz(0.1)),
        ("exponential", stats.expon()),
    ],
)
def test_auto_finds_the_family(law, truth):
    ages = truth.ppf((np.arange(400) + 0.5) / 400)
    result = fit_lifetimes(ages, law="auto")
    assert (result.comparison.index[0], result.law, len(result.comparison)) == (
        law,
        fit_lifetimes(ages, law=law).law,
        5,
    )
    assert f"Kept {law}" in str(result)


def test_auto_passes_over_a_fit_that_did_not_converge():
    result = fit_lifetimes([5, 5, 5], law="auto")
    assert (result.comparison.index[0], result.comparison["converged"].sum()) == ("exponential", 1)
    assert "do not rule out" in str(result)


def test_a_power_law_process_has_its_closed_form():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(repaired(random, np.full(30, 100.0))).sample(frac=1, random_state=0)
    times = rows["ages"][rows["failed"]]
    shape = len(times) / np.log(100 / times).sum()
    result = fit_lifetimes(**rows)
    assert (result.law.scale, result.law.shape) == pytest.approx((100 * (30 / len(times)) ** (1 / shape), shape))
    assert log_errors(result)[1] == pytest.approx(len(times) ** -0.5, rel=1e-4)
    assert (result.units, result.failures, result.recurrent, result.cautions) == (30, len(times), True, ())


def test_recurrent_failures_with_late_entry_and_a_gap():
    rows = {"ages": [6, 6, 9, 3, 4, 12, 15], "failed": [1, 1, 0, 1, 0, 1, 0], "entry": [5, 5, 5, 0, 0, 10, 10]}
    result = fit_lifetimes(**rows, unit=list("aaabbbb"))

    def score(shape):
        starts, ends = np.array([5, 10]), np.array([9, 4, 15])
        exposure = (ends**shape).sum() - (starts**shape).sum()
        slope = ends**shape @ np.log(ends) - starts**shape @ np.log(starts)
        return 4 / shape + np.log([6, 6, 3, 12]).sum() - 4 * slope / exposure

    assert result.law.shape == pytest.approx(optimize.brentq(score, 0.2, 9), rel=1e-5)


def test_what_minimal_repair_cannot_explain_is_pointed_out():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(repaired(random, np.full(60, 100.0), frailty=random.gamma(0.5, 2, 60)))
    assert "failures cluster on some units" in str(fit_lifetimes(**rows))
    assert "no row for the end of their watch" in str(fit_lifetimes(**rows[rows["failed"]]))


def test_units_with_one_row_each_are_only_named():
    assert fit_lifetimes([3, 4, 9], [1, 1, 0], unit=list("abc")) == fit_lifetimes([3, 4, 9], [1, 1, 0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"since": [1, 5, 2]}, "row 1: the age when last seen working"),
        ({"since": [1, 2, -1]}, "row 2: the age when last seen working"),
        ({"since": [1, np.nan, 2]}, "row 1: a failure needs the age when it was last seen working"),
        ({"since": 0, "entry": 3}, "row 0: .* its entry before"),
        ({"unit": ["a", None, "a"]}, "row 1: the unit has no name"),
        ({"unit": list("aab"), "count": 2}, "takes no count"),
        ({"unit": list("aab"), "since": 0}, "takes no since"),
        ({"unit": list("aaa"), "failed": [1, 0, 1]}, "row 2: .* not as the time since its last failure"),
    ],
)
def test_what_cannot_be_meant_is_refused(given, message):
    with pytest.raises(EvidenceError, match=message):
        fit_lifetimes([3, 4, 5], **given)


def censored_fleet(random):
    lives = 50 * random.weibull(2, 50)
    watched = random.uniform(30, 100, 50)
    return {"ages": np.minimum(lives, watched), "failed": lives < watched}


def inspected_fleet(random):
    return inspected(random, 50 * random.weibull(2, 50))


def repaired_fleet(random):
    return repaired(random, random.uniform(40, 110, 20))


@pytest.mark.slow
@pytest.mark.parametrize("fleet", [censored_fleet, inspected_fleet, repaired_fleet])
def test_intervals_cover_the_truth(fleet):
    random = np.random.default_rng(0)
    tables = [fit_lifetimes(**fleet(random)).parameters for _ in range(200)]
    covered = sum((table["low"] < [50, 2]) & (table["high"] > [50, 2]) for table in tables)
    assert covered.between(184, 196).all(), covered
