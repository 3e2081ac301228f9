"""Streams of networks with continuous parents."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from dbn_engine import DBN, EvidenceError, FileError, Gaussian, ImpossibleEvidenceError, Table
from inference import Engine, Stream

SAMPLE = Path(__file__).parents[1] / "samples" / "version_2" / "switching_stream.json"
SEEN = {"gauge": [0.2, None, 1.9, 2.4, None, None, 5.1], "alarm": [None, 0, None, None, 1, None, None]}


def level(switches=True):
    net = DBN()
    mode = net.discrete("mode", ["slow", "fast"])
    mode.define(Table([mode.prev], [[0.8, 0.2], [0, 1]]), initial="slow")
    net.discrete("alarm", [0, 1]).define(Table([mode], [[1, 0], [0.3, 0.7]]))
    wear = net.continuous("wear")
    wear.define(
        Gaussian([mode, wear.prev], [0.5, 1.5 if switches else 0.5], 0.1, weights=1), initial=Gaussian([], 0, 1)
    )
    net.continuous("gauge").define(Gaussian([wear], 0, 0.25, weights=1))
    net.continuous("apart").define(Gaussian([], 0, 1), initial=Gaussian([], 5, 1))
    return net


def autoregressive():
    net = DBN()
    gauge = net.continuous("gauge", 2)
    gauge.define(Gaussian([gauge.prev], [1, 0], [1, 2], weights=[[0.5, 0.2], [0, 0.9]]), initial=Gaussian([]))
    return net


def at(evidence, step):
    return {name: values[step] for name, values in evidence.items() if values[step] is not None}


def test_it_is_a_kalman_filter():
    stream, mean, variance, total = Engine(level(switches=False)).stream(["wear"]), 0.0, 1.0, 0.0
    for value in SEEN["gauge"]:
        if value is not None:
            total += norm.logpdf(value, mean, np.sqrt(variance + 0.25))
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        belief = stream.update({"gauge": value})
        assert (belief["wear"].tolist(), belief.method) == (pytest.approx([mean, variance]), "exact")
        mean, variance = mean + 0.5, variance + 0.1
    assert stream.log_likelihood == pytest.approx(total)


@pytest.mark.parametrize(
    ("net", "evidence"),
    [(level(), SEEN), (autoregressive(), {"gauge": [[1, 2], None, [None, 3], [2, 2], [0, None]]})],
    ids=["switching", "autoregressive"],
)
def test_each_step_is_the_filters_though_it_is_saved_and_loaded(net, evidence, tmp_path):
    engine = Engine(net)
    stream = engine.stream()
    for step in range(len(evidence["gauge"])):
        so_far = {name: values[: step + 1] for name, values in evidence.items()}
        belief, expected = stream.update(at(evidence, step)), engine.filter(so_far)
        assert (belief.method, stream.log_likelihood) == (expected.method, pytest.approx(expected.log_likelihood))
        for name in net:
            np.testing.assert_allclose(belief[name], expected[name].iloc[-1], atol=1e-10)
            np.testing.assert_allclose(stream.predict(2)[name], engine.predict(so_far, 2)[name], atol=1e-10)
        stream.save(tmp_path / "stream.json")
        stream = pickle.loads(pickle.dumps(Stream.load(tmp_path / "stream.json")))


def test_first_passages():
    net = level()
    engine, seen = Engine(net), {"gauge": [0.2, 0.9]}
    stream = engine.stream()
    stream.extend(seen)
    assert stream.first_passage({"mode": "fast"}).mean == pytest.approx(
        engine.first_passage({"mode": "fast"}, seen).mean
    )
    ours, expected = stream.first_passage(net["wear"] >= 6), engine.first_passage(net["wear"] >= 6, seen)
    assert (ours.method, abs(ours.mean - expected.mean) < 7 * expected.std_error) == ("simulated", True)
    stream.update()
    assert "approximate" in stream.first_passage(net["wear"] >= 6).method
    with pytest.raises(EvidenceError, match="remembers"):
        stream.first_passage(net["gauge"] >= 6)


def test_what_is_refused_leaves_it_as_it_was():
    stream = Engine(level(), method="exact").stream(["mode"])
    with pytest.raises(ImpossibleEvidenceError):
        stream.update({"alarm": 1})
    stream.extend({"gauge": [0.1, 0.7, 1.5]})
    before = stream.predict(1)["mode"]
    with pytest.raises(EvidenceError, match="would be approximate"):
        stream.update({"gauge": 2})
    assert (stream.steps, stream.predict(1)["mode"].equals(before)) == (3, True)


def test_a_stored_one_goes_on(tmp_path):
    expected = Engine(level()).filter(SEEN)["wear"].iloc[-1]
    np.testing.assert_allclose(Stream.load(SAMPLE).update(at(SEEN, 6))["wear"], expected)
    document = json.loads(SAMPLE.read_text())
    document["beliefs"][0]["normals"] = [[[None, 1]]]
    (tmp_path / "damaged.json").write_text(json.dumps(document))
    with pytest.raises(FileError, match="not finite"):
        Stream.load(tmp_path / "damaged.json")
