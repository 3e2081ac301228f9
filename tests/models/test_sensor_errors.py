"""The errors of sensor models' fits, and the remaining lives that they widen."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import polygamma

from dbn_engine import FileError, Poisson, Weibull
from inference import RemainingLife
from inference.internal import EXACT, mixture_of
from networks import HMM, JMLS, AgeOnly, GammaProcess, GaussianReadings, Histories, Incubation, Threshold
from virmalab import Model

CHAIN = HMM([1, 0], [[0.9, 0.1], [0, 1]], GaussianReadings([0, 20], [1, 1]), hazard=[0, 0.1])
GAMMA = GammaProcess(1.0, 1.0, Threshold(20))
FIXED = {"states": 2, "temper": 1}


def as_table(histories):
    return pd.DataFrame({"reading": histories.values[:, 0]}, histories.grid.set_names(["unit", "time"])).reset_index()


def test_a_mixture_lists_what_all_its_parts_know():
    short, long = (RemainingLife.from_probabilities(np.array([one]), EXACT) for one in ([0, 1.0], [0, 0.2, 0.2, 0.6]))
    cut = RemainingLife.from_probabilities(np.array([[0, 0, 0.4, 0, 0.6]]), EXACT, horizon=2)
    assert mixture_of([short, long]).probabilities.tolist() == pytest.approx([0, 0.6, 0.1, 0.3])
    mixed = mixture_of([short, long, cut])
    assert mixed.probabilities.tolist() == pytest.approx([0, 0.4, 0.2])
    assert (mixed.beyond, mixed.mean) == pytest.approx((0.4, (1 + 2.4 + 3.2) / 3))
    assert mixture_of([long.capped(1.5), short]).mean == pytest.approx((0.2 + 0.8 * 1.5 + 1) / 2)


def test_a_plain_chain_has_the_errors_of_counting_and_mixes_its_draws():
    lives = CHAIN.sample(300, 12, seed=0)
    result = HMM.fit(lives, **FIXED)
    first = result.estimates.loc["mean sojourn of state 1"]
    # Its prior adds half a departure to the 12.
    assert first["std_error"] == pytest.approx(np.sqrt(first["estimate"] * (first["estimate"] - 1) / 12.5), rel=0.03)
    model, new = result.model, CHAIN.sample(1, seed=0)
    means = [draw.remaining_life(new).mean.item() for draw in model.draws]
    assert model.remaining_life(new).mean.item() == pytest.approx(np.mean(means))
    whole = np.hypot(*result.estimates["std_error"].filter(like="sojourn"))
    assert np.std(means) == pytest.approx(whole, rel=0.3)
    plain = replace(model)
    assert not plain.draws
    assert model.remaining_life(new).quantile(0.99).item() > plain.remaining_life(new).quantile(0.99).item()
    assert model.remaining_life(new, rule="decoded").mean.equals(plain.remaining_life(new, rule="decoded").mean)
    assert len(pickle.loads(pickle.dumps(model)).draws) == len(model.draws)


def test_a_large_fleet_keeps_no_draws_and_has_the_gamma_distributions_errors():
    result = GammaProcess.fit(GAMMA.sample(100, 150, seed=1), noise=0.01)
    assert not result.model.draws
    assert "less than 2%" in result.notes[-1]
    wear = np.random.default_rng(1).gamma(2, 0.5, (6, 40)).cumsum(axis=1)
    result = GammaProcess.fit(Histories.from_arrays(list(wear), threshold=100))
    (shape,), count = result.model.shape_rates, 6 * 39
    expected = np.sqrt(shape / (count * (shape * polygamma(1, shape) - 1)))
    assert result.estimates.loc["shape rate", "std_error"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("truth", "kind", "options", "figure", "value"),
    [
        (CHAIN, "hsmm", FIXED, "mean sojourn of state 1", 10),
        (CHAIN, "age", {}, "mean life", 20),
        (Incubation(Poisson(8), [0, 0.01], [1, 0.25], Threshold(12)), "incubation", {}, "growth in a step", 1),
        (JMLS([1], [1], 1, 0.3, 0.1, [0, 0.1], Threshold(20), drift=1), "jmls", {"modes": 1}, "drift of mode 1", 1),
    ],
)
@pytest.mark.filterwarnings("ignore::dbn_engine.TailWarning")
def test_a_summary_has_errors_and_a_file_keeps_the_draws(truth, kind, options, figure, value, tmp_path):
    table = as_table(truth.sample(300, 6, seed=2))
    model = Model.fit(table, kind, **options)
    line = next(line for line in model.summary.splitlines() if line.startswith(figure))
    estimate, error, low, high = map(float, line.split()[-4:])
    assert low < estimate < high
    assert abs(estimate - value) < 3 * error < 3 * value
    assert "mix 8 draws" in model.summary
    model.save(path := tmp_path / "model.json")
    running = table[table["time"] < 2]
    pd.testing.assert_frame_equal(Model.load(path).predict(running), model.predict(running))
    document = json.loads(path.read_text())
    document["model"]["draws"][0]["step"] = 7
    path.write_text(json.dumps(document))
    with pytest.raises(FileError, match="draw"):
        Model.load(path)


def test_a_kind_without_errors_says_so():
    assert "no standard errors" in Model.fit(as_table(GAMMA.sample(100, 6, seed=3)), "path", modes=1).summary


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "options"), [(CHAIN, FIXED), (AgeOnly(Weibull(60, 3)), {})])
def test_draws_bring_the_coverage_of_small_fits_nearer_its_level(truth, options):
    new = truth.sample(1, seed=0)
    exact = truth.remaining_life(new).probabilities.iloc[0]
    covered = []
    for seed in range(30):
        model = type(truth).fit(truth.sample(400, 5, seed=seed), **options).model
        lives = [one.remaining_life(new) for one in (replace(model), model)]
        covered.append([exact.loc[life.quantile(0.05).item() : life.quantile(0.95).item()].sum() for life in lives])
    plain, widened = np.mean(covered, axis=0)
    assert abs(widened - 0.9) < abs(plain - 0.9)
