"""Checks that options belong to the model that they are given for."""

from collections.abc import Collection, Iterable

from dbn_engine import DBNError

EM_OPTIONS = frozenset(
    {"restarts", "seed", "max_iterations", "tolerance", "accelerate", "progress", "memory", "threads"}
)


def check_options(given: Iterable[str], known: Collection[str], model: str) -> None:
    if extra := [name for name in given if name not in known]:
        raise DBNError(f"the option {extra[0].replace('_', '-')} does not go with the model {model}")
