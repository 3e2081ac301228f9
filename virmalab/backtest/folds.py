"""Splits records by unit, for cross-validation."""

from collections.abc import Iterator

import pandas as pd

from dbn_engine import EvidenceError
from inference.internal import whole_number
from networks.internal import deal
from virmalab.records.lives import Lives
from virmalab.records.sensor_format import SensorFormat


def folds_of(layout: SensorFormat, records: pd.DataFrame, folds: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """For each fold, the records to fit and those held out. Every fold has a failure."""
    lives = Lives(layout, records.reset_index(drop=True))
    raw = layout.histories(lives.table, to_failure=True)
    judged = raw.failed & (raw.lengths > 1)
    # A unit's lives stay together, and its longest one that can be judged stands for it.
    chosen = pd.Series(raw.lengths * judged).groupby(pd.factorize(lives.owners)[0]).idxmax().to_numpy()
    raw, judged = raw.take(chosen), judged[chosen]
    if judged.sum() < 3:
        raise EvidenceError("cross-validation needs at least three units that ran to failure")
    folds = min(whole_number("folds", folds, 2), judged.sum())
    own = deal(raw, judged, folds)[lives.owners[chosen].get_indexer(records[layout.unit])]
    return ((records[own != fold], records[own == fold]) for fold in range(folds))
