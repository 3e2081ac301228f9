"""Every kind of evidence goes with every way of fitting."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from dbn_engine import EvidenceError, Gaussian, Table
from inference import Engine, Tempered, fit
from tests.oracles.switching import Switching
from tests.small_networks import hidden_chain, sensed

STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])
VALUES = np.random.default_rng(0).normal(np.repeat([0, 3, 0, 3], 15))


def test_a_tempered_fit_on_the_likeliest_path_has_the_moments_along_that_path():
    seen = Tempered({"x": VALUES}, 0.3)
    fitted = fit(sensed([0.5, 0.5], STICKY, [0.5, 2], 1), seen, viterbi=True)
    path = Engine(fitted).viterbi(seen)
    parts = [VALUES[path["H"] == state] for state in range(2)]
    np.testing.assert_allclose(fitted["x"].law.mean, [part.mean() for part in parts])
    np.testing.assert_allclose(fitted["x"].law.cov, [part.var() for part in parts])
    assert fitted.report.log_likelihood == pytest.approx(path.log_probability)


def test_a_tempered_autoregression_equals_enumeration():
    net, state = hidden_chain([0.6, 0.4], STICKY)
    x, values = net.continuous("x"), VALUES[12:18]
    x.define(Gaussian([state, x.prev], [0, 1], [1, 2], weights=0.5), initial=Gaussian([]))
    paths = np.array(list(itertools.product(range(2), repeat=6)))
    densities = stats.norm.logpdf(values[1:, None], [0, 1] + 0.5 * values[:-1, None], np.sqrt([1, 2]))
    logs = np.log([0.6, 0.4])[paths[:, 0]] + np.log(STICKY)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    logs += 0.4 * (densities[np.arange(5), paths[:, 1:]].sum(axis=1) + stats.norm.logpdf(values[0]))
    belief = Engine(net).smooth(Tempered({"x": values}, 0.4))
    assert belief.log_likelihood == pytest.approx(special.logsumexp(logs))
    np.testing.assert_allclose(belief["H"][1], special.softmax(logs) @ paths)


@pytest.mark.parametrize("viterbi", [False, True])
@pytest.mark.parametrize("power", [1, 0.2])
@pytest.mark.parametrize("kind", ["whole", "gaps", "soft", "labelled", "fleet"])
def test_the_objective_rises_for_each_kind_of_evidence(kind, power, viterbi):
    net, state = hidden_chain([0.5, 0.5], STICKY)
    net.continuous("x", 2).define(Gaussian([state], [[0.5, 0], [2, 0]], [4 * np.eye(2)] * 2, prior=3))
    net.discrete("alarm", [0, 1]).define(Table([state], STICKY, prior=1))
    values = np.column_stack([VALUES, VALUES[::-1]])
    holes = np.where(np.random.default_rng(0).random(values.shape) < 0.3, np.nan, values)
    evidence = {
        "whole": {"x": values, "alarm": (VALUES > 1) * 1},
        "gaps": {"x": holes, "alarm": [None, 0, 1] * 20},
        "soft": {"x": values, "alarm": [[0.3, 0.6], None, 0] * 20},
        "labelled": {"x": values, "H": np.repeat([0, 1, 0, 1], 15)},
        "fleet": [{"x": values[:20]}, {"x": holes[20:]}, {"alarm": [1]}],
    }[kind]
    report = fit(net, Tempered(evidence, power), viterbi=viterbi, restarts=1).report
    assert report.converged
    assert np.diff(report.history).min() > -1e-8


def test_tempering_beside_a_hidden_parent_names_it():
    net = Switching.random(np.random.default_rng(0), STICKY, 1, 1).network()
    with pytest.raises(EvidenceError, match="depends on 'x'"):
        fit(net, Tempered({"y": VALUES}, 0.5))
