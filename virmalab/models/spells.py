"""The spans of age in which units were watched, from the tables of a lifetime model."""

from typing import Any

import numpy as np
import pandas as pd

from virmalab.models.age_table import AgeColumns
from virmalab.models.lifetimes import with_survivors
from virmalab.models.register import EventLog
from virmalab.records.covariate_table import training_covariates
from virmalab.records.sources import Source
from virmalab.records.text_table import open_table


def read_spells(data: Source, columns: AgeColumns, log: EventLog | None, time_unit: str | None) -> pd.DataFrame:
    """A spell runs from `entry` to `ages`, where it `failed` or not, having last been seen working at `since`.

    It stands for `count` units, has the number of its `unit`, and comes from this `row` of the table or register.
    """
    if log is None:
        table = open_table(data, columns.names, columns.unit)
        covariates = training_covariates(table, columns.covariates, columns.categories, columns.date_order)
        rows: Any = with_survivors(columns.read(table, time_unit, covariates), columns).reset_index(names="row")
        rows["unit"] = pd.factorize(rows["unit"])[0] if "unit" in rows else np.arange(len(rows))
    else:
        rows = log.joined(data, columns, time_unit).rows
        rows = rows.assign(row=rows["unit"], count=1, since=rows["ages"])
    rows = rows[["unit", "row", "entry", "since", "ages", "failed", "count"]].astype({"failed": bool})
    rows = rows.sort_values(["unit", "ages", "failed"], ascending=[True, True, False], ignore_index=True)
    entry = np.fmax(rows["entry"], rows.groupby("unit")["ages"].shift())
    since = np.maximum(rows["since"].where(rows["failed"], rows["ages"]), entry)
    return rows.assign(entry=entry, since=since)[rows["count"] > 0]
