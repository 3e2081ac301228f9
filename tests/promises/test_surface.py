"""Programs written against a release keep working."""

import json

import pytest

import inference
from tests.promises.answers import SAMPLES, headers
from tests.promises.surface import losses, surface
from virmalab.cli import main

RELEASES = sorted(path.parent for path in SAMPLES.glob("*/surface.txt"))


def lost_since(release):
    return losses((release / "surface.txt").read_text().splitlines(), surface())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_released_name_argument_flag_or_key_is_gone(release):
    assert lost_since(release) == []


def test_released_columns_keep_their_places(tmp_path):
    written = headers(tmp_path)
    for release in RELEASES:
        released = json.loads((release / "columns.json").read_text())["columns"]
        assert {name: written[name][: len(own)] for name, own in released.items()} == released


def test_what_is_taken_away_is_noticed(monkeypatch):
    monkeypatch.setattr(inference, "__all__", [name for name in inference.__all__ if name != "eliminate"])
    monkeypatch.delattr(inference.Engine, "viterbi")
    predict = main.commands["predict"]
    monkeypatch.setattr(predict, "params", [one for one in predict.params if one.name != "cap"])
    assert {
        "inference: eliminate is gone",
        "inference.Engine: viterbi is gone",
        "virmalab predict: --cap cannot be given by name",
    } <= set(lost_since(RELEASES[0]))


@pytest.mark.parametrize(
    ("present", "lost"),
    [
        ("f(a, b=, *, c=, **more)", []),
        ("f(a=, b=, c=, d=, **others)", []),
        ("f(a, *, b=, c=, **more)", ["f: b is not argument 2"]),
        ("f(a, d=, b=, *, c=, **more)", ["f: b is not argument 2"]),
        ("f(a, /, b=, *, c=, **more)", ["f: a cannot be given by name"]),
        ("f(a, b=, **more)", ["f: c cannot be given by name"]),
        ("f(a, b, *, c=, d, **more)", ["f: b must be given", "f: d must be given"]),
        ("f(a, b=, *, c=)", ["f: ** gathers nothing"]),
        ("f: a b c", ["f is gone"]),
    ],
)
def test_a_call_may_only_grow(present, lost):
    assert losses(["f(a, b=, *, c=, **more)"], [present]) == lost
