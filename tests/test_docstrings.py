"""`help()` on any public name gives its parameters and what it returns, and on a class an example."""

import inspect
import re
from importlib import import_module

import pytest
from pydantic import BaseModel

from tests.promises.surface import PACKAGES, UNPROMISED_CONSTRUCTORS, described_words

PUBLIC = {
    f"{package}.{name}": getattr(import_module(package), name)
    for package in PACKAGES
    for name in import_module(package).__all__
}
DESCRIBED = described_words()


def section(text, *titles):
    found = re.findall(rf"^(?:{'|'.join(titles)})\n-+\n(.*?)(?=^\S[^\n]*\n---|\Z)", text, re.S | re.M)
    return "\n".join(found)


def undocumented(names, text):
    heads = re.findall(r"^\S[^:\n]*", section(text, "Parameters", "Other Parameters", "Attributes"), re.M)
    return [name for name in names if name not in re.findall(r"\w+", " ".join(heads))]


def faults_of_call(function):
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    faults = undocumented([name for name in signature.parameters if name not in ("self", "cls")], text)
    if signature.return_annotation not in (None, "None") and not section(text, "Returns", "Yields"):
        faults.append("Returns")
    return faults if text else ["a docstring"]


def faults_of_class(kind):
    text = inspect.cleandoc(vars(kind).get("__doc__") or "")
    if issubclass(kind, BaseException | Warning):
        return [] if text else ["a docstring"]
    if issubclass(kind, BaseModel):
        names = [field.alias or key for key, field in kind.model_fields.items()]
    else:
        names = [] if kind.__name__ in UNPROMISED_CONSTRUCTORS else list(inspect.signature(kind).parameters)
    faults = undocumented([name for name in names if name[0] != "_"], text) + ["Examples"] * (">>> " not in text)
    for name, member in inspect.getmembers_static(kind):
        function = getattr(member, "__func__", getattr(member, "fget", getattr(member, "func", member)))
        is_ours = inspect.isfunction(function) and function.__module__.partition(".")[0] in PACKAGES
        if is_ours and name[0] != "_" and name in DESCRIBED:
            own = getattr(kind, name)
            missing = faults_of_call(own) if callable(own) else ["a docstring"] * (not inspect.getdoc(own))
            faults += [f"{name}: {fault}" for fault in missing]
    return faults


@pytest.mark.parametrize("name", PUBLIC)
def test_nothing_is_missing_from_its_help(name):
    value = PUBLIC[name]
    assert (faults_of_class if inspect.isclass(value) else faults_of_call)(value) == []
