"""Refusals of a table that other options would read."""

import shlex
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from dbn_engine import DBNError, FileError

Read = TypeVar("Read")
_MOST_TRIES = 4


class LayoutError(FileError):
    """`options` are those that would get past the `problem`, and `remedy` says so in words."""

    def __init__(self, problem: str, remedy: str = "", options: Mapping[str, str] | None = None) -> None:
        super().__init__(f"{problem.replace(', ...', ' and more')}. {remedy}" if remedy else problem)
        self.problem = problem
        self.remedy = remedy
        self.options = dict(options or {})


def as_command_options(options: Mapping[str, str]) -> str:
    return shlex.join(word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value))


def advised(read: Callable[..., Read], allowed: Collection[str] | None = None) -> Read:
    """What `read()` gives. A refusal has all that it takes to read the table, as found by trying its own advice.

    `read` takes options in place of the user's. Advice on any that is not `allowed` is withheld.
    """
    try:
        return read()
    except LayoutError as error:
        first = error
    if allowed is not None and not set(first.options) <= set(allowed):
        raise FileError(first.problem)
    options: dict[str, Any] = dict(first.options)
    remedies = [first.remedy]
    with warnings.catch_warnings(action="ignore"), suppress(DBNError):
        for _ in range(_MOST_TRIES):
            try:
                read(**options)
                break
            except LayoutError as error:
                is_new = not error.options.items() <= options.items()
                if not is_new or (allowed is not None and not set(error.options) <= set(allowed)):
                    break
                options |= error.options
                remedies.append(error.remedy)
    raise LayoutError(first.problem, ". ".join(remedies), options)
