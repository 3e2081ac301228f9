import json
from pathlib import Path

import numpy as np
import pytest

from dbn_engine import DBN, FileError, apply
from inference import Engine, Stream
from tests.small_networks import wear

SAMPLES = Path(__file__).parent.parent / "samples"


def test_zero_a_tiny_value_and_a_third_keep_their_bits(tmp_path):
    row = [0, 1e-300, 1 / 3, 2 / 3]
    net = DBN()
    net.discrete("x", ["failed", "ok", 7, "worn"]).define(row)
    net.save(tmp_path / "net.json")
    loaded = DBN.load(tmp_path / "net.json")["x"]
    assert loaded.law.to_array().tobytes() == np.array(row).tobytes()
    assert loaded.labels == ("failed", "ok", 7, "worn")


def test_a_function_is_saved_by_name_only(tmp_path):
    net = DBN()
    x = net.discrete("x", [1, 4])
    x.define([0.5, 0.5])
    net.utility("root", apply(np.sqrt, x))
    net.save(tmp_path / "net.json")
    with pytest.raises(FileError, match="'sqrt'; pass that in functions="):
        DBN.load(tmp_path / "net.json")
    assert Engine(DBN.load(tmp_path / "net.json", functions={"sqrt": np.sqrt})).long_run()["root"] == pytest.approx(1.5)


def test_the_version_1_network_sample_opens_whole(tmp_path):
    net = DBN.load(SAMPLES / "network_v1.json")
    assert net["left"].initial.table.parameter is net["left"].law.branches[0][1].parameter
    assert Engine(net).filter({}, ["left"])["left"].iloc[0, :3].tolist() == pytest.approx(
        [1 / 2.3, 0.8 / 2.3, 0.5 / 2.3]
    )
    net.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes()) == json.loads((SAMPLES / "network_v1.json").read_bytes())


def test_the_version_1_stream_sample_goes_on():
    stream = Stream.load(SAMPLES / "stream_v1.json")
    assert stream.update({"Y": "a"})["H"]["worn"] == pytest.approx(0.786390, abs=1e-6)
    assert np.exp(stream.log_likelihood) == pytest.approx(0.0867)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: "[]", "not a dbn-engine network file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99"),
        (lambda text: text.replace("0.9", "0.7"), "a row is no distribution"),
        (lambda text: text.replace('"starts"', '"begins"'), "'starts' is missing"),
        (lambda text: text.replace('["variable", "H"]', '["variable", "G"]'), "no variable 'G'"),
    ],
)
def test_a_damaged_file(tmp_path, damage, message):
    path = tmp_path / "net.json"
    wear().save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(FileError, match=f"net.json.*{message}"):
        DBN.load(path)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileError, match="nowhere"):
        wear().save(tmp_path / "nowhere" / "net.json")
