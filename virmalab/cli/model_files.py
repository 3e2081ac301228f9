"""What `fit` and `lifetime` write: the model file, and its page."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from virmalab.models.model import Model

OUTPUT = click.option(
    "-o",
    "--output",
    default=["model.json"],
    multiple=True,
    metavar="FILE",
    help="The model file, or a .html that lays the model beside the records; repeatable.",
)


def write(model: Model, paths: Sequence[str], data: Any, **log: Any) -> None:
    """So that no fit is lost, the model goes first, and beside its page if it has no file of its own."""
    pages = [path for path in paths if Path(path).suffix.lower() in (".html", ".htm")]
    files = [path for path in paths if path not in pages]
    if not files and (beside := Path(pages[0]).with_suffix(".json")).exists():
        click.echo(
            f"Note: the model is not saved, since {beside} already exists; to replace it, add -o {beside}", err=True
        )
    elif not files:
        files = [str(beside)]
    for path in files:
        model.save(path)
    click.echo(model.summary)
    for path in pages:
        model.save_report(data, path, **log)
    click.echo(f"\nWrote {', '.join([*files, *pages])}")
