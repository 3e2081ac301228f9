"""Every example in the manual runs."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.promises.surface import PACKAGES
from virmalab.demo import run_demo

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    list(run_demo(folder := tmp_path_factory.mktemp("demo")))
    return folder


def commands(code):
    """Those that install or test are run by CI itself."""
    lines = [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]
    return [words[1:] for words in lines if words[:1] == ["virmalab"] and words[1] != "demo"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_in_order(virmalab, demo, page, monkeypatch):
    monkeypatch.setattr("virmalab.study.robustness._MOST", 2)  # The usual number of draws takes long.
    shutil.copytree(demo, "demo")
    names = {}
    for language, code in re.findall("```(python|toml|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("study.toml").write_text(code, encoding="utf-8")
            assert "The best policy is" in virmalab("study", "study.toml")
        else:
            assert all(virmalab(*words) for words in commands(code))
    pyplot.close("all")


def test_the_manual_builds_as_a_site_with_no_page_or_anchor_astray(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-f", ROOT / ".mkdocs.yml", "-d", tmp_path]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert (tmp_path / "tutorial-study.html").is_file()
    for package in PACKAGES:
        reference = (tmp_path / "reference" / f"{package.partition('.')[0]}.html").read_text(encoding="utf-8")
        assert [name for name in import_module(package).__all__ if f'id="{package}.{name}"' not in reference] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_the_api_page_lists_every_public_name(package):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in import_module(package).__all__ if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_papers_application(tmp_path, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / "foulliaron_2017.py"))["main"](tmp_path)
    assert "RMSE over all diagnoses" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"figure_{number}.png" for number in range(12, 17)]


@pytest.mark.parametrize(
    ("name", "options", "shown"),
    [
        ("medjaher_2012", {}, "Remaining life in minutes"),
        ("chen_2017", {}, "the distribution of the first passage"),
        ("le_2015", {"stresses": [0.75], "units": 12, "step": 10}, "MB-HSMM"),
        ("le_2015_thesis", {}, "with 4 states. Readings are normal"),
    ],
)
def test_the_examples_on_sensors(name, options, shown, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["main"](**options)
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize("package", ["dbn_engine", "inference", "networks", "virmalab"])
def test_each_package_has_the_version_that_the_command_shows(package, virmalab):
    assert virmalab("--version").split()[-1] == import_module(package).__version__


def modules_with_examples():
    files = [
        file
        for package in ("dbn_engine", "inference", "networks", "virmalab")
        for file in (ROOT / package).rglob("*.py")
    ]
    shown = [file for file in sorted(files) if ">>> " in file.read_text(encoding="utf-8")]
    return [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in shown]


@pytest.mark.parametrize("module", modules_with_examples())
def test_the_examples_in_docstrings_run(module):
    failed, tried = doctest.testmod(import_module(module))
    assert (failed, tried > 0) == (0, True)


def test_the_manual_shows_the_new_distribution_that_is_tested():
    module = (ROOT / "docs" / "examples" / "new_distribution.py").read_text(encoding="utf-8")
    assert module[module.index("@dataclass") :] in (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
