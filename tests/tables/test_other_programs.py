"""Tables as R, loggers, archivers and other libraries hand them over."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from dbn_engine import FileError
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import open_source
from virmalab.records.text_table import open_table

CLEAN = pd.DataFrame({"unit": ["a", "a", "b b", "b b"], "time": [0, 2, 0, 3], "heat": [20.5, 21.0, 19.5, 0.0]})
ROWS = CLEAN.to_csv(index=False, header=False)
PLACEHOLDERS = Path(__file__).parent / "files" / "formula_xlsxwriter.xlsx"


def assert_clean(source):
    pd.testing.assert_frame_equal(SensorFormat().settled(source)[1], CLEAN)


@pytest.mark.parametrize(
    ("units", "of_time", "of_heat"),
    [
        ("-,h,°C", "h", "°C"),
        (",[years],", "years", None),
        ("(id),(1000 h),(0-100)", "1000 h", "0-100"),
        ("name,shifts,kelvin", "shifts", "kelvin"),
        (",,mm/s", None, "mm/s"),
        (",flight hours,1/min", "flight hours", "1/min"),
    ],
)
@pytest.mark.parametrize("form", ["csv", "tabs", "xlsx", "twice"])
def test_a_row_of_units_is_read_with_a_note(units, of_time, of_heat, form, file):
    text = f"unit,time,heat\n{units}\n{ROWS}"
    path = file({"tabs": text.replace(",", "\t"), "twice": text * 2}.get(form, text))
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(CLEAN), units.split(","), *CLEAN.to_numpy().tolist()]:
            book.active.append(row)
        book.save(path := path.with_suffix(".xlsx"))
    with pytest.warns(UserWarning, match="line 2: .* a row of units"):
        assert_clean(path)
    with pytest.warns(UserWarning, match="a row of units"):
        table = open_table(path, ["time"])
    assert (table.unit_of("Time"), table.unit_of("heat"), table.lines[0]) == (of_time, of_heat, 3)


@pytest.mark.parametrize("first", ["a,h,high", "c,soon,1.5", "c,soon,", "c,12 h,n/a"])
def test_a_damaged_first_record_is_no_row_of_units(first, file):
    with pytest.raises(FileError, match="line 2: time"):
        assert_clean(file(f"unit,time,heat\n{first}\n{ROWS}"))


@pytest.mark.parametrize("delimiter", ["\t", " ", ",", ";"])
def test_row_names_of_r_are_read_with_a_note(delimiter, file):
    rows = [[f'"{2 * n + 1}"', f'"{unit}"', str(time), str(heat)] for n, unit, time, heat in CLEAN.itertuples()]
    path = file("\n".join(map(delimiter.join, [['"unit"', '"time"', '"heat"'], *rows])))
    with pytest.warns(UserWarning, match="row name"):
        assert_clean(path)


def test_the_heart_transplant_records_as_published(data):
    with pytest.warns(UserWarning, match="row name"):
        table = open_table(data("msm_cav/as_published_head.txt"), ["PTNUM", "years", "state"])
    assert (table.names("PTNUM")[0], table.unit_of("years")) == ("100002", None)
    assert table.numbers(["state"])[0, :4].tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit,time,heat\n1,0,20,5\n2,0,21,5\n", "4 cells, but the header has 3"),
        ("unit time heat\na 0 20.5\na   21.5\n", "line 3: 2 cells set apart by spaces"),
    ],
)
def test_cells_that_could_be_in_other_columns_are_refused(text, message, file):
    with pytest.raises(FileError, match=message):
        assert_clean(file(text))


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"t.csv": data})])
def test_compressed_tables_are_read_within_the_limit(pack, file):
    assert_clean(file(data := pack(f"unit,time,heat\n{ROWS}".encode())))
    with pytest.raises(FileError, match="damaged"):
        assert_clean(file(data[:30] + data[40:]))
    with pytest.raises(FileError, match="unpacked: the limit is 10,000"):
        open_source(file(pack(b"1\n" * 5001)), limit=10_000)


def with_formulas(cells, calculation):
    """The sample workbook, with these cells under its third title."""
    with zipfile.ZipFile(PLACEHOLDERS) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"]
    rows = "".join(f'<row r="{n}">{cell.format(f"C{n}")}</row>' for n, cell in enumerate(cells, 2))
    parts["xl/worksheets/sheet1.xml"] = sheet[: sheet.index('<row r="2"')] + rows + sheet[sheet.index("</sheetData>") :]
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(' fullCalcOnLoad="1"', calculation)
    return zipped(parts)


def third_column(path):
    table = open_table(path, [])
    return table.column(table.header[2], str).tolist()


def test_a_placeholder_for_a_formula_is_refused():
    with pytest.raises(FileError, match=r"line 2: .* is a formula with no stored value"):
        third_column(PLACEHOLDERS)


@pytest.mark.parametrize(
    "cell",
    [
        '<c r="{}"><f>1-1</f><v /></c>',
        '<c t="str" r="{}"><f>1-1</f></c>',
        '<c r="{}">\n <f t="shared" si="0"/>\n</c>',
    ],
)
def test_formulas_with_no_value_are_refused(cell, file):
    with pytest.raises(FileError, match="is a formula with no stored value"):
        third_column(file(with_formulas([cell], "")))


def test_a_formula_that_gives_zero_is_read(file):
    zero, seven = '<c r="{}"><f>1-1</f><v>0</v></c>', '<c r="{}"><f>8-1</f><v>7</v></c>'
    assert third_column(file(with_formulas([zero], ""))) == ["0"]
    with pytest.warns(UserWarning, match="as the 0 in C3"):
        assert third_column(file(with_formulas([seven, zero], ' fullCalcOnLoad="1"'))) == ["7", "0"]


def test_frames_of_other_libraries():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = CLEAN.to_dict("list")
    for frame in (polars.DataFrame(columns), polars.LazyFrame(columns), arrow.table(columns)):
        assert_clean(frame)


def test_keys_in_the_index_are_columns():
    assert_clean(CLEAN.set_index(["unit", "time"]))
    assert_clean(CLEAN.set_index("unit", append=True))
    assert_clean(CLEAN.set_index(["unit", "time"], drop=False).drop(columns="time"))
    dated = CLEAN.drop(columns="time").set_axis(pd.to_datetime(CLEAN["time"].to_numpy(), unit="D"))
    with pytest.warns(UserWarning, match="the dates of its index"):
        assert_clean(dated)
