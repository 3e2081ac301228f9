"""The hidden Markov family with given parameters."""

from dataclasses import replace

import numpy as np
import pytest
from hmmlearn import hmm
from scipy import stats

from dbn_engine import EvidenceError, Geometric, ModelError, TailWarning, Weibull
from networks import (
    HMM,
    HSMM,
    AgeOnly,
    CategoricalReadings,
    GaussianReadings,
    Histories,
    MoGBank,
    MultiBranch,
    Threshold,
)
from tests.oracles.hidden import enumerate_paths, mean_life_after_sojourn, random_model, random_readings


def chain(random, states, left_right):
    moves = random.dirichlet(np.ones(states), states) + 3 * np.eye(states)
    moves = np.triu(np.tril(moves, 1)) if left_right else moves
    return random.dirichlet(np.ones(states)), moves / moves.sum(axis=1, keepdims=True)


def check_against(peer, model, values):
    peer.startprob_, peer.transmat_ = model.start, model.transitions
    histories = model.sample(40, units=3, seed=0)
    values, lengths = values(histories), histories.lengths
    assert model.log_likelihood(histories) == pytest.approx(peer.score(values, lengths), rel=1e-12)
    np.testing.assert_allclose(
        model.probabilities(histories, smooth=True), peer.predict_proba(values, lengths), atol=1e-10
    )
    np.testing.assert_array_equal(model.decode(histories)["health"] - 1, peer.predict(values, lengths))


@pytest.mark.parametrize("left_right", [False, True])
@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.parametrize("covariance", ["full", "diagonal", "tied"])
def test_normal_observations_equal_hmmlearn(covariance, components, left_right):
    random, kind = np.random.default_rng(components), covariance.replace("diagonal", "diag")
    readings = random_readings(random, 3, components, 3, covariance=covariance)
    if components == 1:
        peer = hmm.GaussianHMM(3, kind)
        peer.means_, peer.covars_ = readings.mean[:, 0], readings.cov if kind == "tied" else readings.cov[:, 0]
    else:
        peer = hmm.GMMHMM(3, components, covariance_type=kind)
        peer.means_, peer.weights_ = readings.mean, readings.mixture
        peer.covars_ = np.array([readings.cov] * 3) if kind == "tied" else readings.cov
    check_against(peer, HMM(*chain(random, 3, left_right), readings), lambda histories: histories.values)


def test_labels_equal_hmmlearn():
    random, peer = np.random.default_rng(0), hmm.CategoricalHMM(3)
    peer.emissionprob_ = random.dirichlet(np.ones(4), 3)
    model = HMM(*chain(random, 3, False), CategoricalReadings("abcd", peer.emissionprob_))
    check_against(peer, model, lambda histories: histories.values.astype(int))


@pytest.mark.parametrize("failed", [False, True])
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    "shape",
    [{"modes": 1}, {"modes": 2, "components": 2}, {"modes": 1, "order": 1, "noise": 0.2}, {"modes": 2, "order": 3}],
)
def test_every_model_equals_enumeration(shape, timed, failed):
    random = np.random.default_rng(len(shape) + 2 * timed + failed)
    model, values = random_model(random, timed, **shape), random.normal(size=(6, 2))
    histories = Histories.from_arrays([values], failed=failed)
    modes, paths, left, joint = map(np.array, zip(*enumerate_paths(model, values, failed), strict=True))
    chances = joint / joint.sum()
    assert model.log_likelihood(histories) == pytest.approx(np.log(joint.sum()), rel=1e-12)
    np.testing.assert_allclose(model.probabilities(histories, smooth=True)[2], chances @ paths, atol=1e-12)
    np.testing.assert_allclose(model.probabilities(histories, "mode", at="last").iloc[0], np.bincount(modes, chances))
    best = model.decode(histories)
    assert [best["mode"].iloc[0] - 1, *best["health"] - 1] == [modes[joint.argmax()], *paths[joint.argmax()]]
    later = np.array([mean_life_after_sojourn(branch) for branch in model.branches])[modes, paths[:, -1]]
    assert model.remaining_life(histories).mean[0] == pytest.approx(0 if failed else chances @ (left + later))


def test_the_modes_probability_and_the_life_never_look_ahead():
    random = np.random.default_rng(0)
    model, values = random_model(random, True, 2), random.normal(size=(6, 2))
    whole = Histories.from_arrays([values])
    beginnings = Histories.from_arrays([values[:end] for end in range(1, 6)], failed=False)
    np.testing.assert_allclose(
        model.probabilities(whole, "mode")[:5], model.probabilities(beginnings, "mode", at="last")
    )
    np.testing.assert_allclose(
        model.remaining_life(whole, at="every").mean, [*model.remaining_life(beginnings).mean, 0]
    )


def test_lags_of_order_0_or_of_no_weight_give_the_hmm():
    random = np.random.default_rng(0)
    model = HMM(*chain(random, 3, True), random_readings(random, 3), hazard=[0, 0, 0.1])
    histories = model.sample(60, units=6, seed=0)
    fits = [HMM.fit(histories, states=3, temper=1, **order).report for order in ({}, {"order": 0})]
    assert fits[0].log_likelihood == fits[1].log_likelihood
    idle = replace(model, readings=replace(model.readings, lags=np.zeros((3, 2, 2))))
    values = np.vstack([[np.nan] * 2, histories.values[:9]])
    hidden_start, seen_start = (Histories.from_arrays([own], failed=False) for own in (values, np.nan_to_num(values)))
    np.testing.assert_allclose(idle.probabilities(seen_start), model.probabilities(hidden_start))


def test_geometric_sojourn_times_give_the_hmm():
    random, leaving = np.random.default_rng(0), np.array([0.2, 0.1, 0.3])
    readings, start = random_readings(random, 3), [0.7, 0.2, 0.1]
    markov = HMM(start, [[0.8, 0.2, 0], [0, 0.9, 0.1], [0, 0, 1]], readings, hazard=[0, 0, 0.3])
    timed, histories = HSMM(start, list(map(Geometric, leaving)), readings), markov.sample(20, units=8, seed=0)
    assert 0 < histories.failed.sum() < 8
    assert timed.log_likelihood(histories) == pytest.approx(markov.log_likelihood(histories), abs=1e-9)
    np.testing.assert_allclose(*(one.probabilities(histories, smooth=True) for one in (timed, markov)), atol=1e-9)
    np.testing.assert_allclose(
        *(one.remaining_life(histories, horizon=50).probabilities for one in (timed, markov)), atol=1e-9
    )


def test_a_unit_that_outlives_every_usual_sojourn_still_gets_a_life():
    model = HSMM([1.0], [Weibull(5, 3)], GaussianReadings([0], [1]))
    life = model.remaining_life(Histories.from_arrays([np.zeros(30)], failed=False))
    assert life.mean[0] == pytest.approx(1, abs=1e-6)
    with pytest.raises(EvidenceError, match="check its times"):
        model.remaining_life(Histories.from_arrays([np.zeros(20_000)], failed=False))


def test_the_decoded_rule_starts_from_each_branchs_decoded_state_and_age():
    """Readings leave no doubt of the path: two steps in state 1, then two in state 2."""
    readings = GaussianReadings([0, 100], [1, 1])
    slow, fast = HSMM([1, 0], [[0, 1], [0, 0.2, 0.3, 0.5]], readings), HSMM([1, 0], [[0.5, 0.5], [0.5, 0.5]], readings)
    life = MultiBranch([slow, fast]).remaining_life(
        Histories.from_arrays([[0, 0, 100, 100]], failed=False), rule="decoded"
    )
    np.testing.assert_allclose(life.probabilities.iloc[0], [0, 0.8 * 0.2 + 0.2, 0.8 * 0.3, 0.8 * 0.5])
    unsure = HMM([0.5, 0.5], [[0.9, 0.1], [0, 1]], GaussianReadings([0, 1], [1, 1]), hazard=[0, 0.5])
    reading = Histories.from_arrays([[0.6]], failed=False)
    assert unsure.remaining_life(reading, rule="decoded").mean[0] == pytest.approx(2)
    assert unsure.remaining_life(reading).mean[0] == pytest.approx(2 + 10 / (1 + np.exp(0.1)))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_rules_on_a_threshold_from_either_side(sign):
    """The reading drifts by 1 a step, with noise 0.2, and is now 3.5 from the threshold."""
    model = HMM(
        [1],
        [[1]],
        GaussianReadings([sign], [0.04], lags=[1]),
        hazard=[0.1],
        threshold=Threshold(sign * 5.5, falls=sign < 0),
    )
    histories = Histories.from_arrays([sign * np.array([0.0, 1, 2])], threshold=sign * 5.5)
    assert histories.threshold.falls == (sign < 0)
    assert model.remaining_life(histories, rule="state").mean[0] == pytest.approx(10)
    for margin, steps in {0: 4, 0.6: 5, -0.6: 3}.items():
        assert model.remaining_life(histories, rule="mean-path", margin=margin).mean[0] == steps
    life = model.remaining_life(histories, rule="passage")
    lasting = stats.norm.cdf(3.5, np.arange(1, 5), 0.2 * np.sqrt(np.arange(1, 5)))
    np.testing.assert_allclose(life.reliability.iloc[0, 1:5], lasting, atol=0.025)
    assert (life.method, life.mean[0]) == ("simulated", model.remaining_life(histories).mean[0])
    for rule in ("passage", "mean-path"):
        with pytest.warns(TailWarning, match="cut at 2 steps"):
            assert model.remaining_life(histories, rule=rule, horizon=2).mean[0] == 2


def bank():
    def member(levels):
        return HMM([1, 0, 0], np.full((3, 3), 1 / 3), GaussianReadings(levels, [0.01] * 3), hazard=[0, 0, 0.1])

    stays = [[[10, 2, 2], [20, 3, 1], [5, 1, 1]], [[1, 0, 1]] * 3]
    moves = [[[0, 1, 1], [1, 0, 1], [0, 0, 0]], np.eye(3, k=1)]
    return MoGBank(
        [member([0, 1, 2]), member([0, 5, 9])], names=["a", "b"], stays=stays, moves=moves, final=[3, 3], step=2
    )


def test_the_banks_estimates_follow_the_papers_equations():
    histories = Histories.from_arrays([[0] * 6 + [1] * 3 + [0] * 4, [0, 5, 5]], failed=False)
    histories = replace(histories, step=2)
    first, second = bank().estimates(histories, window=5).to_dict("records")
    mean, margin = 1 * 10 + 0 * 20 + 1 * 5 - 3, stats.norm.ppf(0.975) * (2 + 3 + 1)
    assert (first["member"], first["state"], first["shortest"], first["longest"]) == ("a", 1, (1, 3), (1, 2, 3))
    assert [first[name] for name in ("lower", "mean", "upper")] == pytest.approx(
        2 * np.array([mean - margin, mean, mean + margin])
    )
    assert (second["member"], second["state"], second["mean"]) == ("b", 2, 2)
    assert bank().estimates(histories, window=5, path="shortest")["upper"][0] == pytest.approx(2 * (mean + margin / 2))
    assert bank().estimates(histories, window=7, at=[9])["state"].iloc[0] == 1
    assert bank().remaining_life(histories, rule="paths", window=5).quantile(0.975)[0] == pytest.approx(
        first["upper"], abs=1
    )


def test_the_age_alone_gives_the_residual_life():
    life = AgeOnly(Weibull(10, 2)).remaining_life(Histories.from_arrays([np.zeros(9)], failed=False))
    assert life.mean[0] == pytest.approx(4.847882)
    times = np.arange(0, 200, 0.001) + 0.0005
    below = 1 - Weibull(10, 2).survival(8 + np.floor(times)) / Weibull(10, 2).survival(8)
    assert life.crps(3.25)[0] == pytest.approx(((below - (times > 3.25)) ** 2).sum() * 0.001)


READINGS = GaussianReadings([0, 1], [1, 1])
MODEL = HMM([1, 0], [[0.5, 0.5], [0, 1]], READINGS, hazard=[0, 0.5])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: GaussianReadings([0, 1], [1, 1, 1]), "cov has shape"),
        (lambda: GaussianReadings([0, 1], 1, covariance="round"), "covariance='round'"),
        (lambda: HMM([1, 0, 0], np.eye(3), READINGS), "3 states, but readings for 2"),
        (lambda: HSMM([1, 0], [[1]], READINGS), "1 sojourn times"),
        (lambda: MultiBranch([MODEL, HSMM([1, 0], [[1], [1]], READINGS)]), "of one kind"),
        (lambda: HMM([1, 0], [[0.5, 0.6], [0, 1]], READINGS).network(), "sum"),
    ],
)
def test_mistakes_in_a_model(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        ([[0, 0]], {}, "unit 0, time 1: .* zero probability to a failure"),
        ([np.zeros((5, 2))], {}, "reads 1 sensors"),
        ([np.zeros(5)], {"rule": "passage"}, "threshold"),
        ([np.zeros(5)], {"rule": "paths"}, "no rule"),
        ([np.zeros(5)], {"margin": 1}, "does not go with"),
        ([[0, "x"]], {}, "not a finite number"),
    ],
)
def test_mistakes_in_a_query(readings, options, message):
    with pytest.raises(EvidenceError, match=message):
        MODEL.remaining_life(Histories.from_arrays(readings), **options)


@pytest.mark.parametrize(
    ("options", "failed"),
    [
        ({}, [True, True]),
        ({"threshold": None}, [True, True]),
        ({"failed": False, "threshold": None}, [False, False]),
        ({"threshold": 5}, [False, True]),
        ({"failed": False, "threshold": 5}, [False, True]),
        ({"failed": [True, False], "threshold": 9}, [True, False]),
    ],
)
def test_which_arrays_end_in_failure(options, failed):
    assert Histories.from_arrays([[0, 1, 2], [0, 3, 6]], **options).failed.tolist() == failed


def test_age_alone_takes_a_horizon_and_knows_only_that_a_unit_works():
    model, histories = AgeOnly(Geometric(0.1), step=2), Histories.from_arrays([[0], [0]], failed=False, step=2)
    life = model.remaining_life(histories, horizon=3)
    assert (life.last_time, life.beyond[0], life.mean[0]) == pytest.approx((6, 0.9**3, 20))
    assert model.diagnose(histories)["state"].tolist() == ["working"] * 2
