"""Opens records however they are laid out, as one table with a row for each record and a column for the unit."""

from collections.abc import Sequence
from dataclasses import dataclass

from dbn_engine import DBNError, FileError
from inference.internal import is_frame
from virmalab.records import maxima
from virmalab.records.advice import LayoutError
from virmalab.records.cells import plain, texts, tidy
from virmalab.records.joined_tables import StackedTable, with_key, with_time
from virmalab.records.maxima import check_size
from virmalab.records.recognition import unasked_layout
from virmalab.records.record_table import RecordTable
from virmalab.records.selection import Selection
from virmalab.records.sources import Source, Sources, Text, listed, name_of, open_source
from virmalab.records.text_table import TextTable, header_in, no_column
from virmalab.records.time_titles import are_fiscal_years, time_in_name
from virmalab.records.wide_table import Wanted, WideTable

TIME_SOURCES = ("column", "header", "filename")


@dataclass(frozen=True)
class Reshaping:
    """`unit` is a column, or several with commas between."""

    unit: str
    time: str
    time_from: str
    wanted: Wanted

    def open(self, data: Sources) -> RecordTable:
        if isinstance(data, Selection):
            return data.select(self.open(data.source))
        sources = listed(data)
        times = self._times_in_names(sources) if self.time_from == "filename" else []
        tables: list[RecordTable] = []
        size = 0
        for source in sources:
            text = self._text(source)
            size += len(text.data)
            check_size(name_of(data), size, maxima.TABLE_BYTES, "bytes")
            tables.append(self._table(source, text))
            check_size(name_of(data), sum(map(len, tables)), maxima.LINES, "records")
        if times:
            tables = [with_time(table, self.time, time) for table, time in zip(tables, times, strict=True)]
        return self._keyed(tables[0] if len(tables) == 1 else StackedTable(name_of(data), tables))

    def table_in(self, source: Source, text: Text) -> RecordTable:
        """Of one source that is already open."""
        return self._keyed(self._table(source, text))

    def _keyed(self, table: RecordTable) -> RecordTable:
        return table if table.has(self.unit) else with_key(table, self.unit, texts(self.unit))

    def _needed(self, keys: Sequence[str]) -> list[str]:
        """The titles that a header is known by."""
        if self.time_from == "header":
            return list(keys)
        return [*keys, *[self.time] * (self.time_from == "column"), *self.wanted.observed, *self.wanted.others]

    def _text(self, source: Source) -> Text:
        return open_source(source, self._needed(texts(self.unit) or [self.unit]))

    def _table(self, source: Source, text: Text) -> RecordTable:
        keys: Sequence[str] = [self.unit]
        header, found = header_in(text, self._needed(keys))
        if self.unit in header.absent and len(texts(self.unit)) > 1:  # One title may hold a comma.
            keys = texts(self.unit)
            header, found = header_in(text, self._needed(keys))
        titles = [tidy(title[:1000]) for title in header.cells]
        if header.absent and titles:
            refusal = no_column(text.path, header)
            file = None if is_frame(source) else source
            names = [self.time, keys[0], *self.wanted.observed]
            raise unasked_layout(str(refusal), titles, header.absent, names, file) or refusal
        if self.time_from != "column" and plain(self.time) in map(plain, titles):
            raise LayoutError(
                f"{text.path}: there is a column {self.time!r}, but the times are to come from the {self.time_from}",
                "If it holds them, give --time-from column; if not, give the times another name with --time",
                {"time_from": "column"},
            )
        table = TextTable.under(header, found)
        return WideTable(table, keys, self.time, self.wanted) if self.time_from == "header" else table

    @staticmethod
    def _times_in_names(sources: Sequence[Source]) -> list[str]:
        if any(map(is_frame, sources)):
            raise DBNError("a DataFrame has no file name to tell its time; give it a column, and time_from='column'")
        times: list[str] = []
        for source in sources:
            if (time := time_in_name(source)) is None:
                raise FileError(f"{source}: its name must hold one year or date, such as 2020, 2020-12 or 2020-12-31")
            if times and (len(time) == 4) != (len(times[0]) == 4):
                raise FileError(f"{source}: of its name and that of {sources[0]}, one has a year and one a date")
            times.append(time)
        if are_fiscal_years(times):
            raise FileError(f"{sources[0]}: {times[0]} could be a month or span two years; name it by one year or date")
        return times
