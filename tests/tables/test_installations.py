from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dbn_engine import FileError, Weibull
from networks import GDM
from networks.internal import carried
from virmalab import Model, Study
from virmalab.study.modules.start import start_of

QUICK = {"states": "1,2,3", "max_iterations": 2, "installed": "built"}
WIDE = pd.DataFrame(
    {
        "unit": list("abcd"),
        "built": ["2016", "2003", None, "2020"],
        "age": ["steel", "iron", None, "iron"],
        2019: [1, 1, 2, 2],
        2020: [1, 1, 2, 1],
        2021: [1, 1, 3, 2],
    }
)
LONG = WIDE.melt(["unit", "built", "age"], var_name="year", value_name="grade")


@pytest.mark.filterwarnings("ignore::dbn_engine.TailWarning")  # Four units leave the tails wide open.
@pytest.mark.parametrize("kind", [{}, {"model": "gdm-cstd", "modes": 2}], ids=str)
def test_a_model_file_keeps_the_column_and_what_was_learned_from_it(tmp_path, kind):
    model = Model.fit(WIDE, time_from="header", exact_failures=True, **QUICK, **kind)
    assert "whose age is unknown: 1." in model.summary
    assert "each of which starts a new life: 1." in model.summary
    model.save(tmp_path / "model.json")
    loaded = Model.load(tmp_path / "model.json")
    assert loaded.layout == model.layout
    table = loaded.predict(WIDE)
    pd.testing.assert_frame_equal(table, model.predict(WIDE))
    assert table["mean"][0] != table["mean"][1]
    with pytest.warns(UserWarning, match="no column 'built'.* every age counts as unknown"):
        table = loaded.predict(WIDE.drop(columns="built"))
    assert table["mean"][0] == table["mean"][1]


def test_years_and_dates_meet_on_one_clock():
    dates = LONG.assign(built=LONG["built"].replace({"2016": "31/03/2016"}))
    years = Model.fit(dates, time="year", repeats="worst", **QUICK)
    assert years.summary == Model.fit(LONG, time="year", **QUICK).summary
    dated = dates.assign(year=dates["year"].astype(str) + "-08-01")
    model = Model.fit(dated, time="year", **QUICK)
    rows = model.degradation.lives(model.layout.inspections(model.layout.read(model.layout.open(dated)))).table
    assert rows.groupby("life")["age"].first().tolist() == [3, 16, -1, -1, 0]


def test_further_columns_come_through_reshaping():
    layout = replace(Model.fit(WIDE, time_from="header", **QUICK).layout, covariates=("age",))
    rows = layout.inspections(layout.read(layout.open(WIDE))).lives(1, exact_grades=True, evident_failures=True).table
    assert rows[carried("age")].fillna("").tolist() == np.repeat(["steel", "iron", "", "iron"], 3).tolist()


@pytest.mark.parametrize(
    ("built", "message"),
    [(12, "12, which is no year"), (2030, "gives no record an age"), ("old", "line 2: built 'old'")],
)
def test_a_column_that_tells_no_age_is_refused(built, message):
    with pytest.raises(FileError, match=message):
        Model.fit(LONG.assign(built=built), time="year", **QUICK)


def test_a_study_starts_at_the_known_age(tmp_path):
    wear = GDM(["1", "2", "failed"], [Weibull(15, 3), [1]], time_unit="year")
    model = replace(Model.fit(LONG, time="year", **QUICK), degradation=wear)
    LONG.to_csv(tmp_path / "records.csv", index=False)
    component = {"model": model, "start": {"records": str(tmp_path / "records.csv"), "unit": "b"}}
    study = Study(
        step="year",
        horizon=3,
        component={"pipe": component},
        action={"new": {"cost": 1}},
        policy={"wait": {"on_failure": "new"}},
    )
    joint, age = start_of(study.component["pipe"])
    assert age == 18
    assert joint[0, 0, 18] == pytest.approx(1)
