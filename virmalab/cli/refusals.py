"""Bad input gets one plain message, exit status 2 and no traceback. So do the faults of the machine."""

import warnings
from pathlib import Path
from typing import Any

import click

_INTERRUPTED = 130


class Refusal(click.ClickException):
    exit_code = 2


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: click.echo(f"Note: {message}", err=True)
            try:
                return super().invoke(ctx)
            except ValueError as error:
                from dbn_engine import DBNError

                if isinstance(error, DBNError):
                    raise Refusal(str(error)) from None
                raise
            except BrokenPipeError:
                raise
            except OSError as error:
                raise Refusal(f"{error.filename or 'the output'}: {error.strerror or error}") from None
            except MemoryError:
                raise Refusal("the work does not fit in the memory that is free") from None
            except KeyboardInterrupt:
                click.echo("\nStopped.", err=True)
                ctx.exit(_INTERRUPTED)


def check_output(output: str, *inputs: str) -> None:
    """Before the work starts."""
    if not Path(output).parent.is_dir():
        raise Refusal(f"{output}: the folder {Path(output).parent} does not exist")
    for path in inputs:
        if Path(output).is_file() and Path(path).is_file() and Path(output).samefile(path):
            raise Refusal(f"{output}: this is an input, and would be overwritten; choose another name")
