"""Fonts for the Graphviz that pygraphviz carries."""

import html
import os
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import pygraphviz

_SETTING = "FONTCONFIG_FILE"


@cache
def load_fonts() -> None:
    """On Linux, give it the system's fonts and matplotlib's, so that a bare server writes letters too.

    Its own fontconfig is old, and complains of a newer system's settings. It reads them once, at the first text.
    """
    if sys.platform != "linux" or _SETTING in os.environ:
        return
    package = find_spec("matplotlib")
    spare = [Path(package.origin).parent / "mpl-data/fonts/ttf"] if package and package.origin else []
    folders = ["/usr/share/fonts", "/usr/local/share/fonts", "~/.fonts", "~/.local/share/fonts", *map(str, spare)]
    listed = "".join(f"<dir>{html.escape(folder)}</dir>" for folder in folders)
    with TemporaryDirectory() as folder:
        settings = Path(folder, "fonts.conf")
        caches = f'<cachedir prefix="xdg">fontconfig</cachedir><cachedir>{html.escape(folder)}</cachedir>'
        never_again = "<config><rescan><int>0</int></rescan></config>"
        settings.write_text(f"<fontconfig>{listed}{caches}{never_again}</fontconfig>", encoding="utf-8")
        os.environ[_SETTING] = str(settings)
        try:
            pygraphviz.AGraph(string="digraph { a }").draw(format="svg", prog="dot")
        finally:
            del os.environ[_SETTING]
