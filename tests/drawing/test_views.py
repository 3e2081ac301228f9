import os
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pygraphviz
import pytest
from PIL import Image

from dbn_engine import DBN, DBNError, Table, TooLargeError
from inference import Engine
from tests.drawing.pictures import arcs, astray, groups, labels, overlaps, texts
from tests.small_networks import pump, wear

ODD = ["a:b", 'say "hi"', "end\\", "<b>", "état", "\\N &amp;", "]]>", "&#60;", "a\\\\n", "} {", "-->", "&lt"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"view": "compact"}, {("node0", "node0", "next"), ("node0", "node1", "now")}),
        ({"view": "slices"}, {("node0-previous", "node0", "next"), ("node0", "node1", "now")}),
        (
            {"steps": 2},
            {("node0", "node1", "now"), ("node0", "node0-step1", "next"), ("node0-step1", "node1-step1", "now")},
        ),
    ],
)
def test_each_view_has_the_arcs_of_the_laws(options, expected):
    assert arcs(wear().draw(**options)) == expected


@pytest.mark.parametrize("view", ["compact", "slices", "unrolled"])
def test_arrows_point_at_their_child_and_boxes_are_apart(view):
    svg = pump()[0].draw(view=view, laws=True)
    assert (astray(svg), overlaps(svg)) == ([], [])


def test_a_parent_of_the_first_step_alone_is_marked():
    net = DBN()
    kind, state = net.discrete("kind", [0, 1]), net.discrete("state", [0, 1])
    kind.define([0.5, 0.5])
    state.define(state.prev, initial=kind)
    assert ("node0", "node1", "first") in arcs(net.draw())
    assert arcs(net.draw(steps=2)) == {("node0", "node1", "now"), ("node1", "node1-step1", "next")}


def odd_network():
    net, parents = DBN('odd "<net>" \\'), []
    for name in ODD:
        variable = net.discrete(name, [name, "other"], module=name)
        variable.define(Table(parents))
        net.describe(name, meaning=f"</title><script>{name}</script>")
        parents = [variable]
    return net


def test_odd_names_are_drawn_literally(tmp_path):
    svg = odd_network().draw(tmp_path / "odd.dot", view="compact")
    assert labels(svg) == {f"node{place}": name for place, name in enumerate(ODD)}
    assert arcs(svg) == {(f"node{place}", f"node{place + 1}", "now") for place in range(len(ODD) - 1)}
    assert sorted(text.lower() for text in texts(svg, "frame-title")) == sorted(name.lower() for name in ODD)
    tooltips = {node.get("id"): node[0].text for node in groups(svg, "node")}
    assert all(f"<script>{name}</script>" in tooltips[f"node{place}"] for place, name in enumerate(ODD))
    tags = {element.tag.rpartition("}")[2] for element in ElementTree.fromstring(svg).iter()}
    assert tags <= {"svg", "g", "title", "path", "polygon", "text"}
    written = pygraphviz.AGraph(tmp_path / "odd.dot")
    assert (len(written.nodes()), len(written.edges())) == (len(ODD), len(ODD) - 1)


def test_odd_labels_stay_text_in_bars_and_boxes():
    net = odd_network()
    shown = labels(net.draw(beliefs={name: [0.25, 0.75] for name in ODD}))
    assert shown == {f"node{place}": f"{name} {name} 25% other 75%" for place, name in enumerate(ODD)}
    assert sorted(box.get("data-module") for box in groups(net.draw(view="modules"), "module")) == sorted(ODD)


@pytest.mark.parametrize("name", ["nul\0", "\x1b[0m", "two\nlines", " ", "\ud800", "\u202eright", "x" * 50_000])
def test_any_text_gives_a_sound_picture(name):
    net = DBN(name)
    net.discrete(name, [name, 1], module=name).define([0.5, 0.5])
    net.describe(name, meaning=name, component=name)
    assert list(labels(net.draw(laws=True, beliefs={name: [1, 0]}))) == ["node0"]
    assert list(labels(net.draw(view="modules"), "module")) == ["module0"]


@pytest.mark.parametrize(("kind", "mark"), [("svg", b"<svg"), ("png", b"PNG"), ("pdf", b"%PDF"), ("dot", b"digraph")])
def test_drawing_needs_no_dot_on_the_path(tmp_path, monkeypatch, kind, mark):
    monkeypatch.setenv("PATH", str(tmp_path))
    svg = pump()[0].draw(tmp_path / f"pump.{kind}", laws=True)
    assert mark in (tmp_path / f"pump.{kind}").read_bytes()
    assert (len(groups(svg, "node")), len(groups(svg, "edge"))) == (7, 7)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have fonts")
def test_letters_are_drawn_on_a_system_with_no_fonts(tmp_path):
    script = """
from dbn_engine import DBN
from dbn_engine.drawing import fonts
fonts.SYSTEM_SETTINGS = "/missing/fonts.conf"
for name in ("iiiiiiii", "WWWWWWWW"):
    net = DBN()
    net.discrete(name, [0, 1])
    net.draw(name + ".png")
"""
    settings = {key: value for key, value in os.environ.items() if key != "FONTCONFIG_FILE"}
    settings |= {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=settings, capture_output=True, check=True)
    thin, thick = ((np.array(Image.open(tmp_path / f"{one * 8}.png").convert("L")) < 70).sum() for one in "iW")
    assert done.stderr == b""
    assert thick > 2 * thin > 0


def test_the_legend_has_only_what_is_shown():
    net = wear()
    net.describe("H", "Health", role="hidden")
    net.describe("Y", role="observed")
    assert sorted(texts(net.draw(), "legend")) == [
        "Hidden", "Influence on the next step", "Influence within a step", "Observed or known"
    ]  # fmt: skip


def test_beliefs_show_the_chosen_step():
    net = wear()
    belief = Engine(net).smooth({"Y": ["q", "a", "a"]}, targets=["H"])
    assert labels(net.draw(beliefs=belief))["node0"] == "H ok 21% worn 79%"
    shown = labels(net.draw(beliefs=belief, step=1))
    assert (shown["node0-previous"], shown["node0"]) == ("H ok 40% worn 60%", "H ok 22% worn 78%")
    svg = net.draw(beliefs=belief, step=1, steps=2)
    assert (texts(svg, "frame-title"), labels(svg)["node0-step1"]) == (["Step 1", "Step 2"], "H ok 21% worn 79%")


def test_beliefs_of_every_kind_of_node():
    beliefs = {
        "health": {"ok": 1 - 1e-9, "failed": 1e-9},
        "left": np.bincount([0, 1, 2, 3], minlength=len((net := pump()[0])["left"].labels)) / 4,
        "heat": {"mean": 60, "variance": 4},
        "loss": 12.5,
    }
    shown = " | ".join(labels(net.draw(view="compact", beliefs=beliefs)).values())
    for part in ("ok >99.9% worn 0% failed <0.1%", "1 to 4 mean 2.5", "60 ± 2", "expected 12.5"):
        assert part in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"view": "slice"}, "did you mean 'slices'"),
        ({"path": "wear.jpg"}, "must end in"),
        ({"steps": 0}, "at least 1"),
        ({"view": "compact", "steps": 2}, "unrolled"),
        ({"view": "modules"}, "has no modules"),
        ({"component": "pump"}, "no component 'pump'"),
        ({"groups": ["H"]}, "list of lists"),
        ({"groups": [["G"]]}, "no variable 'G'"),
        ({"beliefs": {"G": [1, 0]}}, "no node 'G'"),
        ({"beliefs": {"H": [0.2, 0.2]}}, "'H'.*sum to 1"),
        ({"beliefs": {"H": [[0.5, 0.5]]}, "step": 4}, "no step 4"),
        ({"step": 1}, "none are given"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(DBNError, match=message):
        wear().draw(**options)


def test_a_network_too_large_is_refused_and_a_notebook_shows_its_text():
    with pytest.raises(TooLargeError, match="fewer steps"):
        wear().draw(steps=10**9)
    net = DBN()
    for number in range(501):
        net.discrete(f"x{number}", [0, 1])
    assert net._repr_svg_() is None
    assert wear()._repr_svg_() == wear().draw()._repr_svg_() == wear().draw()
