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

if TYPE_CHECKING:
    from virmalab.models.model import Model


def write_forecasts(model: Model, forecasts: Iterable[Forecast], paths: Sequence[FilePath]) -> pd.DataFrame:
    endings = {path: Path(path).suffix.lower() for path in paths}
    kept = list(forecasts) if ".xml" in endings.values() else []
    table = joined(kept or forecasts)
    write_whole(
        {
            path: exchange_file(kept, model.kind, model.layout.time, model.layout.dates)
            if ending == ".xml"
            else csv_text(table)
            for path, ending in endings.items()
        }
    )
    return table
