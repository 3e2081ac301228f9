"""The beliefs of many simulated paths. Paths lie along the last axis, so that the loops vectorise."""

import numpy as np

from inference.kernels.compile import vectorised


@vectorised
def move(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    marked: np.ndarray,
    beliefs: np.ndarray,
    out: np.ndarray,
) -> None:
    """A CSR matrix times the beliefs of the marked paths; the others stay."""
    for row in range(len(beliefs)):
        own, old = out[row], beliefs[row]
        for path in range(len(own)):
            own[path] = 0.0
        for entry in range(starts[row], starts[row + 1]):
            value, source = values[entry], beliefs[columns[entry]]
            for path in range(len(own)):
                own[path] += value * source[path]
        for path in range(len(own)):
            own[path] = own[path] if marked[path] else old[path]


@vectorised
def reweigh(codes: np.ndarray, likelihoods: np.ndarray, beliefs: np.ndarray) -> None:
    totals = np.zeros(beliefs.shape[1])
    for row in range(len(beliefs)):
        own, weights = beliefs[row], likelihoods[codes[row]]
        for path in range(len(own)):
            totals[path] += own[path] * weights[path]
    factors = np.empty(likelihoods.shape)
    for label in range(len(factors)):
        for path in range(len(totals)):
            factors[label, path] = likelihoods[label, path] / totals[path] if totals[path] > 1e-300 else 1.0
    for row in range(len(beliefs)):
        own, weights = beliefs[row], factors[codes[row]]
        for path in range(len(own)):
            own[path] *= weights[path]
