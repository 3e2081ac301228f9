"""A refusal of a table ends with the command that would read it."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import click
from click.core import ParameterSource

from virmalab.cli.refusals import Refusal


@contextmanager
def advising() -> Iterator[None]:
    from virmalab.records.advice import LayoutError

    try:
        yield
    except LayoutError as error:
        words = ["virmalab", *_words(click.get_current_context(), error.options)]
        command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
        raise Refusal(f"{error}. The command is then: {command}") from None


def _words(context: click.Context, changes: Mapping[str, str]) -> Iterator[str]:
    """The command as it was given, but for the `changes`."""
    yield str(context.command.name)
    for parameter in context.command.params:
        name = str(parameter.name)
        if name not in changes and context.get_parameter_source(name) != ParameterSource.COMMANDLINE:
            continue
        given = changes.get(name, context.params[name])
        for value in given if isinstance(given, tuple) else [given]:
            if isinstance(parameter, click.Argument):
                yield value
            elif isinstance(value, bool):
                yield (parameter.opts if value else parameter.secondary_opts)[0]
            else:
                yield from (parameter.opts[0], str(value))
