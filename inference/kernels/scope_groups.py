"""Evidence into the rows of one stage, and answers out of them. A scope goes by runs where it has them."""

import numpy as np

from inference.kernels.compile import inlined
from inference.kernels.lanes import Arithmetic, Lanes, load, spread, store, where_possible
from inference.kernels.layout import Chain
from inference.kernels.stage import add
from inference.kernels.strips import put, strip_rows, sum_of, take, widen


@inlined
def weigh(arithmetic: Arithmetic, chain: Chain, stage: np.record, weights: np.ndarray, rows: np.ndarray) -> Lanes:
    """Returns the total of the rows, if the stage has any evidence."""
    total = one = spread(arithmetic, arithmetic.one)
    for number in range(np.uint64(stage["weighs"]), np.uint64(stage["reads"])):
        total = _weigh(arithmetic, chain, stage, chain.scopes[number], weights, rows, rows, False, rows, one)
    return total


@inlined
def weigh_back(
    arithmetic: Arithmetic,
    chain: Chain,
    stage: np.record,
    weights: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    factor: Lanes,
    out: np.ndarray,
) -> None:
    """An impossible row is left out: it may explain the future so well that its likelihood overflows."""
    size = stage["size"]
    for row in range(0, size if stage["weighs"] == stage["reads"] else 0, strip_rows(arithmetic)):
        scaled = take(arithmetic, beta, row, size - row) * widen(factor)
        put(out, row, size - row, where_possible(take(arithmetic, alpha, row, size - row), scaled))
    for number in range(np.uint64(stage["weighs"]), np.uint64(stage["reads"])):
        _weigh(arithmetic, chain, stage, chain.scopes[number], weights, beta, out, True, alpha, factor)
        beta, factor = out, spread(arithmetic, arithmetic.one)


@inlined
def _weigh(
    arithmetic: Arithmetic,
    chain: Chain,
    stage: np.record,
    scope: np.record,
    weights: np.ndarray,
    given: np.ndarray,
    out: np.ndarray,
    goes_back: bool,
    alpha: np.ndarray,
    factor: Lanes,
) -> Lanes:
    sums, column, groups = widen(spread(arithmetic, arithmetic.zero)), scope["column"], scope["groups"]
    for place in range(np.uint64(scope["runs"]), np.uint64(scope["runs_end"])):
        run = chain.runs[place]
        first, end, is_shift = run["target"], run["target"] + run["length"], run["is_shift"]
        apart, shared = column + run["source"] - first, widen(load(arithmetic, weights, column + run["source"]))
        for row in range(first, end, strip_rows(arithmetic)):
            strip = take(arithmetic, given, row, end - row)
            if goes_back:
                strip = where_possible(take(arithmetic, alpha, row, end - row), strip * widen(factor))
            strip = strip * (take(arithmetic, weights, apart + row, end - row) if is_shift else shared)
            put(out, row, end - row, strip)
            sums += strip
    total = sum_of(sums)
    for row in range(stage["size"] if scope["runs"] == scope["runs_end"] else 0):
        value = load(arithmetic, given, row)
        if goes_back:
            value = where_possible(load(arithmetic, alpha, row), value * factor)
        value = value * load(arithmetic, weights, column + chain.groups[np.uint64(groups + row)])
        store(out, row, value)
        total += value
    return total


@inlined
def read_marginals(
    arithmetic: Arithmetic, chain: Chain, stage: np.record, alpha: np.ndarray, beta: np.ndarray, marginals: np.ndarray
) -> None:
    for number in range(np.uint64(stage["reads"]), np.uint64(stage["end"])):
        scope = chain.scopes[number]
        for place in range(np.uint64(scope["runs"]), np.uint64(scope["runs_end"])):
            _read_run(arithmetic, chain.runs[place], alpha, beta, marginals, scope["column"])
        column, groups = scope["column"], scope["groups"]
        for row in range(stage["size"] if scope["runs"] == scope["runs_end"] else 0):
            share = load(arithmetic, alpha, row) * load(arithmetic, beta, row)
            add(arithmetic, marginals, column + chain.groups[np.uint64(groups + row)], share)


@inlined
def _read_run(
    arithmetic: Arithmetic, run: np.record, alpha: np.ndarray, beta: np.ndarray, marginals: np.ndarray, column: int
) -> None:
    """A scope that is a shift has no other run."""
    column, first, length, is_shift = column + run["source"], run["target"], run["length"], run["is_shift"]
    total = widen(spread(arithmetic, arithmetic.zero))
    for row in range(0, length, strip_rows(arithmetic)):
        share = take(arithmetic, alpha, first + row, length - row) * take(arithmetic, beta, first + row, length - row)
        if is_shift:
            put(marginals, column + row, length - row, share)
        else:
            total += share
    if not is_shift:
        add(arithmetic, marginals, column, sum_of(total))
