"""Other tools' files, told apart by the ending of their names."""

from pathlib import Path
from types import ModuleType

from dbn_engine.exchange.conversion import from_plain, to_plain
from dbn_engine.exchange.formats import bif, hugin, xdsl, xmlbif
from dbn_engine.exchange.formats.spelling import respelled, restored
from dbn_engine.files.encoding import decode_text
from dbn_engine.files.limits import MOST_FOREIGN_BYTES, check_limit
from dbn_engine.files.storage import FilePath, about, read_bytes, write_whole
from dbn_engine.network import DBN

_FORMATS = {".bif": bif, ".xmlbif": xmlbif, ".bifxml": xmlbif, ".xml": xmlbif, ".net": hugin, ".xdsl": xdsl}


def is_foreign(path: FilePath) -> bool:
    return Path(path).suffix.lower() in _FORMATS


def load_foreign(path: FilePath) -> DBN:
    data = read_bytes(path, MOST_FOREIGN_BYTES)
    with about(path):
        return from_plain(restored(_format(path).read(decode_text(data, path))))


def save_foreign(network: DBN, path: FilePath) -> None:
    with about(path):
        data = _format(path).write(respelled(to_plain(network), _format(path).SPELLING)).encode()
        check_limit(len(data), MOST_FOREIGN_BYTES, "bytes")
    write_whole({path: data})


def _format(path: FilePath) -> ModuleType:
    return _FORMATS[Path(path).suffix.lower()]
