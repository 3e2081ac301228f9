"""What a fit found, in words."""

from collections.abc import Iterator, Sequence
from textwrap import indent

import numpy as np
import pandas as pd

from dbn_engine.internal import NEGLIGIBLE, Duration
from networks import GDMFit
from networks.internal import DRAWS, TOLERATED_BIAS, effect_lines, mean_life
from virmalab.records.grade_format import GradeFormat

_SET_ASIDE = {
    "rows with no grade": "with no grade",
    "rows sharing a step": "followed by another record in the same step, which a shorter --step would keep",
    "rows after a failure": "of a unit that had already failed",
    "rows alone in a life": "that are the only grade of their life, and so show no sojourn time",
}
_ODD_AGES = {
    "units of unknown age": "Units with no value, whose age is unknown",
    "rebuildings": "Rebuildings, each of which starts a new life",
    "rows before installation": "Rows before the installation, taken for those of an earlier unit of unknown age",
    "units with a corrected installation": "Units whose value changes with no rebuilding, and keep the first",
}
_UNKNOWN_UNIT = "Give --time-unit, so that a study can convert this step to its own."
_BANDS = "The grades are bands of an index, each holding its lower end."
_MOST_COMPARISONS = 8
_FEW_SOJOURNS, _MUCH_UNSEEN, _NOTABLE_SHARE = 10, 0.05, 0.005


def summarise(fit: GDMFit, layout: GradeFormat, account: Sequence[str] = ()) -> str:
    """`account` says how the records were made from the user's tables."""
    parts = [
        [
            f"Graphical duration model of {layout.grade!r}: grades {', '.join(layout.states)} from best to worst, "
            f"and failure at {', '.join(layout.failed)}.",
            f"Times are in {layout.time_words}; a step is {layout.step:g}.",
            *[_UNKNOWN_UNIT] * (layout.time_unit is None and layout.step != 1),
        ],
        [*account, *[_BANDS] * bool(layout.bands), *_records(fit)],
        _ages(fit, layout),
        _exactness(layout),
        _modes(fit),
        _sojourn_times(fit),
        _effects(fit),
        _inspector(fit),
        _unmarked_repairs(fit),
        [str(fit.report), *_cautions(fit)],
    ]
    return "\n\n".join(text for lines in parts if (text := "\n".join(lines)))


def _records(fit: GDMFit) -> Iterator[str]:
    counts = fit.counts
    yield (
        f"Used {counts['rows used']:,} of {counts['rows']:,} rows, from {counts['units used']:,} of "
        f"{counts['units']:,} units, in {counts['lives used']:,} lives."
    )
    yield from (f"  Set aside: {counts[kind]:,} {why}." for kind, why in _SET_ASIDE.items() if counts[kind])
    if counts["rows moved to a step"]:
        yield f"  Moved to the nearest step: {counts['rows moved to a step']:,}."
    marked = f", and {counts['marked repairs']:,} marked as such" if counts["marked repairs"] else ""
    yield f"Repairs: {counts['repairs found']:,} found from a better grade{marked}. Each starts a new life."
    if counts["better grades taken as misread"]:
        causes = "misreadings" if fit.model.unmarked_repairs is None else "misreadings or unmarked repairs"
        yield f"Better grades taken as {causes}: {counts['better grades taken as misread']:,}."
    units = "units of unknown age" if counts.get("lives of known age") else "units"
    if not counts.get("lives of known age") or counts["units of unknown age"] or counts["rows before installation"]:
        share = fit.model.new_share
        yield f"Of the {units} first seen in the best grade, {share:.0%} count as new, the rest as in use."


def _ages(fit: GDMFit, layout: GradeFormat) -> Iterator[str]:
    if layout.installed is None:
        return
    counts = fit.counts
    if fit.model.untouched_share:
        yield f"Ages are from {layout.installed!r}, and known in {counts['lives of known age']:,} of the lives."
    else:
        yield (
            f"{layout.installed!r} serves as a covariate. Following each unit from its installation explains the later "
            "grades worse, as it does where many were repaired before their records begin."
        )
    yield from (f"  {what}: {counts[kind]:,}." for kind, what in _ODD_AGES.items() if counts[kind])
    if fit.kept_share is None:
        return
    yield (
        f"Of the units of known age, {fit.model.untouched_share:.0%} count as untouched from installation to their "
        "first record, and the rest as repaired at an unknown time."
    )
    if (relapses := fit.model.relapse_share) >= _NOTABLE_SHARE:
        yield f"Of the repairs to the best grade, {relapses:.0%} do not hold: the unit leaves it within a step."
    if fit.kept_share == 0:
        yield "None was first seen failed, so those that failed earlier are taken to be absent (left truncation)."
    elif fit.kept_share == 1:
        yield "Units that failed before their first record are taken to be in the table."
    else:
        yield f"Of those that failed before their first record, about {fit.kept_share:.0%} are in the table."


def _exactness(layout: GradeFormat) -> Iterator[str]:
    if layout.exact_failures:
        yield "A failure's record is at its exact time."
    if layout.exact_first_grades:
        yield "Each unit's first grade is taken to be true."


def _modes(fit: GDMFit) -> Iterator[str]:
    if fit.selection is None:
        return
    shares = ", ".join(f"{name}: {weight:.0%}" for name, weight in zip(fit.model.modes, fit.model.weights, strict=True))
    change = "A mode is kept for life" if fit.model.switching is None else "The mode may change at each transition"
    yield f"Modes, fastest first, with their share of new units: {shares}. {change}."
    if len(fit.selection) > 1:
        yield fit.selection.round(1).reset_index().to_string(index=False)


def _sojourn_times(fit: GDMFit) -> Iterator[str]:
    times, model = fit.stays, fit.model
    given = [one for own in model.stays for one in own]
    table = {"mode": times.index.get_level_values("mode")} if fit.selection is not None else {}
    table |= {
        "grade": times.index.get_level_values("state"),
        "mean sojourn": [f"{mean:,.1f}" for mean in times["mean"]],
        **_intervals(times),
        "median": [f"{median:,g}" for median in times["median"]],
        "5% to 95%": [f"{low:,g} to {high:,g}" for low, high in zip(times["q05"], times["q95"], strict=True)],
        "seen to end": times["ended"].to_numpy(),
        "then skips": [f"{share:.0%}" for share in np.triu(model.jumps, k=2).sum(axis=1)] * len(model.stays),
        "distribution, in steps": [str(one) if isinstance(one, Duration) else "histogram" for one in given],
    }
    if fit.effects is not None:
        yield "The sojourn times of the average unit:"
    yield pd.DataFrame(table).to_string(index=False, col_space=dict.fromkeys(list(table)[1:], 11))
    if model.errors is not None and model.errors.widens:
        yield f"Predictions allow for the errors of these figures: they mix {DRAWS} draws of the model."
    elif model.errors is not None:
        yield "Predictions leave the errors of these figures out, since they would widen an interval by less than 2%."


def _intervals(times: pd.DataFrame) -> dict[str, list[str]]:
    if "lower" not in times:
        return {}
    ends = zip(times["lower"], times["upper"], strict=True)
    return {"its 95% interval": [f"{low:,.1f} to {high:,.1f}" if low else "undetermined" for low, high in ends]}


def _effects(fit: GDMFit) -> Iterator[str]:
    if fit.effects is None or fit.effects.empty:
        return
    is_overall = fit.effects["state"].isna()
    yield "Effects on the speed of wear, with 95% intervals:"
    yield from effect_lines(fit.effects[is_overall])
    for name, own in fit.effects[~is_overall].groupby("covariate", sort=False):
        table = own.pivot_table("speed", "label", "state", sort=False).rename_axis(index=None, columns=None)
        yield f"{name} acts differently on each grade. How many times as fast:"
        yield indent(table.head(_MOST_COMPARISONS).to_string(float_format="{:.2f}".format, na_rep=""), "  ")


def _inspector(fit: GDMFit) -> Iterator[str]:
    states, confusion = fit.model.states, fit.model.confusion
    if not np.array_equal(confusion, np.eye(len(states))):
        yield "The inspector's readings (columns) in each true state (rows):"
        yield pd.DataFrame(confusion, states, states).to_string(float_format="{:.3f}".format)


def _unmarked_repairs(fit: GDMFit) -> Iterator[str]:
    if (repairs := fit.model.unmarked_repairs) is None:
        return
    states = fit.model.states
    better = np.tril(repairs, k=-1)[1:, :-2]
    table = pd.DataFrame(better, states[1:-1], states[:-2]).assign(**{"in all": better.sum(axis=1)})
    yield "The probability of an unmarked repair between two records, from each true state (rows) to a better one:"
    yield table.to_string(float_format="{:.3f}".format)
    yield "Remaining life assumes no further repair."


def _cautions(fit: GDMFit) -> Iterator[str]:
    if (bias := fit.model.step / 2 / mean_life(fit.model)) > TOLERATED_BIAS:
        yield (
            f"Caution: a failure counts at the end of its step, which makes up about {bias:.0%} of a mean life. "
            "A shorter --step estimates the time of the failure itself."
        )
    worst = fit.stays.groupby("state", sort=False).max()
    longest = fit.model.longest_stay
    for (state, row), tail in zip(worst.iterrows(), fit.model.tails, strict=True):
        sojourns = f"sojourns in grade {state}"
        if row["ended"] + row.get("passed", 0) * fit.model.untouched_share < _FEW_SOJOURNS:
            yield f"Caution: {row['ended']:.0f} {sojourns} were seen to end, so their distribution is a rough guess."
        if row["unseen"] > _MUCH_UNSEEN:
            yield f"Caution: {row['unseen']:.0%} of {sojourns} outlast every record, and are extrapolated."
        if tail > NEGLIGIBLE:
            yield f"Caution: a share of {tail:.2g} of {sojourns} is cut at {longest:,} steps."
