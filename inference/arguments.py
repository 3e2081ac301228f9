"""Checks on the arguments of queries."""

from numbers import Real

from dbn_engine import EvidenceError


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or float(value) % 1 != 0 or float(value) < least:
        raise EvidenceError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(float(value))
