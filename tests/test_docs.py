"""Every example in the manual runs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    found = [
        (name, code) for name, text in texts.items() for code in re.findall(f"```{language}\n(.*?)```", text, re.S)
    ]
    return [pytest.param(code, id=name) for name, code in found]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples(virmalab, code):
    if "demo/" in code:
        virmalab("demo", "-o", "demo")
    exec(code, {})


@pytest.mark.parametrize("code", blocks("toml"))
def test_study_examples(virmalab, code):
    Path("study.toml").write_text(code, encoding="utf-8")
    assert "The best policy is" in virmalab("study", "study.toml")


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
        ("chen_2017", {}, "the law of the first passage"),
        ("le_2015", {"stresses": [0.75], "units": 12, "step": 10}, "MB-HSMM"),
        ("le_2015_thesis", {}, "with 4 states. Readings are normal"),
    ],
)
def test_the_examples_on_sensors(name, options, shown, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["main"](**options)
    assert shown in capsys.readouterr().out
