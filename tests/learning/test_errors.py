"""Standard errors, intervals and draws of a fit, against closed forms and independent likelihoods."""

import pickle
from copy import deepcopy
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import (
    DBN,
    Emission,
    Gamma,
    Gaussian,
    Geometric,
    ModelError,
    Normal,
    Poisson,
    Sojourn,
    StudentT,
    Table,
    TooLargeError,
    Weibull,
    when,
)
from dbn_engine.internal import Distribution
from inference import Engine, Tempered, fit
from inference.internal import Range, errors_of, uncertainty_of
from inference.learning import uncertainty

TIGHT = {"tolerance": 1e-10}


def errors_by_differences(log_likelihood, point, step=1e-4):
    steps = step * np.diag(np.maximum(np.abs(point), 0.1))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    sums = [[sum(a * b * log_likelihood(point + a * u + b * v) for a, b in corners) for u in steps] for v in steps]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(sums) / (4 * np.outer(steps.diagonal(), steps.diagonal())))))


def alone(cpd, labels=None):
    net = DBN()
    (net.continuous("x") if labels is None else net.discrete("x", labels)).define(cpd)
    return net


def hidden_markov():
    net = DBN()
    state = net.discrete("state", [0, 1])
    state.define(Table([state.prev], [[0.85, 0.15], [0.25, 0.75]]), initial=0)
    net.continuous("x").define(Gaussian([state], [0, 2.5], [1, 0.8]))
    return net


def duration_network():
    net = DBN()
    grade = net.discrete("grade", [1, 2, 3])
    left = net.discrete("left", range(1, 61))
    sojourn = Sojourn([grade], [Weibull(6, 2), Weibull(8, 2.5), [1]], fixed=[3])
    grade.define(when((left.prev == 1) & (grade.prev < 3)).then(grade.prev + 1).otherwise(grade.prev), initial=1)
    left.define(when(left.prev > 1).then(left.prev - 1).otherwise(sojourn), initial=sojourn)
    return net


@pytest.mark.parametrize("counts", [(50, 30, 20), (97, 3, 0), (0, 40, 0)])
def test_an_observed_row_has_binomial_errors_and_wilsons_intervals(counts):
    table = fit(alone(Table([]), range(3)), {"x": np.repeat(range(3), counts)}).estimates(level=0.9)
    total = sum(counts)
    for count, row in zip(counts, table.itertuples(), strict=True):
        wilson = stats.binomtest(count, total).proportion_ci(0.9, "wilson")
        if count < total:
            assert (row.lower, row.upper) == pytest.approx(wilson, rel=2e-3, abs=1e-12)
        else:
            assert 0.8 < row.lower <= wilson.low
        if 0 < count < total:
            assert row.std_error == pytest.approx(np.sqrt(count * (total - count) / total**3), rel=1e-3)
        assert row.std_error > 0


def test_zeros_and_fixed_rows_are_left_out_and_an_unused_row_is_undetermined():
    net = DBN()
    x = net.discrete("x", list("abcd"))
    rows = [[0.5, 0.5, 0, 0], [0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    x.define(Table([x.prev], rows, fixed=["b"], prior=[2, 0, 0, 0]), initial="a")
    fitted = fit(net, {"x": list("aaabaabbab")})
    table = fitted.estimates()
    assert table["given"].str[-3:].tolist() == ["'a'", "'a'", "'c'", "'c'"]
    assert table["std_error"][0] == pytest.approx(np.sqrt(5 * 3 / 8**3), rel=1e-3)
    assert table.loc[2, ["std_error", "lower", "upper"]].tolist() == [np.inf, 0, 1]
    assert table["note"][2] == "not determined by the evidence"
    with pytest.warns(UserWarning, match="undetermined"):
        fitted.draws(2)


@pytest.mark.parametrize("power", [1, 0.25])
def test_a_regression_has_the_errors_of_least_squares(power):
    random = np.random.default_rng(0)
    load = random.normal(1000, 3, 60)
    heat = 5 + 0.3 * load + random.normal(0, 2, 60)
    net = DBN()
    cause = net.continuous("load")
    cause.define(Gaussian([], 1000, 9, fixed=True))
    net.continuous("heat").define(Gaussian([cause], weights=0))
    table = fit(net, Tempered({"load": load, "heat": heat}, power)).estimates()
    terms, variance = np.column_stack([np.ones(60), load]), table["estimate"][2]
    expected = np.append(np.diag(variance * np.linalg.inv(terms.T @ terms)), 2 * variance**2 / 60) / power
    assert table["parameter"].tolist() == ["mean", "weight on load", "variance"]
    assert table["std_error"].to_numpy() == pytest.approx(np.sqrt(expected), rel=1e-3)
    assert bool(table.attrs["notes"]) == (power != 1)


@pytest.mark.parametrize("options", [{}, {"tied": True}, {"diagonal": True}])
def test_a_covariance_matrix_has_wisharts_errors(options):
    net = DBN()
    kind = net.discrete("kind", [0, 1])
    kind.define(Table([], fixed=True))
    net.continuous("x", 2).define(Gaussian([kind], **options))
    values = np.random.default_rng(1).multivariate_normal([1, 50], [[1, 6], [6, 100]], 80)
    fitted = fit(net, {"kind": [0, 1] * 40, "x": values})
    cov, count = fitted["x"].law.cov[1], 80 if options.get("tied") else 40
    variances = (cov**2 + np.outer(cov.diagonal(), cov.diagonal())) / count
    cells = variances.diagonal() if options.get("diagonal") else variances[np.tril_indices(2)]
    errors = fitted.estimates()["std_error"].to_numpy()
    assert errors[2:4] == pytest.approx(np.sqrt(cov.diagonal() / 40), rel=1e-3)
    assert errors[-len(cells) :] == pytest.approx(np.sqrt(cells), rel=1e-3)


def test_a_memoryless_sojourn_has_its_closed_form_and_so_has_its_mean():
    steps = np.random.default_rng(2).geometric(0.2, 150)
    sojourn = Sojourn([], Geometric(0.5))
    fitted = fit(alone(sojourn, range(1, 301)), {"x": steps})
    share = 1 / steps.mean()
    assert fitted.estimates(sojourn)["std_error"][0] == pytest.approx(share * np.sqrt((1 - share) / 150), rel=1e-3)
    mean = errors_of(fitted, lambda net: [net.learned(sojourn).laws[0].mean_steps], Range.POSITIVE)
    assert mean["std_error"][0] == pytest.approx(np.sqrt((1 - share) / 150) / share, rel=1e-3)


def test_a_histogram_that_is_met_at_a_random_time():
    counts = np.array([90, 60, 25])
    net = alone(Sojourn([], [0.3, 0.3, 0.4]).remaining(), [1, 2, 3])
    table = fit(net, {"x": np.repeat([1, 2, 3], counts)}, **TIGHT).estimates()

    def log_likelihood(shares):
        lasting = np.array([1, 1 - shares[0], 1 - shares.sum()])
        return counts @ np.log(lasting / lasting.sum())

    expected = errors_by_differences(log_likelihood, table["estimate"].to_numpy()[:2])
    assert table["std_error"][:2].to_numpy() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("truth", "peer"),
    [
        (Normal(-3, 2), stats.norm),
        (Gamma(2, 3), lambda scale, shape: stats.gamma(shape, scale=scale)),
        (StudentT(1, 2, 3), lambda mean, scale, df: stats.t(df, mean, scale)),
        (Poisson(3), stats.poisson),
        (Geometric(0.3), stats.geom),
    ],
)
def test_emissions_have_the_curvature_of_scipys_likelihood(truth, peer):
    values = peer(*astuple(truth)).rvs(300, random_state=3)
    table = fit(alone(Emission([], truth)), {"x": values}, **TIGHT).estimates()
    method = "logpmf" if isinstance(truth, Poisson | Geometric) else "logpdf"
    expected = errors_by_differences(
        lambda one: getattr(peer(*one), method)(values).sum(), table["estimate"].to_numpy()
    )
    assert table["std_error"].to_numpy() == pytest.approx(expected, rel=2e-3)


def test_a_count_that_is_always_zero_has_an_upper_limit():
    table = fit(alone(Emission([], Poisson(1))), {"x": [0] * 50}).estimates()
    assert table["upper"][0] == pytest.approx(1.96**2 / 50, rel=0.01)


def test_a_hidden_markov_model_has_the_curvature_of_a_plain_forward_pass():
    net = hidden_markov()
    drawn = Engine(net).sample(15, 30, seed=4)[["x"]]
    weights = np.arange(30) % 3
    values = drawn["x"].to_numpy().reshape(30, 15)

    def log_likelihood(point):
        up, down, *moments = point
        densities = stats.norm.pdf(values[:, :, None], moments[:2], np.sqrt(moments[2:]))
        forward = densities[:, 0] * [1, 0]
        for step in range(1, 15):
            forward = forward @ [[1 - up, up], [down, 1 - down]] * densities[:, step]
        return weights @ np.log(forward.sum(axis=1))

    table = fit(net, drawn, weights=weights, **TIGHT).estimates().iloc[[1, 2, 4, 5, 6, 7]]
    expected = errors_by_differences(log_likelihood, table["estimate"].to_numpy())
    assert table["std_error"].to_numpy() == pytest.approx(expected, rel=2e-3)


def test_a_hidden_level_has_the_curvature_of_its_joint_normal():
    net = DBN()
    level = net.continuous("level")
    level.define(Gaussian([level.prev], 0.5, 0.3, weights=0.9), initial=Gaussian([], 0, 1, fixed=True))
    net.continuous("x").define(Gaussian([level], 0, 0.5, weights=1, learn="cov"))
    drawn = Engine(net).sample(10, 40, seed=5)[["x"]]

    def log_likelihood(point):
        drift, gain, shock, noise = point
        carry = np.tril(gain ** np.subtract.outer(np.arange(10), np.arange(10)))
        cov = carry * np.append(1, [shock] * 9) @ carry.T + noise * np.eye(10)
        return (
            stats.multivariate_normal(carry[:, 1:].sum(axis=1) * drift, cov)
            .logpdf(drawn.to_numpy().reshape(40, 10))
            .sum()
        )

    table = fit(net, drawn, **TIGHT).estimates()
    expected = errors_by_differences(log_likelihood, table["estimate"].to_numpy())
    assert table["std_error"].to_numpy() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("tolerance", [1e-10, 1e-3, 0.5])
@pytest.mark.parametrize("count", [40, 40_000])
def test_a_ridge_gives_no_confident_number_and_spares_the_rest(tolerance, count):
    net = DBN()
    cause = net.discrete("cause", [0, 1])
    cause.define(Table([], [0.6, 0.4]))
    net.discrete("x", [0, 1]).define(Table([cause], [[0.8, 0.2], [0.3, 0.7]]))
    net.continuous("apart").define(Gaussian([]))
    evidence = {"x": np.arange(count) % 4 // 3, "apart": np.arange(count) % 2}
    table = fit(net, evidence, tolerance=tolerance).estimates()
    assert np.isinf(table["std_error"]).tolist() == [True] * 6 + [False] * 2


def test_a_sojourn_that_never_ended_is_undetermined_and_so_is_its_mean():
    net = duration_network()
    fitted = fit(net, [{"grade": [1] * steps + [2, 2]} for steps in (3, 4, 5, 6, 6, 8)])
    assert np.isinf(fitted.estimates()["std_error"]).tolist() == [False, False, True, True]
    means = errors_of(fitted, lambda one: [law.mean_steps for law in one["left"].initial.laws[:2]], Range.POSITIVE)
    assert np.isinf(means["std_error"]).tolist() == [False, True]


def test_few_draws_have_the_right_spread_in_a_figure_that_is_named():
    net = hidden_markov()
    known = uncertainty_of(fit(net, Engine(net).sample(30, 60, seed=7)[["x"]]))
    vectors = known.vectors(4, np.random.default_rng(0), lambda vector: [vector.sum()])
    assert vectors.sum(axis=1).var() == pytest.approx(known.covariance.sum())


def test_a_large_fleet_is_sampled_and_says_so(monkeypatch):
    net = hidden_markov()
    drawn = Engine(net).sample(10, 3000, seed=6)[["x"]]
    whole = fit(net, drawn).estimates()
    monkeypatch.setattr(uncertainty, "_USUAL_WORK", 0)
    monkeypatch.setattr(uncertainty, "_FEWEST_STEPS", 10_000)
    sampled = fit(net, drawn).estimates()
    assert "of the 3,000 units, scaled up" in sampled.attrs["notes"][0]
    assert sampled["std_error"].to_numpy() == pytest.approx(whole["std_error"].to_numpy(), rel=0.1)


def test_draws_have_the_errors_as_their_spread():
    net = hidden_markov()
    fitted = fit(net, Engine(net).sample(30, 60, seed=7)[["x"]])
    emission = net["x"].law
    means = np.array([one.learned(emission).mean for one in fitted.draws(12, seed=1)])
    table = fitted.estimates(emission)[:2]
    assert means.mean(axis=0) == pytest.approx(table["estimate"].to_numpy())
    assert means.std(axis=0) == pytest.approx(table["std_error"].to_numpy(), rel=1e-3)
    assert fitted.draws(12, seed=1)[3].learned(emission).mean.tolist() == means[3].tolist()


def test_a_pickle_has_the_errors_once_they_are_known_and_never_the_evidence():
    fitted = fit(alone(Gaussian([])), {"x": np.random.default_rng(8).normal(size=20_000)})
    before, copied = pickle.dumps(fitted), deepcopy(fitted)
    with pytest.raises(ModelError, match="call estimates"):
        pickle.loads(before).estimates()
    table = copied.estimates()
    after = pickle.dumps(fitted)
    assert max(len(before), len(after)) < 20_000
    pd.testing.assert_frame_equal(pickle.loads(after).estimates(), table)
    assert len(pickle.loads(after).draws(3)) == 3


def test_later_changes_to_the_evidence_do_not_reach_the_errors():
    values = np.arange(50.0)
    fitted = fit(alone(Gaussian([])), {"x": values})
    values[:] = 0
    assert fitted.estimates()["std_error"][1] == pytest.approx(np.arange(50).var() * np.sqrt(2 / 50), rel=1e-3)


@dataclass(frozen=True)
class Exponential(Distribution):
    mean: float

    def log_density(self, values):
        return stats.expon.logpdf(values, scale=self.mean)

    def statistics(self, values, weights):
        return np.array([weights.sum(), weights @ values])

    def maximise(self, statistics):
        return Exponential(statistics[1] / statistics[0])

    def sample(self, count, random):
        return random.exponential(self.mean, count)

    def moments(self):
        return self.mean, self.mean**2


def test_what_cannot_be_trusted_or_done_is_said():
    net = hidden_markov()
    drawn = Engine(net).sample(10, 20, seed=9)[["x"]]
    for options, words in (({"max_iterations": 1}, "did not converge"), ({"viterbi": True}, "likeliest path")):
        with pytest.warns(UserWarning, match="errors") as caught:
            fit(net, drawn, **options).estimates()
        assert words in str(caught[0].message)
    with pytest.warns(UserWarning, match="1 of its numbers have no errors"):
        assert fit(alone(Exponential(1)), {"x": [1, 2, 3]}).estimates().empty
    assert fit(alone(Gaussian([])), {"x": [2, 2, 2]}).estimates()["note"][1] == "at the variance floor"
    with pytest.raises(TooLargeError, match="declare some CPDs fixed"):
        fit(alone(Table([]), range(3000)), {"x": [1, 2]}).estimates()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("net", "seen", "truth"),
    [
        (hidden_markov(), "x", [0.85, 0.15, 0.25, 0.75, 0, 2.5, 1, 0.8]),
        (duration_network(), "grade", [6, 2, 8, 2.5]),
    ],
)
def test_intervals_cover_the_truth(net, seen, truth):
    engine, covered = Engine(net), []
    for seed in range(200):
        drawn = engine.sample(15, 40, seed=seed)[[seen]]
        table = fit(net, drawn if seen == "x" else drawn.query("step % 2 == 0"), tolerance=1e-3).estimates()
        assert np.isfinite(table["std_error"]).all()
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert 0.92 <= np.mean(covered) <= 0.98
    # Each share has a standard error of 0.015.
    assert np.abs(np.mean(covered, axis=0) - 0.95).max() <= 0.045
