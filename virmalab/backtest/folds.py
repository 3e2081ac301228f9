"""Splits records by unit, for cross-validation."""

from collections.abc import Iterator

import pandas as pd

from dbn_engine import EvidenceError
from inference.internal import whole_number
from networks.internal import deal
from virmalab.records.sensor_format import SensorFormat


def folds_of(layout: SensorFormat, records: pd.DataFrame, folds: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """For each fold, the records to fit and those held out. Every fold has a failure."""
    raw = layout.histories(records, to_failure=True)
    if (judged := raw.failed & (raw.lengths > 1)).sum() < 3:
        raise EvidenceError("cross-validation needs at least three units that ran to failure")
    folds = min(whole_number("folds", folds, 2), judged.sum())
    own = deal(raw, judged, folds)[raw.units.get_indexer(records[layout.unit])]
    return ((records[own != fold], records[own == fold]) for fold in range(folds))
