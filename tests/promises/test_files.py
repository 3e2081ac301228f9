"""Files that a release wrote open whole, and give the answers that they gave."""

import json

import pytest

from dbn_engine import DBN, EvidenceError
from inference import Engine
from tests.promises.answers import READERS, SAMPLES, answers, columns, command, elements, format_of
from virmalab import Model, Study

SIMULATED = {"model_incubation_v1.json", "model_jmls_v1.json"}
"""Their lives come from random paths, and numpy does not promise the same draws in every version."""
RECORDED = [
    pytest.param(SAMPLES / name, tables, id=f"{record.parent.name}: {name}")
    for record in sorted(SAMPLES.glob("*/answers.json"))
    for name, tables in json.loads(record.read_text()).items()
]


def files(pattern, *formats):
    found = [path for path in sorted(SAMPLES.glob(pattern)) if format_of(path) in formats]
    assert found
    return pytest.mark.parametrize("path", found, ids=lambda path: path.relative_to(SAMPLES).as_posix())


def differences(old, new, tolerance, place=""):
    """Where the new value lacks or alters something of the old. A mapping may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        inner = [(key, one, new.get(key, "nothing")) for key, one in old.items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        inner = zip(range(len(old)), old, new, strict=True)
    else:
        wanted = pytest.approx(old, rel=tolerance, abs=tolerance / 1000) if isinstance(old, float) else old
        return [] if new == wanted else [f"{place}: {old!r} became {new!r}"]
    return [found for key, *pair in inner for found in differences(*pair, tolerance, f"{place}/{key}")]


@pytest.mark.parametrize(("path", "released"), RECORDED)
def test_a_file_gives_the_answers_that_it_gave(path, released):
    given = answers(path)
    assert all(list(given[name])[: len(table)] == list(table) for name, table in released.items())
    if path.name in SIMULATED:
        assert given["lives"]["mean"] == pytest.approx(released["lives"]["mean"], rel=0.05)
        released = {"lives": {name: released["lives"][name] for name in ("unit", "time", "state", "mode")}}
    assert differences(released, given, 1e-7) == []


@files("**/*.json", *READERS)
def test_a_file_saved_again_keeps_every_key_and_value(path, tmp_path):
    READERS[format_of(path)](path).save(tmp_path / "again.json")
    stored, again = (json.loads(one.read_bytes()) for one in (path, tmp_path / "again.json"))
    assert again.pop("version") >= stored.pop("version")
    assert differences(stored, again, 1e-14) == []


@files("*/*.xml", "lives")
def test_the_exchange_file_keeps_its_elements_and_figures(path, tmp_path):
    command("predict", path.with_suffix(".json"), path.with_suffix(".csv"), "-o", tmp_path / "again.xml")
    assert differences(elements(path), elements(tmp_path / "again.xml"), 1e-7) == []


@files("*/*.json", "sweep")
def test_a_sweep_resumes(path, tmp_path):
    """One row is yet to be done. Another is marked, to show that it is not worked out again."""
    study, document = Study.load(path.with_suffix(".toml")), json.loads(path.read_bytes())
    del document["rows"]["1"]
    document["rows"]["0"]["action_rate"] = -1.0
    (tmp_path / "sweep.json").write_text(json.dumps(document))
    resumed, fresh = study.run(checkpoint=tmp_path / "sweep.json").table, study.run().table
    fresh.loc[fresh["policy"] == study.settings[0].policy, "action_rate"] = -1.0
    assert differences(columns(fresh), columns(resumed), 1e-7) == []


def test_a_lost_key_or_row_and_an_altered_figure_are_noticed():
    old = {"kept": [1.0, None], "lost": None, "rows": [1, 2], "mean": 2.0}
    new = {"kept": [1.0, None], "added": 0, "rows": [1], "mean": 2.00001}
    assert [found.partition(":")[0] for found in differences(old, new, 1e-7)] == ["/lost", "/rows", "/mean"]


def test_version_2_keeps_what_it_added():
    grades, sensors = (Model.load(SAMPLES / "version_2" / f"{name}.json") for name in ("grades", "sensors"))
    assert (grades.degradation.time_unit, grades.degradation.usual_step) == ("year", 2)
    assert (sensors.layout.time_unit, len(sensors.degradation.columns)) == ("hour", 1)
    with pytest.raises(EvidenceError, match="only stands in"):
        Engine(DBN.load(SAMPLES / "version_2" / "network.json")).long_run()
