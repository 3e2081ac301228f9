"""The reports in headless Chromium, on a wide screen and a narrow one."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from networks import AgeOnly
from virmalab import Backtest, Model, Study
from virmalab.models import fleet_report

STUDIES, SAMPLES = (Path(__file__).parents[1] / name for name in ("studies", "samples"))
MARKUP = """</script><img src=x onerror="document.title='run'"><b>&amp;"""
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if (program := os.environ.get("DBN_ENGINE_BROWSER") or next(found, None)) is None:
        pytest.skip("there is no Chromium on the path, and DBN_ENGINE_BROWSER is not set")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture(params=[1280, 375], ids=["wide", "narrow"])
def opened(browser, request):
    """Every page must run without an error, ask for nothing, fit the screen, and keep users' text as text."""
    page, faults = browser.new_page(viewport={"width": request.param, "height": 800}, offline=True), []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda asked: asked.is_navigation_request() or faults.append(asked.url))

    def open_file(path):
        page.goto(Path(path).resolve().as_uri())
        return page

    yield open_file
    assert faults == []
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    assert page.locator("img").count() == 0
    assert not any("NaN" in figure.inner_html() for figure in page.locator("figure").all())
    page.close()


def column(page, table, place):
    return page.locator(f"{table} tbody tr:visible td:nth-child({place})").all_inner_texts()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, text = tmp_path_factory.mktemp("study"), (STUDIES / "overhaul_or_replace.toml").read_text()
    name = json.dumps(MARKUP)
    text = (
        text.replace("[policy.corrective]", f"[policy.{name}]").replace('"minor"', name).replace("minor =", f"{name} =")
    )
    (folder / "study.toml").write_text(text)
    results = Study.load(folder / "study.toml").run()
    results.save(folder)
    return results, folder / "report.html"


def test_a_study_opens_with_its_answer_and_its_table_sorts(opened, study):
    (results, path), page = study, opened(study[1])
    best, rival = results.table.drop_duplicates("policy")["cost_rate"][:2]
    answer = page.locator(".answer").inner_text()
    assert all(words in answer for words in (f"{best:,.0f}", f"{1 - best / rival:.1%}", "exact for the model"))
    assert any(MARKUP in name for name in column(page, "#policies", 1))
    page.check("#all-settings")
    for order in (1, -1):
        page.get_by_role("button", name="Cost per week").click()
        costs = [float(text.replace(",", "")) for text in column(page, "#policies", 2)]
        assert costs == pytest.approx(sorted(results.table["cost_rate"])[::order], abs=0.5)
    assert path.stat().st_size < 1e6


def test_picking_a_policy_shows_its_curves(opened, study):
    results, page = study[0], opened(study[1])
    before = page.locator("#policy").inner_html()
    page.locator("#policies tbody tr:visible").last.click()
    rank = results.table.drop_duplicates("policy").index[-1]
    assert MARKUP in page.locator("#policy-name").inner_text()
    assert page.locator("#policy").inner_html() != before
    shown = page.evaluate("shownCharts.get(byId('policy'))[0].series[1]")
    assert shown["y"][-1] == pytest.approx(results.curves(shown["x"][-1], rank)["cost"].sum(), rel=1e-5)


def test_a_click_on_a_node_gives_its_meaning_and_its_law(opened, study):
    network, page = study[0].network(), opened(study[1])
    page.locator(f"#drawing0-node{list(network.nodes).index('state after wear')}").click()
    said = page.locator("#node").inner_text()
    assert all(words in said for words in (network.description("state after wear").meaning, "Its distribution", MARKUP))
    assert page.locator("#node").bounding_box()["y"] < 800


def test_a_system_shows_its_modules_and_a_component(opened, tmp_path):
    Study.load(STUDIES / "four_of_five.toml").run().save(tmp_path)
    page = opened(tmp_path / "report.html")
    page.locator(".drawing [data-nodes]").first.click()
    assert "This box holds" in page.locator("#node").inner_text()
    page.locator(".drawing .node").first.press("Enter")
    assert "Its distribution" in page.locator("#node").inner_text()


def test_in_print_nothing_is_cut_off_or_asks_for_a_click(opened, study):
    page = opened(study[1])
    page.emulate_media(media="print")
    assert "Click" not in page.locator("body").inner_text()
    page.set_viewport_size({"width": 700, "height": 800})
    edges = page.locator("table, svg").evaluate_all("all => all.map(one => one.getBoundingClientRect().right)")
    assert max(edges) <= 700
    assert page.pdf().startswith(b"%PDF")


def wearing(units, steps):
    wear = np.random.default_rng(0).gamma(4, 0.25, (units, steps)).cumsum(axis=1)
    names = [MARKUP, *(f"u{unit}" for unit in range(1, units))]
    return pd.DataFrame({"unit": np.repeat(names, steps), "hours": np.tile(range(steps), units), "wear": wear.ravel()})


@pytest.fixture(scope="module")
def sensed(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("fleet"), wearing(8, 30)
    table.to_csv(folder / "lives.csv", index=False)
    table[table["hours"] <= 2 * (table.index // 30) + 5].to_csv(folder / "now.csv", index=False)
    model = Model.fit(folder / "lives.csv", "gamma", time="hours", threshold=18)
    lives = model.save_predictions(folder / "now.csv", folder / "fleet.html", at="every")
    Backtest.run(folder / "lives.csv", "gamma", time="hours", threshold=18, folds=2).save(folder)
    return folder, model, lives.groupby("unit", sort=False).last()


def test_the_fleet_is_ranked_by_risk_and_a_unit_can_be_picked(opened, sensed):
    (folder, _, lives), page = sensed, opened(sensed[0] / "fleet.html")
    working = lives[lives["mean"] > 0].sort_values("mean")
    assert column(page, ".fleet", 1) == working.index.tolist()
    assert 0 < len(working) < 8
    assert page.locator("h2", has_text="Already failed").count() == 1
    page.locator(".fleet tbody tr", has_text="onerror").click()
    assert page.locator("#unit-name").inner_text() == f"Unit {MARKUP}"
    charts = page.evaluate("shownCharts.get(byId('unit')).map(chart => chart.series)")
    readings, density, fan = next(one for one in charts[0] if one["name"] == "observed"), charts[1][0], charts[2][0]
    assert readings["y"] == pytest.approx(pd.read_csv(folder / "now.csv")["wear"][:6].tolist(), rel=1e-5)
    assert np.dot(np.add(density["x"], 0.5), density["y"]) / 100 == pytest.approx(lives["mean"][MARKUP], rel=0.01)
    assert fan["high"][-1] == lives["q95"][MARKUP]
    page.get_by_label("distribution").check()
    assert "Chance of failure" in page.locator("#unit").inner_text()


@pytest.mark.parametrize("options", [{"threshold": 18}, {"baseline": True}], ids=["raw", "prepared"])
def test_a_unit_is_shown_with_its_fitted_curve(opened, tmp_path, monkeypatch, options):
    line = pd.DataFrame({"mean": range(99), "low": range(-1, 98), "high": range(1, 100)})
    monkeypatch.setattr(AgeOnly, "_fitted_curve", lambda *_: line)
    table = wearing(8, 30).assign(hours=lambda own: 2 * own["hours"] + 1)
    table.loc[33, "wear"] = 99
    model = Model.fit(table, "age", time="hours", **options)
    with pytest.warns(UserWarning, match="that much older"):
        lives = model.save_predictions(table[31:43], tmp_path / "fleet.html")
    charts = opened(tmp_path / "fleet.html").evaluate("shownCharts.get(byId('unit')).map(chart => chart.series)")
    series = {one["name"]: one for one in charts[0 if "threshold" in options else 2]}
    assert series["fitted"]["x"] == [2 * step + 1 for step in series["fitted"]["y"]]
    assert series["fitted"]["x"][-1] == 25 + lives["q95"].item()
    assert np.subtract(series["90% band"]["high"], series["90% band"]["y"]).tolist() == [2] * len(series["fitted"]["x"])
    assert series["observed"]["x"] == list(range(3, 26, 2))
    if "threshold" in options:
        assert (series["threshold"]["y"], series["outlier"]["x"], series["outlier"]["y"]) == ([18, 18], [7], [99])


def test_a_fleet_of_grades_with_dates(opened, tmp_path):
    model = Model.load(SAMPLES / "modes_v1.json")
    best, worse = model.layout.states[:2]
    (tmp_path / "now.csv").write_text(f"unit,time,grade,repaired\na,2020-01-01,{best},0\na,2020-07-01,{worse},0\n")
    model.save_predictions(tmp_path / "now.csv", tmp_path / "fleet.html")
    labels = opened(tmp_path / "fleet.html").locator("#unit figure").first.text_content()
    assert all(words in labels for words in (best, worse, "2020-"))


def test_a_backtest_shows_each_models_fleet_beside_the_truth(opened, sensed):
    page, metrics = opened(sensed[0] / "report.html"), pd.read_csv(sensed[0] / "metrics.csv").sort_values("crps")
    assert column(page, "#models", 1) == metrics["model"].tolist() == ["gamma", "age"]
    assert "Recommended: gamma" in page.locator(".answer").inner_text()
    before = column(page, ".fleet", 4)
    page.locator("#models tbody tr").last.click()
    assert page.locator("#model-name").inner_text() == "age"
    assert len(before) == len(column(page, ".fleet", 4)) == 8
    assert column(page, ".fleet", 4) != before
    assert "true" in page.locator("#unit").text_content()


def test_a_large_fleet_keeps_its_most_urgent_units(sensed, monkeypatch):
    folder, model, lives = sensed
    monkeypatch.setattr(fleet_report, "MOST_UNITS", 2)
    model.save_predictions(folder / "now.csv", folder / "few.html")
    text = (folder / "few.html").read_text()
    urgent = lives["mean"][lives["mean"] > 0].nsmallest(2).index
    assert [name for name in lives.index if f"<td>{name}</td>" in text] == sorted(urgent)
    assert "the 2 units that may fail soonest" in text


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checked")
    ages = pd.DataFrame({"time": 50 * np.random.default_rng(0).weibull(3, 60)})
    kinds = ages.assign(kind=[MARKUP, "pvc", "pvc"] * 20)
    Model.fit_lifetimes(kinds, step=1, covariates="kind").save_report(kinds, folder / "model.html")
    Backtest.run(ages, "lifetime", folds=2, step=1).save(folder)
    return folder


def test_a_models_page_draws_its_curves_and_effects(opened, checked):
    page = opened(checked / "model.html")
    assert page.locator("#survival .line").count() == 2
    assert column(page, "#effects", 2) == [f"{MARKUP}, against pvc"]


def test_a_backtest_of_lifetimes_opens_with_its_verdict(opened, checked):
    page = opened(checked / "report.html")
    assert "lifetime beats a constant hazard" in page.locator(".answer").inner_text()
    assert page.locator("#calibration figure").count() == 1
