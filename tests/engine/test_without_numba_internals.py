"""Each case needs a process of its own, since kernels are declared on import."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

QUERY = """
from inference import Engine
from tests.small_networks import wear
print(round(Engine(wear(), method={!r}).filter({{"Y": ["q", "a", "a"]}})["H"]["worn"].iloc[-1], 6))
"""
WITHOUT = """
import numba.core.caching, numba.core.compiler_lock, numba.core.cpu, numba.core.serialize
owners = {"FunctionCache": numba.core.caching, "global_compiler_lock": numba.core.compiler_lock,
          "CPUTargetOptions": numba.core.cpu}
kept = {name: vars(owner).pop(name) for name, owner in owners.items()}
import inference
for name, owner in owners.items():  # Numba itself still needs them.
    setattr(owner, name, kept[name])
"""


def run(code, **variables):
    options = {"env": os.environ | variables, "cwd": Path(__file__).parents[2], "capture_output": True, "text": True}
    return subprocess.run([sys.executable, "-c", code], **options)


def test_with_compilation_switched_off():
    assert run(QUERY.format("stepwise"), NUMBA_DISABLE_JIT="1").stdout == "0.78639\n"
    assert "NUMBA_DISABLE_JIT is set" in run(QUERY.format("compiled"), NUMBA_DISABLE_JIT="1").stderr


@pytest.mark.slow
def test_with_numbas_private_names_gone():
    result = run(WITHOUT + QUERY.format("compiled"))
    assert result.stdout == "0.78639\n", result.stderr
