import re
import runpy
from itertools import combinations
from pathlib import Path

import pytest
from click.testing import CliRunner

from dbn_engine import Geometric, ModelError
from networks import GDM, HMM, HSMM, CategoricalReadings, MultiModeGDM, prognosis_network
from tests.drawing.pictures import arcs, astray, groups, labels, overlaps, texts, width, words
from virmalab import Model, Study
from virmalab.cli import main
from virmalab.study.modules.assembly import study_network
from virmalab.study.modules.diagrams import draw_states

SAMPLES = Path(__file__).parent.parent / "samples"
DOCS = Path(__file__).parents[2] / "docs"
STATES, READINGS = ["new", "worn", "failed"], CategoricalReadings(["q", "a"], [[1, 0], [0, 1]])
MODES = {"fast": [[0, 1], [1]], "slow": [[0, 0, 0, 1], [0, 0, 1]]}
PAGE = 1150
STATION = """
step = "week"
system = { needs = 4, crew = 1, down_cost = 300, setup_cost = 20 }
context.season = { states = ["dry", "wet"], cycle = [3, 2] }
device.probe = { cost = 2, confusion = [[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]] }
device.eye = {}
action.service = { cost = 10, delay = 1, success = 0.9 }
action.repair = { cost = 60, duration = 2, minimal = true }

[component.pump]
count = 5
states = ["good", "worn", "failed"]
failure = "hidden"
running_cost = { worn = 1 }
transitions = [[0.5, 0.4, 0.1], [0, 0.75, 0.25], [0, 0, 1]]
speed = { season = { wet = 1.5 }, pump = { failed = 1.2 } }

[policy.grouped]
on_failure = "repair"
inspect = { probe = 2, eye = 3 }
when_risk_above = { probability = 0.1, within = 2, do = "service" }
opportunity = { from_age = 2, do = "service" }

[policy.predictive]
on_failure = "repair"
inspect = { probe = 2 }
when_rul_below = { steps = [2, 3], do = "service" }
"""


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    path = tmp_path_factory.mktemp("station") / "station.toml"
    path.write_text(STATION)
    return path


@pytest.fixture(scope="module")
def networks(station):
    study = Study.load(station)
    return [study_network(study, setting) for setting in study.settings[:2]]


def undescribed(net):
    said = {name: net.description(name) for name in net.nodes}
    return [name for name, one in said.items() if not (one.title and one.meaning and (one.role or name not in net))]


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("mode*.json")), ids=lambda path: path.stem)
def test_every_node_of_a_model_is_described(path):
    assert undescribed(Model.load(path).degradation.network()) == []


def test_every_node_of_a_study_is_described(networks):
    for net in networks:
        assert undescribed(net) == []
        assert all((net.description(name).component == "pump 2") == name.startswith("pump 2: ") for name in net.nodes)


def test_the_prognosis_network_fits_a_page_with_its_groups():
    net, interface = prognosis_network(MultiModeGDM(STATES, MODES), 2)
    svg = net.draw(groups=interface)
    assert (undescribed(net), overlaps(svg), astray(svg)) == ([], [], [])
    assert width(svg) <= PAGE
    assert {"Prognosis", "Group 2", "Group 3", "Groups 1, 2 and 3"} <= set(texts(svg, "frame-title"))


def test_five_components_fit_a_page_and_every_node_is_in_one_box(networks):
    net = networks[1]
    svg = net.draw()
    boxes = {box.get("id"): box for box in groups(svg, "module")}
    assert width(svg) <= PAGE
    assert overlaps(svg) == []
    assert sorted(int(one) for box in boxes.values() for one in box.get("data-nodes").split()) == [
        *range(len(net.nodes))
    ]
    joined = {frozenset(boxes[end].get("data-component") for end in arc[:2]) for arc in arcs(svg)}
    assert joined >= set(map(frozenset, combinations([None, *(f"pump {copy}" for copy in range(1, 6))], 2)))


def test_a_part_keeps_the_numbers_of_the_whole(networks):
    net = networks[0]
    shown = labels(net.draw(component="pump 2", module="evaluation"))
    assert set(shown) == {
        f"node{place}" for place, name in enumerate(net.nodes) if name.startswith("pump 2: ") and name not in net
    }


def test_the_manual_has_the_pictures_that_its_script_makes(tmp_path):
    script = runpy.run_path(str(DOCS / "examples" / "drawings.py"))
    script["draw_model"](tmp_path)
    script["draw_study"](tmp_path)
    shown = re.findall(r"\(images/(.*?)\)", (DOCS / "drawings.md").read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)


def moves(svg):
    return {(arc.get("data-from"), arc.get("data-to")): words(arc) for arc in groups(svg, "edge")}


def test_the_states_of_a_duration_model():
    svg = GDM(STATES, [Geometric(0.1), [0.5, 0.5]], jumps=[[0, 0.8, 0.2], [0, 0, 1]], step=2).draw_states(
        time_unit="day"
    )
    assert sorted(labels(svg, "state").values()) == ["failed", "new mean stay 20 days", "worn mean stay 3 days"]
    assert moves(svg) == {
        ("state0-0", "state0-1"): "80%",
        ("state0-0", "failure"): "20%",
        ("state0-1", "failure"): "100%",
    }


def test_a_change_of_mode_is_drawn():
    svg = MultiModeGDM(STATES, MODES, weights=[0.3, 0.7], switching=[[0.9, 0.1], [0.4, 0.6]]).draw_states()
    assert (moves(svg)["state0-0", "state1-1"], moves(svg)["state1-0", "state0-1"]) == ("10%", "40%")
    assert "Mode fast: 30% of new units" in texts(svg, "frame-title")


def test_the_states_of_hidden_models():
    svg = HMM([1, 0], [[0.9, 0.1], [0.25, 0.75]], READINGS, hazard=[0, 0.2]).draw_states()
    assert labels(svg, "state")["state0-1"] == "State 2 mean stay 2.5 steps"
    assert (moves(svg)["state0-1", "state0-0"], moves(svg)["state0-1", "failure"], astray(svg)) == ("50%", "50%", [])
    svg = HSMM([1, 0], [[0, 0, 1], [0, 1]], READINGS, hazard=[0, 0.5]).draw_states()
    assert labels(svg, "state")["state0-1"] == "State 2 mean stay 4 steps"


def test_the_states_of_a_component(station):
    svg = draw_states(Study.load(station))
    assert labels(svg, "state")["state0-1"] == "worn mean stay 4 weeks"
    assert moves(svg)["state0-0", "failure"] == "20%"


def test_continuous_wear_has_no_states():
    with pytest.raises(ModelError, match="no discrete states"):
        Model.load(SAMPLES / "model_gamma_v1.json").degradation.draw_states()


@pytest.mark.parametrize(
    ("file", "options", "status", "said"),
    [
        ("network_v1.json", "--laws", 0, "Table("),
        ("model_hsmm_v1.json", "--steps 2", 0, "Step 1"),
        ("model_v1.json", "--view states", 0, "mean stay"),
        (None, "--policy grouped", 0, "Component pump 5"),
        (None, "--component pump --module prognosis", 0, "Component pump 1"),
        (None, "--policy group", 2, "did you mean 'grouped'"),
        (None, "--view states --laws", 2, "--laws does not go"),
        ("network_v1.json", "--view states", 2, "model or a study"),
        ("model_v1.json", "--policy a", 2, "study file"),
        ("absent.json", "", 2, "cannot be read"),
    ],
)
def test_the_command(tmp_path, station, file, options, status, said):
    output = tmp_path / "graph.svg"
    result = CliRunner().invoke(
        main, ["draw", str(SAMPLES / file if file else station), "-o", output, *options.split()]
    )
    assert (result.exit_code, output.exists()) == (status, not status)
    assert said in (result.output if status else output.read_text(encoding="utf-8"))
