"""The settings of a study, ranked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine import DBN, DBNError
from dbn_engine.internal import FilePath, make_folder, write_whole
from inference.internal import SIMULATED, whole_number
from virmalab.records.output import csv_text
from virmalab.study import plots
from virmalab.study.keys.policy import Setting
from virmalab.study.modules.assembly import cost_of, study_network
from virmalab.study.parts import ExactSolution
from virmalab.study.report.document import study_report
from virmalab.study.sensitivity import sensitivity
from virmalab.study.simulation import MonteCarloSimulation, standard_error
from virmalab.study.study import Study
from virmalab.study.words import criterion, recommendation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class StudyResults:
    """`table` has a row for each of `settings`: those that meet the constraints first, each kind the cheapest first.

    Where a method takes a `rank`, that is a row of the table.
    """

    study: Study
    settings: list[Setting]
    table: pd.DataFrame

    @property
    def recommendation(self) -> str:
        return recommendation(self)

    def network(self, rank: int = 0) -> DBN:
        return study_network(self.study, self.settings[rank])

    def curves(self, steps: int, rank: int = 0) -> pd.DataFrame:
        """The expected costs, availability, failures and actions at each step from 0."""
        steps = whole_number("steps", steps)
        curves = self._solver(rank).curves(steps)
        return curves.assign(cost=cost_of(curves))

    def reliability(self, rank: int = 0) -> pd.Series:
        """The chance that no component has failed by each step. `attrs["mean"]` is the mean time to first failure."""
        curve, mean = self._solver(rank).reliability()
        curve.attrs["mean"] = mean
        return curve

    def sensitivity(self, change: float = 0.2, rank: int = 0) -> pd.DataFrame:
        """The cost with each price, and each device's errors, lower and higher by this share."""
        return sensitivity(self, change, rank)

    def plot_cost(self, key: str, *, ax: Axes | None = None) -> Axes:
        """The cost against one choice, such as "inspect.check", with the other choices at their best."""
        return plots.plot_cost(self, key, ax)

    def plot_breakdown(self, *, ax: Axes | None = None) -> Axes:
        """What the best setting of each policy spends, by kind of cost."""
        return plots.plot_breakdown(self, ax)

    def plot_pareto(self, *, ax: Axes | None = None) -> Axes:
        """Every setting's cost against its failures, with the front of those that no other beats."""
        return plots.plot_pareto(self, ax)

    def _solver(self, rank: int) -> ExactSolution | MonteCarloSimulation:
        if self.study.replay is not None:
            raise DBNError("a replay has no curves; run the study without it for those of the model")
        return (MonteCarloSimulation if self.table["method"].iloc[rank] == SIMULATED else ExactSolution)(
            self.study, self.settings[rank]
        )

    def save(self, folder: FilePath, *, curves: int | None = None, sensitivity: bool = False) -> None:
        """Write results.csv and report.html; and for the best setting, if asked, curves.csv and sensitivity.csv."""
        tables = {"results": self.table}
        if curves is not None:
            tables["curves"] = self.curves(curves).join(reliability := self.reliability()).reset_index()
            if reliability.iloc[-1] < 1e-9:
                tables["curves"] = tables["curves"].fillna(0.0)
            tables["curves"].attrs["mean"] = reliability.attrs["mean"]
        if sensitivity:
            tables["sensitivity"] = self.sensitivity().reset_index(names="factor")
        contents = {f"{name}.csv": csv_text(table, None) for name, table in tables.items()}
        contents["report.html"] = study_report(self, tables.get("curves"), tables.get("sensitivity"))
        make_folder(folder)
        write_whole({Path(folder, name): content for name, content in contents.items()})


def rank(study: Study, rows: Sequence[dict[str, Any]]) -> StudyResults:
    settings, limits = study.settings, study.constraints
    table = pd.DataFrame(
        [{"policy": one.policy, "setting": str(one), **row} for one, row in zip(settings, rows, strict=True)]
    )
    # Settings that differ only by rounding are equals, and keep the order of the file.
    cost, risk, up = (
        table[name].map("{:.11g}".format).astype(float)
        for name in (criterion(study)[0], "failure_rate", "availability")
    )
    table["feasible"] = (up >= limits.min_availability) & (
        risk + 2 * table["failure_rate_std_error"] <= limits.max_failure_rate
    )
    table["pareto"] = _is_undominated(cost, risk)
    table = table.join(pd.DataFrame([one.chosen for one in settings], dtype=object))
    order = np.lexsort((cost, ~table["feasible"]))
    batches = np.array(table.pop("batches").tolist())
    errors = standard_error(batches - batches[order[0]])
    table.insert(table.columns.get_loc("pareto") + 1, "clearly_dearer", cost - cost[order[0]] > 2 * errors)
    return StudyResults(study, [settings[row] for row in order], table.loc[order].reset_index(drop=True))


def _is_undominated(cost: pd.Series, risk: pd.Series) -> pd.Series:
    least = risk.groupby(cost).min()
    return (risk == cost.map(least)) & (risk < cost.map(least.cummin().shift(fill_value=np.inf)))
