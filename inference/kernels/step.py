"""One step of the chain, forwards and backwards."""

from math import exp

import numpy as np

from inference.kernels.compile import inlined
from inference.kernels.lanes import Arithmetic, in_logarithms, load, spread, store, where_possible
from inference.kernels.layout import MISSING, NO_TABLE, Chain, Evidence, Work
from inference.kernels.stage import count, fill, pull, push, read, weigh


@inlined
def stages_of(chain: Chain, is_first: bool) -> tuple[int, int]:
    return (0, chain.first_count) if is_first else (chain.first_count, len(chain.stages))


@inlined
def gather(arithmetic: Arithmetic, evidence: Evidence, firsts: np.ndarray, step: int, weights: np.ndarray) -> None:
    """Set the weight of every group of every evidence probe, in the lanes whose units start at `firsts`."""
    for probe in range(len(evidence.codes)):
        codes, own = evidence.codes[probe, step:], weights[evidence.columns[probe] : evidence.columns[probe + 1]]
        size, has_table = np.uint64(len(own)), evidence.table_starts[probe] != NO_TABLE
        table = evidence.tables[max(evidence.table_starts[probe], 0) :]
        for lane in range(np.uint64(len(firsts))):
            code = codes[firsts[lane]]
            if code != MISSING and has_table:
                for group in range(size):
                    own[group, lane] = table[np.uint64(code) * size + group]
                continue
            for group in range(size):
                own[group, lane] = arithmetic.one if code == MISSING else arithmetic.zero
            if code != MISSING:
                own[code, lane] = arithmetic.one


@inlined
def advance(
    arithmetic: Arithmetic,
    chain: Chain,
    low: int,
    high: int,
    before: np.ndarray,
    after: np.ndarray,
    work: Work,
) -> None:
    """Carry a belief through the stages from `low` to `high`. The rows on the way stay in `work.alpha`."""
    source = before
    for number in range(low, high):
        stage = chain.stages[number]
        target = after if number == high - 1 else work.alpha[stage["row"] :]
        push(arithmetic, chain, stage, source, target)
        weigh(arithmetic, chain, stage, work.weights, target)
        source = target


@inlined
def recall(arithmetic: Arithmetic, chain: Chain, low: int, high: int, before: np.ndarray, work: Work) -> None:
    """Work out again the rows inside a step, which the history does not keep."""
    if high - low > 1:
        advance(arithmetic, chain, low, high - 1, before, work.alpha[chain.stages[high - 2]["row"] :], work)


@inlined
def retreat(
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
    """Go back through a step from `work.ahead`, the likelihood of what follows it, and tally the reads.

    Going the `whole` way leaves the likelihood for the step before in `work.ahead`, and counts the entries.
    """
    fill(arithmetic, work.tally, arithmetic.zero)
    alpha, beta, factor = after, work.ahead, load(arithmetic, inverse, 0)
    unread = 0
    for number in range(low, high):
        unread += chain.stages[number]["end"] - chain.stages[number]["reads"]
    for number in range(high - 1, low - 1, -1):
        stage = chain.stages[number]
        read(arithmetic, chain, stage, alpha, beta, work.tally)
        unread -= stage["end"] - stage["reads"]
        if not (whole or unread):
            return
        weighted = work.beta[stage["row"] :]
        for row in range(stage["size"]):
            # An impossible row may explain the future so well that its likelihood overflows.
            store(
                weighted,
                row,
                where_possible(load(arithmetic, alpha, row), load(arithmetic, beta, row) * factor),
            )
        weigh(arithmetic, chain, stage, work.weights, weighted)
        alpha = before if number == low else work.alpha[chain.stages[number - 1]["row"] :]
        beta = work.ahead if number == low else work.beta[chain.stages[number - 1]["row"] :]
        if len(work.counts):
            count(arithmetic, chain, stage, alpha, weighted, work.counts)
        pull(arithmetic, chain, stage, weighted, beta)
        factor = spread(arithmetic, arithmetic.one)


@inlined
def emit(arithmetic: Arithmetic, firsts: np.ndarray, tally: np.ndarray, reads: np.ndarray) -> None:
    for lane in range(np.uint64(len(firsts))):
        own = reads[firsts[lane]]
        for column in range(np.uint64(len(tally))):
            own[column] = exp(tally[column, lane]) if in_logarithms(arithmetic) else tally[column, lane]
