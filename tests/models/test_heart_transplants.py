"""The values in the manual of R's msm, for its `cav` data."""

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBN, Logistic, Table
from inference import fit
from networks import GDM, Inspections
from virmalab import Model


def test_an_exact_failure_has_the_probability_of_its_own_step():
    model = GDM(["ok", "failed"], [[0.1, 0.2, 0.3, 0.4]], new_share=1)
    records = pd.DataFrame({"unit": list("aabb"), "time": [0, 2.2, 0, 0.1], "grade": ["ok", "failed"] * 2})
    exact = Inspections(records, model.states, step=1, exact_failures=True)
    assert model.log_likelihood(exact) == pytest.approx(np.log(0.3 * 0.1))


@pytest.mark.slow
def test_the_misclassification_model(data):
    layout = {"unit": "PTNUM", "time": "years", "columns": "state", "states": "1,2,3,4"}
    options = {"sojourn": "exponential", "confusion": "adjacent", "exact_failures": True, "exact_first_grades": True}
    model = Model.fit(data("msm_cav/cav.csv"), **layout, **options).degradation
    means = model.step * np.array([sojourn.mean_steps for sojourn in model.sojourn])
    rates = (model.jumps / means[:, None])[[0, 0, 1, 1, 2], [1, 3, 2, 3, 3]]
    np.testing.assert_allclose(means, [7.63, 3.43, 3.25], rtol=0.05)
    np.testing.assert_allclose(rates, [0.08963, 0.04136, 0.25864, 0.03331, 0.30758], rtol=0.05)
    np.testing.assert_allclose(
        model.confusion[[0, 1, 1, 2], [1, 0, 2, 1]], [0.0269, 0.17491, 0.06318, 0.1151], rtol=0.05
    )


def reversible(visits, step, transitions):
    steps = np.rint(visits["years"] / step)
    has_died = visits["state"] == 4
    steps = steps.mask(has_died, np.maximum(np.ceil(visits["years"] / step), steps.shift() + 1)).astype(int)
    evidence = visits[["PTNUM", "state", "sex"]].assign(step=steps, dies=has_died)
    net = DBN()
    state = net.discrete("state", [1, 2, 3, 4])
    allowed = 0.2 * step * np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
    moves = transitions(net, allowed + np.diag(1 - allowed.sum(axis=1)))
    state.define(moves, initial=1)
    net.discrete("dies", [False, True]).define((state == 4) & (state.prev != 4), initial=False)
    evidence = evidence.drop_duplicates(["PTNUM", "step"], keep="last")
    return fit(net, evidence, unit="PTNUM", time="step", tolerance=1e-4), moves


@pytest.mark.slow
def test_the_effect_of_sex_on_every_rate(data):
    visits = pd.read_csv(data("msm_cav/cav.csv"))
    fitted, _ = reversible(visits, 0.02, lambda net, matrix: Logistic([net["state"].prev, net.input("sex")], matrix))
    weight = fitted.estimates().set_index(["given", "parameter"]).loc["state.prev = 1", "weight of sex on 2"]
    np.testing.assert_allclose(
        np.exp(weight[["estimate", "lower", "upper"]].astype(float)), [0.563, 0.333, 0.952], rtol=0.05
    )


def test_the_reversible_model_as_a_plain_network(data):
    step, visits = 0.02, pd.read_csv(data("msm_cav/cav.csv"))
    fitted, moves = reversible(visits, step, lambda net, matrix: Table([net["state"].prev], matrix))
    rates = fitted.learned(moves).to_array() / step
    found = rates[[0, 0, 1, 1, 1, 2, 2], [1, 3, 0, 2, 3, 1, 3]]
    np.testing.assert_allclose(found, [0.12787, 0.0425, 0.22512, 0.34261, 0.04021, 0.13062, 0.30648], rtol=0.05)
    assert (abs(1 / (1 / step - rates.diagonal()[:3]) - [5.870, 1.645, 2.288]) < [0.331, 0.129, 0.274]).all()
