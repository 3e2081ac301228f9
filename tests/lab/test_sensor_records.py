"""What the records of sensors say beside their observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBNError
from networks import AgeOnly, Histories
from virmalab import Backtest, Model
from virmalab.models.kinds import KINDS


def wearing(units=12, seed=0, noise=0.02):
    """`wear` rises from about 0, and reaches 1 after 40 to 60 steps. Records go on a little longer."""
    random, tables = np.random.default_rng(seed), []
    for unit in range(units):
        life = random.integers(40, 60)
        ages = np.arange(life + 5)
        wear = (ages / life) ** 1.5 + random.normal(0, noise, len(ages))
        tables.append(pd.DataFrame({"unit": f"u{unit}", "time": ages, "wear": wear}))
    return pd.concat(tables, ignore_index=True)


def test_a_covariate_holds_until_the_next_and_is_never_filled_from_later():
    table = pd.DataFrame(
        {
            "unit": list("aaabb"),
            "time": [3, 0, 1, 0, 1],
            "x": 1.0,
            "load": [7, np.nan, 5, np.nan, 2],
            "steel": pd.Categorical([None, "soft", None, "hard", None]),
        },
        index=list("vwxyz"),
    )
    histories = Histories.from_table(table, "x", covariates=["load", "steel"])
    assert histories.covariates["load"].fillna(-1).tolist() == [-1, 5, 5, 7, -1, 2]
    assert histories.covariates["steel"].tolist() == ["soft"] * 4 + ["hard"] * 2
    assert histories.covariates["steel"].dtype == "category"
    assert histories.up_to(np.array([5, 1])).covariates["load"].fillna(-1).tolist() == [-1, 2, -1, 5]
    assert Histories.from_table(table, "x").covariates is None


@pytest.fixture
def seen(monkeypatch):
    """The histories that the kind "age" is fitted to, once it takes covariates under the name "told"."""
    fitted, fit = [], AgeOnly.fit
    monkeypatch.setattr(AgeOnly, "fit", lambda histories: fitted.append(histories) or fit(histories))
    monkeypatch.setitem(KINDS, "told", replace(KINDS["age"], takes_covariates=True))
    return fitted


def test_covariates_go_to_the_kinds_that_take_them(seen):
    table = wearing().assign(heat=lambda own: own["unit"].str.len() * 10.5, line=lambda own: own.index // 300)
    Backtest.run(table, "told", covariates="heat,line:category", folds=2, points=2)
    assert [one.covariates is None for one in seen] == [False, False, True, True]
    assert {one.columns for one in seen} == {("wear",)}
    assert seen[0].covariates.dtypes.astype(str).to_dict() == {"heat": "float64", "line": "category"}
    with pytest.raises(DBNError, match=r"covariates do not go with the model hmm; give --model .*told"):
        Model.fit(table, "hmm", covariates="heat")
