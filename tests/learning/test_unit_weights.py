"""A unit of weight n is n copies of it, whichever solver does the E-step."""

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBN, Emission, EvidenceError, Gaussian, Poisson, Table
from inference import Engine, fit
from inference.learning import blocks

WEIGHTS = [3, 0, 1, 2, 1, 4, 1, 2, 5, 1, 2]
OPTIONS = {"unit": "unit", "time": "step", "max_iterations": 4, "accelerate": False}


def network(kind):
    net = DBN()
    state = net.discrete("state", [0, 1])
    state.define(Table([state.prev], [[0.8, 0.2], [0.3, 0.7]], prior=0.5), initial=[0.5, 0.5])
    net.discrete("alarm", [0, 1]).define(Table([state], [[0.9, 0.1], [0.3, 0.7]]))
    if kind == "switching":
        level = net.continuous("level")
        level.define(Gaussian([state, level.prev], [0, 1], 0.5, weights=0.8), initial=Gaussian([], 0, 1))
        net.continuous("x").define(Gaussian([level], 0, 1, weights=1))
    else:
        net.continuous("x").define(Gaussian([state], [0, 60 if kind == "far apart" else 2], 1))
        net.continuous("faults").define(Emission([state], [Poisson(1), Poisson(4)]))
    return net


def records(net, kind):
    frame = Engine(net).sample(12, len(WEIGHTS), seed=0).reset_index()
    frame = frame[frame["step"] < 12 - frame["unit"] % 4]
    return frame.drop(columns=[] if kind == "counted" else ["state", "level"], errors="ignore")


def numbers(fitted):
    found = [fitted.report.log_likelihood, fitted.report.bic, fitted["x"].law.mean, fitted["x"].law.cov]
    found += [cpd.to_array() for cpd in (fitted["state"].law, fitted["state"].initial, fitted["alarm"].law)]
    found += [row.mean for row in fitted["faults"].law.distributions] if "faults" in fitted else []
    return np.concatenate([np.ravel(part) for part in found])


@pytest.mark.parametrize("steps_at_once", [10**6, 30])
@pytest.mark.parametrize("kind", ["hidden", "far apart", "counted", "switching"])
def test_weights_are_copies(kind, steps_at_once, monkeypatch):
    monkeypatch.setattr(blocks, "_STEPS_AT_ONCE", steps_at_once)
    net = network(kind)
    frame = records(net, kind)
    copies = [own.assign(unit=f"{unit}.{n}") for unit, own in frame.groupby("unit") for n in range(WEIGHTS[unit])]
    expected = numbers(fit(net, pd.concat(copies), **OPTIONS))
    np.testing.assert_allclose(numbers(fit(net, frame, weights=WEIGHTS, **OPTIONS)), expected, rtol=1e-8, atol=1e-12)


def test_they_go_by_label_or_come_from_a_column():
    net = network("hidden")
    frame = records(net, "hidden")
    expected, shuffled = numbers(fit(net, frame, weights=WEIGHTS, **OPTIONS)), frame.sample(frac=1, random_state=0)
    for weights in (pd.Series(WEIGHTS)[::-1], dict(enumerate(WEIGHTS)), "copies"):
        fitted = fit(net, shuffled.assign(copies=np.take(WEIGHTS, shuffled["unit"])), weights=weights, **OPTIONS)
        np.testing.assert_allclose(numbers(fitted), expected, rtol=1e-9)


def test_each_case_of_a_static_network_has_its_own():
    net = DBN()
    net.discrete("rain", ["no", "yes"]).define(Table([]))
    cases = pd.DataFrame({"rain": ["no", "yes", None], "days": [7.5, 2.5, 9]}, index=[5, 3, 8])
    for weights in ("days", cases["days"].sort_index(), [7.5, 2.5, 9]):
        assert fit(net, cases, weights=weights)["rain"].law.to_array() == pytest.approx([0.75, 0.25], abs=1e-6)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "one number for each of the 11 units"),
        ([-1] + [1] * 10, "0 or more"),
        ([None] + [1] * 10, "none missing"),
        ([0] * 11, "not all 0"),
        ("step", "unit 0 has several"),
        ("absent", "'absent'"),
        (dict.fromkeys(range(1, 12), 1), "'weights'"),
    ],
)
def test_mistakes(weights, message):
    net = network("hidden")
    with pytest.raises(EvidenceError, match=message):
        fit(net, records(net, "hidden"), weights=weights, **OPTIONS)
