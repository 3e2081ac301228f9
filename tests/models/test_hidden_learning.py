"""Learning the hidden Markov family."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dbn_engine import Gamma
from networks import HMM, HSMM, CategoricalReadings, GaussianReadings, Histories, MoGBank, MultiBranch, simulate_cracks

FORWARD = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]
LEVELS = GaussianReadings([0, 2, 4], [0.5, 1, 0.3])
PAIRS = [[0, 0], [2, 1], [4, -1]]


def markov(readings):
    return HMM([1, 0, 0], FORWARD, readings, hazard=[0, 0, 0.1])


def numbers(model):
    """Each in units of its tolerance."""
    parts = [model.branched.weights / 0.08]
    for branch in model.branched.branches:
        if isinstance(branch, HSMM):
            parts += [np.log([[law.mean_steps, law.shape] for law in branch.sojourn]) / [0.1, 0.5]]
        else:
            parts += [branch.transitions / 0.04, branch.hazard / 0.04]
        if isinstance(readings := branch.readings, CategoricalReadings):
            parts += [readings.probabilities / 0.05]
        else:
            order = np.argsort(readings.mean[:, :, 0])
            ordered = (
                own[np.arange(len(order))[:, None], order] for own in (readings.mean, readings.mixture, readings.lags)
            )
            parts += [
                *(own / width for own, width in zip(ordered, (0.15, 0.05, 0.05), strict=True)),
                readings.cov / 0.15,
            ]
    return np.concatenate([np.ravel(part) for part in parts])


def timed(means, readings=LEVELS):
    return HSMM([1, 0, 0], [Gamma(mean / 6, 6) for mean in means], readings)


CASES = {
    "labels": (markov(CategoricalReadings("abc", 0.1 + 0.7 * np.eye(3))), {}),
    "full": (markov(GaussianReadings(PAIRS, [[[1, 0.6], [0.6, 1]], np.eye(2) / 2, [[1, -0.5], [-0.5, 0.5]]])), {}),
    "diagonal": (
        markov(GaussianReadings(PAIRS, [[1, 0.3], [0.5, 0.5], [0.2, 1]], covariance="diagonal")),
        {"covariance": "diagonal"},
    ),
    "tied": (markov(GaussianReadings(PAIRS, [[1, 0.5], [0.5, 1]], covariance="tied")), {"covariance": "tied"}),
    "ergodic": (HMM([0.5, 0.3, 0.2], 0.1 + 0.7 * np.eye(3), LEVELS, hazard=[0, 0, 0]), {"topology": "ergodic"}),
    "mixture": (
        markov(GaussianReadings([[-3, 0], [3, 6], [9, 12]], np.full((3, 2), 0.4), mixture=[[0.3, 0.7]] * 3)),
        {"components": 2},
    ),
    "lags": (
        markov(GaussianReadings([0, 2, 5], [0.3] * 3, lags=[[0.5, -0.2], [0.2, 0.3], [-0.3, 0.2]], noise=0.2)),
        {"order": 2, "noise": 0.2},
    ),
    "stays": (timed([14, 6, 9]), {}),
    "branches": (
        MultiBranch(
            [
                markov(LEVELS),
                HMM([1, 0, 0], np.eye(3) * [0.98, 0.98, 1] + np.eye(3, k=1) * 0.02, LEVELS, hazard=[0, 0, 0.02]),
            ],
            weights=[0.6, 0.4],
        ),
        {"modes": 2},
    ),
    "timed branches": (
        MultiBranch([timed([6, 4, 5]), timed([20, 9, 12])], weights=[0.6, 0.4]),
        {"modes": 2, "sojourn": "gamma"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_learning_recovers_the_parameters_and_its_start_does_not(name):
    truth, options = CASES[name]
    histories = replace(truth.sample(200 if name == "branches" else 50, units=500, seed=0), modes=None)
    fitted, start = (
        type(truth).fit(histories, states=3, temper=1, **options, **limit).model
        for limit in ({}, {"max_iterations": 0})
    )
    if name == "ergodic":
        order = np.argsort(fitted.readings.mean.ravel())
        readings = GaussianReadings(fitted.readings.mean[order], fitted.readings.cov[order])
        fitted = HMM(fitted.start, fitted.transitions[np.ix_(order, order)], readings)
    assert np.abs(numbers(fitted) - numbers(truth)).max() < 1 < np.abs(numbers(start) - numbers(truth)).max()


def test_units_still_running_are_used_and_not_taken_to_have_failed():
    histories = markov(LEVELS).sample(22, units=600, seed=0)
    assert 0.3 < histories.failed.mean() < 0.7
    wrong = replace(histories, failed=np.ones(600, dtype=bool)), histories.take(np.flatnonzero(histories.failed))
    right, *others = (HMM.fit(own, states=3, temper=1).model.hazard[-1] for own in (histories, *wrong))
    assert right == pytest.approx(0.1, abs=0.015)
    assert min(others) > 0.14


def test_a_mixture_never_loses_and_ignores_the_order_of_five_sequences():
    histories = CASES["mixture"][0].sample(80, units=5, seed=0)
    fits = [
        HMM.fit(histories.take(order), states=3, components=2, temper=1, tolerance=1e-8)
        for order in np.array([range(5), [3, 0, 4, 2, 1]])
    ]
    assert np.diff(fits[0].report.history).min() > -1e-9
    np.testing.assert_allclose(*(numbers(one.model) for one in fits), atol=1e-4)


def test_the_sensors_unit_changes_neither_the_choice_nor_the_probabilities():
    histories = CASES["lags"][0].sample(50, units=12, seed=0)
    other = replace(histories, values=histories.values * 1e6 + 1e9)
    first, second = (HMM.fit(own, order=1, criterion="bic").model.probabilities(own) for own in (histories, other))
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_known_modes_name_the_branches_and_the_rest_join_them():
    sample = CASES["timed branches"][0].sample(200, units=60, seed=0)
    names = np.where(sample.modes == 1, "fast", "slow").astype(object)
    histories = replace(sample, modes=np.where(np.arange(60) % 2, names, None))
    model = MultiBranch.fit(histories, states=3, sojourn="weibull", shared_readings=False, temper=1).model
    assert (model.names, model.shares_readings) == (("fast", "slow"), False)
    assert (model.diagnose(sample)["mode"] == names).mean() > 0.9


def test_bic_finds_the_size_of_the_thesis_case():
    truth = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/le_2015_thesis.py"))["TRUTH"]
    histories = replace(truth.sample(3000, units=20, seed=0), modes=None)
    result = MultiBranch.fit(histories, modes=2, components=None, criterion="bic")
    assert result.model.branches[0].readings.mixture.shape == (4, 1)
    assert {3, 5} < set(result.selection["states"])
    assert 2 in set(result.selection["components"])


@pytest.mark.parametrize("criterion", ["bic", "cv"])
@pytest.mark.slow
def test_the_number_of_modes_is_found(criterion):
    def found(truth):
        histories = replace(truth.sample(300, units=150, seed=0), modes=None)
        return len(MultiBranch.fit(histories, states=3, sojourn="gamma", criterion=criterion, temper=1).model.branches)

    assert found(CASES["stays"][0]) == 1
    assert found(CASES["timed branches"][0]) == 2


def test_a_bank_has_a_member_for_each_failure_with_its_own_sojourn_times():
    random = np.random.default_rng(0)
    paths = [np.repeat([0, 1, 0, 2], [10, 12, 20, 9]), np.repeat([0, 1, 2], [30, 30, 31]), np.zeros(20)]
    histories = Histories.from_arrays([random.normal(10 * own, 0.1) for own in paths], failed=[True, True, False])
    with pytest.warns(UserWarning, match="still running"):
        bank = MoGBank.fit(histories).model
    assert bank.names == (0, 1)
    for member, expected in enumerate([[[15, 5, 2], [12, 0, 1], [8, 0, 1]], [[30, 0, 1]] * 3]):
        order = np.argsort(bank.branches[member].readings.mean[:, 0, 0])
        np.testing.assert_allclose(bank.stays[member, order], expected)
        assert bank.final[member] == order[-1] + 1


def test_cracks_follow_the_law_of_paris():
    plain = simulate_cracks(6, [0, 0.75], scatter=0, noise=0, seed=0)
    for _, own in plain.groupby("unit"):
        depths, stress = own["reading"].to_numpy(), 0.75 * (own["mode"].iloc[0] - 1)
        np.testing.assert_allclose(np.diff(depths), 0.005 * (np.exp(stress) * np.sqrt(depths[:-1])) ** 1.3)
        assert depths[-2] < 100 <= depths[-1]
    noisy = simulate_cracks(30, [0], seed=0)
    shocks = np.log(noisy.groupby("unit")["depth"].diff() / (0.005 * noisy["depth"].shift() ** 0.65)).dropna()
    assert (shocks.mean(), shocks.std()) == pytest.approx((0, 1.7), abs=0.06)
    assert (noisy["reading"] - noisy["depth"]).var() == pytest.approx(10, rel=0.05)


def test_how_a_table_becomes_histories():
    table = pd.DataFrame(
        {
            "unit": list("bbbbaaac"),
            "time": [6, 0, 2, 2.4, 0, 2, 4, 1],
            "x": [9, 1, 2, 4, 1, 8, 3, 1],
            "event": [0, 0, 0, 0, 0, 1, 1, 1],
        }
    )
    histories = Histories.from_table(table, "x", event="event")
    assert (histories.step, histories.units.tolist(), histories.failed.tolist()) == (
        2,
        list("bac"),
        [False, True, True],
    )
    np.testing.assert_array_equal(histories.values.ravel(), [1, 3, np.nan, 9, 1, 8, 1])
    crossed = Histories.from_table(table, "x", threshold=8)
    assert crossed.ends_at_threshold
    assert not Histories.from_table(table, "x", threshold=8, event="event").ends_at_threshold
    assert (crossed.lengths.tolist(), crossed.failed.tolist()) == ([4, 2, 1], [True, True, False])
