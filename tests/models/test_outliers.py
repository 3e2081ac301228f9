"""The outlier state of every kind of sensor model, and the mark on a history that a model explains badly."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from dbn_engine import Poisson
from inference import Engine
from networks import (
    HMM,
    HSMM,
    JMLS,
    GammaProcess,
    GaussianReadings,
    Histories,
    Incubation,
    MoGBank,
    PathModel,
    Threshold,
)
from virmalab.models.codec import decode_object, encode_object

_STATES = HSMM([1, 0, 0], [Poisson(15)] * 3, GaussianReadings([0, 4, 8], [0.25] * 3))
_LEVEL = JMLS([1], [[1]], [1], [0.004], [0.01], [0, 0.01], Threshold(8), drift=[0.2], threshold_on="reading")
_PATH = PathModel(np.geomspace(8, 18, 12), [1], [[2.5, 3.8, 0, 8]], [np.diag([0.02, 0.02, 0.02, 0.1])], [0], [0.01])
KINDS = {
    "hmm": (_STATES, lambda own: HMM.fit(own, states=3, temper=1)),
    "hsmm": (_STATES, lambda own: HSMM.fit(own, states=3, temper=1)),
    "mog-bank": (_STATES, lambda own: MoGBank.fit(own.take(np.arange(8)), components=1, temper=1)),
    "hmm-ao": (_LEVEL, lambda own: HMM.fit(own, states=1, order=1)),
    "jmls": (_LEVEL, lambda own: JMLS.fit(own, modes=1)),
    "incubation": (Incubation(Poisson(20), [0, 0.01], [0.3, 0.02], Threshold(8)), Incubation.fit),
    "gamma": (GammaProcess(4, 0.05, 8), GammaProcess.fit),
    "path": (_PATH, lambda own: PathModel.fit(own, modes=1, shape="exponential")),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def sample(kind, units, seed):
    return replace(KINDS[kind][0].sample(300, units=units, seed=seed), modes=None)


@cache
def fitted(kind):
    return KINDS[kind][1](sample(kind, 40, 0)).model


@cache
def running(kind, units=6):
    whole = sample(kind, units, 1)
    return whole.up_to(whole._firsts + (whole.lengths * np.linspace(0.5, 0.9, units)).astype(int))


def having(histories, rows, value):
    values = histories.values.copy()
    values[rows] = value
    return replace(histories, values=values)


@every_kind
@pytest.mark.parametrize("value", [-40, 1e12])
def test_a_wild_value_counts_as_a_gap_wherever_it_is(kind, value):
    model, clean = fitted(kind), running(kind)
    rows = np.array([0, clean._firsts[1] + 1, clean._firsts[2] + 9, *(clean._firsts[3] + [9, 10]), clean.ends[4]])
    wild = having(clean, rows, value)
    life = model.remaining_life(wild)
    assert np.flatnonzero(model._outliers(wild)).tolist() == rows.tolist()
    np.testing.assert_allclose(life.mean, model.remaining_life(having(clean, rows, np.nan)).mean)
    assert "outlier states taken at their likeliest" in life.method
    assert "outlier" not in model.remaining_life(clean).method
    assert model._marks(wild, wild.ends)[4] == "latest observation discounted"


@every_kind
def test_wild_values_do_not_move_a_fit(kind):
    train = sample(kind, 40, 0)
    rows = (train._firsts + np.arange(40) % 20)[::3]
    result = KINDS[kind][1](having(train, rows, 500))
    lives = (model.remaining_life(running(kind)).median for model in (result.model, fitted(kind)))
    np.testing.assert_allclose(*lives, rtol=0.05, atol=1)
    assert any(note.startswith(f"{3 if kind == 'mog-bank' else len(rows)} of") for note in result.notes)


@pytest.mark.parametrize("kind", ["hmm", "path"])
def test_no_verdict_uses_a_later_observation(kind):
    """A jump that lasts is an outlier when it is first seen, and wear once more observations agree with it."""
    model, unit = fitted(kind), running(kind).take(np.array([5]))
    unit = having(having(unit, 4, 30), slice(12, None), unit.values[12:] + 9)
    rows = np.arange(20)
    together, apart = model.remaining_life(unit, at=rows), model.remaining_life(unit.up_to(rows))
    np.testing.assert_allclose(together.mean, apart.mean)
    assert np.flatnonzero(model._outliers(unit.up_to(np.array([12])))).tolist() == [4, 12]
    assert np.flatnonzero(model._outliers(unit)).tolist() == [4]
    assert model._marks(unit, rows).tolist() == model._marks(unit.up_to(rows), unit.up_to(rows).ends).tolist()


@pytest.mark.parametrize(("kind", "target"), [("hmm", "health"), ("jmls", "level")])
def test_the_declared_network_agrees_when_its_outlier_states_are_summed_over(kind, target):
    model = fitted(kind)
    unit = having(running(kind).take(np.array([5])), [3, 15], [[25], [-12]])
    evidence = {"record": unit.values[:, 0]} | ({"failed": [False] * len(unit.values)} if kind == "hmm" else {})
    belief = Engine(model.network()).smooth(evidence, [target, "outlier"])
    assert np.flatnonzero(belief["outlier"][True] > 0.5).tolist() == np.flatnonzero(model._outliers(unit)).tolist()
    assert model._outliers(unit).sum() == 2
    np.testing.assert_allclose(model.probabilities(unit, target, smooth=True), belief[target], atol=0.01)


def test_the_outlier_state_does_not_cost_a_path_network_its_solver():
    model, unit = fitted("path"), running("path").take(np.array([0]))
    belief = Engine(model.network()).filter({"sensor 1": unit.values[:, 0]}, ["left", "outlier"], at="last")
    assert belief.algorithm == "regression on a countdown"
    assert np.ravel(belief["outlier"]).tolist() == pytest.approx([0.999, 0.001])
    assert Engine(model.network()).explain({"record": [0.0]}, "left").solver != belief.algorithm


def test_brief_visits_to_a_state_are_no_outliers():
    truth = HMM([1, 0], [[0.95, 0.05], [1, 0]], GaussianReadings([0, 50], [1, 1]), hazard=[0.01, 0.01])
    train = replace(truth.sample(300, units=10, seed=0), modes=None)
    model = HMM.fit(train, states=2, topology="ergodic", temper=1).model
    np.testing.assert_allclose(np.sort(model.readings.mean.ravel()), [0, 50], atol=0.5)
    assert not model._outliers(train).any()


@every_kind
def test_few_like_units_are_marked_and_nearly_all_unlike_ones(kind):
    model, like = fitted(kind), running(kind, 200)
    assert (model._marks(like, like.ends) != "").mean() <= 0.04
    owners, steps = like.places
    late = (steps >= like.lengths[owners] - 8)[:, None]
    unlike = {
        "level": like.values - 5,
        "larger unit": like.values / 25.4,
        "smaller unit": like.values * 10,
        "stuck": np.where(late, like.values[like.ends - 8][owners], like.values),
        "jump": like.values - 6 * late,
        "shape": like.values[like.ends[owners] - steps],
    }
    if kind == "mog-bank":
        del unlike["shape"]  # Its members are ergodic, so they allow their states in any order.
    for name, values in unlike.items():
        assert (model._marks(replace(like, values=values), like.ends) == "poor fit").mean() >= 0.9, name


@every_kind
def test_a_stored_model_keeps_its_outlier_state_and_its_usual_fit(kind):
    model, wild = fitted(kind), having(running(kind), [5], 99)
    wild = having(wild, slice(wild._firsts[-1], None), wild.values[wild._firsts[-1] :] - 5)
    again = decode_object(encode_object(model))
    assert np.flatnonzero(again._outliers(wild))[0] == 5
    assert again._marks(wild, wild.ends[[0, -1]]).tolist() == ["", "poor fit"]


def test_outliers_are_listed_in_the_order_of_the_histories_own_columns():
    two = replace(_STATES, readings=GaussianReadings([[0, 9], [4, 5], [8, 1]], [[0.25] * 2] * 3, covariance="diagonal"))
    train = replace(two.sample(300, units=10, seed=0), modes=None, columns=("a", "b"), is_named=True)
    model, wild = HMM.fit(train, states=3, temper=1).model, having(train, (7, 1), 99)
    assert np.argwhere(model._outliers(wild.with_columns(["b", "a"]))).tolist() == [[7, 0]]


def test_a_model_that_is_given_by_hand_takes_every_observation_as_it_is():
    wild = Histories.from_arrays([[0, 0.2, 0.4, 0.6, 0.8, 5, 1.2]], failed=False)
    assert not _LEVEL._outliers(wild).any()
    assert "outlier" not in _LEVEL.network()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "hmm-ao"])
def test_a_fitted_curve_ignores_an_outlier_and_its_band_holds_what_comes(kind):
    whole, held = sample(kind, 20, 2), []
    for unit in range(20):
        values = whole.take(np.array([unit])).values[:, 0]
        seen = having(whole.up_to(whole._firsts[[unit]] + len(values) // 2), 7, 99)
        curve = fitted(kind)._fitted_curve(seen).iloc[: len(values)]
        assert len(curve) > len(seen.values)
        assert curve["mean"][7] == fitted(kind)._fitted_curve(having(seen, 7, np.nan))["mean"][7]
        held += curve["low"].le(values[: len(curve)] + 1e-9).eq(curve["high"].ge(values[: len(curve)] - 1e-9)).tolist()
    assert 0.8 < np.mean(held) < 0.98
