"""The files that `predict` writes, chosen by the ending of their names."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dbn_engine import FileError
from dbn_engine.internal import FilePath, write_whole
from virmalab.models.exchange import exchange_file
from virmalab.models.family import StoredModel
from virmalab.models.fleet_report import FleetReport
from virmalab.models.forecast import Forecast
from virmalab.records.output import csv_text

_PAGES = {".html", ".htm"}
_NOT_WRITTEN = {".xlsx", ".xls", ".ods", ".pdf", ".json", ".png", ".svg", ".docx"}


def write_forecasts(
    model: StoredModel,
    forecasts: Iterable[Forecast],
    paths: Sequence[FilePath],
    cap: float | None,
    rule: str | None,
    as_of: Any,
) -> pd.DataFrame:
    endings = {path: _ending(path) for path in paths}
    report = FleetReport(model, rule, as_of)
    if cap is not None and set(endings.values()) & {".xml", *_PAGES}:
        warnings.warn(
            "the cap is for the table; a report and an exchange file hold the whole distribution", stacklevel=3
        )
    if _PAGES.intersection(endings.values()):
        forecasts = report.watch(forecasts)
    if as_of is not None:
        forecasts = (forecast.at_present(bool(model.layout.dates)) for forecast in forecasts)
    if ".xml" in endings.values():
        forecasts = list(forecasts)
    table = pd.concat([forecast.table(cap) for forecast in forecasts], ignore_index=True)

    def content(ending: str) -> str | bytes:
        if ending == ".xml":
            kind = ":".join(filter(None, [model.kind, rule]))
            return exchange_file(forecasts, kind, model.layout.time, bool(model.layout.dates))
        return report.render() if ending in _PAGES else csv_text(table)

    write_whole({path: content(ending) for path, ending in endings.items()})
    return table


def check_tables(paths: Sequence[FilePath]) -> None:
    """The probabilities of states have no other form than a table."""
    for path in paths:
        if Path(path).suffix.lower() in {".xml", *_PAGES, *_NOT_WRITTEN}:
            raise FileError(
                f"{path}: with --ahead the output is a .csv; for a report or an exchange file, leave it out"
            )


def _ending(path: FilePath) -> str:
    if (ending := Path(path).suffix.lower()) in _NOT_WRITTEN:
        raise FileError(f"{path}: predictions are written as .csv, .html or .xml")
    return ending
