"""Work that several settings can share."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Made = TypeVar("Made")


class WorkCache:
    """Compiled engines, and lives with their predictions. Whoever evaluates several settings owns one."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[object, Any]] = {}

    def get(self, place: Hashable, make: Callable[[], Made], version: object = None) -> Made:
        """What the place holds. It is made anew if the place is empty, or holds another version."""
        if place not in self._kept or self._kept[place][0] != version:
            self._kept[place] = version, make()
        return self._kept[place][1]
