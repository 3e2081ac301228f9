"""Changes to an input that must leave the answer as it was, and the comparison of two answers."""

import pickle
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dbn_engine import DBNError


def shuffled_rows(frame, seed):
    return frame.iloc[_other_order(len(frame), seed)]


def shuffled_columns(frame, seed):
    return frame.iloc[:, _other_order(frame.shape[1], seed)]


def _other_order(count, seed):
    order = np.random.default_rng(seed).permutation(count)
    return order[::-1] if (np.diff(order) > 0).all() else order


def renamed_units(frame, unit, seed):
    """The frame with new names, which sort in another order; and the old name of each new one."""
    names = sorted(frame[unit].unique().tolist())
    new = {name: f"no. {place:04}" for name, place in zip(names, _other_order(len(names), seed), strict=True)}
    return frame.assign(**{unit: frame[unit].map(new)}), {name: old for old, name in new.items()}


def rescaled(frame, column, factor, offset=0):
    """With a time or a sensor in another unit."""
    return frame.assign(**{column: frame[column] * factor + offset})


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def is_refused(call):
    """Only the product's own errors are refusals: any other is raised."""
    try:
        call()
    except DBNError:
        return True
    return False


def assert_same(answer, expected, *, rtol=1e-9, atol=1e-12):
    """Labelled answers are compared by label, whatever their order; all others by position."""
    if isinstance(expected, Mapping):
        assert set(answer) == set(expected)
        for key in expected:
            assert_same(answer[key], expected[key], rtol=rtol, atol=atol)
        return
    if isinstance(expected, pd.Series | pd.DataFrame):
        assert answer.shape == expected.shape
        assert [set(axis) for axis in answer.axes] == [set(axis) for axis in expected.axes]
        answer = answer.reindex_like(expected)
    if isinstance(expected, pd.DataFrame):
        assert_same(dict(answer.items()), dict(expected.items()), rtol=rtol, atol=atol)
    elif np.asarray(expected).dtype.kind in "fiu":
        np.testing.assert_allclose(answer, expected, rtol=rtol, atol=atol)
    else:
        np.testing.assert_array_equal(answer, expected)
