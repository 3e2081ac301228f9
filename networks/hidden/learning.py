"""Learns a hidden model of a given spec, in stages that each start the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from inference import FitReport, FittedDBN, fit
from inference.internal import EXACT, Accuracy
from networks.hidden.declaration import Declaration
from networks.hidden.model import HMM, HSMM, MultiBranch
from networks.hidden.queries import as_evidence
from networks.hidden.starts import ModelSpec, first_models, first_modes, was_too_wide, with_branches, with_sojourns
from networks.sensors.checks import naming_records
from networks.sensors.histories import Histories

_TOLERANCE_PER_STEP = 2e-4
_ROOM_TO_GROW = 1.5
_MOST_ROUNDS = 4


class Learned(NamedTuple):
    model: MultiBranch
    report: FitReport
    source: tuple[FittedDBN, Callable[[FittedDBN], MultiBranch]] | None
    """For standard errors: the network, which holds the evidence, and the way from it to the model."""


@dataclass
class Fitter:
    """Keeps the one-branch models that it has learned, since those with more branches start from them."""

    histories: Histories
    options: dict[str, Any]
    keeps_sources: bool = False
    _single: dict[ModelSpec, Learned] = field(default_factory=dict)

    def markov(self, spec: ModelSpec) -> Learned:
        """Branches are first learned apart, each from its own units, and then together."""
        if spec.branches == 1:
            return self._alone(spec)
        single = self._alone(spec)[0].branches[0]
        names, modes = first_modes(self.histories, spec.branches)
        branches = with_branches(single, self.histories, modes, len(names))
        apart = self._refine(_joined(branches, names, modes, spec), modes)
        return apart if self.histories.modes is not None else self._refine(apart[0])

    def semi_markov_start(self, spec: ModelSpec, family: str) -> tuple[MultiBranch, int]:
        """From the sojourn times that the Markov model sees; and a counter long enough for them to grow in learning."""
        single = self._alone(spec)[0].branches[0]
        names, modes = first_modes(self.histories, spec.branches)
        branches, longest = with_sojourns(single, self.histories, modes, len(names), family)
        counter = int(min(_ROOM_TO_GROW * longest, self.histories.lengths.max())) + 2
        return _joined(branches, names, modes, spec), counter

    def semi_markov(self, spec: ModelSpec, family: str) -> Learned:
        start, counter = self.semi_markov_start(spec, family)
        is_labelled = self.histories.modes is not None and spec.branches > 1
        modes = first_modes(self.histories, spec.branches)[1] if is_labelled else None
        learned = self._refine(start, modes, counter)
        report = learned.report
        notes = [note for note in report.notes if "outlasts the cap" not in note]
        if len(notes) == len(report.notes):
            return learned
        notes.append(f"While learning, sojourns of more than {counter} steps counted as that long.")
        cut = Accuracy.approximate(f"sojourn times cut at {counter} steps")
        method = cut if report.method == EXACT else report.method
        return learned._replace(report=replace(report, notes=tuple(notes), method=method))

    def _alone(self, spec: ModelSpec) -> Any:
        if (alone := replace(spec, branches=1)) not in self._single:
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

    def _refine(self, model: MultiBranch, modes: np.ndarray | None = None, counter: int | None = None) -> Learned:
        declared = Declaration(model, counter, prior=1.0)
        evidence = as_evidence(model, self.histories, modes)
        defaults: dict[str, Any] = {"tolerance": _TOLERANCE_PER_STEP * len(evidence), "max_iterations": 200}
        with naming_records(self.histories):
            fitted = fit(declared.net, evidence, **(defaults | self.options))
        return Learned(
            declared.learned(fitted), fitted.report, (fitted, declared.learned) if self.keeps_sources else None
        )


def _joined(branches: Sequence[HMM | HSMM], names: list[Any], modes: np.ndarray, spec: ModelSpec) -> MultiBranch:
    if not spec.shared_readings:
        branches = [replace(one, readings=replace(one.readings)) for one in branches]
    weights = np.bincount(modes[modes >= 0], minlength=len(names)) + 1.0
    return MultiBranch(branches, weights=weights / weights.sum(), names=names, step=branches[0].step)
