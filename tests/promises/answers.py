"""What is asked of each stored file, and of each command that writes a table. Only public names are used."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from click.testing import CliRunner

from dbn_engine import DBN
from inference import Engine, Stream
from networks import simulate_cracks
from virmalab import Model, Study
from virmalab.cli import main

SAMPLES = Path(__file__).parents[1] / "samples"
READERS = {"network": DBN.load, "stream": Stream.load, "model": Model.load}
_BY_ENDING = {".toml": "study", ".xml": "lives"} | dict.fromkeys([".bif", ".xmlbif", ".net", ".xdsl"], "network")


def format_of(path):
    """None for a file that only serves another."""
    if path.suffix == ".json":
        return json.loads(path.read_bytes()).get("format", "").removeprefix("dbn-engine ") or None
    return _BY_ENDING.get(path.suffix)


def records_for(model):
    """Those that bear the model's name, or else the common ones of its kind."""
    own, is_graded = model.with_suffix(".csv"), json.loads(model.read_bytes())["kind"].startswith("gdm")
    return own if own.exists() else SAMPLES / ("records.csv" if is_graded else "sensors.csv")


def answers(path):
    """Tables by their names, each as its columns."""
    ask = {"network": _of_network, "stream": _of_stream, "model": _of_model, "study": _of_study}[format_of(path)]
    return {name: columns(table) for name, table in ask(path).items()}


def columns(table):
    return {str(name): list(map(_plain, column)) for name, column in pd.DataFrame(table).items()}


def elements(path):
    """An XML file as nested lists and mappings."""

    def read(element):
        children = {}
        for child in element:
            children.setdefault(child.tag, []).append(read(child))
        return {**element.attrib, **children} or _number_or_text(element.text)

    return read(ElementTree.parse(path).getroot())


def command(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def headers(folder):
    """The columns of each table that the commands write."""
    simulate_cracks(6, seed=0).to_csv(cracks := folder / "cracks.csv")
    np.save(folder / "fan.npy", np.random.default_rng(0).normal(size=(2, 256)))
    (folder / "replay.toml").write_text(_REPLAY)
    fitting = cracks, "--columns", "reading", "--step", 20, "--model", "hmm", "--states", 2, "--temper", 1
    command("fit", *fitting, "-o", folder / "cracks.json")
    command("predict", folder / "cracks.json", cracks, "-o", folder / "rul.csv")
    command("backtest", *fitting, "--folds", 2, "-o", folder / "backtest")
    command("features", folder / "fan.npy", "-o", folder / "features.csv")
    command("study", SAMPLES / "study_v1.toml", "--curves", 3, "--sensitivity", "--workers", 1, "-o", folder / "study")
    command("study", folder / "replay.toml", "--workers", 1, "-o", folder / "replay")
    written = sorted(path for path in folder.rglob("*.csv") if path != cracks)
    return {path.relative_to(folder).as_posix(): list(pd.read_csv(path)) for path in written}


_REPLAY = """
replay = { records = "cracks.csv", folds = 2 }
component.plate.model = "cracks.json"
device.gauge.cost = 1
action.replace.cost = 50
policy.level = { on_failure = "replace", inspect.gauge = 1, when_level_above = { level = 50, do = "replace" } }
"""


def _of_network(path):
    net, records = DBN.load(path), path.with_suffix(".csv")
    if records.exists():
        return _laws(net, Engine(net).smooth(pd.read_csv(records)))
    return _laws(net, Engine(net).predict({}, 3))


def _laws(net, belief):
    laws = {name: belief[name] for name in sorted(net)}
    return laws | {"evidence": {"log_likelihood": [belief.log_likelihood]}}


def _of_stream(path):
    stream = Stream.load(path)
    ahead, targets = stream.predict(2), json.loads(path.read_bytes())["targets"]
    past = {"steps": [stream.steps], "log_likelihood": [stream.log_likelihood]}
    return {str(one): ahead[one if isinstance(one, str) else tuple(one)] for one in targets} | {"past": past}


def _of_model(path):
    return {"lives": Model.load(path).predict(records_for(path))}


def _of_study(path):
    return {"results": Study.load(path).run().table.sort_values(["policy", "setting"])}


def _plain(value):
    if pd.isna(value):
        return None
    if isinstance(value, float):
        return float(f"{value:.10g}")
    return value if isinstance(value, int) else str(value)


def _number_or_text(text):
    try:
        return _plain(float(text))
    except (TypeError, ValueError):
        return text
