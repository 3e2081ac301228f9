"""The uncertainty of a fitted duration model: intervals of its mean sojourn times, and draws of the whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from dbn_engine import ModelError, Poisson
from dbn_engine.internal import Duration, SojournTime, scale_and_form, with_scale_and_form
from inference.internal import balanced_normals
from networks.doubt import NEGLIGIBLE_SHARE
from networks.sojourn_times import mean_steps

if TYPE_CHECKING:
    from networks.duration.model import DurationModel

TABLES = ("jumps", "confusion", "unmarked_repairs", "weights", "running_weights", "switching")
_NUDGE = 1e-4
_MOST_DIRECTIONS = 64
_LEAK = 0.25
_Z = float(ndtri(0.975))


def coordinates(stays: Sequence[Sequence[SojournTime]], fields: Mapping[str, Any]) -> np.ndarray:
    """A model's numbers, on scales where any change is valid: its sojourn times, its `TABLES`, and its weights."""
    tables = (np.sqrt(fields[name]).ravel() for name in TABLES if fields.get(name) is not None)
    speeds = [] if fields.get("speeds") is None else fields["speeds"].weights.ravel()
    return np.concatenate([*(_of_sojourn(sojourn) for own in stays for sojourn in own), *tables, speeds])


def _of_sojourn(sojourn: SojournTime) -> np.ndarray:
    if isinstance(sojourn, Poisson):
        return np.log([sojourn.mean])
    return np.array(scale_and_form(sojourn)) if isinstance(sojourn, Duration) else np.sqrt(sojourn)


def _at(model: DurationModel, vector: np.ndarray) -> tuple[list[list[SojournTime]], dict[str, Any]]:
    """The inverse of `coordinates`."""
    numbers = iter(vector)
    stays = [[_sojourn_at(sojourn, numbers) for sojourn in own] for own in model.stays]
    tables = {name: getattr(model, name, None) for name in TABLES}
    fields: dict[str, Any] = {name: _shares(one, numbers) for name, one in tables.items() if one is not None}
    if model.speeds is not None:
        fields["speeds"] = replace(
            model.speeds, weights=np.fromiter(numbers, float).reshape(model.speeds.weights.shape)
        )
    return stays, fields


def _sojourn_at(like: SojournTime, numbers: Iterator[float]) -> SojournTime:
    if isinstance(like, Poisson):
        return Poisson(np.exp(next(numbers)))
    if isinstance(like, Duration):
        return with_scale_and_form(like, next(numbers), next(numbers))
    return _shares(like, numbers)


def _shares(like: Any, numbers: Iterator[float]) -> np.ndarray:
    """What is impossible stays so."""
    squares = np.fromiter(numbers, float, np.size(like)).reshape(np.shape(like)) ** 2 * (np.asarray(like) > 0)
    return squares / squares.sum(axis=-1, keepdims=True)


def _log_means(stays: Sequence[Sequence[SojournTime]]) -> np.ndarray:
    return np.log([mean_steps(sojourn) for own in stays for sojourn in own])


@dataclass(frozen=True, eq=False)
class Errors:
    """Each row of `root` is one standard error of the model's `coordinates`, along a direction of its own.

    The first rows are all that move the mean sojourn times. `widens` says whether remaining lives feel the errors.
    """

    root: np.ndarray
    widens: bool

    @staticmethod
    def of(model: DurationModel, root: np.ndarray, of_speeds: np.ndarray | float = 0.0) -> Errors:
        """`of_speeds` is the usual variance of a unit's log speed in each state."""
        slopes = _slopes(model, root)
        turned = np.linalg.svd(slopes)[0].T @ root
        leading, others = np.split(turned, [slopes.shape[1]])
        _, sizes, axes = np.linalg.svd(others, full_matrices=False)
        rest = (sizes[:, None] * axes)[sizes > 1e-6][:_MOST_DIRECTIONS]
        variances = (slopes**2).sum(axis=0).reshape(len(model.stays), -1) + of_speeds
        return Errors(_signed(np.vstack([leading, rest])), _widens(model, variances))

    def check(self, model: DurationModel) -> None:
        if self.root.shape[1:] != coordinates(model.stays, vars(model)).shape or not np.isfinite(self.root).all():
            raise ModelError("the errors do not fit the model's parameters")

    def draws(self, model: DurationModel, count: int, random: np.random.Generator) -> list[DurationModel]:
        """In opposite pairs. However few, they have the right spread along as many of the first rows as are pairs."""
        scores = balanced_normals(count, len(self.root) + 1, random)
        first = min(count // 2, len(model.stays) * len(model.stays[0]), len(self.root))
        scores[:, :first] = balanced_normals(count, first, random)
        drawn = []
        for own in scores:
            stays, fields = _at(model, coordinates(model.stays, vars(model)) + own[:-1] @ self.root)
            if model.speeds is not None:
                fields["speeds"] = replace(fields["speeds"], doubt=own[-1])
            drawn.append(model._with_stays(stays, errors=None, **fields))
        return drawn

    def to_json(self) -> dict[str, Any]:
        return {"root": self.root.tolist(), "widens": self.widens}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Errors:
        return Errors(np.array(stored["root"], dtype=float), bool(stored["widens"]))


def _signed(rows: np.ndarray) -> np.ndarray:
    """Rounding can flip a singular vector, which must not change the draws."""
    return rows * np.where(rows @ np.sqrt(np.arange(1, rows.shape[1] + 1)) < 0, -1, 1)[:, None]


def _widens(model: DurationModel, variances: np.ndarray) -> bool:
    """Whether the doubt about the mean life from some state on is a notable share of that life's own variance."""
    pmf = model.stay_chances()
    steps = np.arange(pmf.shape[2])
    means = pmf @ steps
    doubt, spread = (
        np.cumsum((model._weights @ one)[::-1]) for one in (variances * means**2, pmf @ steps**2 - means**2)
    )
    return bool((doubt >= NEGLIGIBLE_SHARE * (spread + 1 / 12)).any())


def directions(vectors: np.ndarray, coordinates_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """In a model's coordinates, a row for each column of vectors in those of its network's uncertainty."""
    centre = coordinates_at(np.zeros(len(vectors)))
    moves = [coordinates_at(_NUDGE * vector) - centre for vector in vectors.T]
    return np.reshape(moves, (-1, len(centre))) / _NUDGE


def _slopes(model: DurationModel, moves: np.ndarray) -> np.ndarray:
    """Of each log mean sojourn time, along each row."""
    centre, means = coordinates(model.stays, vars(model)), _log_means(model.stays)
    moved = [_log_means(_at(model, centre + _NUDGE * move)[0]) for move in moves]
    return (np.reshape(moved, (-1, len(means))) - means) / _NUDGE


def mean_intervals(
    model: DurationModel, means: np.ndarray, root: np.ndarray, flat: np.ndarray
) -> dict[str, np.ndarray]:
    """At 95%. A mean that moves far along the `flat` directions is not determined, and has an infinite error."""
    errors, leaks = (np.linalg.norm(_slopes(model, moves), axis=0) for moves in (root, flat))
    errors[leaks > _LEAK * errors + 1e-6] = np.inf
    with np.errstate(over="ignore"):
        return {
            "std_error": means * errors,
            "lower": means * np.exp(-_Z * errors),
            "upper": means * np.exp(_Z * errors),
        }
