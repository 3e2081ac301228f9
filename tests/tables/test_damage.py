"""Damaged input is read, or refused in one line that names the file. Any other exception fails the test."""

import json
import random
import shutil
import zipfile
from datetime import datetime
from io import BytesIO

import pandas as pd
import pytest

from dbn_engine import FileError
from inference import Stream
from tests.lab.test_sensors import SAMPLES
from tests.tables.forms import rewritten, workbook
from virmalab import Model, Study
from virmalab.backtest.truth import read_truth
from virmalab.records.grade_format import GradeFormat, read_confusion
from virmalab.records.sensor_format import SensorFormat

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRADES = GradeFormat("unit", "time", "grade", None, ("9", "8"), ("7",), ("N",), None)
ROUNDS = 80
PIECES = [
    *(bytes([byte]) for byte in b"\"'\n\r\0,;\t| .-/:=[]{}<>&#\\\xff\xc3"),
    *(b"", b"0", b"-1", b"9" * 30, b"9" * 5000, b"1e999", b"1e-320", b"nan", b"inf", b"true", b"[]", b"{}", b'""'),
    *(b"Total", b"sep=", b"0000-00-00", b"1979-05-27", b"{ from = 1, to = 1e12 }", "é²٣\u2028\x85".encode()),
]
WORKBOOK = workbook(Data=[["unit", "time", "x"], *([f"u{day % 2}", datetime(2020, 1, day), day / 4] for day in (1, 2))])


def grades(path):
    return GRADES.completed(table := GRADES.open(path)).read(table)


def sensors(path):
    return SensorFormat().settled(path)


READERS = {
    "grades": (
        grades,
        b'Title\nunit,time,grade,note\n007,13/01/2020,9,"a, b"\n007,14/01/2020 10:30,8,\nc,1/2/20,N,x\n',
    ),
    "sensors": (sensors, b"unit;time;x;y\na;1;0,5;-1\na;2;;1.200,5\nb;1;NA;2e3\nb;2;1;1\n"),
    "cmapss": (SensorFormat("cmapss").settled, b"".join(b"1 %d" % time + b" 0.5" * 24 + b"\n" for time in (1, 2))),
    "lifetimes": (lambda path: Model.fit_lifetimes(path, event="e"), b"time,e\n3.5,1\n4,0\n6,1\n7,1\n9,1\n"),
    "confusion": (lambda path: read_confusion(path, GRADES), b",9,8,7\n9,.9,.1,0\n8,0,1,0\n7,0,0,1\n"),
    "truth": (lambda path: read_truth(path, "unit", pd.Index(["1", "2"])), b"unit,rul\n1,10.5\n2,7\n"),
    "bare truth": (lambda path: read_truth(path, "unit", pd.Index(["1", "2"])), b"10.5 \n7 \n"),
    "study": (Study.load, (SAMPLES / "study_v1.toml").read_bytes()),
    "zip": (sensors, WORKBOOK),
}


def damaged(data, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        start = chance.randrange(len(data) + 1)
        end = start + chance.choice([0, 1, 1, 2, 5, 20, len(data)])
        data = data[:start] + chance.choice([*PIECES, data[start:end] * 2]) + data[end:]
    return data


def is_refused(read, path, content):
    path.write_bytes(content)
    try:
        read(path)
    except FileError as error:
        message = str(error)
    else:
        return False
    assert message.startswith(str(path)), content
    assert "\n" not in message, content
    return True


@pytest.mark.parametrize("reader", READERS)
def test_a_damaged_file(reader, tmp_path):
    shutil.copy(SAMPLES / "model_v1.json", tmp_path)
    (read, clean), chance, path = READERS[reader], random.Random(0), tmp_path / "file"
    assert not is_refused(read, path, clean)
    assert sum(is_refused(read, path, damaged(clean, chance)) for _ in range(ROUNDS)) > ROUNDS / 4


def test_a_workbook_with_a_damaged_part(tmp_path):
    chance, parts = (
        random.Random(0),
        [*zipfile.ZipFile(BytesIO(WORKBOOK)).namelist(), *["xl/worksheets/sheet1.xml"] * 9],
    )
    books = (rewritten(WORKBOOK, lambda xml: damaged(xml, chance), chance.choice(parts)) for _ in range(ROUNDS))
    assert sum(is_refused(sensors, tmp_path / "file", book) for book in books) > ROUNDS / 4


def test_a_study_with_any_value_in_any_place(tmp_path):
    values = ["-1", "0", "1e308", "nan", "-inf", "true", '""', '"\\u0000"', "[]", "[[]]", "{}", "[{}]", "1979-05-27"]
    values += ["{ from = 1, to = 0 }", "{ from = 0, to = 1, by = 1e-320 }", "0x" + "f" * 5000, '"."', f'"{"x" * 300}"']
    studies = [path.read_text() for path in sorted((SAMPLES.parent / "studies").glob("*.toml"))]
    studies, chance, refusals = [one for one in studies if "model =" not in one], random.Random(0), 0
    for _ in range(ROUNDS):
        lines = chance.choice(studies).split("\n")
        place = chance.choice([place for place, line in enumerate(lines) if " = " in line])
        keys = lines[place].split(" = ")[:-1]
        kept = " = ".join(keys[: chance.randint(1, len(keys))])
        closers = "".join({"{": "}", "[": "]"}.get(mark, "") for mark in reversed(kept))
        lines[place] = f"{kept} = {chance.choice(values)}{closers}"
        refusals += is_refused(Study.load, tmp_path / "file", "\n".join(lines).encode())
    assert refusals > ROUNDS / 2


def test_a_stream_with_more_steps_than_can_be_counted(tmp_path):
    document = json.loads((SAMPLES / "stream_v1.json").read_text())
    (path := tmp_path / "stream.json").write_text(json.dumps(document | {"steps": 1e308}))
    with pytest.raises(FileError, match="more than"):
        Stream.load(path)
