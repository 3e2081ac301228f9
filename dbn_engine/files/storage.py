"""Whole-or-nothing writing, and the versioned JSON that all stored formats share."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn
from uuid import uuid4

from dbn_engine.errors import DBNError, FileError, TooLargeError

FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise FileError(f"{path}: cannot be read ({error.strerror})") from None


def make_folder(folder: FilePath) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: cannot be made into a folder ({error.strerror})") from None


def write_whole(contents: Mapping[Any, str | bytes]) -> None:
    """Write each content to its path. No file is replaced until all the new ones are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for name, content in contents.items():
            path = Path(os.path.realpath(name))
            data = content.encode() if isinstance(content, str) else content
            if Path(name).exists() and not Path(name).is_file():
                Path(name).write_bytes(data)  # A pipe or a device is written to, never replaced.
                continue
            drafts[path] = path.with_name(f".{uuid4().hex}.part")
            drafts[path].write_bytes(data)
        for name, draft in drafts.items():
            draft.replace(name)
    except OSError as error:
        raise FileError(f"{name}: cannot be written ({error.strerror})") from None
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def write_document(path: FilePath, kind: str, version: int, body: Mapping[str, Any]) -> None:
    document = {"format": f"dbn-engine {kind}", "version": version, **body}
    write_whole({path: _layout(document, "") + "\n"})


def _layout(value: Any, indent: str) -> str:
    """JSON with one line for each key of the outer objects, and long lists of numbers left on one."""
    compact, inner = json.dumps(value, ensure_ascii=False, allow_nan=False), indent + "  "
    if len(compact) > 100 and isinstance(value, dict):
        lines = [f"{inner}{json.dumps(key, ensure_ascii=False)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if len(compact) > 100 and isinstance(value, list) and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return compact


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"it holds {name}")


@contextmanager
def open_document(path: FilePath, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Give the body of a stored file. Whatever goes wrong in reading it becomes a FileError."""
    data = read_bytes(path)
    try:
        document = json.loads(data, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path}: not valid JSON ({error})") from None
    found = document.pop("format", None) if isinstance(document, dict) else None
    if found != f"dbn-engine {kind}":
        raise FileError(f"{path}: not a dbn-engine {kind} file" + (f", but a {found} file" if found else ""))
    if (stored := document.pop("version", None)) != version:
        raise FileError(f"{path}: its format has version {stored!r}, and this release reads {version}")
    try:
        yield document
    except TooLargeError:
        raise
    except DBNError as error:
        raise FileError(f"{path}: {error}") from None
    except KeyError as error:
        raise FileError(f"{path}: damaged, {error} is missing or unknown") from None
    except (ArithmeticError, AttributeError, IndexError, RecursionError, TypeError, ValueError) as error:
        raise FileError(f"{path}: damaged ({error})") from None
