import numpy as np
import pandas as pd
import pytest

from dbn_engine import EvidenceError, ModelError, TailWarning, Weibull
from inference import Engine
from networks import GDM, Inspections
from tests.oracles.records import MEANS, SOJOURNS, STATES, simulate

TRUTH = GDM(STATES, [Weibull(*stay) for stay in SOJOURNS], new_share=1)
MISREAD = [[0.9, 0.1, 0, 0], [0.05, 0.9, 0.05, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]


def history(grades, **options):
    records = pd.DataFrame(
        {"unit": "u", "time": range(len(grades)), "grade": grades, "repaired": options.pop("marks", 0)}
    )
    return Inspections(records, STATES, repair="repaired", **options)


def test_the_life_of_a_new_unit_is_the_sum_of_its_sojourn_times():
    total = np.convolve(
        np.convolve(*(law.probabilities() for law in TRUTH.sojourn[:2])), TRUTH.sojourn[2].probabilities()
    )
    life = Engine(TRUTH.network()).first_passage({"health": "failed"}, horizon=60)
    np.testing.assert_allclose(life.probabilities[3:], total[:58], atol=1e-14)
    assert life.mean == pytest.approx(sum(MEANS))


@pytest.mark.parametrize(
    ("records", "options"),
    [
        ({}, {}),
        ({"running": True, "window": 12}, {}),
        ({"running": True, "repairs": True, "lost": 0.2}, {}),
        ({"every": 3, "window": 40}, {}),
        ({"skip": 0.3}, {}),
        ({"misread": 0.1}, {"confusion": MISREAD}),
        ({"misread": 0.1, "repairs": True}, {"confusion": "learn"}),
        ({"window": 60}, {"sojourn": "histogram"}),
    ],
    ids=str,
)
def test_learning_recovers_the_sojourn_times_from_untidy_records(records, options):
    """With 1,500 units a mean sojourn time has a standard error of 1 to 2%."""
    result = GDM.fit(Inspections(simulate(0, 1500, **records), STATES, step=1), **options)
    np.testing.assert_allclose(result.stays["mean"], MEANS, rtol=0.06)
    assert result.model.jumps[0, 2] == pytest.approx(records.get("skip", 0), abs=0.04)
    np.testing.assert_allclose(result.model.confusion, MISREAD if "misread" in records else np.eye(4), atol=0.02)
    assert result.report.converged
    assert result.report.history[0] < result.report.history[-1] - 100


def test_the_fit_counts_what_it_used_and_found():
    grades = [None, "new", "worn", "new", None, "poor", "failed", "failed", "worn"]
    counts = GDM.fit(history(grades), max_iterations=1).counts
    expected = {"rows": 9, "rows used": 5, "lives used": 2, "repairs found": 2, "rows with no grade": 2}
    assert counts.items() >= (expected | {"rows after a failure": 1, "rows alone in a life": 1}).items()


def test_with_an_imperfect_inspector_a_better_grade_is_a_misreading():
    noisy = GDM(STATES, TRUTH.sojourn, confusion=MISREAD)
    grades = ["new"] * 9 + ["worn"] * 5 + ["new"]
    assert TRUTH.remaining_life(history(grades)).mean["u"] == pytest.approx(sum(MEANS))
    assert noisy.probabilities(history(grades), at="last").loc["u", "worn"] > 0.99
    assert noisy.diagnose(history(grades)).loc["u"].tolist() == ["worn", 1]
    assert TRUTH.diagnose(history(grades), at="every")["state"].tolist() == grades
    assert TRUTH.probabilities(history(grades)).idxmax(axis=1).tolist() == grades
    assert noisy.lives(history(grades)).misreadings == 1
    assert noisy.probabilities(history(grades, marks=[0] * 14 + [1]), at="last").loc["u", "new"] > 0.9


@pytest.mark.parametrize(("delay", "marked"), [(0.2, False), (0.2, True), (0, True)])
def test_a_failure_and_its_repair_in_one_step_both_count(delay, marked):
    rows = [(0, "poor", False), (1, "poor", False), (2 + delay, "new", marked), (2, "failed", False)]
    records = Inspections(
        pd.DataFrame(rows, columns=["time", "grade", "fixed"]).assign(unit="u"), STATES, repair="fixed"
    )
    assert GDM.fit(records, max_iterations=0).stays.loc["poor", "ended"] == 1
    assert TRUTH.remaining_life(records).mean["u"] == pytest.approx(sum(MEANS))


def test_a_cut_distribution_is_reported_and_does_not_depend_on_other_units():
    model = GDM(["ok", "failed"], [Weibull(40, 1)], longest_stay=100)
    records = pd.DataFrame({"unit": list("abb"), "time": [0, 0, 60], "grade": "ok"})
    with pytest.warns(TailWarning, match="0.082 of sojourns in ok"):
        alone, together = (
            model.remaining_life(Inspections(some, model.states, step=1)) for some in (records[:1], records)
        )
    assert alone.mean["a"] == pytest.approx(together.mean["a"])


def test_irregular_times_get_a_step_that_keeps_them_apart():
    times = np.random.default_rng(0).exponential(size=400).cumsum()
    step = Inspections(pd.DataFrame({"unit": "u", "time": times, "grade": "new"}), STATES).step
    assert len(np.unique(np.rint(times / step))) > 0.9 * len(times)


def test_a_marked_repair_starts_a_life_even_at_the_same_grade():
    assert TRUTH.remaining_life(history(["new"] * 9, marks=[0] * 8 + [1])).mean["u"] == pytest.approx(sum(MEANS))


def test_remaining_life_counts_to_the_first_step_in_failure():
    model = GDM(["ok", "failed"], [[0, 0, 1]], new_share=1, step=5)
    records = pd.DataFrame({"unit": list("aaabb"), "time": [0, 5, 10, 0, 15], "grade": ["ok"] * 4 + ["failed"]})
    assert model.remaining_life(Inspections(records, model.states)).mean.to_dict() == {"a": 5, "b": 0}


def test_a_unit_may_outlast_the_usual_cut_of_its_distribution():
    assert TRUTH.remaining_life(history(["worn"] + ["poor"] * 250)).mean["u"] == pytest.approx(1, abs=0.01)


def test_intervals_cover_the_true_remaining_lives():
    records = simulate(1, 1000, window=90)
    ends = records.groupby("unit")["time"].max()
    life = TRUTH.remaining_life(
        Inspections(records[(records["time"] <= 2012) & (records["unit"].map(ends) > 2012)], STATES)
    )
    truth = ends[life.units] - 2012
    assert 0.88 < truth.between(life.quantile(0.05), life.quantile(0.95)).mean() < 0.96
    assert abs((truth - life.mean).mean()) < 4 * (truth - life.mean).sem()


def test_an_impossible_record_is_named_in_the_users_terms():
    with pytest.raises(EvidenceError, match=r"unit 'u', time 1: .* 'poor' zero probability"):
        TRUTH.remaining_life(history(["new", "poor"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GDM(STATES, [Weibull(1, 1)]), "for each but the last"),
        (lambda: GDM(STATES, TRUTH.sojourn, jumps=np.eye(4)[:3]), "only to worse"),
        (lambda: GDM(STATES, TRUTH.sojourn, confusion=np.ones((4, 4))), "sums to 4"),
        (lambda: GDM.fit(history(["new"] * 2), sojourn="weibul"), "did you mean 'weibull'"),
    ],
)
def test_wrong_models(make, message):
    with pytest.raises(ModelError, match=message):
        make()
