"""EM for the joint normal distribution, in each mode, of the traits behind a regression on a countdown."""

from functools import partial

import numpy as np

from dbn_engine import DBN, Gaussian, Table
from inference.compiler.slots import Overrides
from inference.emissions.gaussian.m_step import GaussianLearner
from inference.emissions.gaussian.products import Products
from inference.learner import Learner
from inference.learning.em import EM
from inference.learning.report import FitReport
from inference.learning.tables import TableLearner
from inference.results.accuracy import Accuracy
from inference.results.statistics import Statistics, TableCounts
from inference.solvers.countdown.mixture import Cases, MixturePosterior, NormalMixture

_QUANTILES = 32
_METHOD = Accuracy.approximate(f"{_QUANTILES} quantiles of each unit's posterior")
_MODE_PRIOR = 0.5


def fit_mixture(
    cases: Cases, start: NormalMixture, *, prior: float, blur: np.ndarray, max_iterations: int, tolerance: float
) -> tuple[NormalMixture, FitReport]:
    """The start's covariances count as `prior` units. `blur` has a variance that each unit adds to each trait.

    A trait that a case fixes needs one, since a case stands for a cell and not for a point.
    """
    net = DBN()
    mode = net.discrete("mode", range(len(start.weights)))
    weights, traits = Table([], start.weights, prior=_MODE_PRIOR), Gaussian([mode], start.mean, start.cov, prior=prior)
    mode.define(weights)
    net.continuous("traits", len(blur)).define(traits)
    learners: list[Learner] = [
        TableLearner("mode", weights),
        GaussianLearner("traits", traits, np.empty((0, len(blur)))),
    ]
    em = EM(learners, partial(_expectation, cases, weights, traits, blur))
    run = em.run({one.parameter: one.parameter.values for one in learners}, max_iterations, tolerance)
    report = FitReport(
        converged=run.converged,
        log_likelihood=run.end.statistics.log_likelihood,
        history=tuple(run.history),
        starts=(run.end.objective,),
        free_parameters=sum(one.free_count for one in learners),
        observations=len(cases.modes),
        notes=(),
        method=_METHOD,
    )
    return _mixture_at(weights, traits, run.end.values), report


def _mixture_at(weights: Table, traits: Gaussian, values: Overrides) -> NormalMixture:
    normals = values[traits.parameter]
    return NormalMixture(values[weights.parameter].probabilities, normals.mean, normals.cov)


def _expectation(cases: Cases, weights: Table, traits: Gaussian, blur: np.ndarray, values: Overrides) -> Statistics:
    mixture = _mixture_at(weights, traits, values)
    posterior = MixturePosterior(cases, mixture)
    draws = posterior.quantiles(_QUANTILES)
    statistics = Statistics(values, _METHOD)
    statistics.log_likelihood = float(posterior.log_likelihoods.sum())
    counts = TableCounts.among(statistics.totals, weights.parameter).whole
    counts += np.bincount(draws.modes, draws.shares, len(counts))
    first = 1 + cases.leading.shape[1]
    for mode, sums in enumerate(Products.among(statistics.totals, traits.parameter).matrices):
        own = draws.modes == mode
        terms = np.column_stack([np.ones(own.sum()), draws.traits[own] - mixture.mean[mode]])
        sums += (terms.T * draws.shares[own]) @ terms
        sums[1:, 1:] += counts[mode] * np.diag(blur)
        sums[first:, first:] += np.tensordot(draws.shares[own], draws.covs[own], 1)
    return statistics
