"""The loads of a fleet, as places among a model's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import suggest
from networks.sensors.histories import Histories

_NO_LOAD = -1


def load_labels(histories: Histories) -> tuple[Any, ...]:
    seen = () if histories.loads is None else pd.factorize(histories.loads)[1]
    return tuple(sorted(seen, key=lambda label: (isinstance(label, str), label)))


def load_codes(histories: Histories, labels: Sequence[Any]) -> np.ndarray:
    """For each row, its load's place among the labels. After a plan's end its last load goes on."""
    if histories.loads is None or not labels:
        return np.full(len(histories.values), _NO_LOAD if len(labels) > 1 else 0)
    places, seen = pd.factorize(histories.loads)
    if unknown := [label for label in seen if label not in labels]:
        raise EvidenceError(f"the model knows no load {unknown[0]!r}; {suggest(unknown[0], labels)}")
    codes = pd.Series(np.array([*map(labels.index, seen), np.nan if len(labels) > 1 else 0])[places])
    return codes.groupby(histories.places[0]).ffill().fillna(_NO_LOAD).to_numpy(dtype=np.int64)


def plan_lengths(histories: Histories, loads: np.ndarray) -> np.ndarray:
    """For each row, the steps until only its unit's last load is left."""
    owners, steps = histories.places
    differs = loads != loads[histories.ends][owners]
    return np.maximum(np.maximum.reduceat(steps * differs, np.flatnonzero(steps == 0))[owners] - steps, 0)


def known_loads(histories: Histories, labels: Sequence[Any]) -> np.ndarray:
    codes = load_codes(histories, labels)
    if len(owners := histories.places[0][codes == _NO_LOAD]):
        raise EvidenceError(f"unit {histories.units.tolist()[owners[0]]!r} has no load; give it one of {list(labels)}")
    return codes


def load_chain(histories: Histories, codes: np.ndarray, count: int) -> dict[str, Any]:
    """Each load's mean share of a history, and their transition matrix. A load that nothing followed goes on."""
    later = np.flatnonzero(histories.places[1] > 0)
    pairs = np.zeros((count, count))
    np.add.at(pairs, (codes[later - 1], codes[later]), 1)
    pairs += np.diag(~pairs.any(axis=1))
    weights = 1 / histories.lengths[histories.places[0]]
    shares = np.bincount(codes, weights, count) / weights.sum()
    return {"load_weights": shares, "load_transitions": pairs / pairs.sum(axis=1, keepdims=True)}
