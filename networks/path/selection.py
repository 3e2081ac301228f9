"""Chooses a path model's sensors, shape, grid, modes and shrinkage, and learns it."""

from functools import cache
from math import ceil

import numpy as np

from dbn_engine import EvidenceError, ModelError
from dbn_engine.internal import check_choice
from inference.internal import whole_number
from networks.path.candidates import Candidates
from networks.path.curves import Curves, outline
from networks.path.learning import EStep, ModePriors, WeightedTraits, m_step
from networks.path.model import SHAPES, PathModel
from networks.sensors.checks import check_learnable, with_lives
from networks.sensors.histories import Histories
from networks.sensors.kmeans import cluster
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.robust import fit_robustly
from networks.sensors.search import FOLDS, Search, Settings, deal
from networks.sensors.uncertainty import without_errors

_SHRINKAGES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_MISFITS = (0.0, 0.02, 0.04, 0.08, 0.16, 0.32)
_TRIAL_ITERATIONS, _ITERATIONS = 8, 30
_MOST_TRIAL_UNITS = 120
_UNITS_A_MODE = 10
_LEAST_TRIALS = 400
"""Cuts of held-out lives. With one for each unit, the order of equal lives could decide the misfit."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over the unit interval, in any run of them."""


def select_model(histories: Histories, modes: int | None, shape: str | None) -> SensorFit[PathModel]:
    check_learnable(histories)
    if shape is not None:
        check_choice("shape", shape, SHAPES)
    return fit_robustly(with_lives(histories), lambda seen, _: _select(seen, modes, shape))


def _select(histories: Histories, modes: int | None, shape: str | None) -> SensorFit[PathModel]:
    fitter = _Fitter(histories, shape)
    names = fitter.histories.known_modes[0]
    if names and modes not in (None, len(names)):
        raise ModelError(f"the histories name {len(names)} modes, so there cannot be {modes}")
    given = len(names) or (None if modes is None else whole_number("modes", modes))
    counts = [given] if given else range(1, min(max(len(fitter.ended) // _UNITS_A_MODE, 1), 6) + 1)
    search = Search(fitter.held_out_loss, "likelihood")
    settings: Settings = {"modes": counts[0], "shrinkage": 1.0}
    misfit = 0.0
    if len(fitter.ended) >= FOLDS:
        settings = search.improve(search.improve(settings, "shrinkage", _SHRINKAGES), "modes", counts)
        misfit = fitter.best_misfit(**settings)
    priors = fitter.learn(np.arange(len(fitter.histories.units)), _ITERATIONS, **settings)
    order = np.arange(len(names)) if names else np.argsort(priors.mean[:, 1])
    weights, mean, cov = (part[order] for part in priors)
    noise = fitter.noise_with(misfit, priors)
    settled: Settings = {"shape": fitter.shape, "used": fitter.used, "names": names, **fitted_to(histories)}
    model = PathModel(fitter.scales, weights, mean, cov, fitter.centre[fitter.used], noise, **settled)
    return without_errors(SensorFit(model, None, search.table), "a path model does not measure them")


class _Fitter:
    """`curves` are those of the units in `ended`. Only such units are held out."""

    def __init__(self, histories: Histories, shape: str | None) -> None:
        has_curve = (histories.lengths > 3) & (histories.observations[histories.ends] > 0)
        self.histories = histories
        self.ended = np.flatnonzero(histories.failed & has_curve)
        if len(self.ended) < 2 or histories.labels:
            raise EvidenceError("a path model needs observations that are numbers, and two or more units that failed")
        failed = histories.take(self.ended)
        self.centre = np.nanmean(histories.values, axis=0)
        self.used, self.shape, self.scales = outline(failed, failed.values - self.centre, shape)
        self.curves = Curves.of(failed, self._values(failed), self.scales, self.shape)
        self.noise = self.curves.noise * self.curves.persistence(failed, self._values(failed), self.shape)
        self.candidates = self._candidates(histories)
        self.known = histories.known_modes[1]
        some = np.sort(np.argsort(failed.lengths, kind="stable")[:: -(-len(self.ended) // _MOST_TRIAL_UNITS)])
        folds = deal(failed.take(some), np.ones(len(some), dtype=bool), FOLDS)
        self.trains = [self.ended[some[folds != fold]] for fold in range(FOLDS)]
        self.tests = [self.ended[some[folds == fold]] for fold in range(FOLDS)]
        self._trial_priors = cache(self._learn_folds)

    def _values(self, histories: Histories) -> np.ndarray:
        return (histories.values - self.centre)[:, self.used]

    def _candidates(self, histories: Histories) -> Candidates:
        horizon = fitted_to(self.histories)["horizon"]
        return Candidates.of(histories, self._values(histories), self.scales, self.shape, horizon)

    def _e_step(self, units: np.ndarray) -> EStep:
        return EStep(self.candidates.take(np.isin(self.candidates.units, units)), self.noise, self.known[units])

    def learn(self, units: np.ndarray, iterations: int, modes: int, shrinkage: float) -> ModePriors:
        """From clusters of the failed units' own amplitudes."""
        spacing = np.log(self.scales[1] / self.scales[0])
        least = np.concatenate([[spacing**2 / 4, 1e-4], np.tile(1e-4 * self.noise, 2)])
        e_step = self._e_step(units)
        own = np.isin(self.ended, units)
        traits = np.hstack([self.curves.paces, self.curves.baselines, self.curves.amplitudes])[own]
        blur = np.tile(np.diag(np.tile(self.noise, 2) / 10), (len(traits), 1, 1))
        known = self.known[self.ended[own]]
        guesses = known if known.max() >= 0 else cluster(self.curves.amplitudes[own], modes)
        priors = m_step(WeightedTraits(traits, blur, guesses.clip(0), 1.0 * (guesses >= 0)), modes, shrinkage, least)
        for _ in range(iterations):
            priors = m_step(e_step.guesses(priors), modes, shrinkage, least)
        return priors

    def _learn_folds(self, modes: int, shrinkage: float) -> list[tuple[ModePriors, np.ndarray]]:
        """For each fold, what is learned without its units, and those."""
        learned = [self.learn(units, _TRIAL_ITERATIONS, modes, shrinkage) for units in self.trains]
        return list(zip(learned, self.tests, strict=True))

    def held_out_loss(self, settings: Settings) -> float:
        """Minus the mean log-likelihood of a failed unit, its life included."""
        logs = [self._e_step(units).weigh(priors).log_likelihoods for priors, units in self._trial_priors(**settings)]
        return -float(np.concatenate(logs).mean())

    def noise_with(self, misfit: float, priors: ModePriors) -> np.ndarray:
        """No curve fits exactly, and its error grows with the amplitude. A share of that counts as noise."""
        squares = priors.weights @ (priors.mean**2 + np.einsum("mii->mi", priors.cov))
        return self.noise + misfit**2 * squares[-len(self.noise) :]

    def best_misfit(self, modes: int, shrinkage: float) -> float:
        """The one under which held-out units, cut short along their lives, find their true lives likeliest."""
        scores = np.zeros(len(_MISFITS))
        repeats = ceil(_LEAST_TRIALS / sum(map(len, self.tests)))
        for priors, held_out in self._trial_priors(modes=modes, shrinkage=shrinkage):
            units = np.repeat(held_out, repeats)
            lives = self.histories.lengths[units] - 1
            left = np.ceil(lives * 0.7 * (np.arange(1, len(units) + 1) * _GOLDEN % 1)).astype(int)
            candidates = self._candidates(self.histories.up_to(self.histories.ends[units] - left))
            is_true = np.abs(np.exp(candidates.paces[:, 1]) - lives[candidates.units]) < candidates.widths / 2
            for place, misfit in enumerate(_MISFITS):
                posterior = EStep(candidates, self.noise_with(misfit, priors), np.full(len(units), -1)).weigh(priors)
                of_truth = np.bincount(candidates.units, posterior.probabilities.sum(axis=1) * is_true)
                scores[place] += np.log(of_truth + 1e-300).sum()
        return _MISFITS[scores.argmax()]
