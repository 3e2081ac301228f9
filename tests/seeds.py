import pytest


def seeds(count, quick):
    """All but the first `quick` are among the slow tests."""
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(count)]
