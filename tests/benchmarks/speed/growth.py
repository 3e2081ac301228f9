"""How smoothing gains from a second thread, and how its time and memory grow with the work."""

import tracemalloc

import numpy as np

from tests.benchmarks.speed.models import Chain, duration_model, sized, smoothing, stays_up_to
from tests.benchmarks.timing import best_seconds, in_words


def threads():
    yield "Work", "One thread", "Two threads", "Times as fast"
    nets = {
        "GDM, stays to 70": duration_model(stays_up_to(70)),
        "Dense HMM, 32 states": Chain.random(32).network(),
        "Dense HMM, 4 states": Chain.random(4).network(),
    }
    for name, net in nets.items():
        calls = [smoothing(net, 4096, 200, count)[0] for count in (1, 2)]
        assert np.array_equal(calls[0](), calls[1]()), "the answers differ"
        one, two = best_seconds(*calls)
        yield f"{name}, {sized(4096, 200)}", in_words(one), in_words(two), f"{one / two:.2f}"


def tenfold():
    yield "GDM, on one thread", "Time", "Times as long", "Memory", "Times as much"
    base = {"units": 64, "steps": 500, "longest": 100}
    cases = {"Stays to 100, 64 x 500 steps": base}
    for key, name in {"steps": "steps", "units": "units", "longest": "longest stay"}.items():
        cases[f"Ten times the {name}"] = base | {key: 10 * base[key]}
    calls = [
        smoothing(duration_model(stays_up_to(one["longest"])), one["units"], one["steps"])[0] for one in cases.values()
    ]
    times, peaks = best_seconds(*calls), list(map(peak_bytes, calls))
    for name, seconds, peak in zip(cases, times, peaks, strict=True):
        yield name, in_words(seconds), f"{seconds / times[0]:.1f}", f"{peak / 1e6:.1f} MB", f"{peak / peaks[0]:.1f}"


def peak_bytes(call):
    """All of it is NumPy's or Python's, since the kernels allocate nothing."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
