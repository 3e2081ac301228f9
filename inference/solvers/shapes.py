"""The shapes of variable that solvers look for in a network: constants and countdowns."""

import numpy as np

from dbn_engine.internal import Expression, Node, Reference, Rows
from inference.compiler.structure import Phase, Structure
from inference.solvers.base import UnsuitedError


def require(holds: object) -> None:
    if not holds:
        raise UnsuitedError


def is_kept(structure: Structure, name: str) -> bool:
    cpd = structure.cpd(name, Phase.LATER)
    if list(cpd.references) != [Node(name, 1)]:
        return False
    if (gaussian := structure.gaussian(name, Phase.LATER)) is None:
        return isinstance(cpd, Reference)
    values = gaussian.parameter.values
    is_copy = np.array_equal(values.weights[0], np.eye(len(values.cov[0])))
    return is_copy and not values.cov.any() and not values.mean.any()


def counts_down(structure: Structure, name: str) -> bool:
    cpd, codes = structure.cpd(name, Phase.LATER), np.arange(structure.size(Node(name)))
    if not isinstance(cpd, Expression) or cpd.is_random or list(cpd.references) != [Node(name, 1)]:
        return False
    following = cpd.encode(Rows({Node(name, 1): codes}, len(codes)), structure.discrete[name].domain)
    return np.array_equal(following, np.maximum(codes - 1, 0))


def waits_until(holds: np.ndarray, size: int) -> np.ndarray:
    """From each count of a countdown, the steps to the first at which an event `holds`; or `size` if it never will."""
    counts = np.arange(size)
    latest = np.maximum.accumulate(np.where(holds, counts, -1))
    return np.where(latest < 0, size, counts - latest)
