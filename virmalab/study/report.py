"""A study's results for readers: the recommendation, and one page of HTML."""

from __future__ import annotations

from math import floor, log10
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from dbn_engine.laws.durations import NEGLIGIBLE
from virmalab.study.network import COSTS
from virmalab.study.policy import Setting
from virmalab.study.study import Study

if TYPE_CHECKING:
    from virmalab.study.results import StudyResults


def figure(value: float) -> str:
    """Four significant digits, written out unless the value is tiny."""
    if not value or abs(value) < 1e-6:
        return f"{value:.3g}"
    return f"{value:,.{max(0, 3 - floor(log10(abs(value))))}f}"


def in_words(setting: Setting, study: Study) -> str:
    def every(steps: int) -> str:
        return f"every {study.step}" if steps == 1 else f"every {steps} {plural(study.step)}"

    rules = [f"inspect with {device} {every(steps)}" for device, steps in setting.inspect.items()]
    for action in dict.fromkeys(setting.when_diagnosed.values()):
        states = [state for state, ordered in setting.when_diagnosed.items() if ordered == action]
        rules.append(f"order {action} on a reading of {' or '.join(states)}")
    return ", ".join([*rules, f"order {setting.on_failure} on failure"])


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
    cost, others = table[column].iloc[0], table[table["policy"] != best.policy]
    text = f"The best policy is {best.policy}: {in_words(best, results.study)}. It costs {figure(cost)} {meaning}"
    if others.empty:
        return text + "."
    rival, dearer = others["policy"].iloc[0], others[column].iloc[0]
    if dearer - cost <= 1e-9 * dearer:
        return f"{text}, the same as {rival}."
    return f"{text}, which is {figure(dearer - cost)} ({1 - cost / dearer:.1%}) less than the next best, {rival}."


def cautions(study: Study) -> list[str]:
    return [
        f"Stays of {name} in {state} are cut at {component.stays.cap:,} steps, which shortens {tail:.2g} of them."
        for name, component in study.component.items()
        if component.stays is not None
        for state, tail in component.stays.tails.items()
        if tail > NEGLIGIBLE
    ]


def render_report(results: StudyResults) -> str:
    pages = Environment(
        loader=PackageLoader("virmalab.study"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["figure"] = figure
    study, drawing = results.study, results.network().draw()
    rows = results.table.assign(words=[in_words(setting, study) for setting in results.settings])
    return pages.get_template("report.html").render(
        study=study,
        recommendation=results.recommendation,
        criterion=criterion(study),
        rows=rows.to_dict("records"),
        dearest=rows["cost_rate"].max() or 1.0,
        costs=[kind for kind in COSTS if rows[f"{kind}_cost_rate"].any()],
        cautions=cautions(study),
        drawing=drawing[drawing.index("<svg") :],
    )
