import numpy as np
import pandas as pd
import pytest

from dbn_engine import EvidenceError, Weibull
from networks import GDM, Inspections, MultiModeGDM
from networks.internal import at_step, carried
from tests.oracles.records import MEANS, SOJOURNS, STATES, life

LAWS = [Weibull(*sojourn) for sojourn in SOJOURNS]


def aged_fleet(units, visits, *, keep_failed, touched=0.0, oldest=35):
    """A `touched` unit has been renewed at each failure for long, whatever its papers say."""
    random, rows = np.random.default_rng(0), []
    while len(rows) < units:
        age = int(random.integers(0, oldest))
        path = life(random)
        path = (path + [3] * oldest)[age:]
        if random.random() < touched:
            lives = [life(random)[:-1] for _ in range(12)]
            ends = np.cumsum(list(map(len, lives)))
            begin = int(random.integers(ends[2], ends[2] + 120))
            path = [*np.concatenate(lives)[begin : ends[ends > begin][0]], 3]
        if keep_failed or path[0] < 3:
            seen = path[: path.index(3) + 1][:visits]
            rows.append([(len(rows), 2020 + time, STATES[state], 2020 - age) for time, state in enumerate(seen)])
    return pd.DataFrame([row for own in rows for row in own], columns=["unit", "time", "grade", "built"])


def aged(rows, **options):
    records = pd.DataFrame(rows, columns=["unit", "time", "grade", "built"])
    return Inspections(records, STATES, installed="built", **options)


@pytest.mark.slow
@pytest.mark.parametrize(("visits", "keep_failed", "touched"), [(1, True, 0), (4, False, 0), (4, False, 0.3)], ids=str)
def test_known_ages_recover_the_sojourn_times(visits, keep_failed, touched):
    records = aged_fleet(2000, visits, keep_failed=keep_failed, touched=touched)
    result = GDM.fit(aged(records), tolerance=1e-3)
    np.testing.assert_allclose(result.stays["mean"], MEANS, rtol=0.08)
    assert result.model.untouched_share == pytest.approx(1 - touched, abs=0.05)
    assert result.kept_share == keep_failed


def test_a_truncated_fit_maximises_the_likelihood_given_survival():
    from scipy.optimize import minimize

    random = np.random.default_rng(0)
    lives, ages = np.ceil(20 * random.weibull(3, 3000)), random.integers(1, 30, 3000)
    lives, ages = lives[lives > ages], ages[lives > ages]
    fails = lives <= ages + 3
    first = pd.DataFrame({"unit": range(len(ages)), "time": ages, "grade": "ok", "built": 0})
    records = pd.concat([first, first.assign(time=ages + 3, grade=np.where(fails, "failed", "ok"))])
    fitted = GDM.fit(Inspections(records, ["ok", "failed"], installed="built", step=1), tolerance=1e-4).model

    def loss(values):
        hazard = ((ages + 3) / values[0]) ** values[1] - (ages / values[0]) ** values[1]
        return -np.where(fails, np.log(-np.expm1(-hazard)), -hazard).sum()

    direct = minimize(loss, [20, 3], method="Nelder-Mead").x
    np.testing.assert_allclose([fitted.sojourn[0].scale, fitted.sojourn[0].shape], direct, rtol=0.02)


@pytest.mark.parametrize("share", [1, 0.6])
def test_a_known_age_gives_the_closed_form(share):
    model = GDM(["ok", "failed"], [Weibull(14, 3)], untouched_share=share, entry=[[1, 0], [1, 0]])
    records = pd.DataFrame({"unit": list("abcd"), "time": 20, "grade": "ok", "built": [20, 15, 2, None]})
    means = model.remaining_life(Inspections(records, model.states, installed="built", step=1)).mean
    survival = np.exp(-((np.arange(200) / 14) ** 3))
    running = survival @ np.arange(1, 201) / survival.sum()
    expected = [
        (share * survival[age:].sum() + (1 - share) * running) / (share * survival[age] + 1 - share)
        for age in (0, 5, 18)
    ]
    np.testing.assert_allclose(means, [*expected, running], rtol=1e-9)


@pytest.mark.parametrize("form", [{}, {"switching": [[0.9, 0.1], [0.2, 0.8]]}, {"form": "likeliest"}], ids=str)
def test_with_modes_a_unit_is_new_at_its_installation_or_else_of_unknown_age(form):
    modes = {"fast": [Weibull(5, 2)] * 3, "slow": LAWS}
    rows = [("u", 8, "worn", 0), ("u", 10, "worn", 0), ("u", 13, "poor", 0)]
    for share, same in [(1, [("u", 0, "new", None)]), (0, [])]:
        model = MultiModeGDM(STATES, modes, new_share=1, untouched_share=share, **form)
        plain = aged(same + [(*row[:3], None) for row in rows])
        known = model.remaining_life(aged(rows), at="every").mean
        np.testing.assert_allclose(known, model.remaining_life(plain, at="every").mean[-3:], rtol=1e-9)
    assert model.log_likelihood(aged(rows)) == pytest.approx(model.log_likelihood(plain))
    assert at_step(model, 2).untouched_share == 0


def test_odd_installations_are_counted_and_further_columns_come_along():
    rows = [
        *[("gaps", time, "worn", built) for time, built in [(2000, None), (2001, 1990), (2002, None)]],
        *[("unknown", time, "worn", None) for time in (2000, 2001)],
        *[("rebuilt", time, "new", built) for time, built in [(2000, 1950), (2004, 2003), (2005, 2003)]],
        *[("late", time, "poor", 2002) for time in (2000, 2003)],
        *[("corrected", time, "new", built) for time, built in [(2000, 1995), (2001, 1997)]],
    ]
    lives = aged(rows, step=1, covariates=["built"]).lives(1, exact_grades=True, evident_failures=True)
    assert lives.table["age"].tolist() == [10, 11, 12, -1, -1, 50, 1, 2, -1, 1, 5, 6]
    assert lives.table["life"].nunique() == 7
    np.testing.assert_array_equal(
        lives.table[carried("built")], np.array([1990] * 3 + [row[3] for row in rows[3:]], dtype=float)
    )
    odd = {"units of unknown age": 1, "rebuildings": 2, "rows before installation": 1, "repairs found": 0}
    assert lives.counts.items() >= (odd | {"units with a corrected installation": 1}).items()


def test_ages_in_place_of_years_are_refused():
    with pytest.raises(EvidenceError, match="12, which is no year"):
        aged([("u", 2020, "new", 12)], time_unit="year")
