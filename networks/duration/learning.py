"""Learning a graphical duration model from inspection records: the start, the priors, and the number of modes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError, ModelError, Sojourn, Table
from dbn_engine.internal import FAMILIES, LONGEST_SOJOURN, Label, SojournTime, check_choice, deliberate_cap
from inference import Engine, FitReport, FittedDBN, fit
from inference.internal import as_frame, is_frame, whole_number
from networks.duration.declaration import Declaration, Hazards, ModeDeclaration, Priors, absorbing
from networks.duration.gdm import GDM
from networks.duration.inspections import NO_GRADE, Inspections, Lives
from networks.duration.model import DurationModel
from networks.duration.multi_mode import MultiModeGDM
from networks.duration.queries import absences, as_evidence, has_age, log_given, longest_life, naming_records
from networks.duration.rescaling import mean_life
from networks.fields import fields_of
from networks.sojourn_times import checked_family
from networks.steps import TOLERATED_BIAS

SOJOURNS = (*FAMILIES, "histogram")
NEW_SHARES = {"learn": 0.2, "new": 1.0, "running": 0.0}
LEARNED_CONFUSIONS = ("learn", "adjacent")
_RARE = 0.1
"""The pseudo-count that keeps what was never seen possible."""
_RUNNING_UNITS = 3.0
"""Imagined units met in mid-sojourn. They decide where the records fit new units and running ones equally well."""
_UNTOUCHED_UNITS = _LASTING_REPAIRS = 3.0
"""Imagined units that have worn from new, and repairs that held. They decide where the records cannot tell."""
_FIRST_UNTOUCHED, _FIRST_KEPT, _FIRST_RELAPSE, _FIRST_UNMARKED = 0.8, 0.5, 0.1, 0.05
_CUT_IN_LIVES, _LEAST_CUT = 20, 1000
_MOST_MODES = _TRIAL_ITERATIONS = 6
_FEW_LIVES = 8
"""With fewer, the BIC would ask less of a parameter than the AIC does."""
_TELLING_UNITS = 20


@dataclass(frozen=True, eq=False)
class Learned:
    """A model as EM left it. `values_of` gives its sojourn times and other fields from such a network."""

    model: Any
    report: FitReport
    fitter: Fitter
    network: FittedDBN
    values_of: Callable[[FittedDBN], tuple[list[list[SojournTime]], dict[str, Any]]]
    kept_share: float | None
    weights: Any = None
    """With hazards: those that were learned, of the sojourn times or of the jumps."""
    selection: pd.DataFrame | None = None


class Fitter:
    """One set of records, ready to be fitted with any number of modes."""

    def __init__(
        self,
        inspections: Inspections,
        family: str,
        confusion: Any,
        first_seen: str,
        options: Mapping[str, Any],
        with_ages: bool = True,
    ) -> None:
        family = checked_family(family, SOJOURNS)
        check_choice("first_seen", first_seen, NEW_SHARES)
        self.inspections, self.family, self.options = inspections, family, options
        self.blank = _blank(inspections, confusion, NEW_SHARES[first_seen])
        self._given = family, confusion, first_seen, options
        if not with_ages:
            self.blank = replace(self.blank, untouched_share=0.0)
        if family == "poisson":  # Its spread is tied to the step, so a finer one would be another model.
            self.blank = replace(self.blank, step=inspections.usual_step or inspections.step)
        lives = self.blank.lives(inspections)
        self.rows, set_aside = _informative(lives, failed=len(self.blank.states) - 1)
        if self.rows.empty:
            raise EvidenceError(
                "no unit has two grades within one life, or one at a known age, so there is nothing to learn from"
            )
        self.aged = bool(has_age(self.rows).any())
        self.kept: float | None = None
        self.may_have_absences = False
        if self.aged:
            self._settle_absences()
        # An inspector who is at most one grade off cannot explain much, so repairs would win where there are none.
        admits_repairs = isinstance(confusion, str) and (confusion == "learn" or lives.counts["marked repairs"] > 0)
        self.may_have_unmarked_repairs = admits_repairs and lives.misreadings > 0
        self.may_all_be_new = first_seen == "learn" and self._settle_new_share()
        self.counts = _count_records(inspections, self.rows) | lives.counts | set_aside
        self.seen = _time_by_grade(self.rows, len(self.blank.states))
        self.window = longest_life(self.rows)
        # A sojourn that outlasts the longest life is never seen to end, so lumping such sojourns loses nothing.
        self.longest = 2 * self.window if family == "histogram" else self.window + 1
        self.priors = _priors(self.blank, family, self.longest, isinstance(confusion, str))

    def without_ages(self) -> Fitter:
        return Fitter(self.inspections, *self._given, with_ages=False)

    def _settle_absences(self) -> None:
        """If no unit of known age is first seen failed, such units are taken to be absent. Else some may be."""
        self.blank = replace(self.blank, untouched_share=_FIRST_UNTOUCHED, relapse_share=_FIRST_RELAPSE)
        firsts = self.rows.groupby("life").head(1).query("age > 0")
        if firsts.empty:
            return
        if not (firsts["grade"] == len(self.blank.states) - 1).any():
            self.kept = 0.0
        else:
            self.may_have_absences = not self.inspections.exact_failures

    def _as_rich_as_needed(self) -> tuple[Fitter, Learned]:
        """With each further explanation of the records that the BIC speaks for; and its fit without modes."""
        fitter, best = self, self._without()
        if self.may_have_unmarked_repairs:
            richer = copy(fitter)
            richer.blank = replace(fitter.blank, unmarked_repairs=_few_repairs(len(self.blank.states)))
            if self._is_better(richer._tried_from(best), best.report):
                fitter, best = richer, richer._without()
        if self.may_have_absences:
            richer = copy(fitter)
            richer.kept = _FIRST_KEPT
            if self._is_better((other := richer._without()).report, best.report):
                fitter, best = richer, other
        return fitter, best

    def _tried_from(self, simpler: Learned) -> FitReport:
        """A few iterations from a fit with no unmarked repairs, which are enough to show any that are evident."""
        trial = copy(self)
        trial.options = {**self.options, "restarts": 0, "max_iterations": _TRIAL_ITERATIONS}
        fresh = {name: getattr(self.blank, name) for name in ("unmarked_repairs", "relapse_share")}
        return trial.refitted(replace(simpler.model, **fresh)).report

    def _is_better(self, richer: FitReport, simpler: FitReport) -> bool:
        penalty = (richer.free_parameters - simpler.free_parameters) * log(max(self.counts["lives used"], _FEW_LIVES))
        return 2 * (richer.log_likelihood - simpler.log_likelihood) > penalty

    def _settle_new_share(self) -> bool:
        """Whether it stays open that all units are new. The likelihood is nearly flat in their share, so learning
        it there would bias the first sojourn time.

        A fleet met in service would show some worse grade, if there are enough units and such a grade exists.
        """
        if has_age(self.rows).all():
            return False
        firsts = self.rows[(self.rows["grade"] != NO_GRADE) & ~has_age(self.rows)].groupby("life")["grade"].first()
        firsts = firsts[~self.rows.groupby("life")["repaired"].first()[firsts.index]]
        if firsts.any() or (self.aged and firsts.empty):
            return False
        if len(self.blank.states) > 2 and len(firsts) >= _TELLING_UNITS:
            self.blank = replace(self.blank, new_share=NEW_SHARES["new"])
            return False
        return True

    def without_modes(self) -> Learned:
        fitter, learned = self._as_rich_as_needed()
        return fitter._or_as_new(learned, Fitter._without)

    def _or_as_new(self, learned: Learned, refit: Callable[[Fitter], Learned]) -> Learned:
        """The simpler fit in which all units are new, where that is open and the BIC does not speak against it."""
        if not self.may_all_be_new:
            return learned
        simpler = copy(self)
        simpler.blank = replace(self.blank, new_share=NEW_SHARES["new"])
        as_new = refit(simpler)
        if 2 * (learned.report.log_likelihood - as_new.report.log_likelihood) > log(self.counts["lives used"]):
            return learned
        notes = as_new.report.notes
        if (longer := mean_life(learned.model) / mean_life(as_new.model) - 1) > TOLERATED_BIAS:
            notes += (
                "All units were first seen in the best grade, and count as new. If some were already in service, "
                f"a mean life {longer:.0%} longer fits about as well; first-seen 'running' or 'new' settles it.",
            )
        return replace(as_new, report=replace(as_new.report, notes=notes))

    def _without(self) -> Learned:
        return self.refitted(replace(self.blank, sojourn=self._first_guesses(1.0)))

    def with_modes(self, count: int | None, criterion: str, switching: bool) -> Learned:
        check_choice("criterion", criterion, ("bic", "aic"))
        is_open = self.may_have_unmarked_repairs or self.may_have_absences
        fitter = self._as_rich_as_needed()[0] if is_open else self
        return fitter._choose_modes(count, criterion, switching)

    def _choose_modes(self, count: int | None, criterion: str, switching: bool) -> Learned:
        fits: dict[int, Learned] = {}
        for modes in range(1, _MOST_MODES + 1) if count is None else [whole_number("modes", count)]:
            fits[modes] = self._with(modes, switching)
            best = min(fits, key=lambda tried: getattr(fits[tried].report, criterion))
            if best != modes:
                break
        columns = ["log_likelihood", "free_parameters", "aic", "bic", "converged"]
        rows = [[getattr(one.report, name) for name in columns] for one in fits.values()]
        chosen = self._or_as_new(fits[best], lambda own: own._with(best, switching))
        return replace(chosen, selection=pd.DataFrame(rows, pd.Index(list(fits), name="modes"), columns))

    def _with(self, count: int, switching: bool) -> Learned:
        modes: dict[Any, Any] = dict(enumerate(map(self._first_guesses, _paces(count)), 1))
        changes = 0.8 * np.eye(count) + 0.2 / count if switching else None
        start = MultiModeGDM(modes=modes, switching=changes, **fields_of(self.blank, DurationModel))
        return self.refitted(start)

    def _first_guesses(self, pace: float) -> list[SojournTime]:
        exits = self.seen["ended"] + self.seen["passed"]
        overall = (self.seen["steps"].sum() + self.window) / (exits.sum() + 1)
        means = ((self.seen["steps"] + overall) / (exits + 1)).to_numpy() * pace
        if self.family != "histogram":
            return [FAMILIES[self.family].around(mean) for mean in means]
        weights = [np.exp(-np.arange(self.longest) / mean) + 1e-3 for mean in means]
        return [own / own.sum() for own in weights]

    def refitted(
        self,
        start: DurationModel,
        hazards: Hazards | None = None,
        inputs: np.ndarray | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Learned:
        """By EM from this model. Its modes are then put in order, the fastest first."""
        with deliberate_cap(), naming_records(self.inspections, self.rows):
            declared = start.declaration(self.longest, 0.0, self.priors, hazards)
            network = declared.for_records(aged=self.aged, kept=self.kept)
            evidence = as_evidence(self.inspections, self.rows, inputs)
            absent = None if self.kept is None else absences(self.rows, inputs)
            fitted = fit(network, evidence, absent=absent, **(options or self.options))
        report = _report(fitted.report, log_given(evidence, network.variables), len(self.rows))
        sojourn, size = fitted.learned(declared.sojourn), len(start.states)
        if hazards is None:
            totals = (sojourn.to_array() @ np.arange(self.longest)).reshape(-1, size).sum(axis=1)
        else:
            totals = np.reshape([one.mean_steps for one in sojourn.distributions], (-1, size - 1)).sum(axis=1)
        values_of = partial(self._values, declared, np.argsort(totals, kind="stable"))
        stays, fields = values_of(fitted)
        kept = None if not self.aged else 1.0 if self.kept is None else _share(fitted, declared.kept)
        weights = None if hazards is None else sojourn.weights.reshape(len(stays), size, -1).mean(axis=0)[:-1]
        if hazards is not None and hazards.jumps is not None:
            weights = fitted.learned(declared.jumps).weights[:-1]
        return Learned(start._with_stays(stays, **fields), report, self, fitted, values_of, kept, weights)

    def _values(
        self, declared: Declaration, order: np.ndarray, fitted: FittedDBN
    ) -> tuple[list[list[SojournTime]], dict[str, Any]]:
        def table(cpd: Table) -> np.ndarray:
            return fitted.learned(cpd).to_array()

        sojourn, working = fitted.learned(declared.sojourn), len(self.blank.states) - 1
        rows = sojourn.laws if declared.hazards is None else sojourn.distributions
        stays = [rows[mode * len(rows) // len(order) :][:working] for mode in order]
        fields = {
            "jumps": table(declared.jumps)[:-1],
            "confusion": table(declared.confusion),
            "entry": table(declared.entry),
            "new_share": _share(fitted, declared.is_new),
            "longest_stay": max(_LEAST_CUT, _CUT_IN_LIVES * self.window),
        }
        if self.aged:
            fields["untouched_share"] = _share(fitted, declared.untouched)
            fields["relapse_share"] = _share(fitted, declared.relapse)
        if self.blank.unmarked_repairs is not None:
            fields["unmarked_repairs"] = table(declared.unmarked)[:-1]
        if isinstance(declared, ModeDeclaration):
            fields["weights"] = table(declared.weights)[order]
            fields["running_weights"] = table(declared.running)[:-1, order]
            if declared.model.switching is not None:
                fields["switching"] = table(declared.switching)[:-2, order][:, :, order]
        return stays, fields


def _share(fitted: FittedDBN, table: Table) -> float:
    return float(fitted.learned(table).to_array()[1])


def _paces(count: int) -> np.ndarray:
    """What each mode's first guess multiplies the mean sojourn times by."""
    return np.exp((np.arange(count) - (count - 1) / 2) * 1.5 / count)


def _few_repairs(size: int) -> np.ndarray:
    repairs = np.tri(size - 1, size, k=-1) * _FIRST_UNMARKED / size
    np.fill_diagonal(repairs, 1 - repairs.sum(axis=1))
    return repairs


def _blank(inspections: Inspections, confusion: Any, new_share: float) -> GDM:
    """A start in all but the sojourn times. Any grade may be skipped; a learned inspector never mistakes a failure."""
    size = len(inspections.states)
    distance = np.abs(np.subtract.outer(range(size), range(size)))
    if isinstance(confusion, str):
        if confusion not in LEARNED_CONFUSIONS:
            raise ModelError(f"confusion is a matrix, None, 'learn' or 'adjacent', not {confusion!r}")
        confusion = 0.1**distance * (distance <= (1 if confusion == "adjacent" else size))
        confusion[-1, :-1] = confusion[:-1, -1] = 0
        confusion /= confusion.sum(axis=1, keepdims=True)
    jumps = np.triu(0.1**distance, k=1)[:-1]
    jumps /= jumps.sum(axis=1, keepdims=True)
    timing: dict[str, Any] = {name: getattr(inspections, name) for name in ("step", "time_unit", "usual_step")}
    sojourn = [[1.0]] * (size - 1)
    return GDM(inspections.states, sojourn, jumps=jumps, confusion=confusion, new_share=new_share, **timing)


def _informative(lives: Lives, failed: int) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that can tell something about sojourn times, and how many of the others there are of each kind."""
    rows = lives.table
    is_graded = rows["grade"] != NO_GRADE
    has_failed = (rows["grade"] == failed).groupby(rows["life"]).cumsum() - (rows["grade"] == failed) > 0
    is_late = is_graded & has_failed & lives.evident_failures
    is_alone = is_graded & ~is_late & ((is_graded & ~is_late).groupby(rows["life"]).transform("sum") < 2)
    is_alone &= rows["age"] <= 0
    is_used = is_graded & ~is_late & ~is_alone
    opens_used_life = rows["repaired"] & is_used.groupby(rows["life"]).transform("any")
    set_aside = {"rows after a failure": int(is_late.sum()), "rows alone in a life": int(is_alone.sum())}
    return rows[is_used | opens_used_life], set_aside


def _time_by_grade(rows: pd.DataFrame, size: int) -> pd.DataFrame:
    """For each working grade as read, the steps spent in it and the number of times it was left for a worse.

    A unit of known age has `passed` the grades before its first, and its age is shared among them all.
    """
    graded = rows[rows["grade"] != NO_GRADE]
    changes = -graded.groupby("life")[["step", "grade"]].diff(-1)
    seen = pd.DataFrame({"steps": changes["step"], "ended": changes["grade"] > 0}).groupby(graded["grade"]).sum()
    seen = seen.reindex(range(size - 1), fill_value=0)
    firsts = graded.groupby("life").head(1).query("age > 0")
    reached = firsts["grade"].to_numpy()[:, None] - np.arange(size - 1)
    shares = np.clip(reached + 0.5, 0, 1)
    before = firsts["age"].to_numpy() @ (shares / shares.sum(axis=1, keepdims=True))
    return seen.assign(steps=seen["steps"] + before, passed=(reached > 0).sum(axis=0))


def _priors(start: GDM, family: str, longest: int, learns_confusion: bool) -> Priors:
    is_next = absorbing(np.eye(len(start.states), k=1)[:-1])
    return Priors(
        sojourn=_RARE / longest if family == "histogram" else 1.0,
        jumps=np.maximum(is_next, _RARE),
        confusion=_RARE * learns_confusion,
        entry=_RARE,
        modes=_RARE,
        is_new=[_RUNNING_UNITS, 0.0],
        untouched=[_RARE, _UNTOUCHED_UNITS],
        kept=_RARE,
        relapse=[_LASTING_REPAIRS, _RARE / 10],
        unmarked=_RARE,
    )


def _report(report: FitReport, given: float, records: int) -> FitReport:
    """Without the log-probability of what is `given`, and the notes on the working network."""
    history = tuple(value - given for value in report.history)
    starts = tuple(value - given for value in report.starts)
    score = report.log_likelihood - given
    return replace(report, log_likelihood=score, history=history, starts=starts, observations=records, notes=())


def _count_records(inspections: Inspections, used: pd.DataFrame) -> dict[str, int]:
    counts = {
        "units": len(inspections.units),
        "rows": inspections.record_count,
        "units used": used["unit"].nunique(),
        "lives used": used["life"].nunique(),
        "rows used": int((used["grade"] != NO_GRADE).sum()),
    }
    if inspections.has_installations:
        counts["lives of known age"] = used["life"][has_age(used)].nunique()
    return counts


def two_stage_estimate(
    given: Any, states: Sequence[Label], count: int, family: str, options: Mapping[str, Any]
) -> MultiModeGDM:
    """That of Foulliaron et al. (2017, section 4), for lives whose sojourn times are all known."""
    check_choice("sojourn", family, FAMILIES)
    times = _checked_sojourns(given, list(states[:-1]))
    net = DBN()
    mode = net.discrete("mode", range(1, whole_number("modes", count) + 1))
    weights = Table([])
    first = Sojourn([mode], [FAMILIES[family].around(times[:, 0].mean() * pace) for pace in _paces(count)])
    mode.define(weights)
    with deliberate_cap():
        net.discrete("sojourn", range(1, times[:, 0].max() + 2)).define(first)
    fitted = fit(net, {"sojourn": times[:, 0]}, **options)
    chosen = Engine(fitted).viterbi({"sojourn": times[:, 0]})["mode"].to_numpy()
    modes = {}
    for label, distribution in zip(mode.labels, fitted.learned(first).laws, strict=True):
        if not len(own := times[chosen == label]):
            raise EvidenceError(f"mode {label} is the likeliest for no life; ask for fewer modes")
        modes[label] = [distribution, *(np.bincount(column)[1:] / len(own) for column in own.T[1:])]
    return MultiModeGDM(states, modes, weights=fitted.learned(weights).to_array(), form="likeliest", new_share=1.0)


def _checked_sojourns(given: Any, working: list[Label]) -> np.ndarray:
    """Columns that are named after the states go by name."""
    if is_frame(given):
        frame = as_frame(given)
        given = frame[working] if set(frame.columns) == set(working) else frame
    with suppress(TypeError, ValueError):
        times = np.array(given, dtype=float)
        if times.shape[1:] == (len(working),) and times.size and np.isin(times, np.arange(1, LONGEST_SOJOURN)).all():
            return times.astype(np.int64)
    raise EvidenceError(f"each life needs a row of {len(working)} sojourn times, in whole steps of at least 1")
