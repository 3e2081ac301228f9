"""A lifetime distribution, fitted to a file of ages, as a duration model with one working state."""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import LONGEST_SOJOURN, Duration, deliberate_cap
from inference.internal import whole_number
from networks import GDM, DurationModel, LifetimeFit, fit_lifetimes
from networks.internal import (
    TOLERATED_BIAS,
    FittedLife,
    Span,
    at_step,
    in_plural,
    in_scipy,
    in_words,
    life_figures,
    life_of,
    lifetime_step,
    mean_life,
    round_steps,
    rounded,
)
from virmalab.models.age_table import SINCE_WORDS, AgeColumns, holds_counts
from virmalab.models.family import StoredModel
from virmalab.models.register import EventLog, unit_of_ages
from virmalab.records.cells import plain
from virmalab.records.covariate_table import training_covariates
from virmalab.records.dates import check_order, parse_step
from virmalab.records.grade_format import FAILED, GradeFormat
from virmalab.records.installations import note_serial_dates
from virmalab.records.record_layout import read_timing
from virmalab.records.sources import Source, naming_file
from virmalab.records.text_table import open_table

AGES, FIT = "ages", "fit"
"""Among a model's options: the keys of the `AgeColumns`, and of the covariance, the covariates and their effects."""
_LAYOUT = GradeFormat("unit", "time", "grade", None, ("working",), (FAILED,), (), None)
_COARSE_STEPS = 5
_MOST_STEPS_IN_AGE = 20_000
_FAST, _MOST_REFINEMENT = 0.99, 10
"""The quantile of the units' speeds that a default step should suit, and how much shorter it may get for that."""


def fit_to_ages(
    data: Source, columns: AgeColumns, until: Any, step: Any, time_unit: str | None, **options: Any
) -> StoredModel:
    """`options` are the `law` and `plain` of `networks.fit_lifetimes`."""
    if columns.since is not None and plain(columns.since) == plain(columns.time):
        raise DBNError("--since and --time must be different columns")
    own = [columns.time, columns.event, columns.since]
    if taken := [name for name in columns.covariates if plain(name) in map(plain, filter(None, own))]:
        raise DBNError(f"{taken[0]} is the outcome, and cannot be a covariate too")
    table = open_table(data, columns.names, columns.unit)
    if columns.since in SINCE_WORDS and table.has(str(columns.since)):
        columns = replace(columns, since=f"{columns.since} ")  # Spaces do not count in the name of a column.
    if columns.count is not None and columns.event is not None:
        columns = replace(columns, tallied=holds_counts(table, columns.event))
    if columns.installed is None:
        timing = read_timing(table, columns.time, parse_step(step), time_unit, dates=False)
    else:
        check_order(columns.date_order)
        columns = replace(columns, dates=table.has_dates(columns.installed))
        columns = replace(columns, until=None if until is None else columns.moment(until, "--log-until"))
        timing = _timing(step, unit_of_ages(columns, time_unit))
    covariates = training_covariates(table, columns.covariates, columns.categories, columns.date_order)
    rows = columns.read(table, timing["time_unit"], covariates)
    columns.check_watch(table, rows, timing["time_unit"])
    notes = columns.notes(table)
    if columns.installed is not None and not columns.dates:
        note_serial_dates(table, columns.installed, columns.installations(table), timing["time_unit"])
    if columns.tallied:
        notes.append(f"The column {columns.event} is read as how many of a row's {columns.count} had failed.")
    with naming_file(data):
        rows = with_survivors(rows, columns)
        covariates = covariates.reindex(rows.index).reset_index(drop=True)
        return _fitted(rows.reset_index(drop=True), covariates, columns, timing, notes, options)


def fit_to_log(
    data: Source, log: EventLog, columns: AgeColumns, step: Any, time_unit: str | None, **options: Any
) -> StoredModel:
    if columns.unit is None or columns.installed is None:
        raise DBNError("--log needs --unit, the column that both tables share, and the register's --installed")
    for option in ("entry", "count", "since", "total"):
        if getattr(columns, option) is not None:
            raise DBNError(f"--{option} does not go with --log")
    joined = log.joined(data, columns, time_unit)
    timing = _timing(step, joined.time_unit)
    with naming_file(data):
        return _fitted(joined.rows, joined.covariates, joined.columns, timing, joined.account, options)


def _timing(step: Any, time_unit: str | None) -> dict[str, Any]:
    step = parse_step(step)
    if isinstance(step, Span) and (step := step.length_in(time_unit)) is None:
        raise DBNError("give the step as a number in the times' own unit, or name that unit with --time-unit")
    return {"time_unit": time_unit, "step": step}


def with_survivors(rows: pd.DataFrame, columns: AgeColumns) -> pd.DataFrame:
    """With rows for the running units that a table only implies. Each keeps the index of the row that it comes from."""
    if columns.tallied:
        failures = rows.pop("failures")
        parts = [rows.assign(failed=True, count=failures), rows.assign(failed=False, count=rows["count"] - failures)]
        rows = pd.concat(parts).query("count > 0").drop(columns="unit", errors="ignore")
    if columns.total is None:
        return rows
    if columns.covariates or columns.unit or columns.entry or columns.installed:
        raise DBNError("--total is for like units watched from new; otherwise give the survivors rows of their own")
    if (left := whole_number("--total", columns.total) - rows["count"].sum()) < 0:
        raise DBNError(f"--total is {columns.total:,}, but the rows already stand for {rows['count'].sum():,} units")
    return pd.concat([rows, rows.nlargest(1, "ages").assign(failed=False, count=left)])


def _fitted(
    rows: pd.DataFrame,
    covariates: pd.DataFrame,
    columns: AgeColumns,
    timing: dict[str, Any],
    notes: list[str],
    options: dict[str, Any],
) -> StoredModel:
    """A unit's first record is taken to be that of a new one, so that later records tell its age."""
    result = fit_lifetimes(**rows, covariates=covariates if columns.covariates else None, **options)
    life = life_of(result)
    for note in life.design.notes:
        warnings.warn(note, stacklevel=4)
    oldest = float(rows["ages"].max())
    fast = result.law.stretched(1 / np.quantile(life.speeds(covariates), _FAST))
    if timing["step"] is None:
        timing = timing | {"step": _default_step(result, fast, oldest), "usual_step": 1}
    model = GDM(_LAYOUT.labels, [result.in_steps(timing["step"])], new_share=1.0, **timing)
    summary = "\n".join([*_summary(result, model, fast, oldest), *notes])
    effects = (
        [] if result.effects is None else json.loads(result.effects.to_json(orient="records", double_precision=15))
    )
    stored = life.to_json() | {"effects": effects, "oldest": oldest, "converged": result.converged}
    stored["failures"] = int(result.failures)
    columns = replace(columns, recurrent=result.recurrent)
    return StoredModel(model, replace(_LAYOUT, **timing), summary=summary, options={AGES: asdict(columns), FIT: stored})


def _default_step(result: LifetimeFit, fast: Duration, oldest: float) -> float:
    """One that suits the `fast` units too. Failures that recur may come much faster than the first did."""
    step = lifetime_step(result.law)
    if fast != result.law:
        step = min(step, max(lifetime_step(fast), next(round_steps(step / _MOST_REFINEMENT))))
    for finer in round_steps(step):
        if not _is_coarse_for_repeats(result, fast, step, oldest) or oldest > _MOST_STEPS_IN_AGE * finer:
            break
        step = finer
    return step


def _is_coarse_for_repeats(result: LifetimeFit, fast: Duration, step: float, oldest: float) -> bool:
    """Counting whole steps adds half of one to the time until the next failure."""
    if not result.recurrent:
        return False
    life = in_scipy(fast)
    with np.errstate(all="ignore"):
        return bool(life.logsf(oldest) - life.logsf(oldest + step / 2) > TOLERATED_BIAS)


def _summary(result: LifetimeFit, model: GDM, fast: Duration, oldest: float) -> Iterator[str]:
    figures = life_figures(result.law)
    shown = {name: rounded(value) for name, value in figures.items()}
    unit = in_plural(model.time_unit) if model.time_unit else "units of time"
    yield str(result)
    life = "Mean life" if result.effects is None else "The average unit has a mean life of"
    yield life + " {mean} {unit}, median {median}; 5% fail by {q05}, and 95% by {q95}.".format(unit=unit, **shown)
    yield f"A step of the model is {in_words(model.step, model.time_unit)}."
    if model.time_unit is None:
        yield "The ages' unit is not known. Give --time-unit, so that a study can convert it to its own step."
    if (bias := mean_life(model) / figures["mean"] - 1) > TOLERATED_BIAS:
        yield f"Caution: counting whole steps adds {bias:.0%} to the mean life; give a shorter --step, or none."
    elif (bias := model.step / 2 / life_figures(fast)["mean"]) > TOLERATED_BIAS and result.effects is not None:
        yield f"Caution: counting whole steps adds {bias:.0%} to the fastest units' mean life; give a shorter --step."
    if _is_coarse_for_repeats(result, fast, model.step, oldest):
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


def fitted_life(model: StoredModel) -> FittedLife:
    """Of a lifetime model, in its unit of time. A file with no covariance gives one whose parameters are known."""
    law = model.degradation.stays[0][0].stretched(model.degradation.step)
    return FittedLife.from_json(law, model.options.get(FIT, {}))


def stored_effects(model: StoredModel) -> pd.DataFrame:
    """The `effects` of its fit; empty without covariates."""
    return pd.DataFrame(model.options.get(FIT, {}).get("effects", []))


def degradation_for(model: StoredModel, covariates: Mapping[str, Any]) -> DurationModel:
    """The plain model of a unit with these covariates. None stands for a value that is not known."""
    if AGES not in model.options:
        return model.degradation.given(covariates)
    return _with_law(model, fitted_life(model).law_for(covariates))


def degradation_draws(
    model: StoredModel, covariates: Mapping[str, Any] | None, count: int, seed: Any = 0
) -> list[DurationModel]:
    """That model under draws of the parameters; with no covariates given, the average unit's."""
    if AGES not in model.options:
        draws = model.degradation.draws(count, seed=seed)
        with deliberate_cap():
            return [replace(draw, speeds=None) if covariates is None else draw.given(covariates) for draw in draws]
    return [_with_law(model, law) for law in fitted_life(model).draws(covariates, count, seed)]


def _with_law(model: StoredModel, law: Duration) -> GDM:
    return replace(model.degradation, sojourn=[law.stretched(1 / model.degradation.step)])
