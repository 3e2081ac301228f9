import numpy as np
import pandas as pd
import pytest

from dbn_engine import Weibull
from networks import GDM, Inspections, MultiModeGDM
from tests.oracles.records import MEANS, SOJOURNS, STATES, life

LAWS = [Weibull(*sojourn) for sojourn in SOJOURNS]
MISREAD = [[0.9, 0.1, 0, 0], [0.05, 0.9, 0.05, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]
RATES = [0, 0.04, 0.2]


def repaired_fleet(units, marked):
    """A worn or poor unit is renewed before its next record at the `RATES`, and a share of that is `marked`."""
    random, rows = np.random.default_rng(0), []
    for unit in range(units):
        path, mark = life(random), False
        for time in range(45):
            state = path.pop(0)
            rows.append((unit, time, STATES[random.choice(4, p=MISREAD[state])], mark))
            if state == 3:
                break
            is_repaired = random.random() < RATES[state]
            mark = is_repaired and random.random() < marked
            path = life(random) if is_repaired else path
    return Inspections(pd.DataFrame(rows, columns=["unit", "time", "grade", "mark"]), STATES, repair="mark")


@pytest.mark.slow
@pytest.mark.parametrize("marked", [0.5, 0])
def test_misreadings_and_unmarked_repairs_are_told_apart(marked):
    result = GDM.fit(repaired_fleet(800, marked), confusion="learn", tolerance=1e-3)
    rates = np.array(RATES)
    np.testing.assert_allclose(result.stays["mean"], MEANS, rtol=0.06)
    np.testing.assert_allclose(result.model.confusion, MISREAD, atol=0.02)
    unmarked = 1 - result.model.unmarked_repairs.diagonal()
    np.testing.assert_allclose(unmarked, rates * (1 - marked) / (1 - rates * marked), rtol=0.2)


@pytest.mark.slow
def test_where_all_are_marked_none_is_invented():
    assert GDM.fit(repaired_fleet(200, 1), confusion="learn", tolerance=1e-3).model.unmarked_repairs is None


@pytest.mark.parametrize("modes", [False, True])
def test_a_repair_starts_a_life_and_none_is_assumed_later(modes):
    repairs = [[1, 0, 0, 0], [0.3, 0.7, 0, 0], [0.4, 0, 0.6, 0]]
    options = {"confusion": np.eye(4) * 0.999999 + 0.00000025, "unmarked_repairs": repairs, "new_share": 1}
    laws = {"fast": [Weibull(5, 2)] * 3, "slow": LAWS}
    model = MultiModeGDM(STATES, laws, **options) if modes else GDM(STATES, LAWS, **options)
    records = pd.DataFrame({"unit": "u", "time": [0, 1], "grade": ["poor", "new"]})
    means = model.stay_chances().sum(axis=1) @ np.arange(model.counter_length + 1)
    assert model.remaining_life(Inspections(records, STATES)).mean["u"] == pytest.approx(means.mean(), rel=1e-4)
