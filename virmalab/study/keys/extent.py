"""The largest study that is read. docs/study-files.md states these."""

import re
from typing import Any

MOST_BYTES = 2 * 10**6
MOST_LEVELS = 20
MOST_SETTINGS = 100_000
MOST_STATES = 1000
MOST_TABLES = 1000
MOST_COMPONENTS = 10_000
_MOST_CHOICES = 5 * MOST_SETTINGS
TOO_DEEP = f"nested too deeply, the limit is {MOST_LEVELS} levels"
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MOST_LEVELS}}}")


def check_text(text: str) -> None:
    """The TOML parser needs memory in the square of a dotted key's length, so that is checked first."""
    bare = _QUOTED.sub("x", text)
    if found := _LONG_KEY.search(bare):
        raise ValueError(f"line {bare.count(chr(10), 0, found.start()) + 1}: {TOO_DEEP}")


def check_extent(value: Any, path: tuple[str, ...] = (), level: int = 0) -> float:
    """The number of choices in all the ranges, before any is listed."""
    if level > MOST_LEVELS:
        raise ValueError(f"{'.'.join(path[:4])}: {TOO_DEEP}")
    if isinstance(value, int) and abs(value) >= 2**63:
        raise ValueError(f"{'.'.join(path)}: the number is too large")
    if isinstance(value, dict):
        count = sum(check_extent(one, (*path, str(key)), level + 1) for key, one in value.items())
        count += range_length(value) or 0
    else:
        count = sum(check_extent(one, path, level + 1) for one in value) if isinstance(value, list) else 0
    if count > _MOST_CHOICES:
        raise ValueError(f"{'.'.join(path)}: the ranges hold too many choices, the limit is {MOST_SETTINGS:,} settings")
    return count


def range_length(keys: dict[str, Any]) -> int | None:
    """Of `{ from, to, by }` with both ends included, or None if it is no such range."""
    first, last, by = keys.get("from"), keys.get("to"), keys.get("by", 1)
    if not (isinstance(first, int | float) and isinstance(last, int | float) and isinstance(by, int | float)):
        return None
    if keys.keys() - {"from", "to", "by"} or not (-1e30 < first <= last < 1e30 and 0 < by < 1e30):
        return None
    return int(min((last - first) / by, 1e30) + 1e-9) + 1
