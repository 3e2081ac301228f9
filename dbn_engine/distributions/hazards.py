"""A sojourn-time distribution at many speeds at once: its probabilities of going on, step by step.

At speed v, the probability of lasting more than k steps is S(v k). Arrays are by step, and then by speed.
"""

from dataclasses import astuple

import numpy as np

from dbn_engine.distributions.durations import Duration, Geometric

_SUMMED_STEPS = 32
_GREGORY = (1 / 2, -1 / 12, 1 / 24, -19 / 720, 3 / 160, -863 / 60480, 275 / 24192)
"""What the forward differences add to an integral, to make it a sum over whole steps."""
_LOG_TINY = -500.0
_FASTEST = 600.0


def log_goes_on(duration: Duration, log_speeds: np.ndarray, longest: int, is_joined: bool) -> np.ndarray:
    """log P(T > k | T >= k) for k from 1 to `longest`. In a sojourn that `is_joined` midway, T is the steps left."""
    speeds = _speeds(log_speeds)
    end = longest + _SUMMED_STEPS
    steps = np.arange(end + len(_GREGORY) if is_joined else longest + 1, dtype=float)
    with np.errstate(all="ignore"):
        survival = duration._log_survival(steps[:, None] * speeds)
        logs = _log_ratio(survival[1:], survival[:-1])
        if not is_joined:
            return logs
        # The mean number of further steps from each age, by a recursion in which nothing underflows.
        further = np.exp(logs[:end])
        later = _steps_from(duration, speeds, end, survival[end:], logs[end])
        for row in further[::-1]:
            row *= later
            later = row + 1
        return -np.log1p(1 / further[:longest])


def log_survival_between(
    duration: Duration, log_speeds: np.ndarray, places: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log P(T >= k) and log P(T > k | T >= k), for some numbers of steps k, each at the speed in its place."""
    speeds = _speeds(log_speeds)[places]
    with np.errstate(all="ignore"):
        before = duration._log_survival((steps - 1) * speeds)
        return before, _log_ratio(duration._log_survival(steps * speeds), before)


def _speeds(log_speeds: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(log_speeds, -_FASTEST, _FASTEST))


def _log_ratio(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    logs = after - before
    np.fmax(logs, -np.inf, out=logs)  # Past a certain end, the difference is NaN.
    return np.minimum(logs, 0.0, out=logs)


def _steps_from(
    duration: Duration, speeds: np.ndarray, step: int, survival: np.ndarray, goes_on: np.ndarray
) -> np.ndarray:
    """The sum of S over whole steps from `step` on, over its first term."""
    total = duration._excess(step * speeds) / speeds / np.exp(survival[0])
    differences = np.exp(survival - survival[0])
    for coefficient in _GREGORY:
        total += coefficient * differences[0]
        differences = np.diff(differences, axis=0)
    is_sound = (survival[0] > _LOG_TINY) & (goes_on > -1) & (total >= 1)
    return np.where(is_sound, total, -1 / np.expm1(np.minimum(goes_on, -1e-300)))


def log_complement(logs: np.ndarray) -> np.ndarray:
    """log(1 - p) from log p, for a p that may be near 1."""
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(logs))


def scale_and_form(duration: Duration) -> tuple[float, float]:
    """The logarithms of a scale of time, and of the one parameter that stretching leaves alone; 0 if there is none."""
    if isinstance(duration, Geometric):
        return -np.log(-np.log1p(-min(duration.probability, 1 - 1e-15))), 0.0
    logs, powers, (timed, other) = np.log(astuple(duration)), duration._powers, _roles(duration)
    scale = logs[timed] / powers[timed]
    return scale, logs[other] - powers[other] * scale


def with_scale_and_form(like: Duration, scale: float, form: float) -> Duration:
    """The inverse of `scale_and_form`, within `form_limits`."""
    scale = np.clip(scale, -_FASTEST / 2, _FASTEST / 2)
    if isinstance(like, Geometric):
        return Geometric(-np.expm1(-np.exp(-scale)))
    logs = np.multiply(like._powers, scale)
    logs[_roles(like)[1]] += np.clip(form, *form_limits(like))
    return type(like)(*np.exp(logs))


def form_limits(duration: Duration) -> tuple[float, float]:
    if isinstance(duration, Geometric):
        return 0.0, 0.0
    low, high = np.log((1e-3, 1e3) if all(duration._powers) else duration.bounds[_roles(duration)[1]])
    return low, high


def _roles(duration: Duration) -> tuple[int, int]:
    return (0, 1) if duration._powers[0] else (1, 0)
