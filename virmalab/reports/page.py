"""Fills a template, with its style and scripts inside."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from math import isfinite
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from dbn_engine.internal import COLOURS
from virmalab.reports.figures import amount, figure, percent, rough, share, spaced, span

_SHARED_SCRIPTS = ("charts.js", "tables.js")


def render_page(template: str, script: str, data: dict[str, Any], **values: Any) -> str:
    """The page's policy lets it run this script alone and fetch nothing, whatever text users put in it."""
    pages = Environment(
        loader=PackageLoader("virmalab.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    pages.filters |= {one.__name__: one for one in (amount, figure, percent, rough, share, spaced, span)}
    code = "\n".join(_asset(name) for name in (*_SHARED_SCRIPTS, script))
    return pages.get_template(template).render(
        style=_asset("style.css"),
        script=code,
        script_hash=b64encode(sha256(code.encode()).digest()).decode(),
        data=data | {"colours": COLOURS},
        **values,
    )


def _asset(name: str) -> str:
    return (files("virmalab.reports") / "templates" / name).read_text(encoding="utf-8")


def numbers(values: Any, digits: int = 6) -> list[float | None]:
    """Short, for JSON, which has no NaN."""
    return [float(f"{one:.{digits}g}") if isfinite(one) else None for one in np.asarray(values, dtype=float).tolist()]


def thinned(count: int, most: int) -> np.ndarray:
    """Evenly spread places, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
