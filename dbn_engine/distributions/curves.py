"""The terms of accelerated sojourn times: which probability each names, and its value at many speeds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dbn_engine.distributions.durations import Duration
from dbn_engine.distributions.hazards import log_complement, log_goes_on, log_survival_between

GOES_ON, ENDS, LASTS, REACHES = range(4)
"""For k steps: P(T > k | T >= k), P(T = k | T >= k), P(T = k) and P(T >= k)."""
ROW, IS_JOINED, KIND, STEPS = range(4)
"""The columns of a term."""


def curves_of(terms: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The terms in sets that share a survival curve: its stored row, and their places."""
    curves = 2 * terms[:, ROW] + terms[:, IS_JOINED]
    for curve in np.unique(curves).tolist():
        yield curve // 2, np.flatnonzero(curves == curve)


def log_terms(duration: Duration, log_speeds: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Those of one survival curve, by term and speed."""
    kinds, places = terms[:, KIND], terms[:, STEPS] - 1
    goes_on = log_goes_on(duration, log_speeds, places.max() + 1, bool(terms[0, IS_JOINED]))
    logs = goes_on[places]
    ends = (kinds == ENDS) | (kinds == LASTS)
    logs[ends] = log_complement(logs[ends])
    if (is_whole := kinds >= LASTS).any():
        logs[kinds == REACHES] = 0.0
        reaches = np.vstack([np.zeros(len(log_speeds)), np.cumsum(goes_on, axis=0)])
        logs[is_whole] += reaches[places[is_whole]]
    return logs


class Curve:
    """Among some pairs of a term and a run of steps, those on one survival curve."""

    def __init__(self, row: int, terms: np.ndarray, term: np.ndarray, run: np.ndarray, pairs: np.ndarray) -> None:
        self.row, self.pairs = row, pairs
        begins = np.diff(run[pairs], prepend=-1) != 0
        self.runs, self.run = run[pairs][begins], np.cumsum(begins) - 1
        is_used = np.bincount(term[pairs], minlength=len(terms)) > 0
        self.terms, self.term = terms[is_used], (np.cumsum(is_used) - 1)[term[pairs]]
        self.is_dense = self.terms[0, IS_JOINED] or len(self.runs) * self.terms[:, STEPS].max() < len(pairs)

    @staticmethod
    def each(terms: np.ndarray, term: np.ndarray, run: np.ndarray) -> Iterator[Curve]:
        """The pairs come in the order of their runs."""
        curves = 2 * terms[:, ROW] + terms[:, IS_JOINED]
        of_pairs = curves[term]
        for curve in np.flatnonzero(np.bincount(of_pairs)).tolist():
            yield Curve(curve // 2, terms, term, run, np.flatnonzero(of_pairs == curve))

    def logs(self, duration: Duration, log_speeds: np.ndarray) -> np.ndarray:
        """Of each pair, given the speed of each of its `runs`."""
        if self.is_dense:
            return log_terms(duration, log_speeds, self.terms)[self.term, self.run]
        kinds, steps = self.terms[:, KIND][self.term], self.terms[:, STEPS][self.term]
        reaches, logs = log_survival_between(duration, log_speeds, self.run, steps)
        ends = np.flatnonzero((kinds == ENDS) | (kinds == LASTS))
        logs[ends] = log_complement(logs[ends])
        if (self.terms[:, KIND] >= LASTS).any():
            logs = np.where(kinds == REACHES, 0.0, logs) + np.where(kinds >= LASTS, reaches, 0.0)
        return logs
