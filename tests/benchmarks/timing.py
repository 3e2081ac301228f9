"""Measures time and memory."""

import resource
import sys
import timeit


def best_seconds(*calls, rounds=5, repeats=3):
    """The least time of each call. They take turns, so that a slow spell of the machine hits them alike."""
    times = [[min(timeit.repeat(call, number=1, repeat=repeats)) for call in calls] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]


def peak_megabytes():
    """The most memory that this process has held, libraries and compiler included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
