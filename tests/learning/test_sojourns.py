"""EM on laws of a stay, against direct maximisation of the closed-form likelihood."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from dbn_engine import DBN, Gamma, Geometric, LogNormal, Normal, Poisson, Sojourn, Table, Weibull
from inference import fit
from tests.small_networks import one_stay

WINDOW, STEPS = 14, np.arange(3000)
SURVIVALS = {
    Weibull: lambda scale, shape: stats.weibull_min.sf(STEPS, shape, scale=scale),
    Gamma: lambda scale, shape: stats.gamma.sf(STEPS, shape, scale=scale),
    LogNormal: lambda median, sigma: stats.lognorm.sf(STEPS, sigma, scale=median),
    Normal: lambda mean, sd: stats.norm.sf(STEPS, mean, sd),
    Poisson: lambda mean: stats.poisson.sf(STEPS, mean),
    Geometric: lambda chance: stats.geom.sf(STEPS, chance),
}


def censored(lives):
    return [{"H": (["ok"] * life + ["failed"])[:WINDOW]} for life in lives]


def log_likelihood(lasting, lives, running):
    """`lasting[k]` is proportional to P(stay > k)."""
    lasting = lasting[::-1].cumsum()[::-1] if running else lasting
    chances = np.where(lives < WINDOW, lasting[lives - 1] - lasting[lives], lasting[WINDOW - 1])
    return np.log(np.maximum(chances / lasting[0], 1e-300)).sum()


@pytest.mark.filterwarnings("ignore::dbn_engine.TailWarning")
@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("family", SURVIVALS)
def test_a_parametric_stay_reaches_the_maximum(family, running):
    random = np.random.default_rng(0)
    lives = np.ceil(12 * random.weibull(3, 300) * (random.random(300) if running else 1)).astype(int)
    start = family.around(5)
    net, stay = one_stay(start, WINDOW + 1, running=running)
    fitted = fit(net, censored(lives), tolerance=1e-8)
    best = optimize.minimize(
        lambda logs: -log_likelihood(SURVIVALS[family](*np.exp(logs)), lives, running),
        np.log(list(vars(start).values())),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-9},
    )
    assert fitted.report.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert fitted.report.history[0] < -best.fun - 1
    np.testing.assert_allclose(list(vars(fitted.learned(stay).laws[0]).values()), np.exp(best.x), rtol=5e-3)


def test_a_histogram_from_stays_met_at_a_random_time():
    """Steps left in the shares 4:3:2:1 are exactly those of a uniform stay."""
    net, stay = one_stay([0.7, 0.1, 0.1, 0.1], 4, running=True)
    fitted = fit(net, censored([1] * 4 + [2] * 3 + [3] * 2 + [4]), tolerance=1e-12)
    np.testing.assert_allclose(fitted.learned(stay).to_array(), 0.25, atol=1e-5)


def test_a_parametric_row_may_grow_beyond_its_first_cut():
    net, stay = one_stay(Weibull(2, 2), 60)
    assert fit(net, censored([10, 12, 13, 11])).learned(stay).laws[0].scale > 10


@pytest.mark.filterwarnings("ignore::dbn_engine.TailWarning")
@pytest.mark.parametrize("parametric", [False, True])
def test_draws_from_an_interval_reach_the_maximum(parametric):
    lows, draws = np.array([1, 1, 1, 1, 2, 2, 2, 3, 3]), np.array([1, 2, 3, 2, 2, 4, 3, 3, 4])
    net = DBN()
    low = net.discrete("low", [1, 2, 3])
    low.define(Table([], fixed=True))
    table = Sojourn([], Weibull(9, 1)) if parametric else Table([])
    net.discrete("draw", range(1, 5)).define(table.between(low))

    def loss(free):
        chances = -np.diff([*SURVIVALS[Weibull](*np.exp(free[:2]))[:4], 0]) if parametric else special.softmax(free)
        return -np.log(chances[draws - 1] / chances[::-1].cumsum()[::-1][lows - 1] / 3).sum()

    fitted = fit(net, {"low": lows, "draw": draws}, tolerance=1e-10)
    assert fitted.report.log_likelihood == pytest.approx(-optimize.minimize(loss, np.ones(4)).fun, abs=1e-6)


def test_a_start_under_which_the_data_underflow():
    net, stay = one_stay(Weibull(10, 3), 300)
    assert fit(net, [{"left": [steps]} for steps in (80, 95, 100, 120)]).learned(stay).laws[
        0
    ].mean_steps == pytest.approx(99, abs=1)
