"""Numbers and names as a reader wants them."""

from math import floor, isfinite, log10


def figure(value: float) -> str:
    """Four significant digits, written out unless the value is tiny."""
    if not value or not isfinite(value) or abs(value) < 1e-6:
        return f"{value:.3g}"
    return f"{value:,.{max(0, 3 - floor(log10(abs(value))))}f}"


def rough(value: float) -> str:
    """Two significant digits, for an error."""
    return f"{float(f'{value:.2g}'):,.12g}"


def percent(probability: float) -> str:
    """Only certainty is shown as 0% or 100%."""
    if 0 < probability < 0.001 or 0.999 < probability < 1 - 1e-12:
        return "< 0.1%" if probability < 0.5 else "> 99.9%"
    return f"{probability:.1%}"


def span(time: float) -> str:
    """A remaining life, which may be unknown or endless."""
    if not isfinite(time):
        return "no limit" if time > 0 else "unknown"
    return f"{time:,.0f}" if abs(time) >= 100 else f"{time:.3g}"


def spaced(name: str) -> str:
    """A key of a file, as words."""
    return name.replace("_", " ")


def amount(time: float, words: str) -> str:
    """`words` is a unit in the plural."""
    return f"{span(time)} {words.removesuffix('s') if time == 1 and ' of ' not in words else words}"


def share(part: float) -> str:
    """To two decimals, or more where those would round to all."""
    digits = 2 if part < 0.9999 or part >= 1 - 1e-9 else -floor(log10(1 - part)) - 2
    return f"{part:.{digits}%}"
