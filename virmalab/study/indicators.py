"""The row of results for one setting."""

from typing import Any

import numpy as np

from dbn_engine.internal import located
from networks.internal import span_in
from virmalab.study.evaluation import BATCHES, Evaluation
from virmalab.study.keys.policy import Setting
from virmalab.study.keys.top import StudyKeys
from virmalab.study.methods import SettingProblem
from virmalab.study.modules.assembly import COSTS, DETECTIONS, cost_of
from virmalab.study.reuse import WorkCache

ResultRow = dict[str, Any]


def evaluate(study: StudyKeys, setting: Setting, cache: WorkCache) -> ResultRow:
    """Beside its columns, the row has the evaluation's `batches`, for comparing settings pair by pair."""
    with located(lambda: f"policy.{setting.policy}"):
        found: Evaluation = SettingProblem(study, setting, cache).solve(lambda solution: solution.evaluate())
    rates = found.rates
    has_total = study.horizon is not None or study.discount < 1
    weight = (study.discount ** np.arange(study.horizon)).sum() if study.horizon else 1 / (1 - study.discount or 1)
    detections = {name: rates.get(DETECTIONS + name, 0.0) for name in study.device}
    figures = {
        "cost_rate": cost_of(rates),
        "availability": rates["available"],
        "failure_rate": rates["failures"],
        "total_cost": found.cost if has_total else np.nan,
        "method": str(found.method),
        "std_error": found.std_error,
        **{f"{kind}_cost_rate": rates.get(f"{kind} cost", 0.0) for kind in COSTS},
        "failure_rate_std_error": found.failure_rate_std_error,
        "action_rate": rates["actions"],
        "false_alarm_rate": rates.get("false alarms", 0.0),
        **{f"detection_share.{name}": own / (sum(detections.values()) or np.nan) for name, own in detections.items()},
        "equivalent_annual_cost": _per_year(study) * found.cost / weight,
        **found.figures,
    }
    row = {name: value if isinstance(value, str) else float(value) for name, value in figures.items()}
    return row | {"batches": [float(found.cost)] * BATCHES if found.batches is None else found.batches.tolist()}


def _per_year(study: StudyKeys) -> float:
    return study.steps_per_year or 1 / (span_in(study.step).length_in("year") or np.nan)
