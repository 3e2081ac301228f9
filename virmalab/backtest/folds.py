"""Splits records by unit, for cross-validation."""

from collections.abc import Iterator

import pandas as pd

from dbn_engine import EvidenceError
from inference.arguments import whole_number
from networks.sensors.search import deal
from virmalab.records.sensors import SensorFormat


def folds_of(layout: SensorFormat, records: pd.DataFrame, folds: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """For each fold, the records to fit and those held out. Every fold has a failure."""
    raw = layout.histories(records, to_failure=True)
    if (judged := raw.failed & (raw.lengths > 1)).sum() < 3:
        raise EvidenceError("cross-validation needs at least three units that ran to failure")
    folds, by_name = min(whole_number("folds", folds, 2), judged.sum()), raw.units.argsort()
    own = pd.Series(deal(raw.lengths[by_name], judged[by_name], folds), raw.units[by_name])[
        records[layout.unit]
    ].to_numpy()
    return ((records[own != fold], records[own == fold]) for fold in range(folds))
