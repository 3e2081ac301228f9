"""One step of the chain, forwards and backwards."""

from math import exp

import numpy as np

from inference.kernels.compile import inlined
from inference.kernels.lanes import Arithmetic, Lanes, in_logarithms, lane_count, load, spread
from inference.kernels.layout import MISSING, Chain, Evidence, Work
from inference.kernels.scope_groups import read_marginals, weigh, weigh_back
from inference.kernels.stage import count, fill, pull, push
from inference.kernels.strips import pick, put, strip_rows


@inlined
def stages_of(chain: Chain, is_first: bool) -> tuple[int, int]:
    return (0, chain.first_count) if is_first else (chain.first_count, len(chain.stages))


@inlined
def gather(arithmetic: Arithmetic, evidence: Evidence, firsts: np.ndarray, step: int, work: Work) -> None:
    """Set the weight of every group of every evidence scope. Lanes beyond those of `firsts` hear nothing."""
    for scope in range(np.uint64(len(evidence.codes))):
        first, stride = evidence.firsts[scope], evidence.strides[scope]
        for lane in range(np.uint64(lane_count(arithmetic))):
            code = evidence.codes[scope, firsts[lane] + np.uint64(step)] if lane < len(firsts) else MISSING
            work.places[lane] = 0 if code == MISSING else first + code * stride
        column = evidence.columns[scope]
        size = evidence.columns[scope + np.uint64(1)] - column
        for group in range(0, size, strip_rows(arithmetic)):
            weights = pick(arithmetic, evidence.tables, work.places, group, size - group)
            put(work.weights, column + group, size - group, weights)


@inlined
def step_forward(
    arithmetic: Arithmetic,
    chain: Chain,
    low: int,
    high: int,
    before: np.ndarray,
    after: np.ndarray,
    work: Work,
) -> Lanes:
    """Carry a belief through the stages from `low` to `high`, and return what `weigh` does for the last.

    The rows on the way stay in `work.alpha`.
    """
    source, total = before, spread(arithmetic, arithmetic.zero)
    for number in range(low, high):
        stage = chain.stages[number]
        target = after if number == high - 1 else work.alpha[stage["row"] :]
        push(arithmetic, chain, stage, source, target)
        source, total = target, weigh(arithmetic, chain, stage, work.weights, target)
    return total


@inlined
def recall(arithmetic: Arithmetic, chain: Chain, low: int, high: int, before: np.ndarray, work: Work) -> None:
    """Work out again the rows inside a step, which the history does not keep."""
    if high - low > 1:
        step_forward(arithmetic, chain, low, high - 1, before, work.alpha[chain.stages[high - 2]["row"] :], work)


@inlined
def step_backward(
    arithmetic: Arithmetic,
    chain: Chain,
    low: int,
    high: int,
    whole: bool,
    before: np.ndarray,
    after: np.ndarray,
    inverse: np.ndarray,
    work: Work,
) -> None:
    """Go back through a step from `work.ahead`, the likelihood of what follows it, and sum the marginals.

    Going the `whole` way leaves the likelihood for the step before in `work.ahead`, and counts the entries.
    """
    fill(arithmetic, work.marginals, len(work.marginals), arithmetic.zero)
    alpha, beta, factor = after, work.ahead, load(arithmetic, inverse, 0)
    unread = 0
    for number in range(low, high):
        unread += chain.stages[number]["end"] - chain.stages[number]["reads"]
    for number in range(high - 1, low - 1, -1):
        stage = chain.stages[number]
        read_marginals(arithmetic, chain, stage, alpha, beta, work.marginals)
        unread -= stage["end"] - stage["reads"]
        if not (whole or unread):
            return
        weighted = work.beta[stage["row"] :]
        weigh_back(arithmetic, chain, stage, work.weights, alpha, beta, factor, weighted)
        alpha = before if number == low else work.alpha[chain.stages[number - 1]["row"] :]
        beta = work.ahead if number == low else work.beta[chain.stages[number - 1]["row"] :]
        if len(work.counts):
            count(arithmetic, chain, stage, alpha, weighted, work.counts)
        pull(arithmetic, chain, stage, weighted, beta)
        factor = spread(arithmetic, arithmetic.one)


@inlined
def emit(arithmetic: Arithmetic, firsts: np.ndarray, step: int, marginals: np.ndarray, reads: np.ndarray) -> None:
    for column in range(np.uint64(len(marginals))):
        for lane in range(np.uint64(lane_count(arithmetic))):
            if lane < len(firsts):
                probability = exp(marginals[column, lane]) if in_logarithms(arithmetic) else marginals[column, lane]
                reads[firsts[lane] + np.uint64(step), column] = probability
