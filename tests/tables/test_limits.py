"""Oversize input is refused by a process that has little memory and little time."""

import json
import struct
import subprocess
import sys
import zipfile
from io import BytesIO
from pathlib import Path

import pytest

from tests.tables.forms import rewritten, workbook

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
CAPPED = """
import json, os, resource, sys
import openpyxl
from dbn_engine import DBNError
from virmalab import Model, Study

mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 300 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(os.times()[:2])) + 20,) * 2)
for path in sys.argv[1:]:
    try:
        Study.load(path) if path.endswith(".toml") else Model.fit(path)
        print(json.dumps("accepted"))
    except DBNError as error:
        print(json.dumps(str(error)))
"""
HEADER = "unit,time,grade\n"
BOOK = workbook(Data=[["unit", "time", "grade"], ["a", 1, 9]])
STUDY = """
component.pump = { states = ["good", "failed"], transitions = [[0.9, 0.1], [0, 1]], count = 1 }
action.fix.delay = 1
[policy.p]
on_failure = "fix"
"""


def bomb(claimed=None):
    """30 MB in a few kilobytes, and perhaps with another size in the directory."""
    data = rewritten(BOOK, lambda xml: xml + b" " * 30_000_000)
    if claimed is None:
        return data
    size = zipfile.ZipFile(BytesIO(data)).getinfo("xl/worksheets/sheet1.xml").file_size
    return data.replace(struct.pack("<I", size), struct.pack("<I", claimed))


def oversize_tables():
    entities = "".join(f'<!ENTITY e{level + 1} "{f"&e{level};" * 10}">' for level in range(9))
    laughs = f'<!DOCTYPE worksheet [<!ENTITY e0 "ha">{entities}]>'.encode()
    yield "\n" * 5 + HEADER + "\n" * 20_000_000, "20,000,000 lines"
    yield HEADER[:-1] + ",x" * 20_000 + "\na,1,9\n", "10,000 columns"
    yield HEADER[:-1] + ",x" * 9000 + "\n" + "a\n" * 100_000, "200,000,000 cells"
    yield HEADER + "a" * 10_000_000, "bytes in a line"
    yield HEADER + '"' + "a\n" * 1_000_000, "a cell is too long"
    yield HEADER + "".join(f"a,{time},{time}\n" for time in range(10_000)), "the limit is 200"
    yield HEADER + "a,0,9\na,1,9\na,2,9\na,1e12,8\n", "the limit is 100,000"
    yield bomb(), "200 times its own size"
    yield bomb(4 * 10**9), "300,000,000 bytes"
    yield bomb(1000), "damaged"
    yield rewritten(BOOK, lambda xml: laughs + xml.replace(b"<v>9", b"<v>&e9;")), "document type"
    yield rewritten(BOOK, lambda xml: xml.replace(b'r="2"', b'r="1000000000000"')), "1,048,576 rows"


def oversize_studies():
    yield STUDY + "#" * 3_000_000, "2,000,000 bytes"
    yield STUDY + "x = " + "[" * 100_000, "20 levels"
    yield STUDY + "x = " + "[" * 50 + "]" * 50, "20 levels"
    yield STUDY + "x." * 200_000 + "x = 1", "20 levels"
    yield STUDY + '"x".' * 200_000 + "x = 1", "20 levels"
    yield STUDY + "decide_every = { from = 1, to = 1_000_000_000_000 }", "100,000 settings"
    yield STUDY + "".join(f"inspect.d{n} = {{ from = 1, to = 99_999 }}\n" for n in range(9999)), "100,000 settings"
    yield STUDY + "".join(f'when_diagnosed.s{n} = ["fix", "fix"]\n' for n in range(20_000)), "the limit is 100,000"
    yield STUDY.replace("count = 1", "count = 1_000_000_000"), "count: should be less than or equal to 10000"
    yield STUDY.replace("delay = 1", "delay = 1_000_000_000"), "delay: should be less than or equal to 100000,"
    yield STUDY.replace("delay = 1", "delay = " + "9" * 100_000), "4300 digits"
    yield STUDY.replace('"good"', ", ".join(map(str, range(50_000)))), "states: too many, the limit is 1,000"
    yield STUDY + "".join(f"[action.a{n}]\n" for n in range(5000)), "action: too many, the limit is 1,000"
    yield STUDY.replace("count = 1", 'model = "/dev/zero"'), "is not a file"


def test_oversize_input_is_refused_under_a_cap(tmp_path):
    expected = {tmp_path / "sparse.csv": "1,000,000,000 bytes"}
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    for ending, cases in {"csv": oversize_tables(), "toml": oversize_studies()}.items():
        for number, (content, cause) in enumerate(cases):
            expected[path := tmp_path / f"{number}.{ending}"] = cause
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    command = [sys.executable, "-c", CAPPED, *expected]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2], timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    for cause, message in zip(expected.values(), map(json.loads, done.stdout.splitlines()), strict=True):
        assert cause in message
