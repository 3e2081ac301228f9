"""Times two callables in turn, warm."""

import time


def best_seconds(*calls, rounds=7):
    """The least time of each call, over rounds in which they take turns."""
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for number, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[number] = min(best[number], time.perf_counter() - start)
    return best
