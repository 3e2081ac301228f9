"""The solver for curves, against the joint normal distribution of each cell and against the switching solver."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from dbn_engine import DBN, Gaussian, ImpossibleEvidenceError, Logistic, Table, maximum, minimum
from inference import Engine, planner
from inference.solvers.curves import Curve

SCALES, SPREADS, NOISES, DISCOUNTS, LINK = [3, 5, 8], np.array([0.5, 2]), np.array([1, 4]), np.array([1, 3]), 0.7


class Case:
    def __init__(self, seed, has_input=False, drift=1.0, is_certain=False):
        random = np.random.default_rng(seed)
        self.basis, self.offsets, self.means = (
            random.normal(size=(7, 2)),
            random.normal(size=7),
            random.normal(size=(2, 2)),
        )
        self.cov = np.array([[1, 0.3], [0.3, 0.5]])
        self.priors = random.dirichlet([2, 2], 3)
        self.scales, self.starts = random.dirichlet([2] * 3, 2), random.dirichlet([1] * 10, 3)
        if is_certain:
            self.priors, self.scales = np.eye(2)[[1, 0, 1]], np.eye(3)[[0, 1]]
        self.tilt = random.normal(size=3) * has_input
        self.values, self.stale = random.normal(size=5), random.integers(2, size=5)
        self.values[random.integers(4)] = np.nan
        net = self.net = DBN()
        like, spread, noise = (net.discrete(name, range(2)) for name in ("like", "spread", "noise"))
        for variable, prior in zip((like, spread, noise), self.priors, strict=True):
            variable.define(variable.prev, initial=prior)
        scale, age = net.discrete("scale", SCALES), net.discrete("age", range(10))
        first = Logistic([like, net.input("load")], self.scales, weights=self.tilt) if has_input else None
        scale.define(scale.prev, initial=first or Table([like], self.scales))
        age.define(minimum(age.prev + 1, 9), initial=0)
        phase, left = net.discrete("phase", range(7)), net.discrete("left", range(10))
        phase.define(minimum(6 * age // scale, 6))
        left.define(maximum(left.prev - 1, 0), initial=Table([scale], self.starts))
        net.discrete("failed", [False, True]).define(left == 0)
        stale, curve, walk = net.discrete("stale", range(2)), net.continuous("curve", 2), net.continuous("walk")
        stale.define(Table([], [0.6, 0.4]))
        covs = np.broadcast_to(SPREADS[:, None, None] * self.cov, (2, 2, 2, 2))
        curve.define(curve.prev, initial=Gaussian([like, spread], np.repeat(self.means[:, None], 2, axis=1), covs))
        walk.define(Gaussian([walk.prev], 0, 1 - LINK**2, weights=LINK), initial=Gaussian([], 0, drift))
        sizes = np.broadcast_to(np.outer(NOISES, DISCOUNTS), (7, 2, 2))
        weights = np.concatenate(
            [np.sqrt(0.2 * sizes)[..., None], np.tile(self.basis[:, None, None], (2, 2, 1))], axis=3
        )
        offsets = np.broadcast_to(self.offsets[:, None, None], sizes.shape)
        net.continuous("y").define(Gaussian([phase, noise, stale, walk, curve], offsets, 0.1 * sizes, weights=weights))
        self.evidence = pd.DataFrame({"y": self.values, "stale": self.stale, "failed": False})
        self.evidence = self.evidence.assign(load=0.8) if has_input else self.evidence

    def joint(self):
        """By like, spread, noise, scale and first count."""
        joint, steps = np.zeros((2, 2, 2, 3, 10)), np.flatnonzero(~np.isnan(self.values))
        for like, spread, noise, scale in product(range(2), range(2), range(2), range(3)):
            phases = np.minimum(6 * steps // SCALES[scale], 6)
            design, roots = self.basis[phases], np.sqrt(NOISES[noise] * DISCOUNTS[self.stale[steps]])
            errors = np.outer(roots, roots) * (0.2 * LINK ** np.abs(steps[:, None] - steps) + 0.1 * np.eye(len(steps)))
            cov = SPREADS[spread] * design @ self.cov @ design.T + errors
            density = multivariate_normal(self.offsets[phases] + design @ self.means[like], cov).pdf(self.values[steps])
            odds = self.scales[like] * np.exp(0.8 * self.tilt)
            prior = self.priors[[0, 1, 2], [like, spread, noise]].prod() * odds[scale] / odds.sum()
            joint[like, spread, noise, scale, 5:] = density * prior * self.starts[scale, 5:]
        return joint * np.array([0.6, 0.4])[self.stale].prod()


@pytest.mark.parametrize(("seed", "has_input"), list(product(range(4), [False, True])))
def test_answers_are_those_of_enumeration(seed, has_input):
    case = Case(seed, has_input)
    joint, engine = case.joint(), Engine(case.net, method="exact")
    belief = engine.filter(case.evidence, ["like", "spread", "noise", "scale", "left"])
    assert (belief.algorithm, belief.method) == ("regression on a curve", "exact")
    assert belief.log_likelihood == pytest.approx(np.log(joint.sum()), abs=1e-9)
    for axis, name in enumerate(["like", "spread", "noise", "scale"]):
        marginal = joint.sum(axis=tuple({0, 1, 2, 3, 4} - {axis})) / joint.sum()
        np.testing.assert_allclose(belief[name].iloc[-1], marginal, atol=1e-10)
    left = joint.sum(axis=(0, 1, 2, 3))[4:] / joint.sum()
    np.testing.assert_allclose(belief["left"].iloc[-1][:6], left, atol=1e-10)
    np.testing.assert_allclose(
        engine.first_passage({"failed": True}, case.evidence).probabilities[:6], left, atol=1e-10
    )


def test_the_switching_solver_agrees_at_every_step(monkeypatch):
    """That one merges normal distributions, so it is exact only where the constants are known."""
    case = Case(7, is_certain=True)
    ours = Engine(case.net).filter(case.evidence, "left")
    monkeypatch.setattr(planner, "SOLVERS", [one for one in planner.SOLVERS if one is not Curve])
    theirs = Engine(case.net).filter(case.evidence, "left")
    assert theirs.algorithm == "switching linear"
    np.testing.assert_allclose(ours["left"], theirs["left"], atol=1e-9)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-9)


def test_what_does_not_suit_goes_to_another_solver():
    case = Case(0)
    for net, evidence in [(Case(0, drift=2.0).net, case.evidence), (case.net, case.evidence.drop(columns="stale"))]:
        assert Engine(net).explain(evidence, "left").solver == "switching linear"


def test_impossible_evidence_is_refused():
    case = Case(0)
    with pytest.raises(ImpossibleEvidenceError):
        Engine(case.net).filter(case.evidence.assign(failed=[False, True, False, False, False]), "left")
