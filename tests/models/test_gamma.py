"""The gamma process, against its closed form and a plain simulator."""

import json
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammainc

from dbn_engine import EvidenceError, ModelError
from networks import Histories, Threshold
from networks.wear.gamma import GammaProcess

SHAPES, SCALES, LOADS = np.array([0.8, 1.5]), np.array([0.15, 0.3]), ("normal", "severe")
MODEL = GammaProcess(SHAPES, SCALES, Threshold(10), loads=LOADS)


def unit(readings, loads=None, **options):
    table = pd.DataFrame({"unit": "a", "time": range(len(readings)), "wear": readings, "load": loads})
    return Histories.from_table(table, "wear", event=False, load=loads and "load", step=1, **options)


def fleet(seed, units=150, noise=0.0, read=1.0):
    """Uneven gaps, a load that changes, and some records with a load and no reading."""
    random, size = np.random.default_rng(seed), (units, 40)
    gaps, codes = random.uniform(1, 6, size), np.cumsum(random.random(size) < 0.2, axis=1) % 2
    steps = random.gamma(SHAPES[codes] * gaps, SCALES[codes]) * (np.arange(40) > 0)
    wear = steps.cumsum(axis=1) + noise * random.normal(size=size)
    wear[:, 1:][random.random((units, 39)) > read] = np.nan
    columns = {"time": gaps.cumsum(axis=1), "wear": wear, "load": np.array(LOADS)[codes]}
    return pd.DataFrame({"unit": np.repeat(range(units), 40)} | {name: one.ravel() for name, one in columns.items()})


def fit(table, load="load", **options):
    return GammaProcess.fit(Histories.from_table(table, "wear", threshold=30, load=load, step=1), **options).model


def recovers(model, within):
    return np.allclose([model.shape_rates / SHAPES, model.scales / SCALES], 1, rtol=0, atol=within)


@pytest.mark.parametrize(
    ("shape", "scale", "tolerance"),
    [(2, 0.2, 0.005), (2, 0.2, 0.001), (0.02, 1, 0.005), (0.3, 0.05, 0.005), (40, 0.02, 0.01)],
)
def test_the_distribution_is_the_closed_form_within_the_reported_error(shape, scale, tolerance):
    model, levels = GammaProcess(shape, scale, Threshold(10), grid_tolerance=tolerance), np.linspace(0, 9, 500)
    life = model.remaining_life(unit(levels), at="every")
    steps = np.arange(1, life.last_time + 1)
    error = np.abs(life.reliability.to_numpy()[:, 1:] - gammainc(shape * steps, (10 - levels[:, None]) / scale)).max()
    assert error <= tolerance
    assert error == pytest.approx(model.grid_error, rel=0.25)
    assert life.method == "approximate (grid)"
    assert f"within {model.grid_error:.2g} of the closed form" in model.describe()


def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(UserWarning, match="finest grid"):
        assert GammaProcess(2, 2, 10, grid_tolerance=1e-12).grid_error > 1e-12


def test_a_falling_level_in_other_units_of_time_and_behind_a_new_unit():
    model = GammaProcess(0.02, 0.05, 0.5, first_mean=1, step=50)
    table = pd.DataFrame({"unit": [1, 2], "time": 0, "light": [0.8, 1.4]})
    reliability = model.remaining_life(Histories.from_table(table, "light", event=False, step=50)).reliability
    expected = gammainc(0.02 * reliability.columns.to_numpy(), np.array([[0.3], [0.9]]) / 0.05)
    assert np.abs(reliability.to_numpy() - expected).max() < model.grid_tolerance


def test_a_plan_matches_simulation_and_lies_between_the_best_and_worst_cases():
    codes = np.array([1] * 5 + [0] * 12 + [1] * 3 + [0] * 4 + [1] * 76)
    histories = unit([0, 2.3] + [None] * 25, [LOADS[code] for code in [0, 0, *codes[:25]]])
    paths = 2.3 + np.random.default_rng(0).gamma(SHAPES[codes], SCALES[codes], (100_000, 100)).cumsum(axis=1)
    lives = {rule: MODEL.remaining_life(histories, rule=rule, horizon=100) for rule in MODEL.rules}
    curves = {rule: life.reliability.to_numpy()[0, 1:] for rule, life in lives.items()}
    assert np.abs(curves["posterior"] - (paths < 10).mean(axis=0)).max() < MODEL.grid_tolerance + 3 * 0.5 / 100_000**0.5
    assert lives["posterior"].mean.item() == pytest.approx(1 + (paths < 10).sum(axis=1).mean(), rel=0.005)
    for code, rule in enumerate(["best", "worst"]):
        expected = gammainc(SHAPES[code] * np.arange(1, 101), 7.7 / SCALES[code])
        assert np.abs(curves[rule] - expected).max() < MODEL.grid_tolerance
    short = MODEL.remaining_life(histories, horizon=15)
    assert short.beyond.item() == pytest.approx(curves["posterior"][14])
    assert short.mean.item() == pytest.approx(lives["posterior"].mean.item())


def test_a_gap_follows_its_loads_and_knows_that_the_unit_survived():
    histories = unit([0, 7] + [None] * 6, ["normal"] * 2 + ["severe"] * 6)
    reliability = MODEL.remaining_life(histories, at=[7], horizon=20).reliability.to_numpy()[0]
    expected = gammainc(1.5 * np.arange(6, 27), 3 / 0.3)
    assert np.abs(reliability - expected / expected[0]).max() < MODEL.grid_tolerance


def test_noisy_observations_are_weighed_as_by_importance_sampling():
    model, readings = GammaProcess(1, 0.4, 10, first_sd=0.5, noise=0.49), [0.3, 0.1, 1.9, None, 1.4, 3.1]
    random = np.random.default_rng(0)
    paths = np.column_stack([random.normal(0, 0.5, 400_000), random.gamma(1, 0.4, (400_000, 5))]).cumsum(axis=1)
    weights = np.nanprod(stats.norm.pdf(np.array(readings, dtype=float), paths, 0.7), axis=1)
    steps = np.array([10, 15, 20, 25])
    expected = weights @ gammainc(steps, np.maximum(10 - paths[:, -1:], 0) / 0.4) / weights.sum()
    assert model.remaining_life(unit(readings)).reliability[steps].to_numpy()[0] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("noise", [0, 0.25])
def test_a_query_uses_no_later_observation(noise):
    model, loads = replace(MODEL, noise=noise), ["normal"] * 3 + ["severe"] * 2 + ["normal"]
    whole, cut = unit([0, 0.5, 0.9, 4, 5, 9], loads), unit([0, 0.5, 0.9, None, None, None], loads)
    assert model.remaining_life(whole, at="every").mean.iloc[2] == pytest.approx(model.remaining_life(cut).mean.item())
    assert model.diagnose(whole, at="every").iloc[2].tolist() == model.diagnose(cut).iloc[0].tolist()


def test_a_diagnosis_is_the_level_and_the_load():
    table = MODEL.diagnose(unit([0, 4.2, 11], ["normal", "severe", "normal"], threshold=10), at="every")
    assert table["state"].tolist() == [pytest.approx(0), pytest.approx(4.2, abs=MODEL.width / 2), "failed"]
    assert table["mode"].tolist() == ["normal", "severe", "normal"]


@pytest.mark.parametrize("read", [1, 0.5])
def test_learning_needs_the_gaps_and_the_loads(read):
    table = fleet(0, units=400, read=read)
    model = fit(table)
    assert model.loads == LOADS
    assert model.noise == 0
    assert recovers(model, 0.1)
    assert not recovers(fit(table.assign(time=3.5 * table.groupby("unit").cumcount())), 0.1)
    assert not recovers(fit(table, load=None), 0.1)


def test_the_fit_is_the_maximum_of_the_likelihood():
    increments = np.random.default_rng(0).gamma(0.7, 2, 200)
    result = GammaProcess.fit(unit(np.append(0, increments.cumsum()), threshold=1000))
    shape, _, scale = stats.gamma.fit(increments, floc=0)
    assert [*result.model.shape_rates, *result.model.scales] == pytest.approx([shape, scale], rel=1e-3)
    assert result.report.log_likelihood == pytest.approx(stats.gamma.logpdf(increments, shape, scale=scale).sum())


def test_learning_tells_noise_from_wear():
    model = fit(fleet(1, units=200, noise=0.3))
    assert model.noise**0.5 == pytest.approx(0.3, rel=0.15)
    assert model.rates == pytest.approx(SHAPES * SCALES, rel=0.05)
    assert recovers(model, 0.25)
    assert "noise is estimated" in model.describe()


def test_learning_from_rounded_observations():
    table = fleet(2, units=200)
    table["wear"] = (table["wear"] * 4).round() / 4
    assert recovers(model := fit(table), 0.15)
    assert model.noise**0.5 == pytest.approx(0.25 / 12**0.5, rel=0.15)
    with pytest.raises(EvidenceError, match="noise cannot be 0"):
        fit(table, noise=0)


@pytest.mark.parametrize("noise", [0, 0.09])
def test_samples_end_at_the_threshold_and_live_as_predicted(noise):
    model = replace(MODEL, noise=noise)
    drawn = model.sample(200, units=600, seed=0)
    assert drawn.failed.all()
    assert drawn.ends_at_threshold
    firsts = np.flatnonzero(drawn.places[1] == 0)
    assert (drawn.loads[firsts] == "severe").mean() == pytest.approx(0.5, abs=0.07)
    unread = np.random.default_rng(0).random((len(drawn.values), 1)) < 0.7
    life = model.remaining_life(replace(drawn, values=np.where(unread, np.nan, drawn.values)), at=firsts + 5)
    errors = life.mean.to_numpy() - drawn.time_left(firsts + 5)
    assert abs(errors.mean()) < 3 * stats.sem(errors)


def test_sampled_loads_change_as_in_training():
    drawn = fit(fleet(3)).sample(60, units=100, seed=0)
    changes = (drawn.loads[1:] != drawn.loads[:-1])[drawn.places[1][1:] > 0]
    assert changes.mean() == pytest.approx(0.2 / 3.5, rel=0.2)


def test_the_fields_survive_json():
    model = fit(fleet(4, units=10).replace({"load": {"normal": 25, "severe": 65}}))
    plain = {field.name: getattr(model, field.name) for field in fields(model) if field.name != "threshold"}
    stored = json.loads(json.dumps(plain, default=np.ndarray.tolist))
    assert GammaProcess(threshold=model.threshold, **stored).describe() == model.describe()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.remaining_life(unit([0, 1], ["normal", "sever"])), "no load 'sever'.*severe"),
        (lambda: MODEL.remaining_life(unit([0, 1])), "unit 'a' has no load"),
        (lambda: MODEL.remaining_life(unit([-1e6], ["normal"])), "too far for the grid"),
        (lambda: GammaProcess.fit(unit([0, 1, 2])), "needs a threshold"),
        (lambda: GammaProcess.fit(unit([3, 2, 1], threshold=9)), "do not move toward"),
        (lambda: GammaProcess.fit(unit([0, 1, 3, 4], list("aaab"), threshold=9)), "has 1 under the load 'b'"),
    ],
)
def test_bad_histories(call, message):
    with pytest.raises(EvidenceError, match=message):
        call()


@pytest.mark.parametrize(
    "change", [{"scales": [1, 0]}, {"scales": 1}, {"first_mean": 10}, {"load_transitions": np.ones((2, 2))}]
)
def test_bad_parameters(change):
    with pytest.raises(ModelError):
        replace(MODEL, **change).check()


def test_noisy_falling_luminosity_wears_faster_when_hot(data):
    table = pd.read_csv(data("luminosity/luminosity.csv"))
    histories = Histories.from_table(table, "luminosity", time="hours", threshold=0.5, load="celsius")
    model = GammaProcess.fit(histories).model
    assert model.threshold.falls
    assert model.noise > 0
    assert model.loads == (25, 65, 105)
    assert (np.diff(model.rates) > 0).all()


def test_the_lasers_wear_at_their_mean_rate(data):
    table = pd.read_csv(data("gaas_laser/gaas_laser.csv"))
    model, last = GammaProcess.fit(Histories.from_table(table, "increase", time="hours")).model, table["hours"] == 4000
    assert model.threshold.level == table["increase"][last].median()
    assert model.rates.item() == pytest.approx(table["increase"][last].mean() / 4000, rel=1e-3)
