"""Files written by other tools, against pgmpy."""

import numpy as np
import pytest

from dbn_engine import DBN, FileError
from dbn_engine.exchange import to_networkx, to_pgmpy
from tests.exchange.samples import ENDINGS, assert_same_beliefs, beliefs, through

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STATED = {
    "bif/asia.bif": (8, 8),
    "bif/alarm.bif": (37, 46),
    "bif/child.bif": (20, 25),
    "bif/insurance.bif": (27, 52),
    "bif/hailfinder.bif": (56, 66),
    "bif/water.bif": (32, 66),
    "bif/carpo.bif": (61, 74),
    "bifxml/alarm.bifxml": (37, 46),
    "bifxml/dog.bifxml": (5, 4),
    "bifxml/hailfinder.bifxml": (56, 66),
    "bifxml/insurance.bifxml": (27, 52),
    "net/alarm.net": (37, 46),
    "net/hugin_test1.net": (4, 4),
    "net/hugin_test2.net": (19, 18),
    "xdsl/benefits.xdsl": (14, 24),
    "xdsl/VentureBN.xdsl": (2, 1),
    "dynamic/agrum_dBN.bif": (56, 61),
}


def marginals_of_pgmpy(model):
    from pgmpy.inference import VariableElimination

    solver = VariableElimination(model)
    return {name: solver.query([name], show_progress=False).values[None] for name in model}


def contents(net):
    return {node: {**given, "table": given["table"].tobytes()} for node, given in to_networkx(net).nodes.items()}


@pytest.mark.parametrize("name", STATED)
def test_nodes_arcs_and_round_trips(data, tmp_path, name):
    net = DBN.load(data(f"bn_files/{name}"))
    assert (len(net.variables), sum(len(net[one].law.references) for one in net)) == STATED[name]
    for ending in [*ENDINGS, "json"]:
        assert contents(through(tmp_path, ending, net)) == contents(net)


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("bif/child.bif", "BIFReader"),
        ("bif/insurance.bif", "BIFReader"),
        ("bifxml/dog.bifxml", "XMLBIFReader"),
        ("net/alarm.net", "NETReader"),
        ("xdsl/benefits.xdsl", "XDSLReader"),
    ],
)
def test_marginals_equal_those_of_pgmpy_reading_the_file(data, name, reader):
    """Rows are rounded at seven digits, and pgmpy does not scale them."""
    from pgmpy import readwrite

    path = data(f"bn_files/{name}")
    model = getattr(readwrite, reader)(str(path)).get_model()
    assert_same_beliefs(beliefs(DBN.load(path)), marginals_of_pgmpy(model), tolerance=1e-6)


@pytest.mark.parametrize("name", ["bif/carpo.bif", "bifxml/hailfinder.bifxml", "net/hugin_test2.net"])
def test_marginals_equal_those_of_pgmpy_where_it_cannot_read_the_file(data, name):
    net = DBN.load(data(f"bn_files/{name}"))
    assert_same_beliefs(beliefs(net), marginals_of_pgmpy(to_pgmpy(net)))


def test_an_influence_diagram_is_refused(data):
    with pytest.raises(FileError, match=r"decision 'BusinessDecision', .*utility 'TotalRevenue': an influence diagram"):
        DBN.load(data("bn_files/xdsl/Pinball.xdsl"))


def test_the_temporal_plate_of_the_smile_tutorial(data, tmp_path):
    net = DBN.load(data("bn_files/dynamic/smile_tutorial6.xdsl"))
    rain, expected = np.array([0.7, 0.01]), []
    for _ in range(5):
        expected.append(0.2 + 0.7 * rain.mean())
        rain = rain * [0.7, 0.001] + (1 - rain) * [0.3, 0.01]
    assert list(net) == ["Location", "Rain", "Umbrella"]
    for ending in [*ENDINGS, "json"]:
        assert beliefs(through(tmp_path, ending, net), steps=5)["Umbrella"][:, 0] == pytest.approx(expected)
