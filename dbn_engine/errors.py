"""The errors that bad input raises."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice


class DBNError(ValueError):
    """Base of every error that is the input's fault. Its message is meant for the user."""


class ModelError(DBNError):
    """A network or model is declared wrongly."""


class EvidenceError(DBNError):
    """Evidence or a query does not fit the network."""


class ImpossibleEvidenceError(EvidenceError):
    """The evidence has probability zero.

    Attributes
    ----------
    unit : object
        The unit whose evidence it is; None where there is only one.
    step : int
        The first step that cannot be.
    variable : str
        The variable that cannot have its value there.
    """

    def __init__(self, unit: object, step: int, variable: str, time: object = None) -> None:
        super().__init__(unit, step, variable, time)
        self.unit, self.step, self.variable, self.time = unit, step, variable, time

    def __str__(self) -> str:
        unit = "" if self.unit is None else f"unit {self.unit!r}, "
        time = "" if self.time is None else f" (time {self.time})"
        return (
            f"impossible evidence at {unit}step {self.step}{time}: what is seen of {self.variable!r} "
            "has probability 0 given the evidence before it"
        )


class TooLargeError(DBNError):
    """The work would not fit in the memory allowed."""


class FileError(DBNError):
    """A file cannot be read or written."""


class TailWarning(UserWarning):
    """A cap cuts a sojourn-time distribution where more than a negligible mass remains."""


@contextmanager
def located(place: Callable[[], str]) -> Iterator[None]:
    """Make every refusal inside begin with a place, which is worked out only when there is one."""
    try:
        yield
    except DBNError as error:
        raise type(error)(f"{place()}: {error}") from None


def suggest(wrong: object, known: Iterable[object]) -> str:
    """The end of an error message: the nearest valid name, or else the valid ones."""
    names = {str(name): name for name in islice(known, 1000)}
    if not names:
        return "there are none"
    if nearest := get_close_matches(str(wrong), names, n=1):
        return f"did you mean {names[nearest[0]]!r}?"
    shown = [repr(name) for name in names.values()]
    return "expected one of " + ", ".join(shown if len(shown) <= 12 else [*shown[:10], "..."])


def check_choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise ModelError(f"{name}={value!r} is unknown; {suggest(value, known)}")
