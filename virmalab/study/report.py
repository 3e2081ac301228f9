"""A study's results for readers: the recommendation, and one page of HTML."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import floor, isfinite, log10
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from dbn_engine.laws.durations import NEGLIGIBLE
from inference.results import EXACT
from virmalab.study.keys.policy import Setting
from virmalab.study.modules.network import COSTS, study_network
from virmalab.study.parts import independent_parts
from virmalab.study.study import Study

if TYPE_CHECKING:
    from virmalab.study.results import StudyResults


_MOST_DRAWN = 3


def figure(value: float) -> str:
    """Four significant digits, written out unless the value is tiny."""
    if not value or not isfinite(value) or abs(value) < 1e-6:
        return f"{value:.3g}"
    return f"{value:,.{max(0, 3 - floor(log10(abs(value))))}f}"


def in_words(setting: Setting, study: Study) -> str:
    own = [f"for {name}, {_rules_in_words(setting.rules(name), study)}" for name in setting.overrides]
    has_others = study.component.keys() - setting.overrides.keys()
    common = ["otherwise " * bool(own) + _rules_in_words(setting.rules(min(has_others)), study)] if has_others else []
    return "; ".join(own + common)


def _rules_in_words(rules: Mapping[str, Any], study: Study) -> str:
    def span(steps: int) -> str:
        return f"{steps} {study.step if steps == 1 else plural(study.step)}"

    def every(steps: int) -> str:
        return "every " + span(steps).removeprefix("1 ")

    words = [f"inspect with {device} {every(steps)}" for device, steps in rules.get("inspect", {}).items()]
    words += [f"decide {every(rules['decide_every'])}"] if rules.get("decide_every", 1) > 1 else []
    for action in dict.fromkeys((diagnosed := rules.get("when_diagnosed", {})).values()):
        words.append(
            f"order {action} on a reading of {' or '.join(one for one in diagnosed if diagnosed[one] == action)}"
        )
    occasions: dict[str, Callable[[Mapping[str, Any]], str]] = {
        "when_level_above": lambda rule: f"on a reading of {rule['level']:g} or more",
        "when_level_below": lambda rule: f"on a reading of {rule['level']:g} or less",
        "when_rul_below": lambda rule: f"when at most {span(rule['steps'])} of life are expected",
        "when_risk_above": lambda rule: (
            f"when the risk of failure within {span(rule['within'])} passes {100 * rule['probability']:g}%"
        ),
        "at_age": lambda rule: f"at an age of {span(rule['steps'])}",
        "every": lambda rule: every(rule["steps"]),
        "opportunity": lambda rule: f"along with other work from an age of {span(rule['from_age'])}",
    }
    words += [
        f"order {rules[name]['do']} {occasion(rules[name])}" for name, occasion in occasions.items() if name in rules
    ]
    return ", ".join([*words, f"order {rules['on_failure']} on failure"])


def plural(unit: str) -> str:
    return f"{unit}s" if unit.isalpha() and not unit.endswith("s") else f"steps of {unit}"


def criterion(study: Study) -> tuple[str, str]:
    """The column that ranks the settings, and its meaning."""
    discounted = ", discounted" * (study.discount < 1)
    if study.horizon is not None:
        return "total_cost", f"over {study.horizon:,} {plural(study.step)}{discounted}"
    return ("total_cost", f"over all time{discounted}") if discounted else ("cost_rate", f"per {study.step}")


def recommendation(results: StudyResults) -> str:
    (column, meaning), table, best = criterion(results.study), results.table, results.settings[0]
    if not table["feasible"].any():
        return (
            f"No setting meets the constraints. The highest availability is {table['availability'].max():.3%}, "
            f"and the lowest failure rate {figure(table['failure_rate'].min())} per {results.study.step}."
        )
    cost, others = table[column].iloc[0], table[(table["policy"] != best.policy) & table["feasible"]]
    text = f"The best policy is {best.policy}: {in_words(best, results.study)}; it costs {figure(cost)} {meaning}"
    if table["method"].iloc[0] != EXACT:
        text += f" ({table['method'].iloc[0]}, with a standard error of {table['std_error'].iloc[0]:.2g})"
    return f"{text}{_margin(cost, others, column)}.{_above_foresight(table.iloc[0])}"


def _margin(cost: float, others: pd.DataFrame, column: str) -> str:
    if others.empty:
        return ""
    rival, dearer = others["policy"].iloc[0], others[column].iloc[0]
    if not others["clearly_dearer"].iloc[0]:
        return f", and cannot be told apart from {rival}"
    return f", which is {figure(dearer - cost)} ({1 - cost / dearer:.1%}) less than the next best, {rival}"


def _above_foresight(row: pd.Series) -> str:
    if not isfinite(row.get("above_foresight", float("nan"))):
        return ""
    return (
        f" That is {row['above_foresight']:.1%} above perfect foresight "
        f"(95% interval: {row['above_foresight_low']:.1%} to {row['above_foresight_high']:.1%})."
    )


def cautions(study: Study) -> list[str]:
    return [
        f"Stays of {name} in {state} are cut at {component.stays.cap:,} steps, which shortens {tail:.2g} of them."
        for name, component in study.component.items()
        if component.stays is not None
        for state, tail in component.stays.tails.items()
        if tail > NEGLIGIBLE
    ]


def render_report(results: StudyResults, curves: pd.DataFrame | None, sensitivity: pd.DataFrame | None) -> str:
    pages = Environment(
        loader=PackageLoader("virmalab.study"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["figure"] = figure
    study, parts = results.study, independent_parts(results.study, results.settings[0])
    drawn = None if sum(map(len, parts)) <= _MOST_DRAWN or len(parts) == 1 else max(parts, key=len)
    drawing = study_network(study, results.settings[0], drawn).draw()
    rows = results.table.assign(words=[in_words(setting, study) for setting in results.settings])
    return pages.get_template("report.html").render(
        study=study,
        recommendation=results.recommendation,
        criterion=criterion(study),
        rows=rows.to_dict("records"),
        dearest=rows["cost_rate"].max() or 1.0,
        costs=[kind for kind in COSTS if rows[f"{kind}_cost_rate"].any()],
        cautions=cautions(study),
        first_failure=None if curves is None else curves.attrs["mean"],
        sensitivity=[] if sensitivity is None else sensitivity.to_dict("records"),
        steps=plural(study.step),
        drawn=[member.name for member in drawn or ()],
        drawing=drawing[drawing.index("<svg") :],
    )
