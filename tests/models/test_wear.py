"""The jump Markov linear system, incubation, and lags through gaps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dbn_engine import EvidenceError, Poisson, TailWarning, Weibull
from networks import HMM, JMLS, GaussianReadings, Histories, Incubation, Threshold

THESIS = JMLS(
    [0.5, 0.5], [[0.99, 0.01], [0.02, 0.98]], [1.01, 1.002], [0.015, 0.005], [2.5, 0.25], [2, 0.2], Threshold(20)
)
"""Le (2015), section 6.5."""


def plain_lives(model, modes, levels, random):
    lives, step = np.zeros(len(levels), dtype=int), 0
    while not lives.all() and step < model.horizon:
        modes = (random.random(len(modes)) > model.transitions[modes, 0]).astype(int)
        levels, step = random.normal(model.gain[modes] * levels, np.sqrt(model.shock[modes])), step + 1
        lives[(lives == 0) & (levels >= 20)] = step
    return lives


def largest_gap(life, lives):
    times = life.reliability.columns.to_numpy()
    return np.abs(life.reliability.iloc[0] - (lives[:, None] > times).mean(axis=0)).max()


def test_one_mode_is_the_kalman_filter_and_smoother():
    model = JMLS([1], [1], 1.01, 0.015, 2.5, [2, 0.2], Threshold(20), drift=0.03)
    histories = model.sample(60, seed=0)
    ahead, filtered = [(2, 0.2)], []
    for reading in histories.values[:, 0]:
        mean, variance = ahead[-1]
        gain = variance / (variance + 2.5)
        filtered.append((mean + gain * (reading - mean), (1 - gain) * variance))
        ahead.append((0.03 + 1.01 * filtered[-1][0], 1.01**2 * filtered[-1][1] + 0.015))
    smoothed = filtered[-1:]
    for (mean, variance), (expected, spread) in zip(filtered[-2::-1], ahead[-2:0:-1], strict=True):
        gain = 1.01 * variance / spread
        smoothed.insert(0, (mean + gain * (smoothed[0][0] - expected), variance + gain**2 * (smoothed[0][1] - spread)))
    for smooth, expected in ((False, filtered), (True, smoothed)):
        np.testing.assert_allclose(
            model.probabilities(histories, "level", smooth=smooth)[["mean", "variance"]], expected
        )


@pytest.mark.parametrize("viterbi", [False, True])
def test_the_thesis_case_is_recovered(viterbi):
    histories = THESIS.sample(3000, units=50, seed=0)
    result = JMLS.fit(histories, modes=2, drift=False, viterbi=viterbi)
    start = JMLS.fit(histories, modes=2, drift=False, max_iterations=0).model
    for model, is_near in ((result.model, True), (start, False)):
        assert (np.abs(model.gain - THESIS.gain).max() < 0.001) == is_near
        assert (np.abs(model.noise / THESIS.noise - 1).max() < 0.15) == is_near
    assert result.report.method.startswith("approximate")
    assert result.model.threshold.level == pytest.approx(20, abs=0.5)


def test_the_life_matches_simulation_and_the_closed_form_is_narrower():
    model = replace(THESIS, start=[1, 0], first=[12, 0.3], horizon=1500)
    unseen, random = Histories.from_arrays([[np.nan]], failed=False), np.random.default_rng(0)
    lives = plain_lives(model, np.zeros(20_000, dtype=int), random.normal(12, np.sqrt(0.3), 20_000), random)
    life = model.remaining_life(unseen)
    assert largest_gap(life, lives) < 1.95 / np.sqrt(2000)
    assert abs(life.mean[0] - lives.mean()) < 4 * life.std_error[0]
    with pytest.warns(TailWarning):  # One Gaussian for all paths of modes keeps some mass far below the threshold.
        assert model.remaining_life(unseen, rule="closed-form").quantile(0.95)[0] < life.quantile(0.95)[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_closed_form_is_exact_with_one_mode_and_no_process_noise(sign):
    model = JMLS([1], [1], 1.02, 0, 1, [sign * 10, 1], Threshold(sign * 20, falls=sign < 0), horizon=200)
    life = model.remaining_life(Histories.from_arrays([[np.nan]], failed=False), rule="closed-form")
    np.testing.assert_allclose(
        life.reliability.iloc[0, :100], stats.norm.cdf(20 / 1.02 ** np.arange(100), 10), atol=1e-12
    )


BEARING = Incubation(Poisson(40), [0, 0.0004], [0.1, 0.04], Threshold(5))


@pytest.mark.parametrize(("readings", "level"), [([0.0] * 35, None), ([0.0] * 30 + [0.4, 0.9, 1.5], 1.5)])
def test_incubation_matches_simulation(readings, level):
    random, count = np.random.default_rng(0), 20_000
    stays = random.poisson(40, 3 * count)
    if level is None:  # The probability that growth has begun unseen is that of its last step being 0.
        weights = (stays >= 35) + (stays == 34) * stats.norm.pdf(0, 0.1, 0.2) / stats.norm.pdf(0, 0, 0.02)
        waits = np.maximum(random.choice(stays, count, p=weights / weights.sum()) - 35, 0)
    starts = level or random.normal(0, 0.02, (count, 1)) * (waits > 0)[:, None]
    crossings = (starts + random.normal(0.1, 0.2, (count, 200)).cumsum(axis=1) >= 5).argmax(axis=1) + 1
    life = BEARING.remaining_life(Histories.from_arrays([readings], failed=False))
    assert largest_gap(life, crossings + (0 if level else waits)) < 1.95 / np.sqrt(2000)


def test_the_closed_form_is_the_inverse_gaussian():
    growing, times = Histories.from_arrays([[0.0] * 30 + [0.4, 0.9, 1.5]], failed=False), np.arange(100)

    def lasting(way):
        return stats.invgauss.sf(times, 0.04 / (0.1 * way), scale=way**2 / 0.04)

    np.testing.assert_allclose(
        BEARING.remaining_life(growing, rule="closed-form").reliability.iloc[0, :100], lasting(3.5), atol=1e-9
    )
    # Seen only at whole steps, a Wiener process seems to have 0.5826 standard deviations further to go.
    stepped = BEARING.remaining_life(growing).reliability.iloc[0, :60]
    np.testing.assert_allclose(
        stepped,
        lasting(3.5 + 0.5826 * 0.2)[:60] / 2 + np.append(1, lasting(3.5 + 0.5826 * 0.2))[:60] / 2,
        atol=1.95 / np.sqrt(2000),
    )
    fixed = replace(BEARING, sojourn=[0] * 9 + [1])
    later = fixed.remaining_life(Histories.from_arrays([[0.0] * 4], failed=False), rule="closed-form").reliability.iloc[
        0
    ]
    np.testing.assert_allclose(later[6:106], lasting(5), atol=1e-9)


@pytest.mark.parametrize(("law", "family"), [(Poisson(40), "poisson"), (Weibull(40, 3), "weibull")])
def test_incubation_is_learned_with_hidden_change_points(law, family):
    truth = replace(BEARING, sojourn=law)
    histories = truth.sample(90, units=150, seed=0)
    fitted, start = (Incubation.fit(histories, sojourn=family, **limit).model for limit in ({}, {"max_iterations": 0}))
    errors = [
        np.abs(
            np.array([one.sojourn.mean_steps / law.mean_steps, *one.growth / truth.growth, one.quiet[1] / 0.0004]) - 1
        ).max()
        for one in (fitted, start)
    ]
    assert errors[0] < 0.08 < errors[1]
    points = fitted.change_points(Histories.from_arrays([[0.0] * 37 + [0.3, 0.5, 0.4]], failed=False))
    assert points["begins"].idxmax() == (0, 37)
    assert points["begins"].sum() == pytest.approx(1)


def test_lags_are_learned_and_used_through_missing_observations():
    truth = HMM(
        [1, 0], [[0.95, 0.05], [0, 1]], GaussianReadings([0, 3], [0.25, 0.25], lags=[0.8, 0.4]), hazard=[0, 0.05]
    )
    histories, random = truth.sample(80, units=150, seed=0), np.random.default_rng(0)
    gappy = replace(histories, values=np.where(random.random(histories.values.shape) < 0.3, np.nan, histories.values))
    fitted, start = (HMM.fit(gappy, states=2, order=1, **limit) for limit in ({}, {"max_iterations": 0}))
    errors = [np.abs(one.model.readings.lags.ravel() - [0.8, 0.4]).max() for one in (fitted, start)]
    assert errors[0] < 0.04 < errors[1]
    np.testing.assert_allclose(fitted.model.readings.cov.ravel(), 0.25, atol=0.03)
    assert fitted.report.method == truth.remaining_life(gappy).method == "approximate (moment matching)"
    rows = histories.spread_rows(5)
    assert np.corrcoef(*(truth.remaining_life(own, at=rows).mean for own in (histories, gappy)))[0, 1] > 0.9


def test_the_closed_form_survives_a_level_that_overflows_far_ahead():
    model = JMLS([1], [1], 1.05, 0.01, 0.1, [2, 0.2], Threshold(20))
    unit = model.sample(10, seed=0)
    far, near = (model.remaining_life(unit, rule="closed-form", horizon=steps).mean for steps in (10_000, 500))
    assert far.tolist() == pytest.approx(near.tolist(), rel=1e-3)


def test_a_threshold_may_be_a_plain_number_and_constant_observations_are_refused():
    lives = JMLS([1], [1], 1.05, 0.01, 0.1, [2, 0.2], Threshold(20)).sample(20, units=5, seed=0)
    assert JMLS.fit(lives, modes=1, threshold=20).model.threshold == Threshold(20)
    with pytest.raises(EvidenceError, match="never change"):
        JMLS.fit(Histories.from_arrays([np.ones(9)] * 3))
