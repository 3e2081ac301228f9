"""The columns of covariates in a user's table, as the frame that a design takes."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from inference.internal import as_frame, is_frame
from networks.internal import FEW_VALUES, Design, Quantity
from virmalab.records.cells import GAPS, bare_numbers, parse_number, plain, texts
from virmalab.records.dates import DateError, is_date, parse_dates
from virmalab.records.record_table import RecordTable

_CATEGORY = ":category"


def covariate_names(given: Iterable[object] | str | None, data: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The columns that `--covariates` names, and those of them that are categories even if they hold numbers."""
    asked = texts(() if given is None else given)
    names = tuple(name.removesuffix(_CATEGORY) for name in asked)
    if twice := [name for name in names if list(map(plain, names)).count(plain(name)) > 1]:
        raise DBNError(f"the covariate {twice[0]} is given twice")
    kinds = as_frame(data).dtypes.items() if names and is_frame(data) else []
    typed = {plain(str(name)) for name, kind in kinds if isinstance(kind, pd.CategoricalDtype)}
    return names, tuple(name for name in names if name + _CATEGORY in asked or plain(name) in typed)


def training_covariates(
    table: RecordTable,
    names: Sequence[str],
    categories: Sequence[str],
    date_order: str | None = None,
    quantities: Sequence[str] = (),
    gaps: Collection[str] = GAPS,
) -> pd.DataFrame:
    """Row for row. A column that is in neither list is of numbers if that is what its cells hold."""
    columns = _plain_numbers(table, [name for name in names if name not in categories], gaps)
    for name in (name for name in names if name not in columns):
        if name in categories:
            columns[name] = pd.Categorical(_labels(table, name, gaps))
        elif name in quantities:
            columns[name] = _numbers(table, name, date_order, gaps=gaps)
        elif _holds_numbers(table, name, gaps):
            columns[name] = _numbers(
                table, name, date_order, f"; or if its values are codes, ask for it as {name}{_CATEGORY}", gaps
            )
        else:
            columns[name] = _labels(table, name, gaps)
    return pd.DataFrame({name: columns[name] for name in names}, index=pd.RangeIndex(len(table)), copy=False)


def _plain_numbers(table: RecordTable, names: Sequence[str], gaps: Collection[str]) -> dict[str, Any]:
    """Those that begin with a number, in one pass over a large table; or none, if any needs a closer look."""
    numeric = [name for name in names if bare_numbers(text := table._first_text(name)) and not is_date(text)]
    with suppress(FileError):
        return dict(zip(numeric, table.numbers(numeric, set(gaps)), strict=True)) if numeric else {}
    return {}


def known_covariates(table: RecordTable, design: Design, date_order: str | None = None) -> pd.DataFrame:
    """Row for row, each column as it was read for the fit."""
    if absent := [name for name in design.names if not table.has(name)]:
        raise FileError(
            f"{table.path}: there is no column {absent[0]!r}, which the model needs as a covariate. Add it, with "
            "empty cells where it is not known"
        )
    quantities = [term.name for term in design.terms if isinstance(term, Quantity)]
    categories = [name for name in design.names if name not in quantities]
    return training_covariates(table, design.names, categories, date_order, quantities)


def times_with_gaps(
    table: RecordTable, name: str, has_dates: bool, order: str | None, gaps: Collection[str] = GAPS
) -> np.ndarray:
    """Numbers, or dates as days since 1970, with NaN where there is none."""
    if not has_dates:
        return table.numbers([name], set(gaps))[0]
    codes, cells = table.coded(name)
    known = np.flatnonzero([cell.casefold() not in gaps for cell in cells])
    days = np.full(len(cells), np.nan)
    try:
        if len(known):
            days[known] = parse_dates([(np.arange(len(known)), [cells[code] for code in known])], order)
    except DateError as error:
        code = known[error.place]
        cell = table.cell(name, int(np.argmax(codes == code)))
        other = "" if error.other is None else f" ({cells[known[error.other]]!r})"
        raise FileError(f"{cell}: {name} {cells[code][:60]!r} {error}{other}") from None
    return days[codes]


def holds_dates(table: RecordTable, name: str) -> bool:
    """By its first cell that is no gap."""
    return is_date(next((cell for cell in table.coded(name)[1] if cell.casefold() not in GAPS), ""))


def _holds_numbers(table: RecordTable, name: str, gaps: Collection[str]) -> bool:
    """A few numbers among words may be codes, of which the design gives a note."""
    codes, cells = table.coded(name)
    is_number = np.array([bool(bare_numbers(cell)) for cell in cells])
    is_word = ~is_number & [cell.casefold() not in gaps for cell in cells]
    is_mostly_numbers = is_number[codes].sum() > is_word[codes].sum() and is_number.sum() > FEW_VALUES
    return not is_word.any() or is_mostly_numbers or holds_dates(table, name)


def _numbers(
    table: RecordTable, name: str, date_order: str | None, advice: str = "", gaps: Collection[str] = GAPS
) -> np.ndarray:
    """A date is its year, with a fraction."""
    has_dates = holds_dates(table, name)
    try:
        values = times_with_gaps(table, name, has_dates, date_order, gaps)
    except FileError as error:
        raise FileError(f"{error}. Correct this covariate, or leave the cell empty{advice}") from None
    return 1970 + values / 365.25 if has_dates else values


def _labels(table: RecordTable, name: str, gaps: Collection[str] = GAPS) -> np.ndarray:
    def label(text: str) -> str | None:
        if plain(text) in gaps:
            return None
        with suppress(ValueError):
            return str(parse_number(text))
        return text

    return table.column(name, label).to_numpy(dtype=object)
