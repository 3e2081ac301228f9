"""Bad input gets one plain message, exit status 2 and no traceback."""

import warnings
from pathlib import Path
from typing import Any

import click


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


def check_output(output: str, *inputs: str) -> None:
    """Before the work starts."""
    if not Path(output).parent.is_dir():
        raise Refusal(f"{output}: the folder {Path(output).parent} does not exist")
    for path in inputs:
        if Path(output).is_file() and Path(path).is_file() and Path(output).samefile(path):
            raise Refusal(f"{output}: this is an input, and would be overwritten; choose another name")
