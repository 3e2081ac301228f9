"""A lifetime distribution, fitted to a file of ages, as a duration model with one working state."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dbn_engine import FileError
from dbn_engine.internal import LONGEST_SOJOURN, Duration
from networks import GDM, DurationModel, LifetimeFit, fit_lifetimes
from networks.internal import (
    TOLERATED_BIAS,
    at_step,
    in_plural,
    in_words,
    life_figures,
    lifetime_rules,
    lifetime_step,
    mean_life,
)
from virmalab.models.family import StoredModel
from virmalab.records.cells import parse_yes_no
from virmalab.records.dates import parse_step
from virmalab.records.grade_format import FAILED, GradeFormat
from virmalab.records.record_layout import read_timing
from virmalab.records.sources import Source, naming_file
from virmalab.records.text_table import open_table
from virmalab.records.unused import note_unused

_LAYOUT = GradeFormat("unit", "time", "grade", None, ("working",), (FAILED,), (), None)
_COARSE_STEPS = 5
_ASSUMED = {
    "event": "every unit is taken to have failed",
    "count": "each row is taken for one unit",
    "entry": "every unit is taken to have been watched from new",
}


def fit_lifetime_model(
    data: Source, law: str, time: str, named: dict[str, str | None], step: float | str | None, time_unit: str | None
) -> StoredModel:
    """`named` has the columns for the options event, entry and count.

    A unit's first record is taken to be that of a new one, so that later records tell its age.
    """
    table = open_table(data, [time, *filter(None, named.values())])
    ages = table.times(time, has_dates=False)
    failed = True if named["event"] is None else table.column(named["event"], parse_yes_no).to_numpy()
    entry = 0 if named["entry"] is None else table.times(named["entry"], has_dates=False)
    count = 1 if named["count"] is None else table.times(named["count"], has_dates=False)
    for is_sound, problem in lifetime_rules(ages, failed, entry, count):
        if not is_sound.all():
            raise FileError(f"{table.path}, line {table.lines[is_sound.argmin()]}: {problem}")
    timing = read_timing(table, time, parse_step(step), time_unit, dates=False)
    assumed = {option: words for option, words in _ASSUMED.items() if named[option] is None}
    notes = note_unused(table, [time, *named.values()], assumed)
    with naming_file(data):
        result = fit_lifetimes(ages, failed, entry, law=law, count=count)
    if timing["step"] is None:
        timing |= {"step": lifetime_step(result.law), "usual_step": 1}
    model = GDM(_LAYOUT.labels, [result.in_steps(timing["step"])], new_share=1.0, **timing)
    summary = "\n".join([*_summary(result, model), *notes])
    return StoredModel(model, replace(_LAYOUT, **timing), summary=summary)


def _summary(result: LifetimeFit, model: GDM) -> Iterator[str]:
    figures = life_figures(result.law)
    shown = {name: f"{float(f'{value:.4g}'):,.10g}" for name, value in figures.items()}
    unit = in_plural(model.time_unit) if model.time_unit else "units of time"
    yield str(result)
    yield "Mean life {mean} {unit}, median {median}; 5% fail by {q05}, and 95% by {q95}.".format(unit=unit, **shown)
    yield f"A step of the model is {in_words(model.step, model.time_unit)}."
    if model.time_unit is None:
        yield "The ages' unit is not known. Give --time-unit, so that a study can convert it to its own step."
    if (bias := mean_life(model) / figures["mean"] - 1) > TOLERATED_BIAS:
        yield f"Caution: counting whole steps adds {bias:.0%} to the mean life; give a shorter --step, or none."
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
