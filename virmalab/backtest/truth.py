"""Files of true remaining lives."""

import numpy as np
import pandas as pd

from dbn_engine import FileError
from dbn_engine.files.storage import FilePath
from virmalab.records.table import TextTable, parse_name, parse_number, read_table
from virmalab.records.text import read_text

COLUMN = "rul"


def read_truth(path: FilePath, unit: str, units: pd.Index) -> np.ndarray:
    """A table with the units' column and `rul`, or one number a line: for units 1, 2, 3, ..., or in their order."""
    lines = {number: [line.strip()] for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip()}
    if any(COLUMN in line.casefold() for (line,) in lines.values()):
        table = read_table(path, [unit, COLUMN])
        lives = table.column(COLUMN, _life).set_axis(table.column(unit, parse_name))
        if lives.index.has_duplicates:
            raise FileError(f"{path}, line {table.lines[lives.index.duplicated()][0]}: this {unit} is listed twice")
    else:
        if len(lines) != len(units):
            raise FileError(
                f"{path}: {len(lines)} lines for {len(units)} units; give one number a line, "
                f"or the columns {unit} and {COLUMN}"
            )
        numbers = pd.Index([str(number + 1) for number in range(len(units))])
        table = TextTable(path, [COLUMN], np.array(list(lines)), list(lines.values()))
        lives = table.column(COLUMN, _life).set_axis(numbers if units.isin(numbers).all() else units)
    if len(absent := units.difference(lives.index)):
        raise FileError(f"{path}: there is no remaining life for {unit} {absent[0]!r}")
    return lives[units].to_numpy(dtype=float)


def _life(text: str) -> float:
    if (value := parse_number(text)) < 0:
        raise ValueError("is negative")
    return value
