"""Notes on columns that look as if they matter, and that no option names."""

import re
import warnings
from collections.abc import Collection, Mapping

from virmalab.records.cells import meaning, plain
from virmalab.records.record_table import RecordTable

_WORDS = {
    "event": r"events?|status|state|censor\w*|cens|fail(s|ed|ure|ures)?|dead|death|died|broken|suspen\w+|running|delta",
    "count": r"quantity|qty|counts?|freq|frequency|weights?|n|number|num",
    "entry": r"entry|entered|start|truncat\w+",
    "repair": r"repair\w*|renew\w*|replace\w*|overhaul\w*|rehab\w*|maint\w*",
}
_FLAGS = {0, 1, "true", "false", "yes", "no", "y", "n", "x", ""}
_MOST_SEARCHED = 30


def note_unused(table: RecordTable, named: Collection[str | None], assumed: Mapping[str, str]) -> list[str]:
    """Warn of each such column, and give the notes. `assumed` says what holds for want of each option."""
    taken = {plain(name) for name in named if name is not None}
    others = [name for name in table.header if name and plain(name) not in taken]
    notes = []
    for option, assumption in assumed.items():
        found = [name for name in others if _suggests(name, option)]
        if option == "repair":  # The year of the last one is no mark.
            found = [name for name in found if _holds_flags(table, name)]
        if not found and option == "event" and len(others) <= _MOST_SEARCHED:
            found = [name for name in others if _holds_flags(table, name)]
        if found:
            notes.append(f"{assumption}. If the column {found[0]!r} says otherwise, give --{option} {found[0]}")
            warnings.warn(f"{table.path}: {notes[-1]}", stacklevel=3)
    return [f"Note: {note}." for note in notes]


def _suggests(name: str, option: str) -> bool:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if option == "count" and words[1:] and words[-1] in ("number", "num", "n"):  # A serial number counts nothing.
        return False
    return any(re.fullmatch(_WORDS[option], word) for word in words)


def _holds_flags(table: RecordTable, name: str) -> bool:
    if sum(plain(other) == plain(name) for other in table.header) > 1:
        return False
    values = table.coded(name)[1]
    return 1 < len(values) <= len(_FLAGS) and set(map(meaning, values)) <= _FLAGS
