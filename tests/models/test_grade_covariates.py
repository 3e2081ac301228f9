"""Covariates and standard errors of duration models."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dbn_engine import EvidenceError, FileError, Gamma, ModelError, Weibull
from networks import GDM, Inspections, MultiModeGDM
from networks.covariates.design import Design
from networks.duration import fitting
from networks.duration.speeds import Reach, Speeds
from tests.benchmarks import bridges, ontario
from tests.oracles.covariates import graded_fleet
from virmalab import Model

STATES = [0, 1, 2]
DESIGN = Design.learn(pd.DataFrame({"load": [-1.0, 1.0]}), straight=True)
SPEEDS = Speeds(DESIGN, np.array([[0.5], [-0.3]]), np.zeros((1, 1)))
MISREADS = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]
PLAIN = GDM(STATES, [Weibull(6, 2), Gamma(2, 1.5)], jumps=[[0, 0.8, 0.2], [0, 0, 1]], new_share=0.4)
MODES = {1: [Weibull(3, 2), Weibull(2, 1)], 2: [Weibull(9, 3), Weibull(5, 2)]}
MODELS = {
    "plain": PLAIN,
    "misread": replace(PLAIN, confusion=MISREADS, unmarked_repairs=[[1, 0, 0], [0.1, 0.9, 0]]),
    "touched": replace(PLAIN, untouched_share=0.7, relapse_share=0.2),
    "modes": MultiModeGDM(STATES, MODES, switching=[[0.7, 0.3], [0.1, 0.9]], new_share=0.5),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_hazard_of_a_unit_is_the_countdown_of_its_own_model(kind):
    tilts = np.array([[[0, 0], [0, 0], [1.5, -0.5]], np.zeros((3, 2))])
    model = replace(MODELS[kind], speeds=replace(SPEEDS, jumps=None if kind == "misread" else tilts))
    records = pd.DataFrame(
        {
            "unit": list("aaaabbbbcc"),
            "time": [0, 2, 3, 7, 0, 1, 4, 5, 0, 9],
            "grade": [0, 0, None, 1, 1, 1, 0, 0, 0, 2],
            "load": [1.2] * 4 + [-0.8] * 4 + [0.0] * 2,
            "built": [-4] * 4 + [None] * 4 + [0] * 2,
        }
    )
    options = {"step": 1, "installed": "built" if kind == "touched" else None}
    together = Inspections(records, STATES, covariates=["load"], **options)
    life, states, total = model.remaining_life(together, at="every"), model.probabilities(together), 0.0
    for unit, own in records.groupby("unit"):
        alone, seen = model.given({"load": own["load"].iloc[0]}), Inspections(own, STATES, **options)
        expected = alone.remaining_life(seen, at="every")
        np.testing.assert_allclose(life.mean[unit], expected.mean[unit], rtol=1e-7)
        np.testing.assert_allclose(life.reliability.loc[unit].iloc[:, :1], expected.reliability.iloc[:, :1], atol=1e-9)
        np.testing.assert_array_equal(life.quantile(0.95)[unit], expected.quantile(0.95)[unit])
        np.testing.assert_allclose(states.loc[unit], alone.probabilities(seen), atol=1e-9)
        total += alone.log_likelihood(seen)
    assert model.log_likelihood(together) == pytest.approx(total, abs=1e-8)


def test_a_changing_covariate_acts_from_its_record_on():
    model = GDM([0, 1], [Weibull(10, 2)], new_share=1, speeds=Speeds(DESIGN, np.array([[0.5]]), np.zeros((1, 1))))
    records = pd.DataFrame({"unit": 1, "time": [0, 2, 3, 5], "grade": [0, 0, 0, None], "load": [0, 1, None, -1]})
    seen = Inspections(records, [0, 1], step=1, covariates=["load"])
    assert model.probabilities(seen, at="last").iloc[0, 0] == pytest.approx(np.exp(-np.e * (25 - 9) / 100))
    assert model.log_likelihood(seen) == pytest.approx(-(4 + np.e * (9 - 4)) / 100)
    assert model.remaining_life(seen).reliability.iloc[0, 3] == pytest.approx(np.exp(-(64 - 25) / 100 / np.e))


@pytest.fixture(scope="module")
def fleet():
    random = np.random.default_rng(0)
    load, noise, iron = random.normal(size=500), random.normal(size=500), random.random(500) < 0.4
    speeds = 0.3 * load[:, None] + np.outer(iron, [0.9, 0])
    return graded_fleet(random, speeds, 14, load=load, noise=noise, material=np.where(iron, "iron", "pvc"))


@pytest.fixture(scope="module")
def fitted(fleet):
    return Model.fit(fleet, covariates=["load", "noise", "material"])


def test_effects_are_recovered_and_put_in_words(fitted):
    def speeds(**changes):
        usual = {"load": 0, "noise": 0, "material": "pvc"}
        before, after = (fitted.degradation.given(usual | one).sojourn for one in ({}, changes))
        return np.log([one.scale / other.scale for one, other in zip(before, after, strict=True)])

    np.testing.assert_allclose(speeds(load=1), 0.3, atol=0.06)
    np.testing.assert_allclose(speeds(material="iron"), [0.9, 0], atol=0.15)
    np.testing.assert_allclose(speeds(noise=1), 0, atol=0.04)
    assert "material: iron wears" in fitted.summary
    assert "material acts differently on each grade" in fitted.summary
    assert "load acts differently" not in fitted.summary


def test_a_model_with_covariates_is_stored_whole_and_marks_what_it_never_saw(fitted, fleet, tmp_path):
    fitted.save(tmp_path / "model.json")
    records = fleet[(fleet["unit"] < 3) & (fleet["time"] < 1)].assign(material=["pvc", "steel", None])
    predicted = Model.load(tmp_path / "model.json").predict(records)
    pd.testing.assert_frame_equal(predicted, fitted.predict(records))
    assert predicted["basis"].tolist() == ["observed", "unseen material", "missing material"]
    with pytest.warns(UserWarning, match="unseen material"):
        fitted.forecast(records, 2)
    with pytest.raises(FileError, match="no column 'load'"):
        fitted.predict(records.drop(columns="load"))


def test_the_units_that_skip_a_grade_are_learned():
    random = np.random.default_rng(4)
    iron = random.random(600) < 0.5
    records = graded_fleet(random, 0.6 * iron, 20, iron=iron)
    skips = random.random(600) < np.where(iron, 0.7, 0.1)
    records["grade"] = records["grade"].mask((records["grade"] == 1) & skips[records["unit"]], 2)
    model = GDM.fit(Inspections(records, STATES, covariates=["iron"])).model
    np.testing.assert_allclose([model.given({"iron": one}).jumps[0, 2] for one in (True, False)], [0.7, 0.1], atol=0.06)


def test_mistakes_are_named(fitted, fleet):
    with pytest.raises(ModelError, match="no scale of time"):
        GDM.fit(Inspections(fleet, STATES, covariates=["load"]), sojourn="histogram")
    with pytest.raises(EvidenceError, match="needs the covariate 'load'"):
        replace(PLAIN, speeds=SPEEDS).remaining_life(Inspections(fleet, STATES))
    with pytest.raises(EvidenceError, match="no covariate 'lode'"):
        fitted.degradation.given({"lode": 1})
    with pytest.raises(ModelError, match="no uncertainty"):
        PLAIN.draws()


def test_a_start_on_a_sample_ends_at_the_same_fit(fleet, monkeypatch):
    seen = Inspections(fleet, STATES, covariates=["load"])
    whole = GDM.fit(seen)
    monkeypatch.setattr(fitting, "_SAMPLED_ROWS", 1200)
    sampled = GDM.fit(seen)
    assert sampled.report.log_likelihood == pytest.approx(whole.report.log_likelihood, abs=0.5)
    np.testing.assert_allclose(sampled.model.speeds.weights, whole.model.speeds.weights, atol=0.01)


def test_the_error_of_an_exponential_sojourn_and_the_spread_of_its_draws():
    lives = np.ceil(np.random.default_rng(1).exponential(10, 400)).astype(int)
    times = np.column_stack([0 * lives, lives - 1, lives])
    records = pd.DataFrame({"unit": np.repeat(range(400), 3), "time": times.ravel(), "grade": [0, 0, 1] * 400})
    result = GDM.fit(Inspections(records, [0, 1], step=1), sojourn="exponential", first_seen="new")
    error = np.sqrt(lives.mean() * (lives.mean() - 1) / 400)
    assert result.stays["std_error"].item() == pytest.approx(error, rel=0.01)
    assert np.std([draw.sojourn[0].mean_steps for draw in result.model.draws(8)]) == pytest.approx(error, rel=0.02)


def test_few_units_give_wider_remaining_lives():
    model = Model.fit(graded_fleet(np.random.default_rng(2), np.zeros(4), 25), step=1)
    known = replace(model, degradation=replace(model.degradation, errors=None))
    new = pd.DataFrame({"unit": [1], "time": [0], "grade": [0]})
    wide, narrow = (one.predict(new).iloc[0] for one in (model, known))
    assert wide["q95"] - wide["q05"] > narrow["q95"] - narrow["q05"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_ontario_is_forecast_better_than_by_a_logistic_regression(data):
    losses = ontario.log_losses(data("ontario_bci/as_published.csv"), folds=[0, 1])
    assert (losses.loc["GDM with covariates"] <= losses.loc["Logistic regression"]).all()
    assert (losses.loc["GDM with covariates"] < losses.loc["GDM without covariates"]).all()


def test_an_effect_of_one_state_ends_where_that_state_has_no_units():
    design = Design.learn(pd.DataFrame({"load": np.linspace(0, 10, 101)}), straight=True)
    slopes = np.array([[3.0], [1.0]]) * design.terms[0].spread
    speeds = Speeds(design, slopes, np.zeros((1, 1)), reach=Reach([0.5, 0.5], {"load": [[4, 6], [0, 10]]}))
    stored = Speeds.from_json(json.loads(json.dumps(speeds.to_json())))
    logs = stored.logs(pd.DataFrame({"load": [5, 6, 9, np.nan]}))
    np.testing.assert_allclose(logs, [[0, 0], [3, 1], [3 + 2 * 3, 4], [0, 0]], atol=1e-9)


@pytest.mark.slow
def test_the_year_built_helps_on_nebraska_even_for_old_bridges_with_new_decks(data):
    records = pd.read_csv(data("nbi_nebraska/nbi_nebraska.csv"), na_values="N")
    records["deck"] = records["deck"].map(lambda grade: "failed" if grade < 5 else f"{grade:.0f}", na_action="ignore")
    is_odd = records["bridge"].isin(records.query("year_built < 1950 and deck == '9'")["bridge"])
    is_held = is_odd | (pd.factorize(records["bridge"])[0] % 4 == 0)
    scores = []
    for covariates in ([], ["year_built"]):
        training, held = (bridges.inspections(records[own], covariates=covariates) for own in (~is_held, is_held))
        scores.append(GDM.fit(training).model.log_likelihood(held))
    assert scores[1] > scores[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_strong_covariate_does_not_cost_the_units_their_known_ages(seed):
    random, count = np.random.default_rng(seed), 250
    built, salt = random.integers(1985, 2012, count), random.choice(["hi", "lo"], count)
    ends = (random.weibull(2.5, (count, 3)) * [20, 14, 10] / np.where(salt == "hi", 2.5, 1)[:, None]).cumsum(axis=1)
    units = pd.DataFrame({"unit": range(count), "built": built, "salt": salt})
    records = units.merge(pd.DataFrame({"time": range(2012, 2024)}), how="cross").sample(frac=0.6, random_state=0)
    records["grade"] = (ends[records["unit"]] < (records["time"] - records["built"]).to_numpy()[:, None]).sum(axis=1)
    effects = GDM.fit(Inspections(records, [0, 1, 2, 3], covariates="salt", installed="built")).effects
    assert set(effects["covariate"]) == {"salt"}
    assert abs(abs(np.log(effects["speed"].iloc[0])) - np.log(2.5)) < 3 * effects["std_error"].iloc[0] < 0.25
