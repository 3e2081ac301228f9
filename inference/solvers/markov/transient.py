"""Linear algebra on a compiled step, seen as one Markov chain over the rows of all its stages."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dbn_engine.internal import require_memory
from inference.kernels.threads import interruptibly
from inference.solvers.markov.factor import factor

_BYTES_PER_FACTOR_ENTRY = 80


def step_graph(stages: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The chain that takes one stage at a time. Its first rows are the interface states.

    Multiplying the stages out instead could square the number of entries.
    """
    blocks: list[list[sparse.csr_array | None]] = [[None] * len(stages) for _ in stages]
    for number, stage in enumerate(stages):
        blocks[number][(number + 1) % len(stages)] = stage
    graph = sparse.block_array(blocks, format="csr")
    graph.sum_duplicates()
    graph.eliminate_zeros()
    return graph


def reachable(graph: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """Which rows a path from any of the marked ones leads to, those included."""
    if not sources.any():
        return sources
    return np.isfinite(csgraph.dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True))


def probability_into(graph: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    return graph @ rows.astype(float)


class Transient:
    """A set of rows that the chain leaves for certain. `stopping` is a further probability of ending at each row."""

    def __init__(
        self, graph: sparse.csr_array, inside: np.ndarray, memory: int, stopping: np.ndarray | float = 0.0
    ) -> None:
        rows = np.flatnonzero(inside)
        self._rows = rows[_elimination_order(graph[rows][:, rows])] if len(rows) else rows
        within = graph[self._rows][:, self._rows]
        leaks = (probability_into(graph, ~inside) + stopping)[self._rows]
        largest = memory // _BYTES_PER_FACTOR_ENTRY
        matrix = within.indptr.astype(np.int64), within.indices.astype(np.int64), within.data
        pivots, starts, columns, values = interruptibly(len(rows) ** 2, factor, *matrix, leaks, largest)
        if len(pivots) < len(rows):
            work = f"solving a chain of {len(rows):,} rows, at the least,"
            require_memory(starts.max() * _BYTES_PER_FACTOR_ENTRY, memory, work, "give a horizon, use longer steps")
        factors = sparse.csr_array((-values, columns, starts), shape=within.shape)
        self._lower = (sparse.tril(factors) + sparse.eye_array(len(rows))).tocsr()
        self._upper = (sparse.triu(factors) + sparse.diags_array(pivots)).tocsr()

    def totals(self, rewards: np.ndarray) -> np.ndarray:
        """From each row, the expected sum of the rewards of the rows visited before leaving."""
        return self._solve(self._lower, self._upper, rewards)

    def visits(self, start: np.ndarray) -> np.ndarray:
        """From a distribution over the rows, the expected number of visits to each before leaving."""
        return self._solve(self._upper.T, self._lower.T, start)

    def _solve(self, lower: sparse.sparray, upper: sparse.sparray, given: np.ndarray) -> np.ndarray:
        result = np.zeros(given.shape)
        if len(self._rows):
            halfway = linalg.spsolve_triangular(_narrow(lower), given[self._rows], lower=True)
            result[self._rows] = linalg.spsolve_triangular(_narrow(upper), halfway, lower=False)
        return result


def _narrow(matrix: sparse.sparray) -> sparse.sparray:
    """With the 32-bit indices that SuperLU needs, and that SciPy before 1.17.1 does not make for it."""
    indices, starts = sparse.safely_cast_index_arrays(matrix, np.intc, "SuperLU")
    return type(matrix)((matrix.data, indices, starts), shape=matrix.shape)


def _elimination_order(within: sparse.csr_array) -> np.ndarray:
    """SuperLU's order, which scipy hands out only with a factorisation; this one drops all that it can."""
    dominant = _narrow((2 * sparse.eye_array(within.shape[0]) - within).T.tocsc())
    options = {"drop_tol": 1.0, "fill_factor": 1, "diag_pivot_thresh": 0.0}
    return np.argsort(interruptibly(within.shape[0] ** 2, lambda: linalg.spilu(dominant, **options).perm_c))
