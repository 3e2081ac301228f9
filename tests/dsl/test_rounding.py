"""What rounding does to probabilities and labels is no mistake."""

import numpy as np
import pytest

from dbn_engine import DBN, ModelError, Sojourn, Table
from inference import Engine
from networks import GDM, HMM, GaussianReadings
from virmalab import Component

ROWS = [np.float32([0.1, 0.2, 0.7]), [0.3333333] * 3, [0.9, 0.1, 1 - 0.9 - 0.1]]


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("law", [lambda row: row, lambda row: Table([], row), lambda row: Sojourn([], row)])
def test_a_rounded_row_is_scaled_to_one(row, law):
    net = DBN()
    net.discrete("x", [1, 2, 3]).define(law(row))
    answer = Engine(net).query("x")
    assert answer.tolist() == pytest.approx(list(row), abs=1e-6)
    assert (answer.sum(), answer.min() >= 0) == (pytest.approx(1, abs=1e-15), True)


@pytest.mark.parametrize("row", ROWS)
def test_models_and_studies_take_rounded_rows(row):
    assert GDM(list("abc"), [row, row], confusion=[row] * 3).stay_chances()[0, 0].sum() == pytest.approx(1, abs=1e-15)
    assert sum(Component(states=list("abc"), transitions=[row, row, [0, 0, 1]]).transitions[0]) == pytest.approx(1)
    HMM(start=row, transitions=[row] * 3, hazard=[0, 0, 0.1], readings=GaussianReadings([0, 1, 2], [1, 1, 1])).check()


@pytest.mark.parametrize("row", [[0.33] * 3, [0.5, 0.49, 0], [1.001, 0, -0.001], [0.5, 0.4999, 0]])
def test_a_wrong_row_is_still_a_mistake(row):
    with pytest.raises(ModelError, match=r"sums to|no probability"):
        DBN().discrete("x", [1, 2, 3]).define(row)


@pytest.mark.parametrize("method", ["compiled", "stepwise", "simulation"])
def test_a_label_is_found_through_rounding(method):
    net = DBN()
    level = net.discrete("level", np.arange(0, 1, 0.1))
    level.define(Table([], [0.1] * 10).between(0.3, 0.3))
    net.discrete("more", np.arange(0, 2, 0.1)).define(level + 0.6)
    net.utility("at most", level <= 0.3)
    net.utility("equal", level == 0.3)
    belief = Engine(net, method=method, samples=100).filter({"level": [0.3, np.float32(0.3)], "more": [None, 0.9]})
    assert [*belief["at most"], *belief["equal"], *belief["more"].iloc[:, 9]] == pytest.approx([1] * 6)
    with pytest.raises(ModelError, match=r"0\.31 is not a label"):
        net.utility("never", level == 0.31)


def test_numpy_numbers_serve_as_python_ones():
    assert len(DBN().continuous("x", np.int64(2)).columns) == 2
    assert Component(states=["ok", "failed"], sojourn=[[1.0]], count=np.int64(2)).count == 2
