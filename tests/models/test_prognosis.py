import itertools
from collections import defaultdict
from functools import cache

import numpy as np
import pytest
from scipy import stats

from dbn_engine import DBN, EvidenceError, ModelError
from inference import Engine, GroupedEngine
from networks import GDM, MultiModeGDM, Prognosis, PrognosisModule, prognosis_network
from tests.oracles.paper import STATES, as_records, before_failure, diagnoses, paper_model, sojourn_times

NOISY = [[0.85, 0.1, 0.05, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.85, 0.05], [0, 0, 0.1, 0.9]]
TABLES = [
    ([1, 1, 2, 2, 3, 4], [47, 42, 23, 18, 8, 0]),
    ([1] * 7 + [2] * 5 + [3] * 3 + [4], [47, 42, 37, 32, 27, 32, 27, 22, 17, 12, 15, 10, 7, 2, 2, 0]),
]


def estimates(prognosis, history):
    """A first diagnosis restarts the estimate, so one object serves many lives."""
    return [prognosis.restart(*history[0]), *(prognosis.update(state, time) for time, state in history[1:])]


@pytest.mark.parametrize(("states", "published"), TABLES)
def test_the_global_rul_rows_of_the_papers_tables(states, published):
    history = [(5 * place, state) for place, state in enumerate(states)]
    assert estimates(Prognosis(paper_model().merged()), history) == pytest.approx(published, abs=1)


def test_the_estimate_counts_down_and_ignores_a_better_diagnosis():
    prognosis, other = (Prognosis(paper_model(), state=2, elapsed=1, time=10) for _ in range(2))
    assert [prognosis.estimate(time) for time in (10, 13, 500)] == [prognosis.estimate(), prognosis.estimate() - 3, 0]
    assert prognosis.update(1, 15) == other.update(2, 15)
    with pytest.raises(EvidenceError, match="at least 16"):
        prognosis.update(2, 15)
    with pytest.raises(ModelError, match="5 is not a label"):
        prognosis.update(5, 20)


def test_a_long_first_sojourn_switches_to_the_slow_mode():
    prognosis = Prognosis(paper_model())
    assert (prognosis.mode, prognosis.update(1, 30) > 35, prognosis.mode) == ("fast", True, "slow")


def test_an_interval_with_no_probability_gives_its_end_nearest_to_some():
    model = GDM(STATES, [[0] * 9 + [1], [0] * 5 + [1], [1]])
    assert Prognosis(model).update(2, 3) == 7  # The first sojourn is taken to end at step 3, not before.
    assert Prognosis(model).update(1, 12) == 8  # It is taken to end at the next step.


@pytest.mark.parametrize("confusion", [None, NOISY], ids=["perfect", "noisy"])
@pytest.mark.parametrize("guess", ["mean", "sampled"])
@pytest.mark.parametrize("has_modes", [False, True])
@pytest.mark.slow
def test_the_networks_distribution_is_the_histogram_of_the_algorithm(has_modes, guess, confusion):
    """Every count must pass a binomial test, at a level that gives the whole test a false-alarm rate of 1e-4."""
    stretch, interval, steps, lives = (1, 5, 95, 3000) if guess == "mean" else (0.2, 3, 22, 5000)
    model, random = paper_model(stretch, confusion=confusion), np.random.default_rng(0)
    believed = model if has_modes else model.merged()
    belief = Engine(prognosis_network(model, interval, guess, believes=believed).network).predict({}, steps, ["rul"])
    counts, prognosis = np.zeros(belief["rul"].shape), Prognosis(believed, guess, seed=random)
    for ends in sojourn_times(random, lives, stretch)[0].cumsum(axis=1):
        for time in range(steps):
            if time % interval == 0:
                state = 1 + np.searchsorted(model.confusion[(time >= ends).sum()].cumsum(), random.random())
                prognosis.update(state, time) if time else prognosis.restart(0, state)
            counts[time, prognosis.estimate(time)] += 1
    law = belief["rul"].to_numpy().clip(0, 1)
    tails = np.minimum(stats.binom.cdf(counts, lives, law), stats.binom.sf(counts - 1, lives, law))
    assert belief.method == "exact"
    assert tails.min() > 1e-4 / 2 / np.count_nonzero(law)


class Scripted(Prognosis):
    """Takes its draws from a script, and stops where that runs out, so that all outcomes can be listed."""

    def _guess(self, chances, low=0, high=None):
        within = chances[low : None if high is None else high + 1]
        if not self._tables.is_sampled or np.count_nonzero(within) < 2:
            return super()._guess(chances, low, high)
        if not self.script:
            raise LookupError({low + int(step): within[step] / within.sum() for step in np.flatnonzero(within)})
        return self.script.pop(0)


def all_outcomes(prognosis, history, script=()):
    prognosis.script = list(script)
    try:
        yield 1.0, estimates(prognosis, history)
    except LookupError as choices:
        for value, chance in choices.args[0].items():
            yield from ((chance * rest, result) for rest, result in all_outcomes(prognosis, history, (*script, value)))


@pytest.mark.parametrize("method", ["compiled", "stepwise"])
@pytest.mark.parametrize("guess", ["mean", "sampled"])
def test_a_small_case_equals_enumeration(guess, method):
    modes = {"a": [[0.6, 0.4], [0.7, 0.3], [0.5, 0.5]], "b": [[0, 0.3, 0, 0, 0.7], [0, 0.4, 0.6], [0.2, 0, 0.8]]}
    model, times = MultiModeGDM(STATES, modes, weights=[0.4, 0.6], confusion=NOISY), [0, 3, 6]
    histories = defaultdict(float)
    for weight, laws in zip(model.weights, modes.values(), strict=True):
        for own in itertools.product(*(enumerate(law, 1) for law in laws)):
            ends = np.cumsum([stay for stay, _ in own])
            for readings in itertools.product(*(enumerate(NOISY[(time >= ends).sum()], 1) for time in times)):
                histories[tuple(state for state, _ in readings)] += weight * np.prod([p for _, p in own + readings])
    engine = Engine(prognosis_network(model, 3, guess).network, method=method)
    Scripted.script = [1] * 10
    prognosis = Scripted(model, guess, state=4)
    for seen in (None, 2):
        evidence = {"diagnosis": [None, None, None, seen, None, None, None]}
        law, expected = engine.smooth(evidence, ["rul"])["rul"].loc[times], 0
        for states, chance in histories.items():
            if chance and seen in (None, states[1]):
                for rest, result in all_outcomes(prognosis, list(zip(times, states, strict=True))):
                    expected = expected + chance * rest * np.eye(law.shape[1])[result]
        np.testing.assert_allclose(law, expected / expected[0].sum(), atol=1e-12)


def test_the_module_attaches_to_any_network_and_restarts():
    model, net = paper_model(), DBN()
    diagnosis, renewed = net.discrete("seen", ["(none)", *STATES]), net.discrete("renewed", [False, True])
    diagnosis.define([0, 0.25, 0.25, 0.25, 0.25])
    renewed.define([0.5, 0.5])
    module = PrognosisModule(net, model, diagnosis, 1, restart=(renewed, 1), prefix="bogie: ")
    seen = [1, 1, 2, 3, 3, 2]
    belief = Engine(net, method="stepwise").filter({"seen": seen, "renewed": np.arange(6) == 4}, [module.rul])
    history, prognosis = list(enumerate(seen)), Prognosis(model)
    assert (
        belief["bogie: rul"].idxmax(axis=1).tolist()
        == estimates(prognosis, history[:5]) + estimates(prognosis, [(4, 1), history[5]])[1:]
    )


@pytest.mark.parametrize("guess", ["mean", "sampled"])
def test_the_papers_groups_are_approximate_and_say_so(guess):
    network, groups = prognosis_network(paper_model(0.2), 2, guess)
    exact = Engine(network).predict({}, 25, ["rul", "health"])
    grouped = GroupedEngine(network, groups).predict({}, 25, ["rul", "health"])
    whole = GroupedEngine(network, [list(itertools.chain(*groups))]).predict({}, 25, ["rul"])
    assert (grouped.method, whole.method) == ("approximate (grouped interface)", "exact")
    np.testing.assert_allclose(whole["rul"], exact["rul"], atol=1e-12)
    np.testing.assert_allclose(grouped["health"], exact["health"], atol=1e-12)
    assert 1e-3 < (grouped["rul"] - exact["rul"]).abs().sum(axis=1).max() / 2 < 0.3


@cache
def held_out():
    """On 6,000 lives an RMSE has a standard error of about 0.08."""
    histories, truth = before_failure(sojourn_times(np.random.default_rng(1), 6000)[0], 5)
    places = {history: place for place, history in enumerate(dict.fromkeys(map(tuple, histories)))}
    return list(places), np.array([places[tuple(history)] for history in histories]), truth


def rmse(distinct_estimates):
    _, places, truth = held_out()
    return np.sqrt(np.mean((np.asarray(distinct_estimates)[places] - truth) ** 2))


def test_the_errors_of_the_algorithm_and_of_the_posterior_mean():
    histories, prognosis = held_out()[0], Prognosis(paper_model().merged())
    assert rmse([estimates(prognosis, history)[-1] for history in histories]) == pytest.approx(15.8, abs=0.3)
    assert rmse(paper_model().remaining_life(as_records(histories)).mean) == pytest.approx(12.8, abs=0.3)


@pytest.mark.slow
def test_a_model_learned_from_diagnoses_alone():
    training = as_records(diagnoses(own, 5) for own in sojourn_times(np.random.default_rng(0), 1000)[0])
    result, (histories, places, truth) = MultiModeGDM.fit(training), held_out()
    life = result.model.remaining_life(as_records(histories))
    low, high = (life.quantile(level).to_numpy()[places] for level in (0.05, 0.95))
    assert (len(result.model.modes), result.selection.index.tolist()) == (2, [1, 2, 3])
    assert rmse(life.mean) < 1.05 * rmse(paper_model().remaining_life(as_records(histories)).mean)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.88


def test_the_error_probability_and_its_interval():
    """A unit seen in state 3 at step 20, and in state 2 at step 15, beside such simulated lives."""
    history, own = (
        [(0, 1), (5, 1), (10, 2), (15, 2), (20, 3)],
        sojourn_times(np.random.default_rng(0), 200_000)[0].cumsum(axis=1),
    )
    fits = np.all([1 + (time >= own).sum(axis=1) == state for time, state in history], axis=0)
    errors, life = np.abs(own[fits, 2] - 20 - 5), paper_model().remaining_life(as_records([history]))
    for tolerance in (1, 2, 3):
        assert life.error_probability(5, tolerance)[0] == pytest.approx(
            np.mean(errors < tolerance), abs=2 / fits.sum() ** 0.5
        )
    width = np.quantile(errors, 0.9, method="inverted_cdf")
    assert [end[0] for end in life.confidence_interval(5, 0.9)] == [5 - width, 5 + width]
