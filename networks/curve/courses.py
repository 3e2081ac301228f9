"""Each training unit's observations in short form, when it crossed the threshold, and a first guess for the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_MOST_POINTS = 32
_LATE_DETAIL = 1.6
_CURVATURES = 2 * np.sinh(np.linspace(-1.8, 1.8, 25)) + 1e-3
_FURTHEST = 30
"""In the lengths of a history."""


@dataclass(frozen=True)
class Course:
    """The means of `counts` observations each, at mean `ages` in steps. It ends at `end`: its life, if it `failed`."""

    ages: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    end: float
    failed: bool

    @staticmethod
    def of(values: np.ndarray, failed: bool, has_threshold: bool) -> Course:
        """From a value for each step, which rises to a threshold at 0 if there is one.

        A crossing is placed between the records on either side. Any other failure came half a step before its record.
        """
        ages = np.flatnonzero(~np.isnan(values)).astype(float)
        seen, end = values[~np.isnan(values)], len(values) - 1 - failed / 2
        if failed and has_threshold and len(seen) > 1 and seen[-2] < 0 <= values[-1]:
            end = ages[-2] + (ages[-1] - ages[-2]) * max(seen[-2] / (seen[-2] - seen[-1]), 0.02)
            ages[-1], seen[-1] = end, 0.0
        edges = np.arange(len(ages) + 1)
        if len(ages) > _MOST_POINTS:
            edges = np.unique(
                np.rint(len(ages) * (1 - np.linspace(1, 0, _MOST_POINTS + 1) ** _LATE_DETAIL)).astype(int)
            )
        counts = np.diff(edges)
        means = (np.add.reduceat(part, edges[:-1]) / counts if len(ages) else part for part in (ages, seen))
        return Course(next(means), next(means), counts, end, failed)


def to_go(shares: np.ndarray, curvature: float) -> np.ndarray:
    """The share of the wear that is still to come, on an exponential curve."""
    return 1 - np.expm1(curvature * shares) / np.expm1(curvature)


def first_lives(courses: list[Course]) -> tuple[np.ndarray, float]:
    """Each running unit's, by carrying on the exponential curve whose curvature suits the fleet; and that curvature.

    The values end at 0.
    """
    lives, misfits = np.empty((len(_CURVATURES), len(courses))), np.zeros((len(_CURVATURES), len(courses)))
    for place, course in enumerate(courses):
        tried = course.end * (np.ones(1) if course.failed else np.geomspace(1.02, _FURTHEST, 80))
        shares = course.ages / tried[:, None]
        shapes = np.array([to_go(shares, curvature) for curvature in _CURVATURES])
        squares = course.values @ course.values - (shapes @ course.values) ** 2 / ((shapes**2).sum(axis=2) + 1e-12)
        lives[:, place] = tried[squares.argmin(axis=1)]
        misfits[:, place] = squares.min(axis=1).clip(0)
    count = sum(len(course.ages) for course in courses)
    best = np.argmin(min(count, 5 * len(courses)) * np.log(misfits.sum(axis=1) + 1e-12) + np.abs(_CURVATURES))
    return lives[best], float(_CURVATURES[best])
