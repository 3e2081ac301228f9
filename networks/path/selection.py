"""Chooses a path model's sensors, shape, grid, modes and shrinkage, and learns it."""

from __future__ import annotations

from functools import cache

import numpy as np

from dbn_engine import EvidenceError, ModelError
from dbn_engine.internal import check_choice
from inference.internal import whole_number
from networks.path.candidates import Candidates
from networks.path.curves import Curves, outline
from networks.path.learning import EStep, ModePriors, MStep, WeightedTraits
from networks.path.model import SHAPES, PathModel
from networks.sensors.histories import Histories
from networks.sensors.kmeans import cluster
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.search import FOLDS, Search, Settings, check_learnable, deal, with_lives

_SHRINKAGES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_MISFITS = (0.0, 0.02, 0.04, 0.08, 0.16, 0.32)
_TRIAL_ITERATIONS, _ITERATIONS, _MOST_TRIAL_UNITS, _UNITS_A_MODE = 8, 30, 120, 10
_LEAST_TRIALS = 400
"""Cuts of held-out lives. With one for each unit, the order of equal lives could decide the misfit."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over the unit interval, in any run of them."""


def select_model(histories: Histories, modes: int | None, shape: str | None) -> SensorFit[PathModel]:
    check_learnable(histories)
    if shape is not None:
        check_choice("shape", shape, SHAPES)
    fits = _Fitter(with_lives(histories), shape)
    names, ended = fits.histories.known_modes[0], len(fits.ended)
    if names and modes not in (None, len(names)):
        raise ModelError(f"the histories name {len(names)} modes, so there cannot be {modes}")
    given = len(names) or (None if modes is None else whole_number("modes", modes))
    ladder = [given] if given else range(1, min(max(ended // _UNITS_A_MODE, 1), 6) + 1)
    search, misfit = Search(fits.held_out_loss, "likelihood"), 0.0
    settings: Settings = {"modes": ladder[0], "shrinkage": 1.0}
    if ended >= FOLDS:
        settings = search.improve(search.improve(settings, "shrinkage", _SHRINKAGES), "modes", ladder)
        misfit = fits.best_misfit(**settings)
    priors = fits.learn(np.arange(len(fits.histories.units)), _ITERATIONS, **settings)
    order = np.arange(len(names)) if names else np.argsort(priors.mean[:, 1])
    model = PathModel(
        fits.scales,
        priors.weights[order],
        priors.mean[order],
        priors.cov[order],
        fits.centre[fits.used],
        fits.noise_with(misfit, priors),
        shape=fits.shape,
        used=fits.used,
        names=names,
        **fitted_to(histories),
    )
    return SensorFit(model, None, search.table)


class _Fitter:
    """`curves` are those of the units in `ended`. Only such units are held out."""

    def __init__(self, histories: Histories, shape: str | None) -> None:
        has_curve = (histories.lengths > 3) & (histories.observations[histories.ends] > 0)
        self.histories, self.ended = histories, np.flatnonzero(histories.failed & has_curve)
        if len(self.ended) < 2 or histories.labels:
            raise EvidenceError("a path model needs readings that are numbers, and two or more units that failed")
        failed, self.horizon = histories.take(self.ended), fitted_to(histories)["horizon"]
        self.centre = np.nanmean(histories.values, axis=0)
        self.used, self.shape, self.scales = outline(failed, failed.values - self.centre, shape)
        self.curves = Curves.of(failed, self._values(failed), self.scales, self.shape)
        self.noise = self.curves.noise * self.curves.persistence(failed, self._values(failed), self.shape)
        self.cases, self.known = self._cases(histories), histories.known_modes[1]
        lives = failed.lengths
        some = np.sort(np.argsort(lives, kind="stable")[:: -(-len(lives) // _MOST_TRIAL_UNITS)])
        self.trials, self.folds = self.ended[some], deal(failed.take(some), np.ones(len(some), dtype=bool), FOLDS)
        self._trial_priors = cache(self._learn_folds)

    def _values(self, histories: Histories) -> np.ndarray:
        return (histories.values - self.centre)[:, self.used]

    def _cases(self, histories: Histories) -> Candidates:
        return Candidates.of(histories, self._values(histories), self.scales, self.shape, self.horizon)

    def _posterior(self, units: np.ndarray) -> EStep:
        return EStep(self.cases.take(np.isin(self.cases.units, units)), self.noise, self.known[units])

    def learn(self, units: np.ndarray, iterations: int, modes: int, shrinkage: float) -> ModePriors:
        """From clusters of the failed units' own amplitudes."""
        own, spacing = np.isin(self.ended, units), np.log(self.scales[1] / self.scales[0])
        step = MStep(modes, shrinkage, np.concatenate([[spacing**2 / 4, 1e-4], np.tile(1e-4 * self.noise, 2)]))
        traits = np.hstack([self.curves.paces, self.curves.baselines, self.curves.amplitudes])[own]
        known, blur = self.known[self.ended[own]], np.tile(np.diag(np.tile(self.noise, 2) / 10), (len(traits), 1, 1))
        guesses = known if known.max() >= 0 else cluster(self.curves.amplitudes[own], modes)
        priors, posterior = (
            step(WeightedTraits(traits, blur, guesses.clip(0), 1.0 * (guesses >= 0))),
            self._posterior(units),
        )
        for _ in range(iterations):
            priors = step(posterior.guesses(priors))
        return priors

    def _learn_folds(self, modes: int, shrinkage: float) -> list[ModePriors]:
        return [
            self.learn(self.trials[self.folds != fold], _TRIAL_ITERATIONS, modes, shrinkage) for fold in range(FOLDS)
        ]

    def held_out_loss(self, settings: Settings) -> float:
        """Minus the mean log-likelihood of a failed unit, its life included."""
        priors = enumerate(self._trial_priors(**settings))
        logs = [self._posterior(self.trials[self.folds == fold]).weigh(own).log_likelihoods for fold, own in priors]
        return -float(np.concatenate(logs).mean())

    def noise_with(self, misfit: float, priors: ModePriors) -> np.ndarray:
        """No curve fits exactly, and its error grows with the amplitude. A share of that counts as noise."""
        squares = priors.weights @ (priors.mean**2 + np.einsum("mii->mi", priors.cov))
        return self.noise + misfit**2 * squares[-len(self.noise) :]

    def best_misfit(self, modes: int, shrinkage: float) -> float:
        """The one under which held-out units, cut short along their lives, give their true lives the best chance."""
        scores, repeats = np.zeros(len(_MISFITS)), -(-_LEAST_TRIALS // len(self.trials))
        for fold, priors in enumerate(self._trial_priors(modes=modes, shrinkage=shrinkage)):
            units = np.repeat(self.trials[self.folds == fold], repeats)
            lives = self.histories.lengths[units] - 1
            left = np.ceil(lives * 0.7 * (np.arange(1, len(units) + 1) * _GOLDEN % 1)).astype(int)
            cases = self._cases(self.histories.up_to(self.histories.ends[units] - left))
            is_true = np.abs(np.exp(cases.paces[:, 1]) - lives[cases.units]) < cases.widths / 2
            for place, misfit in enumerate(_MISFITS):
                chances = EStep(cases, self.noise_with(misfit, priors), np.full(len(units), -1)).weigh(priors).chances
                scores[place] += np.log(np.bincount(cases.units, chances.sum(axis=1) * is_true) + 1e-300).sum()
        return _MISFITS[scores.argmax()]
