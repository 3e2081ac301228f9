"""What a model of sensors makes of the records themselves: their outliers, and a unit's fitted curve."""

from typing import Any

import numpy as np
import pandas as pd

from networks import Histories, SensorModel
from virmalab.records.findings import OUTLIER
from virmalab.records.lives import Lives
from virmalab.records.wild import departures
from virmalab.reports.outlooks import Course


def outliers_in(model: SensorModel, histories: Histories) -> pd.DataFrame:
    """The `life`, `time` and `column` of each, and the time of the record before, `since`."""
    read = model._read(histories)[0]
    rows, columns = np.nonzero(model._outliers(read))
    since = pd.Series(histories.times).groupby(histories.places[0]).shift().groupby(histories.places[0]).ffill()
    return pd.DataFrame(
        {
            "life": histories.units[histories.places[0][rows]],
            "time": histories.times[rows],
            "since": since.fillna(-np.inf).to_numpy()[rows],
            "column": np.array(read.columns, dtype=object)[columns],
        }
    )


def traced(lives: Lives, outliers: pd.DataFrame) -> pd.DataFrame:
    """As findings. Where a step or a health index joins several values, the one furthest from its neighbours is named.

    A wild value past the threshold is left out, since it is a finding already.
    """
    layout = lives.layout
    life = lives.names.get_indexer(outliers["life"])
    lasts = lives.records_at(life, outliers["time"].to_numpy())
    if layout.labels or not len(outliers):
        return lives.listing(OUTLIER, lasts)
    concerned = np.flatnonzero(np.isin(lives.life, life))
    distances = departures(pd.DataFrame(lives.scores[concerned]), lives.life[concerned]).fillna(-1.0).to_numpy()
    firsts = lives.records_at(life, outliers["since"].to_numpy()) + 1
    firsts = np.maximum(firsts, np.searchsorted(lives.life, life))
    found = []
    for first, last, column in zip(firsts, lasts, outliers["column"], strict=True):
        own = distances[np.searchsorted(concerned, first) :][: last - first + 1]
        if column in layout.columns:
            own = np.where(np.array(layout.columns) == column, own, -np.inf)
        record, sensor = np.unravel_index(own.argmax(), own.shape)
        found.append((first + record, sensor))
    records, sensors = np.array(found).T
    is_new = ~((lives.dips | lives.unconfirmed)[records] & (sensors == 0))
    return lives.listing(OUTLIER, records[is_new], sensors[is_new])


def course_of(model: SensorModel, history: Histories, findings: pd.DataFrame) -> Course:
    """Of one life."""
    read = model._read(history)[0]
    curve: Any = model._fitted_curve(read)
    if curve is not None:
        curve = curve.set_axis(history._births[0] + curve.index * history.step)
    seen = pd.Series(read.values[:, 0], read.times, name=read.columns[0]).dropna()
    return Course(seen, curve, None if read.threshold is None else read.threshold.level, findings)
