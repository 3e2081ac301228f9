"""What models ask of a sojourn-time distribution, be it a parametric family or a list of probabilities."""

from collections.abc import Collection

import numpy as np

from dbn_engine.internal import FAMILIES, Duration, SojournTime, check_choice


def checked_family(given: str, known: Collection[str] = FAMILIES) -> str:
    """The standard name of the family that a fit is asked for. In whole steps, an exponential time is geometric."""
    name = "geometric" if given == "exponential" else given
    check_choice("sojourn", name, known)
    return name


def mean_steps(sojourn: SojournTime) -> float:
    return sojourn.mean_steps if isinstance(sojourn, Duration) else float(np.arange(1, len(sojourn) + 1) @ sojourn)


def tail_beyond(sojourn: SojournTime, steps: int) -> float:
    """The probability that a cut at so many steps shortens it. A list has no tail."""
    return float(sojourn.survival(steps)) if isinstance(sojourn, Duration) else 0.0


def share_beyond(sojourn: SojournTime, steps: int) -> float:
    """The share of its mean that such a cut takes."""
    return sojourn.remaining(steps + 1)[-1] if isinstance(sojourn, Duration) else 0.0
