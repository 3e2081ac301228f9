"""The one way in for arrays, Series and frames: aligned by label, with shapes, masks, units and codes checked."""

from collections.abc import Collection, Hashable, Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from dbn_engine import EvidenceError
from dbn_engine.internal import suggest

_FOREIGN_FRAMES = {"polars": {"DataFrame", "LazyFrame"}, "pyarrow": {"Table", "RecordBatch", "RecordBatchReader"}}
_FOREIGN_COLUMNS = {"polars": {"Series"}, "pyarrow": {"Array", "ChunkedArray"}, "xarray": {"DataArray"}}
_TRUE_WORDS = ("1", "1.0", "true", "t", "yes", "y")
_FALSE_WORDS = ("0", "0.0", "false", "f", "no", "n")
_MOST_SHOWN = 5


def _library(value: object, classes: Mapping[str, Collection[str]]) -> str | None:
    """Told by the names of its classes, so that none of these libraries need be installed."""
    for kind in type(value).__mro__:
        library = kind.__module__.partition(".")[0]
        if kind.__name__ in classes.get(library, ()):
            return library
    return None


def is_frame(value: object) -> bool:
    """Whether this is a table with named columns: of pandas, polars or Arrow, or a structured array."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None and value.ndim == 1
    return isinstance(value, pd.DataFrame) or _library(value, _FOREIGN_FRAMES) is not None


def as_frame(table: Any, what: str = "the table") -> pd.DataFrame:
    """Any frame, or a mapping of names to columns, as a pandas frame. A pandas frame is not copied."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping):
        return _side_by_side(table, ())
    if not is_frame(table):
        raise EvidenceError(f"{what} must be a pandas or polars frame or an Arrow table, not {type(table).__name__}")
    if isinstance(table, np.ndarray):
        return pd.DataFrame({name: _from_array(table[name]) for name in table.dtype.names or ()})
    if _library(table, _FOREIGN_FRAMES) == "polars":
        return pd.DataFrame({column.name: _from_polars(column) for column in table.lazy().collect().get_columns()})
    return (table.read_all() if hasattr(table, "read_all") else table).to_pandas(integer_object_nulls=True)


def _from_polars(column: Any) -> pd.Series:
    """Polars' own conversion needs pyarrow."""
    kind, name = column.dtype, column.dtype.base_type().__name__
    if name in ("Date", "Datetime", "Duration"):  # As numbers, since early polars crashes on dates under numpy 2.
        counts = column.dt.total_microseconds() if name == "Duration" else column.dt.epoch("us")
        ticks = counts.fill_null(np.iinfo(np.int64).min).to_numpy()
        times = pd.Series(ticks.astype("m8[us]" if name == "Duration" else "M8[us]"))
        return times.dt.tz_localize("UTC").dt.tz_convert(zone) if (zone := getattr(kind, "time_zone", None)) else times
    if kind.is_float() or not (kind.is_nested() or kind.is_temporal() or column.null_count()):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def _from_array(values: np.ndarray) -> pd.Series:
    values = unmasked(values)
    if values.dtype.kind == "S":
        values = values.astype(str)
    return pd.Series(values if values.ndim == 1 else list(values))


def unmasked(values: np.ndarray) -> np.ndarray:
    """A plain array, with a missing value in place of each masked one."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype.kind in "mM":
        return np.where(np.ma.getmaskarray(values), np.array("NaT", dtype=values.dtype), np.asarray(values))
    return np.asarray(np.ma.filled(values.astype(float if values.dtype.kind in "iuf" else object), np.nan))


def native(values: Any, name: Hashable) -> Any:
    """The same values in the types of pandas and numpy. A column that had no labels gets none."""
    if _has_unit(values):
        raise EvidenceError(f"{name!r} carries a unit of measure; convert it to the unit meant, and give the numbers")
    if isinstance(values, np.ndarray) and not is_frame(values):
        return unmasked(values)
    if isinstance(values, list | tuple):
        return values
    if is_frame(values):
        return as_frame(values)
    match _library(values, _FOREIGN_COLUMNS):
        case "polars":
            return pd.Index(_from_polars(values), tupleize_cols=False)
        case "pyarrow":
            return pd.Index(values.to_pandas(integer_object_nulls=True), tupleize_cols=False)
        case "xarray" if values.ndim <= 2:
            return values.to_pandas()
    return values


def _has_unit(values: Any) -> bool:
    is_array = isinstance(values, np.ndarray) and type(values) is not np.ndarray and values.dtype.names is None
    return hasattr(type(values), "magnitude") or (is_array and any(hasattr(values, key) for key in ("unit", "units")))


def column_of(frame: pd.DataFrame, name: Hashable, what: str = "the table") -> pd.Series:
    """The column or else the index level of this name, under the frame's own index."""
    for names in (list(frame.columns), list(frame.index.names)):
        if names.count(name) > 1:
            raise EvidenceError(f"{what} has two columns {name!r}; keep one of them")
    if name in list(frame.columns):
        return frame[name]
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    known = [*frame.columns, *(level for level in frame.index.names if level is not None)]
    raise EvidenceError(f"{what} has no column {name!r}; {suggest(name, known)}")


def aligned(*, scalars: Collection[str] = (), **columns: Any) -> pd.DataFrame:
    """These columns side by side, in the order and under the index of the first that has labels.

    Series, one-column frames and mappings go by label, and must have the same labels. All else goes by position. Only
    a column named in `scalars` may be one value that stands for every row.
    """
    return _side_by_side(columns, scalars)


def _side_by_side(columns: Mapping[Any, Any], scalars: Collection[str]) -> pd.DataFrame:
    given = {name: _one_dimensional(values, name) for name, values in columns.items()}
    labelled = {name: one for name, one in given.items() if isinstance(one, pd.Series)}
    spread = {name for name in scalars if name in given and name not in labelled and len(given[name]) == 1}
    lengths = {name: len(one) for name, one in given.items() if name not in spread}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise EvidenceError(f"the columns must have one value for each row, but {counts}")
    index = pd.RangeIndex(max(lengths.values(), default=min(len(given), 1)))
    if labelled:
        index = next(iter(labelled.values())).index
    for name, one in labelled.items():
        if not one.index.equals(index):
            given[name] = one.iloc[_order(index, one.index, next(iter(labelled)), name)]
            if nameless := [other for other in lengths if other not in labelled]:
                raise EvidenceError(
                    f"{next(iter(labelled))!r} and {name!r} are in different orders, and {nameless[0]!r} has no index "
                    "to say which it follows; give it as a Series too"
                )
    rows = {name: one.repeat(len(index)) if name in spread else one for name, one in given.items()}
    return pd.DataFrame({name: pd.Series(one.array, dtype=one.dtype) for name, one in rows.items()}).set_axis(index)


def _order(wanted: pd.Index, own: pd.Index, first: Hashable, name: Hashable) -> np.ndarray:
    """Where each wanted label stands among a column's own."""
    if own.nlevels > 1 and set(own.names) == set(wanted.names) and len(set(own.names)) == own.nlevels:
        own = own.reorder_levels(wanted.names)
    if wanted.is_unique and own.is_unique and own.nlevels == wanted.nlevels:
        places = own.get_indexer(wanted)
        if (places >= 0).all():
            return places
        problem = f"{name!r} has no label {wanted[places < 0].tolist()[0]!r}"
    else:
        problem = "their labels do not pair off"
    raise EvidenceError(
        f"{first!r} and {name!r} have different indexes: {problem}. Give them one index, or pass .to_numpy() of each "
        "to pair them by position"
    )


def _one_dimensional(given: Any, name: Hashable) -> pd.Series | pd.Index:
    """A Series if the values have labels, and otherwise an Index."""
    values = native(given, name)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0] if isinstance(given, pd.DataFrame) else pd.Index(values.iloc[:, 0])
    if isinstance(values, pd.Series | Mapping):
        return pd.Series(values)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Index(values).to_flat_index()
    if isinstance(values, Set):
        raise EvidenceError(f"{name!r} is a set, which has no order; give a list or a Series")
    if isinstance(values, np.ndarray | pd.DataFrame):
        array = np.atleast_1d(values)
    else:
        items = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
        array = np.array([None if item is np.ma.masked else native(item, name) for item in items], dtype=object)
    if array.shape[1:] not in {(), (1,)}:
        raise EvidenceError(f"{name!r} must be one column, with a value for each row, but its shape is {array.shape}")
    column = _from_array(array.reshape(len(array))).infer_objects()
    return pd.Index(column.astype(float) if column.dtype == np.float16 else column, tupleize_cols=False)


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats, with NaN for a missing value. Whatever is not a plain finite number is refused."""
    column = _plain(column)
    kind = infer_dtype(column, skipna=True)
    if kind.startswith("timedelta") and column.notna().any():
        raise EvidenceError(
            f"the column {column.name!r} holds spans of time; divide it by the unit meant, such as pd.Timedelta(days=1)"
        )
    if column.dtype.kind in "biuf" and not hasattr(column.dtype, "units"):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.array([_number(value) for value in column.tolist()], dtype=float)
    if len(wrong := column[column.notna().to_numpy() & ~np.isfinite(values)]):
        raise EvidenceError(f"the column {column.name!r} holds {wrong.tolist()[0]!r}, which is not a finite number")
    return values


def _number(value: Any) -> float:
    is_bare = not (isinstance(value, complex | np.complexfloating | np.timedelta64 | np.datetime64))
    with suppress(TypeError, ValueError):
        if is_bare and not hasattr(value, "unit") and not hasattr(value, "units"):
            return float(value)
    return np.nan


def as_flags(column: pd.Series, *, missing: bool | None = None) -> np.ndarray:
    """Booleans, from 1 and 0, true and false, or yes and no. A blank is refused, unless it stands for `missing`."""
    try:
        places, seen = pd.factorize(column)
    except TypeError:
        places, seen = pd.factorize(column.astype(str))
    words = [str(value).strip().lower() for value in seen.tolist()]
    if any(word not in (*_TRUE_WORDS, *_FALSE_WORDS, "") for word in words):
        values = sorted(seen.tolist(), key=str)
        shown = ", ".join(map(repr, values[:_MOST_SHOWN])) + ", ..." * (len(values) > _MOST_SHOWN)
        raise EvidenceError(
            f"the column {column.name!r} holds {shown}, and must hold 1 or 0, true or false, or yes or no; say which "
            f"value means yes by comparing with it, as in {column.name} == {values[-1]!r}"
        )
    is_blank = np.array([*(not word for word in words), True])[places]
    if missing is None and is_blank.any():
        raise EvidenceError(
            f"the column {column.name!r} has no value in row {column.index[is_blank].tolist()[0]!r}; fill in 1 or 0, "
            "or drop the row"
        )
    return np.where(is_blank, bool(missing), np.array([*(word in _TRUE_WORDS for word in words), False])[places])


def as_times(column: pd.Series) -> pd.Series:
    """Numbers, dates, spans of time or periods, with one in every row. Text must be numbers or ISO 8601 dates."""
    times = _plain(column)
    if times.dtype.kind in "OU" and not isinstance(times.dtype, pd.PeriodDtype):
        times = _parsed(times)
    is_number = times.dtype.kind in "iuf" and not hasattr(times.dtype, "units")
    if not (is_number or times.dtype.kind in "mM" or isinstance(times.dtype, pd.PeriodDtype)):
        raise EvidenceError(
            f"the column {column.name!r} must hold a number or a date in every row; convert it with pd.to_numeric or "
            "pd.to_datetime"
        )
    if times.isna().any() or (is_number and not np.isfinite(times).all()):
        raise EvidenceError(f"the column {column.name!r} must hold a number or a date in every row")
    return times.astype(float if times.dtype.kind == "f" else np.int64) if is_number else times


def _parsed(column: pd.Series) -> pd.Series:
    kind = infer_dtype(column, skipna=True)
    if kind in ("string", "decimal", "integer", "floating", "mixed-integer-float"):
        with suppress(ValueError):
            return pd.to_numeric(column)
    if kind in ("string", "date", "datetime", "datetime64"):
        with suppress(ValueError):
            stamps = pd.Series([pd.Timestamp(one) for one in pd.unique(column) if kind != "string" or _is_iso(one)])
            if stamps.dtype.kind == "M" or all(stamp.tzinfo for stamp in stamps):
                return pd.to_datetime(column, format="ISO8601", utc=stamps.dtype.kind != "M")
    return column


def _is_iso(text: Any) -> bool:
    return isinstance(text, str) and text[:4].isdigit()


def _plain(column: pd.Series) -> pd.Series:
    """Out of categories, objects and Arrow's types, where numpy has a type for it."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biuf"):
        column = column.astype(object)
    return column.infer_objects() if column.dtype == object else column
