"""Times callables side by side, warm."""

import timeit


def best_seconds(*calls, rounds=5, repeats=3):
    """The least time of each call. They take turns, so that a slow spell of the machine hits them alike."""
    times = [[min(timeit.repeat(call, number=1, repeat=repeats)) for call in calls] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]
