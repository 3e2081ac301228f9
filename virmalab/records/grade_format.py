"""Files of inspection grades, and of an inspector's confusion."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import dropwhile
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.internal import FilePath, is_distribution, suggest
from networks import Inspections
from networks.internal import carried
from virmalab.records import maxima
from virmalab.records.advice import LayoutError, as_command_options
from virmalab.records.bands import as_option, band_names, band_of, example_cuts, note_placeholder, placeholder_in
from virmalab.records.cells import GAPS, meaning, parse_number, parse_yes_no, plain, tidy
from virmalab.records.covariate_table import training_covariates
from virmalab.records.dates import check_order
from virmalab.records.delimited import DELIMITERS, split_rows, trimmed
from virmalab.records.installations import read_installations
from virmalab.records.record_layout import RecordKeys, RecordLayout, read_timing
from virmalab.records.record_table import RecordTable
from virmalab.records.sources import Source, Sources, open_source

FAILED = "failed"
_REPEATS = {"worst": "max", "best": "min", "first": "first", "last": "last"}
"""As aggregations of the states' places, best first."""
_REPEATS_OF_AN_INDEX = ("mean", "median", "min", "max")


@dataclass(frozen=True)
class GradeFormat(RecordLayout):
    """How to read a file of records. `states` are the working grades, best first; all of `failed` are one state.

    With `bands`, the column holds an index, and the grades are the bands between these cuts. `installed` and the
    `covariates` are further columns. Of those, the `categories` and the `quantities` are known to be such.
    """

    unit: str
    time: str
    grade: str
    repair: str | None
    states: tuple[str, ...]
    failed: tuple[str, ...]
    missing: tuple[str, ...]
    step: float | None
    dates: bool = False
    date_order: str | None = None
    time_unit: str | None = None
    usual_step: float | None = None
    time_from: str = "column"
    repeats: str | None = None
    bands: tuple[float, ...] = ()
    installed: str | None = None
    exact_failures: bool = False
    exact_first_grades: bool = False
    covariates: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    quantities: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        grades = [*self.states, *self.failed, *self.missing]
        check_order(self.date_order)
        self._check_arrangement([*_REPEATS, *(_REPEATS_OF_AN_INDEX if self.bands else ())])
        if len(grades) > maxima.GRADES:
            raise DBNError(f"there are {len(grades):,} grades, and the limit is {maxima.GRADES}; are they readings?")
        keys = list(map(meaning, grades))
        if twice := [grade for grade, key in zip(grades, keys, strict=True) if keys.count(key) > 1]:
            raise DBNError(f"the grade {twice[0]!r} is listed twice among the states, the failed and the missing")
        self._check_distinct([*self._own_columns, *filter(None, [self.installed])])
        own = [self.unit, *filter(None, [self.repair]), *[self.grade] * (not self.bands)]
        if taken := [name for name in self.covariates if plain(name) in map(plain, own)]:
            raise DBNError(f"the column {taken[0]!r} already has a part in the records, so it cannot be a covariate")
        if self.bands:
            self._check_bands()

    def _check_bands(self) -> None:
        names = band_names(self.bands)
        given = list(map(plain, [*self.states, *self.failed]))
        if not set(given) <= set(names) or (self.states and not _are_in_order(given, len(self.states), names)):
            raise DBNError(f"the states and the failed grades must be the bands, in order: {', '.join(names[::-1])}")

    @property
    def _own_columns(self) -> list[str]:
        return [self.unit, self.time, self.grade, *filter(None, [self.repair])]

    @property
    def columns(self) -> list[str]:
        return [*self._own_columns, *filter(None, [self.installed]), *self.covariates]

    @property
    def named_columns(self) -> list[str]:
        return self.columns

    @property
    def usual_repeats(self) -> str:
        return "mean" if self.bands else "worst"

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.states, self.failed[0] if FAILED in self.states else FAILED)

    @cached_property
    def _states(self) -> dict[object, str | None]:
        states: dict[object, str | None] = {"": None} | dict.fromkeys(map(meaning, self.missing))
        states |= dict.fromkeys(map(meaning, self.failed), self.labels[-1])
        return states | {meaning(one): one for one in self.states}

    def label(self, text: str) -> str | None:
        """The state that a cell names, or None for a missing mark."""
        if meaning(text) not in self._states:
            raise ValueError(
                f"is not among the states ({', '.join(self.states)}), the failed grades ({', '.join(self.failed)}) "
                f"or the missing marks ({', '.join(self.missing) or 'none'})"
            )
        return self._states[meaning(text)]

    def completed(self, table: RecordTable) -> GradeFormat:
        """With no states given, numbers are ordered the way they mostly move. With no failure, it is the worst."""
        if self.installed is not None and not table.has(self.installed):
            hint = suggest(self.installed, table.header)
            raise FileError(f"{table.path}: there is no column {self.installed!r}; {hint}")
        dated = replace(self, dates=table.has_dates(self.time))
        states = self.states or (dated._ordered_bands(table) if self.bands else dated._ordered_grades(table))
        working, failed = (states, self.failed) if self.failed else (states[:-1], states[-1:])
        if not working:
            raise DBNError("there must be at least one working grade and one failed grade")
        timing = read_timing(table, self.time, self.step, self._given_time_unit(table), dates=dated.dates)
        return replace(dated, states=working, failed=failed, **timing)

    def _ordered_grades(self, table: RecordTable) -> tuple[str, ...]:
        apart = {"", *map(meaning, self.failed), *map(meaning, self.missing)}

        def number(text: str) -> float:
            if isinstance(key := meaning(text), str) and key not in apart:
                raise ValueError("is not a number, so give the grades in order with --states, or it with --missing")
            return np.nan if key in apart else parse_number(text)

        values = table.column(self.grade, number).to_numpy(dtype=float)
        grades = np.unique(values[~np.isnan(values)]).tolist()
        drift = self._drift(table, values)
        if len(grades) > maxima.GRADES:
            raise self._advice_on_bands(table, values, len(grades), drift)
        if not drift and len(grades) > 1:
            raise FileError(f"{table.path}: the grades do not show which way is worse; give them with --states")
        return tuple(f"{grade:.15g}" for grade in sorted(grades, reverse=drift < 0))

    def _drift(self, table: RecordTable, values: np.ndarray) -> float:
        """How many more of a unit's successive values rise than fall."""
        keys = RecordKeys(self, table)
        records = pd.DataFrame({"unit": keys.owners.codes, "value": values}).iloc[keys.order].dropna()
        return float(np.sign(records.groupby("unit")["value"].diff()).sum())

    def _advice_on_bands(self, table: RecordTable, values: np.ndarray, count: int, drift: float) -> LayoutError:
        mark = placeholder_in(values)
        cuts = example_cuts(values if mark is None else values[values != mark])
        options = {"bands": as_option(sorted(cuts, reverse=drift < 0))}
        remedy = f"To use an index as grades, cut it into bands of your choice, such as {as_command_options(options)}"
        if mark is not None:
            options["missing"] = ",".join([*self.missing, f"{mark:g}"])
            remedy += f"; if {mark:g} means no observation, add --missing {options['missing']}"
        problem = f"{table.path}: there are {count:,} grades, and the limit is {maxima.GRADES}"
        return LayoutError(problem, f"{remedy}. For a model of its values, see --model", options)

    def _index(self, table: RecordTable) -> np.ndarray:
        return table.numbers([self.grade], {*GAPS, *map(plain, self.missing)})[0]

    def _ordered_bands(self, table: RecordTable) -> tuple[str, ...]:
        """The cuts are given best first, and the records must not say otherwise. A lone cut leaves it to them."""
        drift = self._drift(table, band_of(self._index(table), self.bands))
        direction = self.bands[-1] - self.bands[0] or drift
        if not direction:
            raise FileError(f"{table.path}: the index does not show which way is worse; give the bands with --states")
        names = band_names(self.bands)[:: 1 if direction > 0 else -1]
        if direction * drift < 0:
            options = {"bands": as_option(self.bands[::-1])}
            raise LayoutError(
                f"{table.path}: the cuts make {names[0]!r} the best band, but {self.grade} mostly moves towards it",
                f"Give them best first, as {as_command_options(options)}; or if they are, list the bands with --states",
                options,
            )
        return tuple(name for name in names if name not in map(plain, self.failed))

    def read(self, table: RecordTable) -> pd.DataFrame:
        """A row a record: unit, time, grade, repair and the further columns. Dates become days."""
        self._check_time_unit(table)
        keys = RecordKeys(self, table)
        index = self._index(table) if self.bands else None
        if index is not None:
            note_placeholder(table, self.grade, index)
        grades = table.column(self.grade, self.label) if index is None else self._banded(index)
        repairs = False if self.repair is None else table.column(self.repair, parse_yes_no)
        records = pd.DataFrame({"unit": keys.units, "time": keys.times, "grade": grades, "repair": repairs}, copy=False)
        records = records.assign(**self._further(table, keys, index))
        if self.repeats is not None:
            return self._merged(keys, records, index)
        keys.repeated(records[["grade", "repair"]], "another grade", ["repair"], gaps_clash=False)
        return records

    def _further(self, table: RecordTable, keys: RecordKeys, index: np.ndarray | None) -> dict[str, Any]:
        """When each unit was new, on the clock of the times; and the covariates, of which the index may be one."""
        gaps = {*GAPS, *(plain(mark) for mark in self.missing if isinstance(meaning(mark), str))}
        names = [name for name in self.covariates if plain(name) != plain(self.grade)]
        values = training_covariates(table, names, self.categories, self.date_order, self.quantities, gaps)
        columns: dict[str, Any] = {carried(name): values.get(name, index) for name in self.covariates}
        if self.installed is not None and table.has(self.installed):
            columns["installed"] = read_installations(table, self.installed, keys, gaps)
        elif self.installed is not None:
            warnings.warn(
                f"{table.path}: there is no column {self.installed!r}, which told the fit when each unit was new, "
                "so every age counts as unknown",
                stacklevel=2,
            )
        return columns

    def _is_own(self, name: str) -> bool:
        return plain(name) in (plain(self.grade), plain(self.time))

    def _banded(self, index: np.ndarray) -> pd.Series:
        return _labelled(band_of(index, self.bands), list(map(self.label, band_names(self.bands))))

    def _merged(self, keys: RecordKeys, records: pd.DataFrame, index: np.ndarray | None) -> pd.DataFrame:
        """A record that is marked as after a repair stays apart from those before it."""
        is_by_index = self.repeats not in _REPEATS
        places = {label: place for place, label in enumerate(self.labels)}
        values = records[["repair"]].assign(value=index if is_by_index else records["grade"].map(places).astype(float))
        rule = str(self.repeats)
        further = records.drop(columns=["unit", "time", "grade", "repair"])
        rules = {"value": _REPEATS.get(rule, rule)} | dict.fromkeys(further, "first")
        kept = keys.merged(values.join(further), rules, ["repair"])
        merged = kept["value"]
        # Rounded, or the mean of 69.9 and 70.1 could fall just under a cut at 70.
        grades = self._banded(_rounded(merged)) if is_by_index else _labelled(merged.to_numpy(), self.labels)
        records = records.loc[merged.index].assign(**{name: kept[name] for name in further})
        return records.reset_index(drop=True).assign(grade=grades)

    def inspections(self, records: pd.DataFrame) -> Inspections:
        clocked = [name for name in ("time", "installed") if name in records]
        if self.step is None and self.dates:  # The default step knows the calendar.
            records = records.assign(**{name: _as_dates(records[name]) for name in clocked})
        installed = None
        if "installed" in records:  # Under the user's name, which it has if it becomes a covariate.
            installed = "installed" if self.installed in records else self.installed
            records = records.rename(columns={"installed": installed})
        return Inspections(
            records,
            self.labels,
            repair="repair",
            step=self.step,
            time_unit=self.time_unit,
            installed=installed,
            exact_failures=self.exact_failures,
            exact_first_grades=self.exact_first_grades,
            covariates={name: carried(name) for name in self.covariates},
        )

    def open(self, source: Sources) -> RecordTable:
        observed = [self.grade, *filter(None, [self.repair])]
        optional = list(filter(None, [self.installed]))
        blanks = GAPS if self.bands else ()
        return self._reshaped(
            source,
            observed,
            others=[name for name in self.covariates if not self._is_own(name)],
            optional=optional,
            blanks=blanks,
        )


def _as_dates(days: pd.Series) -> np.ndarray:
    return np.rint(days.to_numpy() * 86_400_000).astype("M8[ms]")


def _are_in_order(given: list[str], working: int, names: list[str]) -> bool:
    """The `working` bands come first, best first, and the failed ones in any order."""
    return sorted(given) == sorted(names) and given[:working] in (names[:working], names[::-1][:working])


def _labelled(places: np.ndarray, labels: Sequence[str | None]) -> pd.Series:
    """A place of NaN gets no label."""
    return pd.Series(pd.Series([*labels, None]).array.take(np.nan_to_num(places, nan=len(labels)).astype(int)))


def _rounded(values: pd.Series) -> np.ndarray:
    """To 13 significant digits."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([float(f"{value:.13g}") for value in distinct])[codes]


def read_confusion(source: Source, layout: GradeFormat) -> np.ndarray:
    """A square table: a row for each true state and a column for each reading, bare or under their grades."""
    path, data, is_typed = open_source(source, limit=maxima.CONFUSION_BYTES)
    size = len(layout.labels)
    text = data.decode()
    delimiter = "," if is_typed else next((mark for mark in DELIMITERS[::-1] if mark in text), ",")
    rows = [(line, list(map(tidy, trimmed(row)))) for line, row in split_rows(path, text, delimiter)]
    rows = list(dropwhile(lambda row: len(row[1]) == 1 or plain(row[1][0]) == "sep=", rows))
    columns = order = list(range(size))
    if len(rows) == size + 1:
        columns = _places(path, rows[0][0], rows[0][1][-size:], layout)
        order = _places(path, rows[1][0], [row[0] for _, row in rows[1:]], layout)
        rows = [(line, row[1:]) for line, row in rows[1:]]
    if len(rows) != size:
        raise FileError(f"{path}: a confusion table needs a row and a column for each of {', '.join(layout.labels)}")
    matrix = np.zeros((size, size))
    matrix[np.ix_(order, columns)] = [_probabilities(path, line, row, size) for line, row in rows]
    return matrix


def _places(path: FilePath, line: int, grades: Sequence[str], layout: GradeFormat) -> list[int]:
    with suppress(ValueError):
        labels = [layout.labels[-1] if plain(grade) == FAILED else layout.label(grade) for grade in grades]
        if sorted(places := [layout.labels.index(label) for label in labels]) == list(range(len(layout.labels))):
            return places
    raise FileError(f"{path}, line {line}: the rows and columns must be headed {', '.join(layout.labels)}, once each")


def _probabilities(path: FilePath, line: int, row: Sequence[str], size: int) -> list[float]:
    with suppress(ValueError):
        probabilities = [parse_number(cell.rstrip("% ")) / (100 if "%" in cell else 1) for cell in row]
        if len(probabilities) == size and is_distribution(probabilities):
            return probabilities
    raise FileError(f"{path}, line {line}: a row needs {size} probabilities that sum to 1")
