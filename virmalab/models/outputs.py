"""The files that `predict` writes, chosen by the ending of their names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from dbn_engine.files.storage import FilePath, write_whole
from virmalab.models.exchange import exchange_file
from virmalab.models.forecast import Forecast, joined
from virmalab.records.output import csv_text
from virmalab.reports.fleet import FleetReport

if TYPE_CHECKING:
    from virmalab.models.model import Model


def write_forecasts(
    model: Model, forecasts: Iterable[Forecast], paths: Sequence[FilePath], cap: float | None
) -> pd.DataFrame:
    endings, report = {path: Path(path).suffix.lower() for path in paths}, FleetReport(model)
    if {".html", ".htm"}.intersection(endings.values()):
        forecasts = report.watch(forecasts)
    if ".xml" in endings.values():
        forecasts = list(forecasts)
    table = joined(forecasts)

    def content(ending: str) -> str | bytes:
        if ending == ".xml":
            return exchange_file(forecasts, model.kind, model.layout.time, bool(model.layout.dates))
        return report.render(cap) if ending in (".html", ".htm") else csv_text(table)

    write_whole({path: content(ending) for path, ending in endings.items()})
    return table
