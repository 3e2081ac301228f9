import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
from scipy import special, stats

from dbn_engine import (
    DBN,
    Gamma,
    Geometric,
    Gompertz,
    LogNormal,
    ModelError,
    Normal,
    Poisson,
    Table,
    TailWarning,
    Weibull,
    apply,
    lookup,
    maximum,
    minimum,
    when,
)
from inference import Engine
from tests.small_networks import one_stay

ROWS = np.array([[0.25, 0, 0.75], [0, 1, 0]])


@pytest.mark.parametrize(
    "form",
    [
        ROWS.tolist(),
        ROWS,
        pd.DataFrame(ROWS, ["a", "b"], ["x", "y", "z"]).iloc[::-1, ::-1],
        sparse.COO.from_numpy(ROWS),
        scipy.sparse.csr_array(ROWS),
        {"b": "y", "a": {"z": 0.75, "x": 0.25}},
        {("a",): [0.25, 0, 0.75], ("b", "y"): 1},
    ],
)
def test_every_form_of_a_table_is_the_same(form):
    net = DBN()
    table = Table([net.discrete("parent", ["a", "b"])], form)
    net.discrete("child", ["x", "y", "z"]).define(table)
    assert np.array_equal(table.to_array(), ROWS)
    assert table.to_sparse().nnz == 3


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        (lambda n, g: (7 - n) * 2 + n**2 - n / 4, lambda n, g: (7 - n) * 2 + n**2 - n / 4),
        (lambda n, g: abs(-n) // 2 + 5 % (n + 3), lambda n, g: abs(-n) // 2 + 5 % (n + 3)),
        (lambda n, g: np.float64(2) * n, lambda n, g: 2 * n),
        (lambda n, g: (n > 0) + (n >= 3) + (n != 0), lambda n, g: (n > 0) + (n >= 3) + (n != 0)),
        (lambda n, g: ~((n < 0) | (g == "low")) & (n <= 0), lambda n, g: not (n < 0 or g == "low") and n <= 0),
        (lambda n, g: minimum(n, 1, 2) + maximum(n, 0), lambda n, g: min(n, 1) + max(n, 0)),
        (lambda n, g: g >= "mid", lambda n, g: g != "low"),
        (lambda n, g: maximum(g, "mid") == "mid", lambda n, g: g != "high"),
        (lambda n, g: lookup([[1, 2, 3], [4, 5, 6]], n > 0, g), lambda n, g: 3 * (n > 0) + "lmh".index(g[0]) + 1),
        (lambda n, g: lookup({"low": "a", "mid": "b", "high": "a"}, g) == "a", lambda n, g: g != "mid"),
        (lambda n, g: when(n == 0).then(9).when(g == "low").then(6 / n).otherwise(g.index), None),
        (lambda n, g: apply(lambda a, b: np.where(b == "mid", a, 1), n, g), lambda n, g: n if g == "mid" else 1),
    ],
)
def test_formulas_equal_plain_python(formula, plain):
    plain = plain or (lambda n, g: 9 if n == 0 else 6 / n if g == "low" else "lmh".index(g[0]))
    net = DBN()
    number, grade = net.discrete("n", [3, -2, 0]), net.discrete("g", ["low", "mid", "high"])
    number.define(Table([]))
    grade.define(Table([]))
    net.utility("value", formula(number, grade))
    pairs = [(n, g) for n in number.labels for g in grade.labels]
    belief = Engine(net).filter({"n": [n for n, _ in pairs], "g": [g for _, g in pairs]})
    assert belief["value"].tolist() == pytest.approx([float(plain(*pair)) for pair in pairs])


def test_two_steps_back_works_the_way_that_the_refusal_says():
    net = DBN()
    x, before = net.discrete("x", [0, 1]), net.discrete("before", [0, 1])
    before.define(x.prev, initial=1)
    x.define(before.prev, initial=0)
    assert Engine(net).sample(6)["x"].tolist() == [0, 1, 0, 1, 0, 1]


LAWS = [
    (Weibull(12, 2), stats.weibull_min(2, scale=12)),
    (Weibull(300, 0.6), stats.weibull_min(0.6, scale=300)),
    (Gamma(400, 1.5), stats.gamma(1.5, scale=400)),
    (LogNormal(90, 1), stats.lognorm(1, scale=90)),
    (Normal(500, 600), stats.truncnorm(-5 / 6, np.inf, 500, 600)),
    (Gompertz(0.3, 0.001), stats.gompertz(0.3, scale=1000)),
    (Poisson(2.5), stats.poisson(2.5)),
    (Poisson(1030), stats.poisson(1030)),
    (Geometric(0.002), stats.geom(0.002)),
]


@pytest.mark.parametrize(("law", "peer"), LAWS, ids=lambda one: type(one).__name__)
def test_a_law_becomes_whole_steps_as_scipy_says(law, peer):
    lasting = peer.sf(np.arange(300_000)) / peer.sf(0)
    longest = law.longest()
    assert lasting[longest] < 1e-12 <= lasting[longest - 1] or longest == 100_000
    np.testing.assert_allclose(law.probabilities()[:-1], -np.diff(lasting)[: longest - 1], rtol=1e-8, atol=1e-15)
    assert law.probabilities().sum() == pytest.approx(1, abs=1e-12)
    assert law.mean_steps == pytest.approx(lasting.sum(), rel=1e-8)
    np.testing.assert_allclose(law.remaining(5), np.append(lasting[:4], lasting[4:].sum()) / lasting.sum(), rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "log_density"),
    [
        (Weibull(10, 3), lambda t: stats.weibull_min.logpdf(t, 3, scale=10)),
        (Gamma(0.1, 40), lambda t: stats.gamma.logpdf(t, 40, scale=0.1)),
        (LogNormal(3, 0.1), lambda t: stats.lognorm.logpdf(t, 0.1, scale=3)),
        (Normal(30, 3), lambda t: stats.norm.logpdf(t, 30, 3)),
        (Poisson(2), None),
    ],
    ids=lambda one: type(one).__name__,
)
def test_a_tail_that_underflows_keeps_its_logarithm(law, log_density):
    if log_density is None:
        expected = stats.poisson.logpmf(250, 2) - np.log(stats.poisson.sf(0, 2))
    else:
        expected = special.logsumexp(log_density(249 + (np.arange(10**5) + 0.5) / 10**5)) - np.log(10**5)
    with warnings.catch_warnings(action="ignore"):
        net, _ = one_stay(law, 300, tail=0)
    assert expected < -750
    assert Engine(net).filter({"left": 250}, []).log_likelihood == pytest.approx(expected, abs=1e-5)


def test_rare_early_failures_keep_their_digits():
    assert Weibull(1000, 10).probabilities()[0] == pytest.approx(1e-30, rel=1e-12)


def test_the_tail_beyond_a_cap_is_kept_and_reported():
    with pytest.warns(TailWarning, match="0.121577"):
        _, stay = one_stay(Geometric(0.1), 20)
    assert stay.tails[0] == pytest.approx(0.9**20)
    assert stay.to_array()[-1] == pytest.approx(0.9**19)


@pytest.mark.parametrize(
    "make", [lambda: Weibull(0, 1), lambda: Gamma(1, np.nan), lambda: Geometric(2), lambda: Poisson("3")]
)
def test_wrong_parameters(make):
    with pytest.raises(ModelError, match="must be"):
        make()
