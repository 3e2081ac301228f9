"""A distribution that the engine has never heard of, through every solver, EM and files."""

import json
import runpy
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hmmlearn.hmm import PoissonHMM
from scipy.stats import norm, poisson
from scipy.stats import t as student

from dbn_engine import (
    DBN,
    Emission,
    EvidenceError,
    FileError,
    Gaussian,
    ImpossibleEvidenceError,
    ModelError,
    Poisson,
    StudentT,
    Table,
    when,
)
from inference import Engine, GroupedEngine, Tempered, fit
from tests.oracles.enumeration import Enumeration
from tests.oracles.random_networks import random_case, random_evidence
from tests.seeds import seeds

Count = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "new_distribution.py"))["Count"]
START, MOVES, RATES = np.array([0.7, 0.3]), np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([1.0, 6.0])
SEEN = [0, 2, None, 7, 4]


def counts(rates=RATES, **options):
    net = DBN()
    state = net.discrete("state", ["calm", "busy"])
    state.define(Table([state.prev], MOVES), initial=Table([], START))
    net.continuous("faults").define(Emission([state], list(map(Count, rates)), **options))
    return net


def paths(seen, density=lambda value, state: poisson.pmf(value, RATES[state])):
    joint = np.zeros([2] * len(seen))
    for path in product(range(2), repeat=len(seen)):
        likelihoods = [density(value, state) for value, state in zip(seen, path, strict=True) if value is not None]
        joint[path] = START[path[0]] * MOVES[path[:-1], path[1:]].prod() * np.prod(likelihoods)
    return joint


def busy(joint):
    return np.array([joint.take(1, step).sum() for step in range(joint.ndim)]) / joint.sum()


def rates_of(net):
    return [row.rate for row in net["faults"].law.distributions]


@pytest.mark.parametrize("method", ["compiled", "stepwise"])
def test_smoothing_agrees_with_enumeration(method):
    joint, belief = paths(SEEN), Engine(counts(), method=method).smooth({"faults": SEEN})
    np.testing.assert_allclose(belief["state"]["busy"], busy(joint), atol=1e-12)
    assert (belief.log_likelihood, belief.method) == (pytest.approx(np.log(joint.sum())), "exact")
    shares = np.array([1 - busy(joint)[2], busy(joint)[2]])
    mean = shares @ RATES
    assert belief["faults"].iloc[2].tolist() == pytest.approx([mean, shares @ (RATES + RATES**2) - mean**2])
    assert belief["faults"].iloc[3].tolist() == [7, 0]


def test_every_other_query_agrees_with_enumeration():
    net, joint, seen = counts(), paths(SEEN), {"faults": SEEN}
    engine, last = Engine(net), pytest.approx(busy(joint)[-1])
    assert tuple(engine.viterbi(seen)["state"].cat.codes) == np.unravel_index(joint.argmax(), joint.shape)
    assert engine.query([("state", 2)], seen)["busy"] == pytest.approx(busy(joint)[2])
    assert engine.stream().extend(seen)["state"]["busy"].iloc[-1] == last
    assert GroupedEngine(net, [["state"]]).filter(seen)["state"]["busy"].iloc[-1] == last
    assert engine.first_passage({"state": "busy"}, seen).mean == pytest.approx((1 - busy(joint)[-1]) / MOVES[0, 1])
    assert engine.long_run()["faults"]["mean"] == pytest.approx(RATES @ [2 / 3, 1 / 3])
    particles = Engine(net, method="simulation").filter(seen)
    error = particles.std_error("state")["busy"].iloc[-1]
    assert abs(particles["state"]["busy"].iloc[-1] - busy(joint)[-1]) < 5 * error


def test_samples_keep_what_is_seen_and_draw_the_rest():
    drawn = Engine(counts()).sample(units=20_000, seed=0, evidence={"faults": SEEN})["faults"].unstack()
    assert (drawn[3] == 7).all()
    expected = RATES[0] + busy(paths(SEEN))[2] * np.diff(RATES)[0]
    assert abs(drawn[2].mean() - expected) < 5 * drawn[2].sem()


def test_tempering_raises_it_to_a_power():
    joint = paths(SEEN, lambda value, state: poisson.pmf(value, RATES[state]) ** 0.5)
    belief = Engine(counts()).smooth(Tempered({"faults": SEEN}, 0.5))
    np.testing.assert_allclose(belief["state"]["busy"], busy(joint), atol=1e-12)


def test_one_variable_may_follow_two_families():
    net = DBN()
    state = net.discrete("state", ["calm", "busy"])
    state.define(Table([state.prev], MOVES), initial=Table([], START))
    net.continuous("faults").define(when(state == "busy").then(Emission([], Count(6))).otherwise(Gaussian([], 1, 4)))
    joint = paths(SEEN, lambda value, state: poisson.pmf(value, 6) if state else norm.pdf(value, 1, 2))
    belief = Engine(net).smooth({"faults": SEEN})
    np.testing.assert_allclose(belief["state"]["busy"], busy(joint), atol=1e-12)
    assert belief["faults"]["mean"][2] == pytest.approx(1 + 5 * busy(joint)[2])
    drawn = Engine(net).sample(2000, seed=0)
    is_busy = drawn["state"] == "busy"
    assert ((drawn["faults"] % 1 == 0) == is_busy).all()
    fitted = fit(net, drawn.to_dict("list"))["faults"].law
    assert fitted.branches[0][1].distributions[0].rate == pytest.approx(drawn["faults"][is_busy].mean())
    assert fitted.default.mean == pytest.approx(drawn["faults"][~is_busy].mean())


def test_em_agrees_with_hmmlearn():
    seen = Engine(counts()).sample(300, seed=1)["faults"].to_numpy()
    peer = PoissonHMM(2, init_params="", n_iter=5, tol=0)
    peer.startprob_, peer.transmat_, peer.lambdas_ = START, MOVES, np.array([[2.0], [4.0]])
    peer.fit(seen.astype(int)[:, None])
    fitted = fit(counts([2, 4]), {"faults": seen}, max_iterations=5, accelerate=False)
    np.testing.assert_allclose(rates_of(fitted), peer.lambdas_[:, 0], rtol=1e-9)
    np.testing.assert_allclose(fitted["state"].law.to_array(), peer.transmat_, rtol=1e-9)
    assert fitted.report.free_parameters == 5


def test_em_leaves_a_flat_start_and_keeps_fixed_rows():
    seen = {"faults": Engine(counts()).sample(2000, seed=2)["faults"].to_numpy()}
    best = fit(counts(), seen).report.log_likelihood
    assert fit(counts([3, 3]), seen, restarts=2).report.log_likelihood == pytest.approx(best, abs=1)
    assert rates_of(fit(counts([1.5, 4], fixed=["calm"]), seen))[0] == 1.5


def test_complete_data_are_counted_and_unused_rows_named():
    fitted = fit(counts(), {"state": ["calm"] * 3, "faults": [1, None, 4]})
    assert rates_of(fitted) == [2.5, 6]
    assert "faults: unused, since no evidence bears on it: the row for state = 'busy'" in fitted.report.notes


def test_a_value_outside_the_support_is_impossible():
    with pytest.raises(ImpossibleEvidenceError) as refusal:
        Engine(counts()).filter({"faults": [1, 2.5]})
    assert (refusal.value.step, refusal.value.variable) == (1, "faults")


def test_a_density_that_is_not_a_number_is_refused():
    with pytest.raises(ModelError, match=r"'faults': Count\(rate=-1\) has no finite density at 2"):
        Engine(counts([-1, 2])).filter({"faults": [None, 2]})


def test_it_may_be_the_parent_of_a_gaussian_only_while_it_is_observed():
    net = counts()
    net.continuous("cost").define(Gaussian([net["faults"]], 0, 1, weights=2))
    expected = np.log(paths([1, 5]).sum()) + norm.logpdf([2.5, 9], [2, 10]).sum()
    belief = Engine(net).filter({"faults": [1, 5], "cost": [2.5, 9]}, "state")
    assert belief.log_likelihood == pytest.approx(expected)
    with pytest.raises(EvidenceError, match="switching linear needs 'faults' to be Gaussian"):
        Engine(net).filter({"faults": [1, None], "cost": [2.5, 9]})
    with pytest.raises(EvidenceError, match="needs 'faults' to be Gaussian"):
        Engine(counts()).first_passage(net["faults"] >= 9)


@pytest.mark.parametrize("rows", [[Count(1)], {"calm": Count(1)}, [1, 2]])
def test_each_row_needs_a_distribution(rows):
    net = counts()
    with pytest.raises(ModelError, match=r"Emission needs one distribution for each"):
        net.continuous("more").define(Emission([net["state"]], rows))


def test_it_is_saved_loaded_and_drawn(tmp_path):
    @dataclass(frozen=True)
    class Tally(Count):
        pass

    net = counts()
    net.continuous("more").define(Emission([net["state"]], {"busy": Tally(3), "calm": Tally(np.float32(2))}))
    net.save(path := tmp_path / "counts.json")
    loaded = DBN.load(path)
    assert (rates_of(loaded), loaded["more"].law.distributions) == (RATES.tolist(), [Tally(2), Tally(3)])
    assert json.loads(path.read_text())["version"] == 2
    assert "Emission" in loaded.draw(laws=True)
    path.write_text(path.read_text().replace("<locals>", "moved"))
    assert DBN.load(path)["more"].law.distributions == [Tally(2), Tally(3)]
    path.write_text(path.read_text().replace("Tally", "Unheard"))
    with pytest.raises(FileError, match="Unheard; import or define that class"):
        DBN.load(path)


def test_a_restart_that_collapses_is_given_up():
    @dataclass(frozen=True, slots=True)
    class Fragile(Count):
        def maximise(self, statistics):
            rate = statistics[1] / statistics[0]
            return Fragile(rate if rate > 1 else -1)

    net = DBN()
    net.discrete("state", ["calm", "busy"]).define([0.5, 0.5])
    net.continuous("faults").define(Emission([net["state"]], [Fragile(2), Fragile(9)]))
    fitted = fit(net, {"state": ["calm"] * 4 + ["busy"] * 2, "faults": [0, 0, 3, 5, 8, 9]}, restarts=10)
    assert rates_of(fitted) == [2, 8.5]
    assert len(fitted.report.starts) + sum("a restart was given up" in note for note in fitted.report.notes) == 11
    assert 1 < len(fitted.report.starts) < 11


@pytest.mark.parametrize("seed", seeds(100, quick=10))
def test_random_networks_with_an_emission_agree_with_enumeration(seed):
    case, random = random_case(seed), np.random.default_rng([seed, 2])
    evidence, oracle, parent = random_evidence(case, seed), Enumeration(case), random.choice(case.order)
    kinds = [(Poisson, poisson), (lambda mean: StudentT(mean, 2), lambda mean: student(4, mean, 2))]
    ours, peer = kinds[seed % 2]
    means = random.uniform(0.5, 6, len(case.labels[parent]))
    case.network.continuous("faults").define(Emission([case.network[parent]], list(map(ours, means))))
    seen = [None if random.random() < 0.3 else random.poisson(3) for _ in range(case.steps)]
    joint, rows = oracle.paths(evidence, case.steps), peer(means[oracle.column(parent)])
    for step, value in enumerate(seen):
        likelihoods = np.ones(len(joint)) if value is None else (rows.pdf if seed % 2 else rows.pmf)(value)
        joint = joint * likelihoods.reshape([-1] + [1] * (case.steps - 1 - step))
    for method in ("compiled", "stepwise"):
        belief = Engine(case.network, method=method).smooth(evidence | {"faults": seen}, case.order)
        assert belief.log_likelihood == pytest.approx(np.log(joint.sum()))
        for name, step in product(case.order, range(case.steps)):
            np.testing.assert_allclose(belief[name].iloc[step], oracle.law(joint, (name, step)), rtol=0, atol=1e-10)
