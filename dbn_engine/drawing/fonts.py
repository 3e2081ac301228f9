"""Fonts for the Graphviz that pygraphviz carries."""

import html
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import pygraphviz

_SETTING, SYSTEM_SETTINGS = "FONTCONFIG_FILE", "/etc/fonts/fonts.conf"


@cache
def load_fonts() -> None:
    """On Linux, give it matplotlib's fonts after the system's, so that a bare server writes letters too.

    Its own fontconfig reads the settings once, at the first text.
    """
    package = find_spec("matplotlib")
    if sys.platform != "linux" or _SETTING in os.environ or package is None or package.origin is None:
        return
    spare = html.escape(str(Path(package.origin).parent / "mpl-data/fonts/ttf"))
    with TemporaryDirectory() as folder, _quiet():
        settings = Path(folder, "fonts.conf")
        settings.write_text(
            f'<fontconfig><include ignore_missing="yes">{SYSTEM_SETTINGS}</include><dir>{spare}</dir>'
            '<cachedir prefix="xdg">fontconfig</cachedir><config><rescan><int>0</int></rescan></config></fontconfig>',
            encoding="utf-8",
        )
        os.environ[_SETTING] = str(settings)
        try:
            pygraphviz.AGraph(string="digraph { a }").draw(format="svg", prog="dot")
        finally:
            del os.environ[_SETTING]


@contextmanager
def _quiet() -> Iterator[None]:
    """That fontconfig is old, and complains on standard error of a newer system's settings."""
    with Path(os.devnull).open("wb") as nowhere:
        kept = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept, 2)
            os.close(kept)
