"""Records in other layouts give what the same records give in a plain long table, which pandas makes."""

import json
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBNError, FileError
from tests.tables.forms import workbook
from virmalab import Backtest, Model
from virmalab.records.grade_format import GradeFormat
from virmalab.records.sensor_format import SensorFormat

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BANDS = ["under 60", "60-80", "80+"]
QUICK = {"sojourn": "geometric"}


@pytest.fixture(scope="module")
def long():
    """An index that falls, with gaps."""
    rng = np.random.default_rng(0)
    rows = [
        (road, number, 1950 + number, year, value)
        for road in ("A1", "B7")
        for number in range(1, 16)
        for year, value in zip(range(2011, 2021), (100 - rng.gamma(3, 2, 10).cumsum()).round(1), strict=True)
        if year == 2011 or rng.random() < 0.8
    ]
    table = pd.DataFrame(rows, columns=["road", "no", "built", "year", "bci"])
    grades = pd.cut(table["bci"], [-np.inf, 60, 80, np.inf], right=False, labels=BANDS).astype(str)
    return table.assign(unit=table["road"] + "/" + table["no"].astype(str), grade=grades)


@pytest.fixture(scope="module")
def expected(long):
    return Model.fit(long, time="year", states=BANDS[::-1], **QUICK).predict(long, at="every")


def wide(long, title="{}"):
    table = long.pivot_table("bci", ["unit", "road", "no", "built"], "year", sort=False)
    return table[sorted(table, reverse=True)].rename(columns=title.format).reset_index()


def grades(source, **options):
    keys = {"unit": "unit", "time": "time", "grade": "grade", "repair": None, "step": None}
    layout = GradeFormat(**keys | {"states": (), "failed": (), "missing": ()} | options)
    table = layout.open(source)
    return layout.completed(table).read(table)


def sensors(source, **options):
    return SensorFormat(**options).settled(source)[1]


def advised_command(output):
    program, *words = shlex.split(output.partition("The command is then: ")[2])
    assert program == "virmalab"
    return words


@pytest.mark.parametrize("title", ["{}", "X{}", "bci_{}", "BCI ({})", "{} bci", "bci.{}", "bci{}", "Year {}"])
def test_a_column_a_year(long, expected, title):
    model = Model.fit(wide(long, title), columns="bci", time_from="header", bands=[80, 60], **QUICK)
    assert model.degradation.time_unit == "year"
    pd.testing.assert_frame_equal(model.predict(wide(long, title), at="every"), expected)


@pytest.mark.parametrize("name", ["wide.csv", "wide.xlsx", "wide.parquet"])
def test_a_saved_model_reads_the_same_layout(long, expected, virmalab, name):
    table = wide(long).drop(columns="unit")
    getattr(table, {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[name[5:]])(name, index=False)
    virmalab("fit", name, "--unit", "road,no", "--time-from", "header", "--bands", "80,60", "--sojourn", "geometric")
    pd.testing.assert_frame_equal(Model.load("model.json").predict(name, at="every"), expected)
    long.rename(columns={"year": "time", "grade": "band", "bci": "grade"}).to_csv("long.csv", index=False)
    virmalab(*advised_command(virmalab("predict", "model.json", "long.csv", "--at", "every", status=2)))
    assert pd.read_csv("rul.csv")["mean"].tolist() == pytest.approx(expected["mean"].tolist())


def test_a_model_file_without_the_keys_of_a_layout_opens(long, expected, tmp_path):
    Model.fit(long, time="year", states=BANDS[::-1], **QUICK).save(tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    for key in ("time_from", "repeats", "bands"):
        del document["layout"][key]
    (tmp_path / "model.json").write_text(json.dumps(document))
    pd.testing.assert_frame_equal(Model.load(tmp_path / "model.json").predict(long, at="every"), expected)


def test_a_file_a_year(long, expected, virmalab):
    for year, part in long.groupby("year"):
        columns = ["bci", "unit"] if year % 2 else ["unit", "built", "bci"]
        part[columns].to_csv(f"NE{year}.csv", index=False, sep=";" if year % 3 else ",")
    files = sorted(Path().glob("NE*.csv"))
    options = ["--columns", "bci", "--bands", "80,60", "--sojourn", "geometric"]
    command = advised_command(virmalab("fit", *files, *options, status=2))
    assert "Read 10 tables as one" in virmalab(*command)
    pd.testing.assert_frame_equal(Model.load("model.json").predict(files, at="every"), expected)
    assert "would be overwritten" in virmalab("predict", "model.json", *files, "-o", files[-1], status=2)


def test_a_sheet_a_date(file):
    sheets = {"June 2020-06-30": [["unit", "grade"], ["a", 9]], "2020_07_02": [["unit", "grade"], ["a", 8]]}
    book = file(workbook(**sheets), "survey 2024.xlsx")
    records = grades([f"{book}#{name}" for name in sheets], time_from="filename")
    assert pd.to_datetime(records["time"], unit="D").astype(str).tolist() == ["2020-06-30", "2020-07-02"]


def test_files_with_times_of_their_own(long, expected):
    parts = [part for _, part in long.groupby("road")]
    model = Model.fit(parts, unit=["road", "no"], time="year", columns="bci", bands="80,60", **QUICK)
    pd.testing.assert_frame_equal(model.predict(parts, at="every"), expected)


def test_other_columns_survive(long):
    table = wide(long).assign(**{f"traffic {year}": year - 2000 for year in range(2011, 2021)})
    layout = SensorFormat(time_from="header", columns=["bci"], regimes=["built", "traffic"])
    records = layout.read(table)
    assert records["built"].tolist() == long["built"].tolist()
    assert (records["traffic"] == records["time"] - 2000).all()


def test_numbered_columns_beside_the_years_are_no_times(file):
    records = grades(file("unit,X1,hours 2019,2019,2020\na,5,700,9,8\n"), time_from="header")
    assert records["time"].tolist() == [2019, 2020]


def test_several_sensors_and_the_padding_of_a_short_history(file):
    text = "unit,heat_1,heat_2,heat_3,vib_3,vib_1,broke\na,1,2,3,30,10,1\nb,4,5,NA,-99,40,1\n"
    records = sensors(file(text), time_from="header", columns=["heat", "vib"], event="broke", missing=["-99"])
    assert records.fillna(0)[["unit", "time", "heat", "vib"]].values.tolist() == [
        ["a", 1, 1, 10],
        ["a", 2, 2, 0],
        ["a", 3, 3, 30],
        ["b", 1, 4, 40],
        ["b", 2, 5, 0],
    ]


def test_events_with_a_column_for_each_time_count_in_a_prediction(file):
    layout = SensorFormat(time_from="header", columns=["heat"], event="broke")
    assert layout.read(file("unit,heat 1,heat 2,broke 1,broke 2\na,5,,0,1\n"))["broke"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("titles", "times", "unit"),
    [
        ("0 h;336 h", [0, 336], "hour"),
        ("0,5;1,5", [0.5, 1.5], None),
        ("1900;2000", [1900, 2000], None),
        ("Jan 1970;Feb 1970", [0, 31], "day"),
        ("02/01/1970;13/01/1970", [1, 12], "day"),
    ],
)
def test_times_in_titles(file, titles, times, unit):
    layout, records = SensorFormat(time_from="header", columns=["x"]).settled(file(f"unit;{titles}\na;1;2\n"))
    assert (records["time"].tolist(), layout.time_unit) == (times, unit)


@pytest.mark.parametrize(("within", "line"), [("\r", 4), ("\n", 5), ("\r\n", 5)])
def test_a_wrapped_title(file, within, line):
    text = f'Title\r\n"bridge{within}id",2019,2020\r\na,9,8\r\nb,9,x\r\n'
    with pytest.raises(FileError, match=f"line {line}: in the column '2020', grade 'x' is not a number"):
        grades(file(text), unit="bridge id", time_from="header")


def test_what_is_left_out_of_a_wide_table_is_named(file):
    text = "unit,2019,2020,2021 (est.)\na,9,8,7\nb,,,\nA,9,8,7\nc,9,,\nc,,7,\n"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        records = grades(file(text), time_from="header")
    assert records[["unit", "time"]].values.tolist() == [["a", 2019], ["a", 2020], ["c", 2019], ["c", 2020]]
    notes = "\n".join(str(one.message) for one in caught)
    assert "not read as the column of a time: '2021 (est.)'" in notes
    assert "line 3: this row is left out, with nothing at any time (unit 'b')" in notes
    assert "line 4: this row is left out, as a copy of an earlier one (unit 'A')" in notes
    assert "line 6: this row is joined to an earlier one" in notes


def test_a_band_holds_its_lower_end(file):
    text = "unit;time;grade\na;1;1,49\na;2;1,5\na;3;2,69\na;4;2,7\na;5;NA\n"
    records = grades(file(text), bands=(1.5, 2.7))
    assert records["grade"].fillna("none").tolist() == ["under 1.5", "1.5-2.7", "1.5-2.7", "failed", "none"]


def test_the_failed_bands_and_a_lone_cut(long):
    options = {"time": "year", "columns": "bci", **QUICK}
    assert Model.fit(long, bands=60, **options).layout.states == ("60+",)
    layout = Model.fit(long, bands="90,80,60", failed="Under 60,60-80", **options).layout
    assert layout.states == ("90+", "80-90")


def test_a_placeholder_gets_a_note(long):
    table = long.assign(bci=long["bci"].mask(long.index == 4, 999))
    with pytest.warns(UserWarning, match="line 6: bci is 999 here .* --missing 999"):
        grades(table, time="year", grade="bci", bands=(80, 60))


@pytest.mark.parametrize("rule", ["mean", "median", "min", "max", "first", "last"])
def test_repeated_observations_of_a_sensor(rule):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"unit": rng.choice(list("abc"), 80), "time": rng.integers(0, 9, 80), "x": rng.random(80)})
    table.loc[::7, "x"] = np.nan
    rules = {"mean": np.mean, "median": np.median, "min": min, "max": max}
    rules |= {"first": lambda own: own[0], "last": lambda own: own[-1]}
    records = sensors(table, repeats=rule)
    assert len(records) == len(set(zip(table["unit"], table["time"], strict=True)))
    for unit, time, value in records.to_numpy():
        own = table["x"][(table["unit"] == unit) & (table["time"] == time)].dropna().tolist()
        assert value == pytest.approx(rules[rule](own) if own else np.nan, nan_ok=True)


def test_a_failure_on_any_repeat_counts(file):
    records = sensors(file("unit,time,x,broke\na,1,1,0\na,2,2,0\na,2,4,1\n"), repeats="first", event="broke")
    assert records[["x", "broke"]].values.tolist() == [[1, False], [2, True]]


@pytest.mark.parametrize(
    ("rule", "grade"), [("worst", "under 60"), ("best", "80+"), ("first", "60-80"), ("last", "80+"), ("mean", "60-80")]
)
def test_repeated_grades(file, rule, grade):
    text = "unit,time,grade,fixed\na,1,90,\na,2,70,\na,2,50,\na,2,85,\na,2,,\na,2,99,1\n"
    with pytest.warns(UserWarning, match=f"line 3 and on: 4 records share .* become 1 by taking the {rule}"):
        records = grades(file(text), bands=(80, 60), states=tuple(BANDS[::-1]), repair="fixed", repeats=rule)
    assert records["grade"].tolist() == ["80+", grade.replace("under 60", "failed"), "80+"]
    assert records["repair"].tolist() == [False, False, True]


def test_a_mean_that_lies_on_a_cut(file):
    text = "unit,time,grade\na,1,0.1\na,1,0.7\na,2,0.9\na,0,0\n"
    assert grades(file(text), bands=(0.4, 0.8), repeats="mean")["grade"][0] == "0.4-0.8"


def test_one_title_may_hold_a_comma(file):
    assert grades(file('"road,no",time,grade\na,1,9\na,2,8\n'), unit="road,no")["unit"].tolist() == ["a", "a"]


def test_the_parts_of_a_key_are_no_sensors(long):
    assert list(sensors(long[["road", "no", "year", "bci"]], unit="road,no", time="year")) == ["road,no", "year", "bci"]


def test_a_backtest_reads_a_layout(long):
    options = {"columns": "bci", "folds": 2, "points": 3}
    plain = Backtest.run(long, "age", time="year", **options)
    table = wide(long).drop(columns="unit")
    reshaped = Backtest.run(table, "age", unit=["road", "no"], time_from="header", **options)
    pd.testing.assert_frame_equal(reshaped.predictions, plain.predictions)
    truth = table[["no", "road"]].assign(rul=table["no"])
    tested = Backtest.run(table, "age", test=table, truth=truth, unit="road,no", time_from="header", **options)
    assert tested.predictions["truth"].tolist() == table["no"].tolist()


@pytest.mark.parametrize(
    ("make", "given", "added"),
    [
        (lambda long: wide(long).drop(columns=["road", "no"]).rename(columns={"unit": "Bridge ID"}), "", "'Bridge ID'"),
        (lambda long: wide(long, "bci_{}"), "--bands 80,60", "--time-from header --columns bci"),
        (wide, "--time-from header --bands 60,80", "--bands 80,60"),
        (lambda long: long.drop(columns="unit"), "--unit no --time year --columns bci --bands 80,60", "--unit no,road"),
        (
            lambda long: long.assign(run=long["road"]).drop(columns=["road", "unit"]),
            "--unit no --time year --columns bci --bands 80,60",
            "--repeats mean",
        ),
    ],
)
def test_a_refusal_gives_a_command_that_reads_the_table(long, virmalab, make, given, added):
    make(long).to_csv("my table.csv", index=False)
    refusal = virmalab("fit", "my table.csv", *given.split(), "--sojourn", "geometric", "-o", "m.json", status=2)
    assert added in shlex.join(advised_command(refusal))
    assert "Wrote m.json" in virmalab(*advised_command(refusal))


def test_numbered_sensors_are_not_taken_for_times(file):
    with pytest.raises(FileError, match="no column 'time'") as caught:
        Model.fit(file("unit,cycle,s1,s2,x1,x2\na,1,2,3,4,5\n", "run 2020.csv"), "hmm")
    assert "--time-from" not in str(caught.value)


HEADER = {"time_from": "header"}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "unit,2019,2020\na,9,8\na,9,7",
            HEADER,
            "line 3: unit 'a' has another grade for the same time, 2020, on line 2",
        ),
        ("unit,1,2019,2020\na,1,9,8", HEADER, "the title '1' is among years"),
        ("unit,2019,2019.0\na,9,8", HEADER, "the columns '2019' and '2019.0' are for the same time"),
        ("unit,2010-11,2011-12\na,9,8", HEADER, "'2010-11' could be a month or span two years"),
        ("unit,12 h,2 days\na,9,8", HEADER, "count time in different units"),
        ("unit,2019,Jan 2020\na,9,8", HEADER, "in the title 'Jan 2020', the time 'Jan 2020' is not a number"),
        ("unit,grade,2019,2020\na,8,9,8", HEADER, "'grade' is a column beside those of the times"),
        ("unit,time,2019,2020\na,1,9,8", HEADER, "there is a column 'time', but the times are to come from the header"),
        ("unit,fixed,2019,2020\na,1,9,8", HEADER | {"repair": "fixed"}, "fixed needs a column for each time"),
        ("unit,2019,2020\na,,", HEADER, "the columns of the times are all empty"),
        ("unit,2019,2020\n,9,8", HEADER, "line 2: unit is empty"),
        ("unit,2019,2020\na,90,n/k", HEADER | {"bands": "80"}, "line 2: 2020 'n/k' is not a number"),
        ("unit,grade\na,9", {"time_from": "filename"}, "its name must hold one year or date"),
        ("a,b,time,grade\nx/y,z,1,9\nx,y/z,2,8", {"unit": "a,b"}, "line 3: a,b gives the name 'x/y/z', as .* line 2"),
        ("a,b,time,grade\nx,y,1,9\nx,,2,8", {"unit": "a,b"}, "line 3: b is empty"),
        ("a,b,time,grade\nx,y,1,9", {"unit": "a,c"}, "there is no column 'c'"),
        ("unit,time,grade\na,1,9", {"bands": "80,90,60"}, "must be in order"),
        ("unit,time,grade\na,1,9", {"bands": "good,bad"}, "the numbers at which to cut"),
        ("unit,time,grade\na,1,9", {"bands": "80,60", "failed": "60"}, "must be the bands, in order: 80"),
        ("unit,time,grade\na,1,9", {"bands": "80"}, "does not show which way is worse"),
        ("unit,time,grade\na,1,9", {"repeats": "mean"}, "repeats is one of worst, best, first, last, not 'mean'"),
        (
            "unit,time,x,load\na,1,1,low\na,1,2,high",
            {"model": "gamma", "load": "load", "repeats": "mean"},
            "line 3: unit 'a' has another load for the same time on line 2, so the two have no mean",
        ),
    ],
)
def test_refusals(file, text, options, message):
    with pytest.raises(DBNError, match=message):
        Model.fit(file(text + "\n"), **options)


def test_a_message_names_the_file_among_several(file):
    first = file("unit,time,grade\na,1,9\na,2,8\n", "one.csv")
    with pytest.raises(FileError, match=r"two\.csv, line 2: unit 'a' has another grade .* line 3 of .*one\.csv"):
        Model.fit([first, file("grade,unit,time\n7,a,2\n", "two.csv")])
    with pytest.raises(FileError, match=r"two\.csv, line 3: time 'soon' is not a number"):
        Model.fit([first, file("grade,unit,time\n7,a,3\n7,a,soon\n", "two.csv")])


def test_ontario_as_published(data):
    options = {"unit": "ID", "time_from": "header", "bands": (90, 80, 75, 70, 60), "missing": ("0",)}
    with pytest.warns(UserWarning, match="line 385: this row is left out, as a copy of an earlier one"):
        records = grades(data("ontario_bci/as_published.csv"), **options)
    plain = pd.read_csv(data("ontario_bci/ontario_bci.csv"))
    names = plain["bridge"].str.split().str.join(" ")
    wanted = zip(names, plain["year"], plain["grade"].replace("lt60", "failed").fillna(""), strict=True)
    assert sorted(zip(records["unit"], records["time"], records["grade"].fillna(""), strict=True)) == sorted(wanted)


def test_ontario_without_options_is_told_them(data, virmalab):
    command = advised_command(virmalab("fit", data("ontario_bci/as_published.csv"), status=2))
    assert " ".join(command[2:]).startswith("--unit ID --time-from header --missing 0 --bands ")


def test_the_runs_of_a_pavement_visit(data):
    paths = ["IRI_LEFT_WHEEL_PATH", "IRI_RIGHT_WHEEL_PATH"]
    options = {"unit": "STATE_ABBR,SHRP_ID", "time": "VISIT_DATE", "columns": paths, "repeats": "mean"}
    records = sensors(data("ltpp_iri/as_published_head.csv"), **options)
    visits = pd.read_csv(data("ltpp_iri/ltpp_iri.csv")).query("section == 'TX-0001'")
    assert records[paths].mean(axis=1)[:3].tolist() == pytest.approx(visits["iri"][:3].tolist(), abs=5e-5)
