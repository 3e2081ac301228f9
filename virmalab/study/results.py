"""Evaluates the settings of a study, and ranks them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from dbn_engine import DBN, FileError, TooLargeError
from dbn_engine.files.storage import FilePath, write_whole
from inference import Engine
from virmalab.study.network import COSTS, study_network
from virmalab.study.policy import Setting
from virmalab.study.report import recommendation, render_report
from virmalab.study.study import Study


@dataclass(frozen=True, eq=False)
class StudyResults:
    """`table` has a row for each of `settings`, the best first."""

    study: Study
    settings: list[Setting]
    table: pd.DataFrame

    @property
    def recommendation(self) -> str:
        return recommendation(self)

    def network(self, rank: int = 0) -> DBN:
        """The network of the setting in this row of the table."""
        return study_network(self.study, self.settings[rank])

    def save(self, folder: FilePath) -> None:
        """Write results.csv and report.html."""
        contents = {
            "results.csv": self.table.to_csv(index=False, lineterminator="\n"),
            "report.html": render_report(self),
        }
        make_folder(folder)
        write_whole({Path(folder, name): content for name, content in contents.items()})


def make_folder(folder: FilePath) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: cannot be made into a folder ({error.strerror})") from None


def evaluate(study: Study, progress: bool | None) -> StudyResults:
    settings, hidden = study.settings, None if progress is None else not progress
    rows = [
        _row(study, one) for one in tqdm(settings, "evaluating", unit=" settings", delay=2, disable=hidden, leave=False)
    ]
    table = pd.DataFrame(rows).join(pd.DataFrame([one.chosen for one in settings], dtype=object))
    # Settings that differ only by rounding keep the order of the file.
    criterion = table["total_cost" if table["total_cost"].notna().all() else "cost_rate"].map("{:.11g}".format)
    order = criterion.astype(float).sort_values(kind="stable").index
    return StudyResults(study, [settings[row] for row in order], table.loc[order].reset_index(drop=True))


def _row(study: Study, setting: Setting) -> dict[str, Any]:
    try:
        rates, totals, method = _solve(study, study_network(study, setting))
    except TooLargeError as error:
        raise TooLargeError(f"policy.{setting.policy}: {error}") from None
    costs = {f"{kind}_cost_rate": rates.get(f"{kind} cost", 0.0) for kind in COSTS}
    return {
        "policy": setting.policy,
        "setting": str(setting),
        "cost_rate": sum(costs.values()),
        "availability": rates["available"],
        "failure_rate": rates["failure"],
        "total_cost": float("nan") if totals is None else sum(totals.get(f"{kind} cost", 0.0) for kind in COSTS),
        "method": method,
        "std_error": 0.0,
        **costs,
    }


def _solve(study: Study, network: DBN) -> tuple[Any, pd.Series | None, str]:
    """Each utility's mean per step, its discounted total where there is one, and the method."""
    engine, has_total = Engine(network), study.horizon is not None or study.discount < 1
    totals = engine.total_utility(study.horizon, discount=study.discount) if has_total else None
    if study.horizon is None:
        rates = engine.long_run(list(network.utilities))
        return rates, totals, rates.method
    sums = engine.total_utility(study.horizon)
    return sums / study.horizon, totals, sums.attrs["method"]
