"""The row of results for one setting."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, TooLargeError
from inference.internal import APPROXIMATE, EXACT, SIMULATED
from networks.internal import span_in
from virmalab.study.keys.policy import Setting
from virmalab.study.modules.assembly import AT_THE_CUT, COSTS, cost_of
from virmalab.study.parts import ExactSolution, independent_parts
from virmalab.study.sensors.replay import REPLAYED, replay
from virmalab.study.simulation import BATCHES, FAILURE_ERROR, MonteCarloSimulation, standard_error
from virmalab.study.study import Study

_MOST_TIED = 24
"""Even with two states each, more components that depend on each other have too many to list."""
_RARELY = 1e-9
_DETECTIONS = "detections by "


def evaluate(study: Study, setting: Setting) -> dict[str, Any]:
    """`batches` holds the ranking cost in each batch of a simulation, for comparing settings pair by pair."""
    try:
        rates, batches, method, further = _solve(study, setting)
    except DBNError as error:
        raise type(error)(f"policy.{setting.policy}: {error}") from None
    has_total = study.horizon is not None or study.discount < 1
    weight = (study.discount ** np.arange(study.horizon)).sum() if study.horizon else 1 / (1 - study.discount or 1)
    detections = {name: rates.get(_DETECTIONS + name, 0.0) for name in study.device}
    figures = {
        "cost_rate": cost_of(rates),
        "availability": rates["available"],
        "failure_rate": rates["failures"],
        "total_cost": np.mean(batches) if has_total else np.nan,
        "method": method,
        "std_error": 0.0 if method in (EXACT, APPROXIMATE) else standard_error(batches),
        **{f"{kind}_cost_rate": rates.get(f"{kind} cost", 0.0) for kind in COSTS},
        "failure_rate_std_error": rates.get(FAILURE_ERROR, 0.0),
        "action_rate": rates["actions"],
        "false_alarm_rate": rates.get("false alarms", 0.0),
        **{f"detection_share.{name}": own / (sum(detections.values()) or np.nan) for name, own in detections.items()},
        "equivalent_annual_cost": _per_year(study) * np.mean(batches) / weight,
        **further,
    }
    row = {name: value if isinstance(value, str) else float(value) for name, value in figures.items()}
    return row | {"batches": np.resize(batches, BATCHES).tolist()}


def _solve(study: Study, setting: Setting) -> tuple[pd.Series, np.ndarray, str, dict[str, float]]:
    """The means per step, the cost that ranks the setting, the method, and figures that only it gives."""
    if study.replay is not None:
        rates, batches, figures = replay(study, setting)
        return rates, batches, REPLAYED, figures
    has_inputs = any(one.sensors or "when_risk_above" in setting.rules(name) for name, one in study.component.items())
    if not (has_inputs or study.simulation.always or max(map(len, independent_parts(study, setting))) > _MOST_TIED):
        with suppress(TooLargeError):
            rates, cost = _exactly(study, ExactSolution(study, setting))
            return rates, np.array([cost]), APPROXIMATE if _is_cut(rates, setting) else EXACT, {}
    rates, batches = MonteCarloSimulation(study, setting).estimate()
    _is_cut(rates, setting)
    return rates, batches, SIMULATED, {}


def _is_cut(rates: pd.Series, setting: Setting) -> bool:
    """Whether components reach the end of a counter often enough to matter. If so, warn."""
    share = rates.get(AT_THE_CUT, 0.0)
    if share > _RARELY * rates["failures"]:
        warnings.warn(
            f"policy.{setting.policy}: in a share of {share:.2g} of the steps, the time in a state is at the longest "
            "that is counted, so the figures are approximate; use longer steps, a horizon or a renewal at some age",
            stacklevel=2,
        )
        return True
    return False


def _exactly(study: Study, solution: ExactSolution) -> tuple[pd.Series, float]:
    if study.horizon is not None:
        curves = solution.curves(study.horizon)
        return curves.mean(), study.discount ** np.arange(study.horizon) @ cost_of(curves)
    rates = solution.long_run()
    return rates, cost_of(solution.discounted() if study.discount < 1 else rates)


def _per_year(study: Study) -> float:
    return study.steps_per_year or 1 / (span_in(study.step).length_in("year") or np.nan)
