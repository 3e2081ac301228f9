"""The options of a feature table, checked, and the frequencies and level that follow from them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import pywt

from dbn_engine import DBNError

SKIP = "_"
_USUAL_LEVEL = 4
_MOST_HARMONICS = 1000
_ORTHOGONAL_FAMILIES = ["haar", "db", "sym", "coif"]


@dataclass(frozen=True)
class FeatureSettings:
    rate: float | None
    interval: float | None
    channels: list[str]
    scale: float
    defects: dict[str, float]
    harmonics: int
    wavelet: str
    level: int | None

    def __post_init__(self) -> None:
        for name in ("rate", "interval"):
            if getattr(self, name) is not None:
                _check_positive(name, getattr(self, name))
        _check_positive("scale", self.scale)
        _check_whole("harmonics", self.harmonics, 1, _MOST_HARMONICS)
        if self.level is not None:
            _check_whole("level", self.level, 0, 30)
        if not any(self.wavelet in pywt.wavelist(family) for family in _ORTHOGONAL_FAMILIES):
            raise DBNError(f"wavelet {self.wavelet!r} is not one of haar, db1 to db38, sym2 to sym20, coif1 to coif17")

    @property
    def lines(self) -> dict[str, float]:
        """Every harmonic of every defect, in hertz, by the name of its feature."""
        multiples = range(1, self.harmonics + 1)
        return {f"{name}_{times}x": times * hertz for name, hertz in self.defects.items() for times in multiples}

    def choose_level(self, rate: float | None, samples: int) -> int:
        """Unless one is given, the deepest that equation 17 of Medjaher et al. (2012) and the snapshot allow."""
        if self.level is not None:
            return self.level
        bound = math.log2(rate / (3 * max(self.defects.values()))) - 1 if rate and self.defects else _USUAL_LEVEL
        return max(0, min(math.floor(bound), pywt.dwt_max_level(samples, self.wavelet)))


def channel_names(channels: str | Sequence[str] | None) -> list[str]:
    if channels is None:
        return []
    names = [str(name).strip() for name in (channels.split(",") if isinstance(channels, str) else channels)]
    kept = [name.casefold() for name in names if name != SKIP]
    if not kept or "" in kept or len(set(kept)) < len(kept):
        raise DBNError(f"channels should be different names, such as h,v, not {channels!r}")
    return names


def defect_frequencies(
    defects: Mapping[str, float] | None, bearing: Sequence[float] | None, rpm: float | None
) -> dict[str, float]:
    """Those of the bearing, then those given by name, which replace the bearing's of the same name."""
    if (bearing is None) != (rpm is None):
        raise DBNError("bearing and rpm go together: give both or neither")
    found = {} if bearing is None or rpm is None else _bearing_frequencies(bearing, rpm)
    for name, hertz in (defects or {}).items():
        if not re.fullmatch(r"\w+", str(name)):
            raise DBNError(f"the defect name {name!r} should have only letters, digits and underscores")
        _check_positive(f"the frequency of {name}", hertz)
        found[str(name).lower()] = hertz
    return found


def _bearing_frequencies(bearing: Sequence[float], rpm: float) -> dict[str, float]:
    if len(bearing) not in (3, 4):
        raise DBNError("bearing takes the number of balls, their diameter, the pitch diameter and perhaps an angle")
    balls, diameter, pitch, angle = [*bearing, 0][:4]
    sizes = {"rpm": rpm, "the number of balls": balls, "the ball diameter": diameter, "the pitch diameter": pitch}
    for name, value in sizes.items():
        _check_positive(name, value)
    if balls % 1 or diameter >= pitch or not 0 <= angle <= 90:
        raise DBNError(
            "bearing takes a whole number of balls, their diameter, a larger pitch diameter, 0 to 90 degrees"
        )
    shaft, ratio = rpm / 60, diameter / pitch * math.cos(math.radians(angle))
    return {
        "bpfo": shaft * balls * (1 - ratio) / 2,
        "bpfi": shaft * balls * (1 + ratio) / 2,
        "bsf": shaft * pitch / diameter * (1 - ratio**2) / 2,
        "ftf": shaft * (1 - ratio) / 2,
    }


def _check_positive(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 1e-100 < float(value) < 1e100):
        raise DBNError(f"{name} should be a positive number, not {value!r}")


def _check_whole(name: str, value: object, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise DBNError(f"{name} should be a whole number from {least} to {most}, not {value!r}")
