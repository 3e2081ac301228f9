import itertools
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from dbn_engine import EvidenceError, ModelError, Weibull
from inference import Engine
from networks import Inspections, MultiModeGDM
from tests.oracles.paper import STATES, as_records, diagnoses, sojourn_times
from virmalab import Model

MODES = {"a": [[0.6, 0.3, 0.1], [0.7, 0.3], [0.5, 0.5]], "b": [[0.1, 0.3, 0.6], [0.1, 0.4, 0.5], [0.2, 0, 0.8]]}
WEIGHTS, SWITCHING = np.array([0.4, 0.6]), np.array([[0.7, 0.3], [0.2, 0.8]])
FORMS = {"kept": {}, "switching": {"switching": SWITCHING}, "likeliest": {"form": "likeliest"}}


def all_lives(form):
    """The probability of every triple of sojourn times."""
    laws, lives = [[[*law, 0][:3] for law in own] for own in MODES.values()], defaultdict(float)
    for modes, own in itertools.product(itertools.product(range(2), repeat=3), itertools.product(range(3), repeat=3)):
        chance = WEIGHTS[modes[0]] * np.prod([laws[mode][state][own[state]] for state, mode in enumerate(modes)])
        for state in range(2):
            likeliest = np.argmax([WEIGHTS[mode] * laws[mode][state][own[state]] for mode in range(2)])
            row = {
                "kept": np.eye(2)[modes[state]],
                "switching": SWITCHING[modes[state]],
                "likeliest": np.eye(2)[likeliest],
            }
            chance *= row[form][modes[state + 1]]
        lives[tuple(stay + 1 for stay in own)] += chance
    return lives


@pytest.mark.parametrize("form", FORMS)
def test_the_posterior_remaining_life_equals_enumeration_at_odd_times(form):
    model, history = MultiModeGDM(STATES, MODES, weights=WEIGHTS, new_share=1, **FORMS[form]), [(0, 1), (1, 1), (4, 2)]
    expected, total = np.zeros(10), np.zeros(10)
    for own, chance in all_lives(form).items():
        total[sum(own)] += chance
        if all(1 + (time >= np.cumsum(own)).sum() == state for time, state in history):
            expected[sum(own) - 4] += chance
    life = model.remaining_life(as_records([history]), horizon=9)
    np.testing.assert_allclose(life.probabilities.loc[0], expected / expected.sum(), atol=1e-14)
    np.testing.assert_allclose(
        Engine(model.network()).first_passage({"health": 4}, horizon=9).probabilities, total, atol=1e-14
    )
    for state, law in enumerate(model.merged().sojourn):
        lengths, chances = np.array(list(all_lives(form)))[:, state] - 1, list(all_lives(form).values())
        np.testing.assert_allclose(law, np.bincount(lengths, chances), atol=1e-14)


def test_a_slow_mode_is_met_more_often_in_mid_life():
    model = MultiModeGDM(["ok", "failed"], {"fast": [[1]], "slow": [[0, 0, 1]]})
    records = Inspections(pd.DataFrame({"unit": ["u"], "time": [7], "grade": ["ok"]}), model.states)
    assert model.probabilities(records, "mode", at="last").loc["u"].tolist() == pytest.approx([0.25, 0.75])
    assert model.diagnose(records).loc["u"].tolist() == ["ok", "slow"]


def means(model):
    chances = model.stay_chances()
    return chances @ np.arange(chances.shape[2])


def test_switching_is_learned_from_censored_records():
    random, laws = np.random.default_rng(0), np.array([[3, 2, 2], [9, 7, 6]])
    modes = [random.integers(2, size=1500)]
    for _ in range(2):
        modes.append((random.random(1500) < SWITCHING[modes[-1], 1]).astype(int))
    own = np.ceil(laws[np.transpose(modes), range(3)] * random.weibull(5, (1500, 3))).astype(int)
    records = as_records(diagnoses(life, 1)[: random.integers(8, 25)] for life in own)
    model = MultiModeGDM.fit(records, modes=2, switching=True).model
    np.testing.assert_allclose(model.switching, [SWITCHING] * 2, atol=0.06)
    np.testing.assert_allclose(
        means(model), [[Weibull(scale, 5).mean_steps for scale in row] for row in laws], rtol=0.05
    )


@pytest.mark.slow
def test_the_criterion_chooses_the_number_of_modes():
    """BIC is consistent, and must find the one mode. AIC need not."""
    own = np.ceil([6, 4, 3] * np.random.default_rng(0).weibull(3, (300, 3))).astype(int)
    records = as_records(diagnoses(life, 1) for life in own)
    by_bic, by_aic = (MultiModeGDM.fit(records, criterion=name, max_iterations=60) for name in ("bic", "aic"))
    assert len(by_bic.model.modes) == by_bic.selection["bic"].idxmin() == 1
    assert len(by_aic.model.modes) == by_aic.selection["aic"].idxmin()


def test_the_two_stage_estimate():
    own, modes = sojourn_times(np.random.default_rng(0), 2000)
    model = MultiModeGDM.from_sojourns(own, STATES)
    first = model.stay_chances()[:, 0, own[:, 0]] * model.weights[:, None]

    def loss(free):
        lasting = np.exp(-((np.array([own[:, 0] - 1, own[:, 0]])[..., None] / free[:2]) ** free[2:4]))
        return -np.log((lasting[0] - lasting[1]) @ [free[4], 1 - free[4]]).sum()

    best = optimize.minimize(loss, [15, 33, 2, 6, 0.5], method="Nelder-Mead", options={"xatol": 1e-6, "maxiter": 5000})
    fast, slow = (laws[0] for laws in model.stays)
    np.testing.assert_allclose([fast.scale, slow.scale, fast.shape, slow.shape, model.weights[0]], best.x, rtol=2e-3)
    np.testing.assert_allclose(
        means(model)[:, 1:], [own[first.argmax(axis=0) == mode, 1:].mean(axis=0) for mode in range(2)]
    )
    assert np.mean(first.argmax(axis=0) == modes) > 0.85
    with pytest.raises(EvidenceError, match="row of 3 sojourn times"):
        MultiModeGDM.from_sojourns([[1, 2.5, 3]], STATES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [0.5, 0.6]}, "sums to 1.1"),
        ({"switching": np.eye(3)}, "switching has shape"),
        ({"form": "best"}, "form is"),
    ],
)
def test_wrong_models(options, message):
    with pytest.raises(ModelError, match=message):
        MultiModeGDM(STATES, MODES, **options)


def test_the_commands_find_the_modes(virmalab):
    own, modes = sojourn_times(np.random.default_rng(0), 300, 0.4)
    rows = [(unit, *row) for unit, life in enumerate(own) for row in diagnoses(life, 2)]
    pd.DataFrame(rows, columns=["unit", "time", "grade"]).to_csv("records.csv", index=False)
    assert "Modes, fastest first" in virmalab("fit", "records.csv", "--model", "gdm-cstd", "--modes", 2, "--step", 1)
    virmalab("predict", "model.json", "records.csv")
    assert np.mean(pd.read_csv("rul.csv")["mode"] == modes + 1) > 0.95
    assert "modes goes with the model gdm-cstd" in virmalab("fit", "records.csv", "--modes", 2, status=2)


def test_the_version_1_sample_opens_whole():
    sample = Path(__file__).parent.parent / "samples" / "modes_v1.json"
    model = Model.load(sample)
    assert np.array_equal(model.degradation.switching, [SWITCHING] * 2)
