"""The exchange file of Le (2015), section 3.4.2. `rul.xsd` beside this file is its schema."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import count
from xml.etree.ElementTree import Comment, Element, SubElement, indent, tostring

import numpy as np

from dbn_engine import DBNError
from virmalab.models.forecast import UNOBSERVED, Forecast, is_unsupported

VERSION = 1
PERCENTS = (1, 5, *range(10, 100, 10), 95, 99)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def exchange_file(forecasts: Iterable[Forecast], kind: str, time_name: str, has_dates: bool) -> bytes:
    """With dates, times are hours since a unit's first record. Any others stay as the records have them."""
    root = Element("Components", version=str(VERSION), timeUnit="hours" if has_dates else _text(time_name))
    components: dict[str, Element] = {}
    numbers = count(1)
    for forecast in forecasts:
        for unit, node in zip(forecast.keys["unit"], _nodes(forecast, numbers, has_dates), strict=True):
            if unit not in components:
                identity = {"C_Name": _text(unit), "C_ID": len(components) + 1, "Modeltype": kind}
                components[unit] = _filled(SubElement(root, "Component"), identity)
            components[unit].append(node)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _nodes(forecast: Forecast, numbers: Iterator[int], has_dates: bool) -> Iterator[Element]:
    life = forecast.life
    scale = 24 if has_dates else 1
    records = forecast.observations.index.to_frame(index=False, name=["unit", "time"])
    firsts = records.groupby("unit")["time"].min()
    ages = forecast.times - firsts[forecast.keys["unit"]].to_numpy() * has_dates
    quantiles = np.column_stack([life.quantile(percent / 100) for percent in PERCENTS])
    probabilities = life.probabilities
    places = np.searchsorted(probabilities.columns, quantiles).clip(max=probabilities.shape[1] - 1)
    masses = np.take_along_axis(probabilities.to_numpy(), places, 1)
    densities = np.where(np.isfinite(quantiles), masses / life.step, np.nan)
    for row, mean in enumerate(life.mean):
        stamp = {"datetimestamp": _stamp(forecast.times[row])} if has_dates else {}
        figures = {"CurrentOperatinghours": _double(ages[row] * scale), "Mean_RUL": _double(mean * scale)}
        number = next(numbers)
        node = _filled(Element("RUL"), {"RUL_ID": number, **stamp, **figures})
        if (basis := forecast.diagnosis["basis"].iloc[row]) == UNOBSERVED:
            node.insert(0, Comment(" This remaining life rests on no observation. "))
        elif is_unsupported(basis):
            why = re.sub("-+", "-", _text(basis))  # A comment cannot hold two hyphens, and a covariate's name may.
            node.insert(0, Comment(f" The fit gives little support to this remaining life: {why}. "))
        for percent, value, density in zip(PERCENTS, quantiles[row], densities[row], strict=True):
            point = {
                "RUL_Quantile_ID": 100 * number + percent,
                "RUL_Value": _double(value * scale),
                "Failure_Quantile_Value": percent,
                "PDF_Value": _double(density / scale),
            }
            _filled(SubElement(node, "RUL_Quantile"), point)
        yield node


def _filled(parent: Element, values: dict[str, object]) -> Element:
    for name, value in values.items():
        SubElement(parent, name).text = str(value)
    return parent


def _stamp(days: float) -> str:
    return (datetime(1970, 1, 1) + timedelta(seconds=round(days * 86400))).isoformat()


def _double(value: float) -> str:
    return f"{value:.10g}".replace("inf", "INF").replace("nan", "NaN")


def _text(name: str) -> str:
    if _NOT_XML.search(name):
        raise DBNError(f"the name {name!r} holds a control character, which XML cannot carry")
    return name
