"""The engine's answers do not depend on the order of rows or columns, on names, on units or on being pickled."""

import numpy as np
import pandas as pd
import pytest

from dbn_engine import Gaussian
from inference import Engine, GroupedEngine, fit
from tests.metamorphic.changes import assert_same, pickled, renamed_units, rescaled, shuffled_columns, shuffled_rows
from tests.small_networks import hidden_chain, wear

KEYS = {"unit": "pump", "time": "day"}


def network(scale=1, offset=0):
    net, state = hidden_chain([0.7, 0.3], [[0.9, 0.1], [0.05, 0.95]], ["ok", "worn"])
    mean = np.array([[0.0, 5], [2, 4]])
    net.continuous("x", ["heat", "flow"]).define(
        Gaussian([state], mean * [scale, 1] + [offset, 0], np.diag([scale**2, 1])[None].repeat(2, 0))
    )
    return net


def records(seed):
    drawn = Engine(network()).sample(12, 4, seed=seed).rename_axis(["pump", "day"]).reset_index()
    return drawn.drop(columns="H").drop([3, 4, 17])


def by_step(answer):
    return answer.set_axis(
        pd.MultiIndex.from_arrays([answer.index.get_level_values(0), answer.groupby(level=0).cumcount()])
    )


QUERIES = {
    "filter": lambda net, given, **keys: Engine(net).filter(given, **keys)["H"],
    "smooth": lambda net, given, **keys: Engine(net).smooth(given, **keys)["H"],
    "predict": lambda net, given, **keys: Engine(net).predict(given, 3, **keys)["H"],
    "viterbi": lambda net, given, **keys: Engine(net).viterbi(given, **keys)["H"].astype(str),
    "stepwise": lambda net, given, **keys: Engine(net, method="stepwise").smooth(given, **keys)["H"],
    "grouped": lambda net, given, **keys: GroupedEngine(net, [["H"]]).filter(given, "H", **keys)["H"],
    "passage": lambda net, given, **keys: (
        Engine(net).first_passage({"H": "worn"}, given, at="every", **keys).mean / keys.get("step", 1)
    ),
    "fit": lambda net, given, **keys: Engine(fit(net, given, max_iterations=3, accelerate=False, **keys)).smooth(
        given, **keys
    )["H"],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", QUERIES)
def test_a_query_is_unchanged(name, seed):
    ask, table, net = QUERIES[name], records(seed), network()
    expected, (renamed, names) = by_step(ask(net, table, **KEYS)), renamed_units(table, "pump", seed)
    answers = [
        ask(net, shuffled_rows(table, seed), **KEYS),
        ask(net, shuffled_columns(table, seed), **KEYS),
        ask(net, renamed, **KEYS).rename(names, level=0),
        ask(net, rescaled(table, "day", 24, 7), step=24, **KEYS),
        ask(network(1000, 273), rescaled(table, "heat", 1000, 273), **KEYS),
        ask(pickled(net), table, **KEYS),
    ]
    for answer in answers:
        assert_same(by_step(answer), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", ["compiled", "stepwise", "simulation"])
def test_a_belief_survives_pickling(method):
    belief = Engine(network(), method=method, samples=200).filter(records(0), ["H", "x", ("H.prev", "H")], **KEYS)
    copy = pickled(pickled(belief))
    assert (copy.method, copy.log_likelihood) == (belief.method, belief.log_likelihood)
    for key in belief:
        pd.testing.assert_frame_equal(copy[key], belief[key])
        pd.testing.assert_frame_equal(copy.std_error(key), belief.std_error(key))
    assert_same(copy.covariance("x"), belief.covariance("x"))


def test_every_other_result_survives_pickling():
    engine, seen = Engine(wear()), {"Y": ["q", "a", "a"]}
    (stream := engine.stream()).extend(seen)
    results = [
        (engine.filter(seen, at="last"), lambda one: one["H"]),
        (engine.long_run(), lambda one: one["H"]),
        (engine.viterbi(seen), lambda one: one["H"].astype(str)),
        (engine.first_passage({"H": "worn"}, seen), lambda one: one.probabilities),
        (fit(wear(), seen, max_iterations=2), lambda one: [one.report.log_likelihood, *Engine(one).query("Y")]),
        (stream, lambda one: one.predict(2)["H"]),
        (engine, lambda one: one.smooth(seen)["H"]),
    ]
    for result, read in results:
        assert_same(read(pickled(result)), read(result))
