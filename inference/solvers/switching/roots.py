"""Normal distributions held as a mean and a square root of the covariance, which therefore stays sound.

A normal is a matrix with a row for each variable. Column 0 is the mean, and each other column is the effect of one
independent standard normal. In a joint one the first `lead` columns are given, and only the rest can be conditioned.
"""

from math import exp, log, sqrt

import numpy as np

from inference.kernels.compile import helper

VANISHED = 1e-26
"""A variance that has shrunk by this factor is rounding error."""
_SAME = 1e-11


@helper
def dot(left: np.ndarray, right: np.ndarray, first: int) -> float:
    total = 0.0
    for column in range(first, len(left)):
        total += left[column] * right[column]
    return total


@helper
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@helper
def condition(joint: np.ndarray, row: int, value: np.ndarray, variance: float) -> None:
    """Make one row equal `value`, which fills the leading columns, and move the others as they covary with it."""
    lead, own = len(value), joint[row]
    for other in range(len(joint)):
        gain = dot(joint[other], own, lead) / variance
        if other != row and gain != 0:
            for column in range(lead):
                joint[other, column] += gain * (value[column] - own[column])
            for column in range(lead, len(own)):
                joint[other, column] -= gain * own[column]
    for column in range(len(own)):
        own[column] = value[column] if column < lead else 0.0


@helper
def log_density(distance: float, variance: float) -> float:
    return -(distance * distance / variance + log(2 * np.pi * variance)) / 2


@helper
def triangulate(wide: np.ndarray, normal: np.ndarray) -> None:
    """The same distribution with a lower-triangular root. `wide` is overwritten."""
    size = len(normal)
    for row in range(size):
        own = wide[row]
        left, whole = dot(own, own, 1), dot(normal[row, : row + 1], normal[row, : row + 1], 1)
        spread = sqrt(left) if left > VANISHED * (left + whole) else 0.0
        normal[row, 0] = own[0]
        for other in range(size):
            share = dot(wide[other], own, 1) / spread if other > row and spread else 0.0
            normal[other, row + 1] = spread if other == row else share
            for column in range(1, len(own) if share else 0):
                wide[other, column] -= share / spread * own[column]


@helper
def select(joint: np.ndarray, rows: np.ndarray, normal: np.ndarray, scratch: np.ndarray) -> None:
    """The distribution of some rows."""
    for place in range(len(rows)):
        for column in range(scratch.shape[1]):
            scratch[place, column] = joint[rows[place], column] if column < joint.shape[1] else 0.0
    triangulate(scratch, normal)


@helper
def merge(log_total: float, normal: np.ndarray, log_weight: float, other: np.ndarray, scratch: np.ndarray) -> float:
    """Make `normal` the one with the moments of its mixture with `other`, and return their joint log-weight."""
    if log_total == -np.inf:
        copy(other, normal)
        return log_weight
    joint, size = np.logaddexp(log_total, log_weight), len(normal)
    old, new = exp((log_total - joint) / 2), exp((log_weight - joint) / 2)
    for row in range(size):
        for column in range(scratch.shape[1]):
            scratch[row, column] = 0.0
        distance = other[row, 0] - normal[row, 0]
        scratch[row, 0] = normal[row, 0] + new * new * distance if new < old else other[row, 0] - old * old * distance
        scratch[row, 2 * size + 1] = old * new * distance
        for column in range(1, size + 1):
            scratch[row, column], scratch[row, size + column] = old * normal[row, column], new * other[row, column]
    triangulate(scratch, normal)
    return joint


@helper
def differ(normal: np.ndarray, other: np.ndarray) -> bool:
    for row in range(len(normal)):
        spread = sqrt(dot(normal[row], normal[row], 1))
        for column in range(normal.shape[1]):
            if abs(normal[row, column] - other[row, column]) > _SAME * spread:
                return True
    return False


@helper
def carry_over(part: np.ndarray, whole: np.ndarray, goal: np.ndarray) -> None:
    """Move `part` by the linear map that takes `whole` to `goal`."""
    size = len(part)
    for column in range(size + 1):
        for row in range(size):
            value = part[row, column] - (whole[row, 0] if column == 0 else 0.0)
            for earlier in range(row):
                value -= whole[row, earlier + 1] * part[earlier, column]
            part[row, column] = value / whole[row, row + 1] if whole[row, row + 1] else 0.0
        for row in range(size - 1, -1, -1):
            value = goal[row, 0] if column == 0 else 0.0
            for earlier in range(row + 1):
                value += goal[row, earlier + 1] * part[earlier, column]
            part[row, column] = value


@helper
def accumulate(moments: np.ndarray, weight: float, normal: np.ndarray) -> None:
    """Add a weighted distribution to a total weight at [0, 0], a mean under it, and a scatter matrix beside that."""
    before = moments[0, 0]
    moments[0, 0] = total = before + weight
    for row in range(len(normal)):
        moments[0, row + 1] = normal[row, 0] - moments[row + 1, 0]
        moments[row + 1, 0] += moments[0, row + 1] * (weight / total)
        for other in range(row + 1):
            between = moments[0, row + 1] * moments[0, other + 1] * (before / total)
            moments[row + 1, other + 1] += weight * (between + dot(normal[row], normal[other], 1))
            moments[other + 1, row + 1] = moments[row + 1, other + 1]
