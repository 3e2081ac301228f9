"""Files as other tools really write them."""

import gzip

import pytest

from dbn_engine import DBN, FileError
from inference import Engine
from tests.small_networks import wear

A, B = [0.59549, 0.40451], [0.286824, 0.240278, 0.472898]
C = [[0.98558, 0.669687, 0.396576], [0.800708, 0.912872, 0.479267]]


def numbers(chances):
    return " ".join(f"{one} {1 - one}" for one in chances)


def xdsl(table, app):
    def node(name, states, rest):
        return f'<cpt id="{name}">' + "".join(f'<state id="{one}"/>' for one in states) + f"{rest}</cpt>"

    nodes = [
        node("a", "xy", f"<probabilities>{numbers(A[:1])}</probabilities>"),
        node("b", "pqr", f"<probabilities>{' '.join(map(str, B))}</probabilities>"),
        node("c", "uv", f"<parents>a b</parents><probabilities>{numbers(table)}</probabilities>"),
    ]
    return f'<smile id="n"><nodes>{"".join(nodes)}</nodes><extensions><genie app="{app}"/></extensions></smile>'


UNQUOTED = f"""node a {{ states = (x y ); }} node b {{ states = (p q r ); }} node c {{ states = (u v ); }}
potential (a) {{ data = ({numbers(A[:1])}); }} potential (b) {{ data = ({" ".join(map(str, B))}); }}
potential (c | a b) {{ data = ({numbers(C[0] + C[1])}); }}"""
FIRST_FASTEST = [row[place] for place in range(3) for row in C]


@pytest.fixture
def load(tmp_path):
    def loaded(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return DBN.load(tmp_path / name)

    return loaded


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("n.xdsl", xdsl(FIRST_FASTEST, "aGrUM 3.3.1")),
        ("n.xdsl", xdsl(C[0] + C[1], "GeNIe 4.1")),
        ("n.net", UNQUOTED),
        ("n.oobn", f"class n {{ inputs = (); {UNQUOTED} }}"),
        ("n.net.gz", gzip.compress(UNQUOTED.encode(), mtime=0)),
    ],
    ids=["aGrUM", "GeNIe", "unquoted", "one class", "compressed"],
)
def test_two_parents(load, name, content):
    assert Engine(load(name, content)).query("c")["u"] == pytest.approx(0.6491, abs=5e-5)


def test_a_later_agrum_is_not_taken_on_trust(load):
    with pytest.warns(UserWarning, match="first parent varying fastest"):
        load("n.xdsl", xdsl(FIRST_FASTEST, "aGrUM 4.0"))


def with_a_constant(more=""):
    declared = "".join(f"variable {name} {{ type discrete[2] {{0, 1}}; }}\n" for name in ("h0", "ht", "mode"))
    rows = zip(["0, 0", "1, 0", "0, 1", "1, 1"], [0.647197, 0.452206, 0.067802, 0.363075], strict=True)
    return f"""{declared}
        probability (mode) {{ table {numbers([0.307348])}; }}
        probability (h0 | mode) {{ (0) {numbers([0.122494])}; (1) {numbers([0.471760])}; }}
        probability (ht | h0, mode) {{ {"".join(f"({given}) {numbers([one])};" for given, one in rows)} }} {more}"""


def test_a_node_beside_the_slices_is_constant(load):
    belief = Engine(load("n.bif", with_a_constant())).predict({}, 4)
    assert belief["h"]["0"].tolist() == pytest.approx([0.3644, 0.3013, 0.3732, 0.3624], abs=5e-5)


def test_slices_that_cannot_be_joined_are_not_static_in_silence(load):
    more = "variable y { type discrete[2] {0, 1}; } probability (y | ht) { default 0.5 0.5; }"
    with pytest.warns(UserWarning, match="read as static, since 'y'"):
        assert len(load("n.bif", with_a_constant(more)).variables) == 4


def xmlbif(names, tables, tag="DEFINITION"):
    variables = (f"<VARIABLE><NAME>{name}</NAME><OUTCOME>x</OUTCOME><OUTCOME>y</OUTCOME></VARIABLE>" for name in names)
    return f"<BIF><NETWORK>{''.join(variables)}{''.join(f'<{tag}>{one}</{tag}>' for one in tables)}</NETWORK></BIF>"


def test_slices_in_brackets(load):
    tables = ["<FOR>X[0]</FOR><TABLE>.5 .5</TABLE>", "<FOR>X[1]</FOR><GIVEN>X[0]</GIVEN><TABLE>.9 .1 .2 .8</TABLE>"]
    belief = Engine(load("n.bifxml", xmlbif(["X[0]", "X[1]"], tables))).predict({}, 3)
    assert belief["X"]["x"].tolist() == pytest.approx([0.5, 0.55, 0.585])


def test_small_liberties(load):
    nets = [load("n.bifxml", xmlbif("a", ["<FOR>a</FOR><TABLE>0.3 0.7</TABLE>"], "PROBABILITY"))]
    node = r'node a { states = ("x" "y"); label = "a \"2%\" risk"; }'
    nets.append(load("n.net", node + "\npotential (a) { data = (0.3 0.7); }"))
    assert nets[-1].description("a").title == 'a "2%" risk'
    blocks = "network n { }\nvariable a { type discrete [2] { x, y }; }\n{}probability (a) { table 0.3, 0.7; }\n"
    with pytest.warns(UserWarning, match="passed over"):
        nets.append(load("n.bif", "A network of one node.\n" + blocks.replace("{}", "probability tables follow\n")))
    assert [Engine(net).query("a")["x"] for net in nets] == pytest.approx([0.3] * 3)
    with pytest.raises(FileError, match="found 'probabilty'"):
        load("n.bif", blocks.replace("{}probability", "probabilty"))


@pytest.mark.parametrize(("ending", "tool"), [("dne", "Netica"), ("uai", "UAI"), ("dsl", "GeNIe")])
def test_a_format_that_is_not_read_is_named(load, ending, tool):
    with pytest.raises(FileError, match=f"{tool}.*save it as"):
        load(f"n.{ending}", "BAYES\n1\n2\n")


def test_our_own_json_opens_under_any_name(load, tmp_path):
    wear().save(tmp_path / "n.json")
    for name in ("n.bif.gz", "n.oobn", "n.dne"):
        assert list(load(name, (tmp_path / "n.json").read_bytes())) == ["H", "Y"]
    wear().save(tmp_path / "n.bif.gz")
    assert gzip.decompress((tmp_path / "n.bif.gz").read_bytes()).startswith(b"network")
