"""A lifetime distribution, fitted to a file of ages, as a duration model with one working state."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import LONGEST_SOJOURN, Duration
from networks import GDM, DurationModel, LifetimeFit, fit_lifetimes
from networks.internal import (
    TOLERATED_BIAS,
    Span,
    at_step,
    in_plural,
    in_scipy,
    in_words,
    life_figures,
    lifetime_step,
    mean_life,
    round_steps,
    rounded,
)
from virmalab.models.age_table import AgeColumns
from virmalab.models.family import StoredModel
from virmalab.models.register import EventLog
from virmalab.records.cells import plain
from virmalab.records.dates import parse_step
from virmalab.records.grade_format import FAILED, GradeFormat
from virmalab.records.record_layout import read_timing
from virmalab.records.sources import Source, naming_file
from virmalab.records.text_table import open_table

AGES = "ages"
"""The key of the `AgeColumns` among a model's options."""
_LAYOUT = GradeFormat("unit", "time", "grade", None, ("working",), (FAILED,), (), None)
_COARSE_STEPS = 5
_MOST_STEPS_IN_AGE = 20_000


def fit_to_ages(data: Source, law: str, columns: AgeColumns, step: Any, time_unit: str | None) -> StoredModel:
    if columns.since is not None and plain(columns.since) == plain(columns.time):
        raise DBNError("--since and --time must be different columns")
    table = open_table(data, columns.names)
    rows = columns.read(table)
    timing = read_timing(table, columns.time, parse_step(step), time_unit, dates=False)
    notes = columns.notes(table)
    with naming_file(data):
        return _fitted(rows, law, columns, timing, notes)


def fit_to_log(
    data: Source, log: EventLog, law: str, columns: AgeColumns, step: Any, time_unit: str | None
) -> StoredModel:
    if columns.unit is None or columns.installed is None:
        raise DBNError("--log needs --unit, the column that both tables share, and the register's --installed")
    for option in ("entry", "count", "since"):
        if getattr(columns, option) is not None:
            raise DBNError(f"--{option} does not go with --log")
    joined = log.joined(data, columns, time_unit)
    step = parse_step(step)
    if isinstance(step, Span) and (step := step.length_in(joined.time_unit)) is None:
        raise DBNError("give the step as a number in the times' own unit, or name that unit with --time-unit")
    with naming_file(data):
        return _fitted(joined.rows, law, joined.columns, {"time_unit": joined.time_unit, "step": step}, joined.account)


def _fitted(rows: pd.DataFrame, law: str, columns: AgeColumns, timing: dict[str, Any], notes: list[str]) -> StoredModel:
    """A unit's first record is taken to be that of a new one, so that later records tell its age."""
    result = fit_lifetimes(**rows, law=law)
    oldest = float(rows["ages"].max())
    if timing["step"] is None:
        timing = timing | {"step": _default_step(result, oldest), "usual_step": 1}
    model = GDM(_LAYOUT.labels, [result.in_steps(timing["step"])], new_share=1.0, **timing)
    summary = "\n".join([*_summary(result, model, oldest), *notes])
    options = {AGES: asdict(replace(columns, recurrent=result.recurrent))}
    return StoredModel(model, replace(_LAYOUT, **timing), summary=summary, options=options)


def _default_step(result: LifetimeFit, oldest: float) -> float:
    """Failures that recur may come much faster than the first did."""
    step = lifetime_step(result.law)
    for finer in round_steps(step):
        if not _is_coarse_for_repeats(result, step, oldest) or oldest > _MOST_STEPS_IN_AGE * finer:
            break
        step = finer
    return step


def _is_coarse_for_repeats(result: LifetimeFit, step: float, oldest: float) -> bool:
    """Counting whole steps adds half of one to the time until the next failure."""
    if not result.recurrent:
        return False
    life = in_scipy(result.law)
    with np.errstate(all="ignore"):
        return bool(life.logsf(oldest) - life.logsf(oldest + step / 2) > TOLERATED_BIAS)


def _summary(result: LifetimeFit, model: GDM, oldest: float) -> Iterator[str]:
    figures = life_figures(result.law)
    shown = {name: rounded(value) for name, value in figures.items()}
    unit = in_plural(model.time_unit) if model.time_unit else "units of time"
    yield str(result)
    yield "Mean life {mean} {unit}, median {median}; 5% fail by {q05}, and 95% by {q95}.".format(unit=unit, **shown)
    yield f"A step of the model is {in_words(model.step, model.time_unit)}."
    if model.time_unit is None:
        yield "The ages' unit is not known. Give --time-unit, so that a study can convert it to its own step."
    if (bias := mean_life(model) / figures["mean"] - 1) > TOLERATED_BIAS:
        yield f"Caution: counting whole steps adds {bias:.0%} to the mean life; give a shorter --step, or none."
    if _is_coarse_for_repeats(result, model.step, oldest):
        yield "Caution: counting whole steps adds to the oldest units' time to the next failure; give a shorter --step."
    if figures["q05"] < _COARSE_STEPS * model.step:
        yield "Predicted quantiles are whole steps, so the early ones are coarse; a shorter --step refines them."
    if (lost := model.cut.share) > TOLERATED_BIAS:
        yield f"Caution: lives are cut at {LONGEST_SOJOURN:,} steps, which takes {lost:.0%} from their mean."


def is_lifetime_model(model: DurationModel, layout: GradeFormat) -> bool:
    untimed = replace(layout, step=None, time_unit=None, usual_step=None)
    return untimed == _LAYOUT and isinstance(model, GDM) and model.new_share == 1


def at_workable_step(model: DurationModel, layout: GradeFormat) -> tuple[DurationModel, GradeFormat]:
    """A lifetime model whose step is so short that its counter cuts lives off is used at a longer one."""
    life = model.stays[0][0]
    if not (is_lifetime_model(model, layout) and isinstance(life, Duration) and model.cut.share > TOLERATED_BIAS / 10):
        return model, layout
    if (factor := lifetime_step(life)) <= 1 or not np.isfinite(factor):
        return model, layout
    step = factor * model.step
    note = f"the model's step of {model.step:g} is too short for lives this long, so one of {step:,g} is used"
    warnings.warn(note, stacklevel=4)
    return at_step(model, step), replace(layout, step=step)
