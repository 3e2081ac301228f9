"""Files of true remaining lives."""

import re

import numpy as np
import pandas as pd

from dbn_engine import FileError
from virmalab.records.cells import plain, texts
from virmalab.records.delimited import Header
from virmalab.records.record_table import RecordTable
from virmalab.records.reshaping import Reshaping
from virmalab.records.sources import Source, open_source
from virmalab.records.text_table import TextTable
from virmalab.records.wide_table import Wanted

COLUMN = "rul"


def read_truth(source: Source, unit: str, units: pd.Index) -> np.ndarray:
    """A table with the units' column and `rul`, or one number a line: for units 1, 2, 3, ..., or in their order."""
    text = open_source(source, [*texts(unit), COLUMN])
    keys = units.map(plain)
    if re.search(COLUMN.encode(), text.data, re.IGNORECASE):
        table: RecordTable = Reshaping(unit, COLUMN, "column", Wanted()).table_in(source, text)
        owners = pd.Index(list(table.names(unit))).map(plain)
        if owners.has_duplicates:
            raise FileError(f"{table.cell(unit, owners.duplicated().argmax())}: this {unit} is listed twice")
    else:
        table = TextTable.under(Header(0, "," if text.is_typed else ";", [COLUMN], []), text)
        if len(table) != len(units):
            raise FileError(
                f"{text.path}: {len(table)} lines for {len(units)} units; give one number a line, "
                f"or the columns {unit} and {COLUMN}"
            )
        numbers = pd.Index([str(number + 1) for number in range(len(units))])
        owners = numbers if keys.isin(numbers).all() else keys
    (lives,) = table.numbers([COLUMN])
    rows = owners.get_indexer(keys)
    if lives.min() < 0:
        raise FileError(f"{table.cell(COLUMN, int(np.argmax(lives < 0)))}: {COLUMN} is negative")
    if rows.min() < 0:
        raise FileError(f"{text.path}: there is no remaining life for {unit} {units[rows.argmin()]!r}")
    return lives[rows]
