"""Forecasts from dated records."""

import pandas as pd

from virmalab.models.forecast import Forecast, spellings_of
from virmalab.records.dates import iso_dates


def with_dates(forecast: Forecast, recorded: pd.Series) -> Forecast:
    """Its times as 2020-12-31 however the file spelled them, with the time of day if any `recorded` has one."""
    dates = iso_dates(forecast.times, with_clock=recorded.dtype.kind == "f")
    return forecast.dated(spellings_of(pd.Series(forecast.times), dates))
