"""The families that `Emission` takes, against scipy.stats and hmmlearn."""

import pickle

import numpy as np
import pytest
from hmmlearn.hmm import PoissonHMM
from scipy import stats

from dbn_engine import (
    DBN,
    Emission,
    FileError,
    Gamma,
    Geometric,
    Gompertz,
    LogNormal,
    ModelError,
    Normal,
    Poisson,
    Sojourn,
    StudentT,
    Table,
    Weibull,
)
from inference import Engine, fit

PEERS = {
    Normal(-3, 2): stats.norm(-3, 2),
    LogNormal(5, 0.4): stats.lognorm(0.4, scale=5),
    Weibull(8, 2.5): stats.weibull_min(2.5, scale=8),
    Gamma(2, 3): stats.gamma(3, scale=2),
    Gompertz(0.1, 0.5): stats.gompertz(0.1, scale=2),
    Poisson(1.5): stats.poisson(1.5),
    Geometric(0.3): stats.geom(0.3),
    StudentT(10, 2, 5): stats.t(5, 10, 2),
}
MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])


def alone(distribution):
    net = DBN()
    net.continuous("x").define(distribution)
    return net


def chain(rows, **options):
    net = DBN()
    state = net.discrete("state", ["a", "b"])
    state.define(Table([state.prev], MOVES), initial=[0.6, 0.4])
    net.continuous("x").define(Emission([state], rows, **options))
    return net


def log_likelihood(peer, values):
    return (peer.logpmf if hasattr(peer, "logpmf") and hasattr(peer.dist, "pmf") else peer.logpdf)(values).sum()


@pytest.mark.parametrize("ours", PEERS, ids=str)
def test_densities_moments_and_samples(ours):
    peer = PEERS[ours]
    values = peer.rvs(20, random_state=0)
    for given in (ours, peer):
        engine = Engine(alone(given))
        belief = engine.filter({"x": [*values, None]})
        assert belief.log_likelihood == pytest.approx(log_likelihood(peer, values))
        assert belief["x"].iloc[-1].tolist() == pytest.approx(list(map(float, peer.stats())))
        drawn = engine.sample(5000, seed=0)["x"]
        assert abs(drawn.mean() - peer.mean()) < 5 * drawn.sem()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("ours", [one for one in PEERS if not isinstance(one, Poisson | Geometric)], ids=str)
def test_the_fit_is_as_likely_as_scipys_in_any_unit(ours, unit):
    values, family = PEERS[ours].rvs(500, random_state=1), PEERS[ours].dist
    free = {"loc": 10, "scale": 2} if isinstance(ours, Normal | StudentT) else {"floc": 0}
    best = family(*family.fit(values, *PEERS[ours].args[: family.numargs], **free))  # From near the truth.
    start = {Normal: Normal(0, 1), StudentT: StudentT(0, 1), Gompertz: Gompertz(1, 0.1 / unit)}.get(type(ours))
    report = fit(alone(start or type(ours)(1, 1)), {"x": values * unit}).report
    assert report.log_likelihood + len(values) * np.log(unit) == pytest.approx(log_likelihood(best, values), abs=1e-3)
    assert (report.converged, report.notes, report.free_parameters) == (True, (), 2 + isinstance(ours, StudentT))


def test_counts_have_their_closed_forms():
    assert fit(alone(Poisson(1)), {"x": [0, 0, 3, None, 4]})["x"].law.distributions == [Poisson(1.75)]
    assert fit(alone(Geometric(0.5)), {"x": [1, 2, 9]})["x"].law.distributions == [Geometric(0.25)]


def test_a_poisson_hmm_equals_hmmlearns():
    frame = Engine(chain([Poisson(0.5), Poisson(5)])).sample(60, units=5, seed=0)[["x"]]
    counts, peer = frame.to_numpy(dtype=int), PoissonHMM(2, init_params="", n_iter=8, tol=0)
    peer.startprob_, peer.transmat_, peer.lambdas_ = np.array([0.6, 0.4]), MOVES, np.array([[1.0], [3.0]])
    peer.fit(counts, [60] * 5)
    fitted = fit(chain([Poisson(1), Poisson(3)]), frame, max_iterations=8, accelerate=False)
    np.testing.assert_allclose([row.mean for row in fitted["x"].law.distributions], peer.lambdas_[:, 0], rtol=1e-9)
    np.testing.assert_allclose(Engine(fitted).smooth(frame)["state"], peer.predict_proba(counts, [60] * 5), atol=1e-9)


@pytest.mark.parametrize(
    "rows",
    [[Weibull(2, 3), Weibull(9, 4)], [Gamma(0.5, 4), Gamma(1, 12)], [StudentT(0, 1, 3), StudentT(6, 1, 8)]],
    ids=str,
)
def test_hidden_states_are_learned_from_a_flat_start(rows):
    frame = Engine(chain(rows)).sample(1000, seed=0)[["x"]]
    report = fit(chain([rows[0]] * 2), frame).report
    assert (np.diff(report.history) > -1e-8).all()
    assert report.log_likelihood >= Engine(chain(rows)).filter(frame).log_likelihood


def test_a_wild_value_does_not_move_a_heavy_tailed_fit():
    values = [*np.random.default_rng(0).normal(5, 1, 200), 1e4]
    assert fit(alone(StudentT(0, 1)), {"x": values})["x"].law.distributions[0].mean == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("row", [Normal(1, 1), LogNormal(1, 1), Weibull(1, 1), Gamma(1, 1), StudentT(1, 1)], ids=str)
def test_a_row_that_would_collapse_is_held_and_named(row):
    report = fit(chain([row, row]), {"state": list("aaabbb"), "x": [2, 2, 2, 1, 3, 7]}).report
    assert report.notes == ("x: as narrow as learning allows: the row for state = 'a'",)


def test_a_frozen_row_is_kept_and_the_report_says_so():
    fitted = fit(chain([stats.poisson(0), Poisson(1)]), {"x": [0, 0, 4, 5, 0, 6]})
    assert fitted["x"].law.distributions[0].args == (0,)
    assert fitted["x"].law.distributions[1].mean > 4
    assert "scipy.stats is not learned: the row for state = 'a'" in fitted.report.notes[0]
    assert "not learned" in fit(alone(stats.norm()), {"x": [1, 2]}).report.notes[0]


def test_tails_too_heavy_for_a_moment_say_so_only_where_they_are_possible():
    belief = Engine(chain([StudentT(1, 1, 2), StudentT(0, 1, 1)])).filter({"state": ["a", "b"]})
    np.testing.assert_equal(pickle.loads(pickle.dumps(belief))["x"].to_numpy(), [[1, np.inf], [np.nan, np.inf]])
    assert Engine(chain([Normal(1, 2), StudentT(0, 1, 1)])).filter({"state": ["a"]})["x"].iloc[0].tolist() == [1, 4]


@pytest.mark.parametrize("row", [*PEERS, stats.beta(2, b=5, scale=20), stats.binom(12, 0.3)], ids=lambda row: "")
def test_every_row_is_saved(row, tmp_path):
    alone(row).save(tmp_path / "net.json")
    both = (Engine(net).filter({"x": [1, 4]}).log_likelihood for net in (alone(row), DBN.load(tmp_path / "net.json")))
    assert len(set(both)) == 1


def test_a_file_can_name_nothing_else_in_scipy(tmp_path):
    alone(stats.norm(0, 1)).save(path := tmp_path / "net.json")
    path.write_text(path.read_text().replace("stats.norm", "stats.describe"))
    with pytest.raises(FileError, match="describe is no distribution"):
        DBN.load(path)


def test_mistakes():
    for row, message in [(stats.norm, "needs one distribution"), (stats.norm(0, -1), "give no one norm")]:
        with pytest.raises(ModelError, match=message):
            chain([row, row])
    with pytest.raises(ModelError, match="mean must be positive for a sojourn time"):
        DBN().discrete("left", range(1, 9)).define(Sojourn([], Normal(-1, 2)))
    with pytest.raises(ModelError, match="cannot be learned from a value of exactly 0"):
        fit(alone(Gamma(1, 1)), {"x": [0, 1, 2]})
    with pytest.raises(ModelError, match="scale must be positive"):
        StudentT(0, 0)
