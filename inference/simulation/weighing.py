"""The beliefs of many simulated paths. Paths lie along the last axis, so that the loops vectorise."""

import numpy as np

from inference.kernels.compile import vectorised


@vectorised
def move(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, marked: np.ndarray, laws: np.ndarray, out: np.ndarray
) -> None:
    """A CSR matrix times the laws of the marked paths; the others stay."""
    for row in range(len(laws)):
        own, old = out[row], laws[row]
        for path in range(len(own)):
            own[path] = 0.0
        for entry in range(starts[row], starts[row + 1]):
            value, source = values[entry], laws[columns[entry]]
            for path in range(len(own)):
                own[path] += value * source[path]
        for path in range(len(own)):
            own[path] = own[path] if marked[path] else old[path]


@vectorised
def weigh(codes: np.ndarray, likelihoods: np.ndarray, laws: np.ndarray) -> None:
    totals = np.zeros(laws.shape[1])
    for row in range(len(laws)):
        own, weights = laws[row], likelihoods[codes[row]]
        for path in range(len(own)):
            totals[path] += own[path] * weights[path]
    factors = np.empty(likelihoods.shape)
    for label in range(len(factors)):
        for path in range(len(totals)):
            factors[label, path] = likelihoods[label, path] / totals[path] if totals[path] > 1e-300 else 1.0
    for row in range(len(laws)):
        own, weights = laws[row], factors[codes[row]]
        for path in range(len(own)):
            own[path] *= weights[path]
