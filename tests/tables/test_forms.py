"""Each ordinary form of a table gives the clean file's result."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dbn_engine import DBNError, FileError
from tests.lab.test_sensors import SAMPLES, fleet
from tests.tables.forms import FORMS, rewritten, saved, text, workbook
from virmalab import Model, Study
from virmalab.backtest.truth import read_truth
from virmalab.records import delimited
from virmalab.records.grade_format import GradeFormat
from virmalab.records.output import csv_text
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.text_table import open_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(Windows-1252|as a footer|letter case)")
DECKS = GradeFormat("bridge", "year", "deck", None, tuple("98765"), tuple("43210"), ("N",), None)


def in_order(table):
    return table.drop_duplicates().sort_values(list(table.columns[:2]), ignore_index=True)


def readings(source, **options):
    return SensorFormat(**options).settled(source)[1]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_bridge_records(form, data, file):
    clean = pd.read_csv(data("nbi_nebraska/nbi_nebraska.csv"), dtype={"deck": str})[DECKS.columns]
    states = clean["deck"].replace(dict.fromkeys("43210", "failed")).where(clean["deck"] != "N")
    records = DECKS.read(DECKS.open(file(FORMS[form](clean))))
    expected = pd.DataFrame({"unit": clean["bridge"], "time": clean["year"], "grade": states, "repair": False})
    pd.testing.assert_frame_equal(in_order(records), in_order(expected))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_sensor_table_over_many_blocks(form, file, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 900)
    clean = fleet(4)[["unit", "time", "load", "a", "b"]].round(9)
    clean.loc[::9, "a"] = np.nan
    records = readings(file(FORMS[form](clean)), columns=["load", "a", "b"])
    pd.testing.assert_frame_equal(records.sort_values(["unit", "time"], ignore_index=True), clean, check_exact=True)


def test_a_dataframe_stands_for_a_file():
    model, frame = Model.load(SAMPLES / "model_hmm_v1.json"), pd.read_csv(SAMPLES / "sensors.csv")
    for source in (frame, frame.set_index(["unit", "time"])):
        assert model.predict(source).equals(model.predict(SAMPLES / "sensors.csv"))
    with pytest.raises(FileError, match=r"^the DataFrame \(as CSV\), line 2: a 'high' is not a number"):
        model.predict(frame.assign(a="high"))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%b %d, %Y", "%A, %d %B %Y"),
        *("%d-%b-%y", "%d/%m/%y", "%m-%d-%y", "%Y%m%d", "%Y-%m", "%m/%Y", "%B %Y", "%b-%y", "%Y-%m-%dT%H:%M:%SZ"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%d %H:%M:%S.%f", "%Y%m%dT%H%M%S"),
    ],
)
def test_dates_in_common_spellings(spelling):
    moments = [datetime(1995, 1, 2) + timedelta(days=411.3 * number) for number in range(25)]
    written = [moment.strftime(spelling) for moment in moments]
    expected = [(datetime.strptime(one, spelling) - datetime(1970, 1, 1)) / timedelta(1) for one in written]
    assert readings(pd.DataFrame({"unit": 1, "time": written, "x": 0}))["time"].tolist() == expected


def test_zones_and_names_of_months():
    times = ["1970-01-02T06:00+06:00", "3rd Jan 1970", "4 janvier 1970", "1. März 1970", "1970-03-01 18:00 -0600"]
    assert readings(pd.DataFrame({"unit": 1, "time": times, "x": 0}))["time"].tolist() == [1, 2, 3, 59, 60]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,000", "1,000,000"], [1234.5, 2000, 1e6]),
        (["1.234,5", "2.000", "0,125"], [1234.5, 2000, 0.125]),
        (["1 234,5", "2\N{NARROW NO-BREAK SPACE}000", "1'000"], [1234.5, 2000, 1000]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["\N{MINUS SIGN}1E\N{MINUS SIGN}2", "+3", " n/A ", "-999.0"], [-0.01, 3, np.nan, np.nan]),
    ],
)
def test_numbers_are_read_as_their_column_shows(cells, expected, file):
    content = "unit;time;x\n" + "".join(f"a;{time};{cell}\n" for time, cell in enumerate(cells))
    np.testing.assert_array_equal(readings(file(content), missing=["-999"])["x"], expected)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("a;01/01/2020;1\na;03/04/2020;1", "line 3: time '03/04/2020' could have the day or the month first; give --"),
        ("a;13/01/2020;1\n\na;01/13/2020;1", "line 4: time '01/13/2020' has day and month in another .* on line 2"),
        ("a;2020-01-01;1\na;2021-02-29;1", "line 3: time '2021-02-29' is not a date"),
        ("a;2020-01-01;1\na;;1", "line 3: time is empty"),
        ("a;2020-01-01 25:00;1", "line 2: .* no valid time of day"),
        ("a;1;1,234\na;2;980", "line 2: x '1,234' could have a decimal comma or a thousands"),
        ("a;1;980\na;2;1.020", "line 3: x '1.020' could have a decimal point or a thousands"),
        ('"a\nb";1;0.5\n\n"c";1;inf', "line 5: x 'inf' is not a number"),
        ("a;1;True", "line 2: x 'True' is not a number"),
        ("a;1;1\nA;1;2", "line 3: unit 'a' has other readings for the same time on line 2"),
        ("a;1;1\n#REF!;1;2", "line 3: unit '#REF!' is a spreadsheet's error"),
        ('"a;1;1\nb;1;1\n"c;1;1', "line 2: the quotes are not paired"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named_with_its_line(body, message, file):
    with pytest.raises(FileError, match=message):
        readings(file(f"unit;time;x\n{body}\n"))


def test_a_sensor_twice_in_the_header_is_refused(file):
    with pytest.raises(FileError, match="has the column 'x' 2 times"):
        readings(file("unit,time,x,X\na,1,2,3\n"))


def test_the_order_of_dates_and_a_step_in_words_on_the_command_line(virmalab):
    table = fleet(4)[["unit", "time", "b"]]
    months = pd.date_range("2001-01-01", periods=40, freq="MS")[table["time"] // 5]
    for name, spelling in {"iso": "%Y-%m-%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}.items():
        table.assign(time=months.strftime(spelling)).to_csv(f"{name}.csv", index=False)
    options = ["--model", "age", "--step", "2 months"]
    assert "line 3: time '01/02/2001' could have" in virmalab("fit", "dmy.csv", *options, status=2)
    assert "a step is 60.875" in virmalab("fit", "dmy.csv", *options, "--date-order", "dmy")
    virmalab("predict", "model.json", "iso.csv", "-o", "iso.out")
    virmalab("predict", "model.json", "dmy.csv", "-o", "dmy.out")
    virmalab("predict", "model.json", "mdy.csv", "-o", "mdy.out", "--date-order", "mdy")
    assert Path("iso.out").read_text() == Path("dmy.out").read_text() == Path("mdy.out").read_text()
    virmalab("backtest", "mdy.csv", "--test", "mdy.csv", *options, "--date-order", "mdy", "--points", 2)
    assert pd.read_csv("backtest/predictions.csv")["life"].max() == (months.max() - months.min()).days


def test_steps_in_words_are_days_and_need_dates():
    table = pd.DataFrame({"unit": 1, "time": pd.date_range("2020", periods=3), "grade": [9, 8, 7]})
    for step, days in {"6h": 0.25, "90 Minutes": 1 / 16, "0.5": 0.5, timedelta(hours=12): 0.5}.items():
        assert Model.fit(table, step=step, max_iterations=0).layout.step == days
    with pytest.raises(FileError, match="holds no dates"):
        Model.fit(table.assign(time=[1, 2, 3]), step="1 week")
    with pytest.raises(DBNError, match="not '5m'"):
        Model.fit(table, step="5m")


def test_names_stay_text_and_our_own_output_reads_back(file):
    names = ["007", "7", "7.0", "1e3", "NA", "=1+1", "-x", "@home", "'t Hart", "Total", "Total"]
    content = csv_text(pd.DataFrame({"unit": names, "time": range(len(names)), "-x": 1}))
    records = readings(file(content))
    assert (records["unit"].tolist(), list(records)) == (names, ["unit", "time", "-x"])


def test_what_is_left_out_or_joined_is_noted(file):
    with pytest.warns(UserWarning, match="line") as notes:
        records = readings(file("unit,time,x\nP1,1,1\np1,2,1\np1,3,1\nTotal,6,3\n"))
    assert records["unit"].tolist() == ["p1"] * 3
    assert "line 5: left out 'Total'" in str(notes[0].message)
    assert "line 2: unit 'P1' is taken for 'p1'" in str(notes[1].message)


def test_a_workbook_has_typed_cells(file):
    book = openpyxl.Workbook()
    for row in (["unit", "time", "x"], [7, datetime(1970, 4, 3), 1.234], ["08", datetime(1970, 1, 2, 6), "=1+1"]):
        book.active.append(row)
    book.active["A2"].number_format = "000"
    with pytest.raises(FileError, match="sheet 'Sheet', line 3: x is a formula with no stored value"):
        readings(file(saved(book)))
    calculated = rewritten(
        saved(book), lambda xml: xml.split(b"</f>")[0] + b"</f><v>2</v></c>" + xml.split(b"</c>")[-1]
    )
    assert readings(file(calculated)).to_numpy().tolist() == [["007", 92, 1.234], ["08", 1.25, 2]]


def test_decimal_commas_in_a_workbooks_text_are_not_taken_for_thousands(file):
    header, first = ["unit", "time", "x", "y"], ["a", 0.5, "50,012", 1.234]
    with pytest.raises(FileError, match="x '50,012' could have a decimal comma"):
        readings(file(workbook(Data=[header, first])))
    records = readings(file(workbook(Data=[header, first, ["a", 1, "0,5", 2]])))
    assert records[["x", "y"]].to_numpy().tolist() == [[50.012, 1.234], [0.5, 2]]


def test_one_of_several_sheets_is_named(file, virmalab):
    path = file(workbook(Old=[["unit", "rul"], ["a", 1]], New=[["unit", "rul"], ["A", 2]]), "book.xlsx")
    with pytest.raises(FileError, match=r"'Old' and 'New' could both be meant; write .*book.xlsx#Old"):
        open_table(path, ["unit"])
    with pytest.raises(FileError, match="did you mean 'New'"):
        open_table(f"{path}#Newer", ["unit"])
    assert read_truth(f"{path}#new", "unit", pd.Index(["a"])).tolist() == [2]
    assert "would be overwritten" in virmalab("fit", f"{path}#New", "-o", path, status=2)


def test_a_study_saved_on_windows(file, tmp_path):
    (tmp_path / "models").mkdir()
    file((SAMPLES / "model_v1.json").read_bytes(), "models/deck.json")
    study = (SAMPLES / "study_v1.toml").read_text().replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        path = file(study.replace('"model_v1.json"', r"'models\deck.json'").encode(encoding), "study.toml")
        assert Study.load(path).settings == Study.load(SAMPLES / "study_v1.toml").settings
    with pytest.raises(FileError, match=r"line 10.*single quotes"):
        Study.load(file(study.replace("model_v1.json", r"models\deck.json"), "study.toml"))


def test_a_line_is_named_rightly_in_a_later_block(file, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 100)
    table = pd.DataFrame({"unit": ["a"] * 50 + ["b\nc"] * 10 + ["d"] * 40, "time": range(100), "x": "1"})
    table.loc[90, "x"] = "high"
    with pytest.raises(FileError, match="line 102: x 'high'"):
        readings(file(text(table)))
