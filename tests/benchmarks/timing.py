"""Measures time and memory."""

import os
import resource
import sys
import timeit
from contextlib import contextmanager


def best_seconds(*calls, rounds=7):
    """The least time of each call. They take turns, so that a slow spell of the machine hits them alike."""
    times = [[min(_turn(call)) for call in calls] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]


def _turn(call, seconds=0.25):
    while seconds > 0:
        yield (taken := timeit.timeit(call, number=1))
        seconds -= taken


def peak_megabytes():
    """The most memory that this process has held, libraries and compiler included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def in_words(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


@contextmanager
def one_core():
    """Where the system can, threads that begin inside keep to one core: XLA has no setting for their number."""
    from threadpoolctl import threadpool_limits

    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    with threadpool_limits(1):
        if cores:
            os.sched_setaffinity(0, {min(cores)})
        yield
    if cores:
        os.sched_setaffinity(0, cores)
