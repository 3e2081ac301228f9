"""What the layouts of grades and of sensors share."""

from collections.abc import Sequence

from dbn_engine import DBNError, FileError
from networks.internal import in_plural, unit_in_name
from virmalab.records.cells import plain
from virmalab.records.clock import stated_unit
from virmalab.records.record_keys import RecordKeys
from virmalab.records.text_table import TextTable


class RecordLayout:
    """How a table of records is read. Each kind is a dataclass, whose fields are what a model file stores."""

    unit: str
    time: str
    dates: bool
    date_order: str | None
    time_unit: str | None

    @property
    def known_time_unit(self) -> str | None:
        """A layout from version 1 of the model file has only its column's name to tell it."""
        return "day" if self.dates else self.time_unit or self._implied_time_unit()

    def _implied_time_unit(self) -> str | None:
        return unit_in_name(self.time)

    @property
    def time_words(self) -> str:
        """The unit of a remaining life, in the plural."""
        if unit := self.known_time_unit:
            return in_plural(unit)
        return "time units" if self.time.strip().lower() == "time" else f"units of {self.time}"

    def _check_time_unit(self, table: TextTable) -> None:
        """A table that states its unit of time must state the model's."""
        stated, own = stated_unit(table, self.time), self.known_time_unit
        if stated and own and stated != own and not self.dates and unit_in_name(stated):
            raise FileError(
                f"{table.path}: {self.time} is in {in_plural(stated)}, and the model's in {in_plural(own)}; convert it"
            )

    def _keys(self, table: TextTable) -> RecordKeys:
        owners = table.names(self.unit)
        return RecordKeys(table, self.unit, self.time, owners, table.times(self.time, self.dates, self.date_order))

    @staticmethod
    def _check_distinct(columns: Sequence[str]) -> None:
        if len(set(map(plain, columns))) < len(columns):
            raise DBNError(f"each of the columns {columns} must be a different one")
