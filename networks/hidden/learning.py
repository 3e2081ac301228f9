"""Learns a hidden model of a given architecture, in stages that each start the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inference import FitReport, fit
from inference.internal import EXACT, Accuracy
from networks.hidden.declaration import Declaration
from networks.hidden.model import HMM, HSMM, MultiBranch
from networks.hidden.queries import as_evidence
from networks.hidden.starts import (
    Architecture,
    Visits,
    first_models,
    guess_modes,
    was_too_wide,
    with_branches,
    with_sojourns,
)
from networks.sensors.checks import naming_records
from networks.sensors.histories import Histories

Learned = tuple[MultiBranch, FitReport]
_TOLERANCE_PER_STEP = 2e-4
_ROOM_TO_GROW = 1.5
_MOST_ROUNDS = 4


@dataclass
class Fitter:
    """Keeps the one-branch models that it has learned, since those with more branches start from them."""

    histories: Histories
    options: dict[str, Any] = field(default_factory=dict)
    _single: dict[Architecture, Learned] = field(default_factory=dict)

    def markov(self, architecture: Architecture) -> Learned:
        """Branches are first learned apart, each from its own units, and then together."""
        if architecture.branches == 1:
            return self._alone(architecture)
        single = self._alone(architecture)[0].branches[0]
        names, modes = self._modes(architecture)
        branches = with_branches(single, self.histories, modes, len(names))
        apart = self._refine(_joined(branches, names, modes, architecture), modes)
        return apart if self.histories.modes is not None else self._refine(apart[0])

    def semi_markov_start(self, architecture: Architecture, family: str) -> tuple[MultiBranch, int]:
        """From the sojourn times that the Markov model sees; and a counter long enough for them to grow in learning."""
        single = self._alone(architecture)[0].branches[0]
        names, modes = self._modes(architecture)
        visits = Visits.of(single, self.histories)
        longest = int(self.histories.lengths.max())
        branches = with_sojourns(single, visits, modes, len(names), family, 3 * longest)
        return _joined(branches, names, modes, architecture), min(int(_ROOM_TO_GROW * visits.times.max()), longest) + 2

    def semi_markov(self, architecture: Architecture, family: str) -> Learned:
        start, counter = self.semi_markov_start(architecture, family)
        is_labelled = self.histories.modes is not None and architecture.branches > 1
        learned, report = self._refine(start, self._modes(architecture)[1] if is_labelled else None, counter)
        notes = [note for note in report.notes if "outlasts the cap" not in note]
        if len(notes) == len(report.notes):
            return learned, report
        notes.append(f"While learning, sojourns of more than {counter} steps counted as that long.")
        method = (
            Accuracy.approximate(f"sojourn times cut at {counter} steps") if report.method == EXACT else report.method
        )
        return learned, replace(report, notes=tuple(notes), method=method)

    def _alone(self, architecture: Architecture) -> tuple[Any, FitReport]:
        if (alone := replace(architecture, branches=1)) not in self._single:
            runs = [self._from_guess(start.branched) for start in first_models(self.histories, alone)]
            self._single[alone] = max(runs, key=lambda run: run[1].log_likelihood)
        return self._single[alone]

    def _from_guess(self, start: MultiBranch) -> Learned:
        """A start is also the prior, so one far too wide for some state gives way to what was learned from it."""
        for _ in range(_MOST_ROUNDS):
            learned = self._refine(start)
            if not was_too_wide(start.branches[0].readings, learned[0].branches[0].readings, self.histories):
                break
            start = replace(start, branches=[replace(start.branches[0], readings=learned[0].branches[0].readings)])
        return learned

    def _modes(self, architecture: Architecture) -> tuple[list[Any], np.ndarray]:
        """Their names, and each unit's number among them or -1: as the histories say, or else by clustering."""
        if architecture.branches > 1 and self.histories.known_modes[0]:
            return self.histories.known_modes
        return list(range(1, architecture.branches + 1)), guess_modes(self.histories, architecture.branches)

    def _refine(self, model: MultiBranch, modes: np.ndarray | None = None, counter: int | None = None) -> Learned:
        declared = Declaration(model, counter, prior=1.0)
        evidence = as_evidence(model, self.histories, modes)
        defaults: dict[str, Any] = {"tolerance": _TOLERANCE_PER_STEP * len(evidence), "max_iterations": 200}
        with naming_records(self.histories):
            fitted = fit(declared.net, evidence, **(defaults | self.options))
        return declared.learned(fitted), fitted.report


def _joined(
    branches: Sequence[HMM | HSMM], names: list[Any], modes: np.ndarray, architecture: Architecture
) -> MultiBranch:
    if not architecture.shared_readings:
        branches = [replace(one, readings=replace(one.readings)) for one in branches]
    weights = np.bincount(modes[modes >= 0], minlength=len(names)) + 1.0
    return MultiBranch(branches, weights=weights / weights.sum(), names=names, step=branches[0].step)
