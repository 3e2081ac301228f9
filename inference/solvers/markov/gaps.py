"""Viterbi sums over the gaps of a childless observation. One that inputs drive is in the chain, so that takes care."""

from collections.abc import Collection

import numpy as np

from dbn_engine import Table
from inference.compiler.structure import Phase, Structure
from inference.evidence.fleet import Fleet
from inference.kernels.layout import MISSING
from inference.results.accuracy import EXACT, Accuracy
from inference.weights import Weighted


def _driven_gaps(structure: Structure, fleet: Fleet, targets: Collection[str]) -> dict[str, np.ndarray]:
    """Where each variable is unseen that would be a leaf of no interest, if inputs did not keep it in the chain."""
    parents = {node.name for name in structure.names for phase in Phase for node in structure.parents(name, phase)}
    childless = fleet.observations.keys() & set(structure.driven) - parents - set(targets)
    gaps = {name: ~fleet.observations[name].present for name in childless if fleet.observations[name].soft is None}
    return {name: own for name, own in gaps.items() if own.any()}


def _has_table(structure: Structure, name: str) -> bool:
    return any(isinstance(part, Table) for part in structure.parts(name))


def sum_over_gaps(structure: Structure, weighted: Weighted, fleet: Fleet, targets: Collection[str]) -> None:
    """With its driven probabilities left out, the best label of such a variable weighs 1, as their sum does."""
    for name, gaps in _driven_gaps(structure, fleet, targets).items():
        if name in weighted.names and not _has_table(structure, name):
            weighted.logarithmic.codes[weighted.names.index(name), gaps] = MISSING  # Its `Drive` comes first.


def decoding_accuracy(structure: Structure, fleet: Fleet, targets: Collection[str]) -> Accuracy:
    decoded = sorted(name for name in _driven_gaps(structure, fleet, targets) if _has_table(structure, name))
    return Accuracy.approximate(f"the gaps of {decoded[0]!r} are decoded, not summed over") if decoded else EXACT
