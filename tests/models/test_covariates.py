"""The design of covariates, their shrinkage and their effects in words, apart from any model of wear."""

import json

import numpy as np
import pandas as pd
import pytest

from dbn_engine import EvidenceError
from networks.covariates.design import Block, Design
from networks.covariates.effects import effect_lines, effect_table
from networks.covariates.shrinkage import Pilot, choose_penalties, pilot_penalties


def fleet(random, size):
    return pd.DataFrame(
        {
            "material": random.choice(["PVC", "cast iron", "steel"], size, p=[0.5, 0.3, 0.2]),
            "length": random.lognormal(3, 1, size),
            "heat": random.normal(20, 5, size),
        }
    )


def poisson_pilot(matrix, counts, penalties):
    """A Poisson regression by Newton's method."""
    free = np.isfinite(penalties)
    coefficients = np.zeros(len(penalties))
    for _ in range(12):
        means = np.exp(matrix @ coefficients)
        information = matrix.T @ (means[:, None] * matrix)
        slope = (matrix.T @ (counts - means))[free] - penalties[free] * coefficients[free]
        coefficients[free] += np.linalg.solve(information[free][:, free] + np.diag(penalties[free]), slope)
    return Pilot.of(coefficients, (counts - means)[:, None] * matrix, information)


def test_columns_are_standardised_and_survive_json():
    table = fleet(np.random.default_rng(0), 500)
    design = Design.learn(table)
    matrix = design.matrix(table)
    assert [block.kind for block in design.blocks] == ["categories", "linear", "curved", "linear", "curved"]
    assert matrix.mean(axis=0) == pytest.approx(0, abs=1e-9)
    _, length, curve, heat, _ = (matrix[:, block.columns] for block in design.blocks)
    assert np.corrcoef(length[:, 0], np.log(table["length"]))[0, 1] == pytest.approx(1)
    assert heat[:, 0] == pytest.approx((table["heat"] - table["heat"].mean()) / table["heat"].std(ddof=0))
    assert length.T @ curve == pytest.approx(0, abs=1e-8)
    assert curve.var(axis=0).sum() == pytest.approx(1)
    stored = Design.from_json(json.loads(json.dumps(design.to_json())))
    assert np.array_equal(stored.matrix(table.iloc[:, ::-1]), matrix)


def test_weights_are_repeated_rows():
    table = fleet(np.random.default_rng(1), 60)
    counts = np.arange(60) % 4
    repeated = Design.learn(table.loc[table.index.repeat(counts)].iloc[::-1])
    assert np.abs(Design.learn(table, counts).matrix(table)) == pytest.approx(np.abs(repeated.matrix(table)))


def test_spellings_of_a_category_match():
    table = pd.DataFrame({"size": pd.Categorical([8, 10, 8]), "lined": [True, False, True], "kind": ["a b", "C", "c"]})
    design = Design.learn(table)
    other = pd.DataFrame({"size": ["8.0", 10.0, " 8"], "lined": ["yes", 0, "TRUE"], "kind": ["A  B", "c", "C "]})
    assert np.array_equal(design.matrix(other), design.matrix(table))


def test_unfamiliar_rows_are_named_and_stay_tame():
    table = fleet(np.random.default_rng(2), 300)
    design = Design.learn(table)
    rows = pd.DataFrame({"material": ["PVC", "clay", None], "length": [20, 20, -1], "heat": [20, np.nan, 1e9]})
    reasons = ["", "unseen material; missing heat", "missing material; length out of range; heat out of range"]
    assert design.unfamiliar(rows).tolist() == reasons
    assert np.abs(design.matrix(rows)).max() < 12
    known = design.matrix(rows.assign(material=["PVC", "cast iron", "steel"]))
    assert design.matrix(rows)[1, :2] == pytest.approx(known[:, :2].mean(axis=0))
    variances = design.unknown_variance(rows, np.ones(design.width), np.zeros((design.width,) * 2))
    assert variances[:2] == pytest.approx([0, known[:, :2].sum(axis=1).var(ddof=1) * 4 / 3 + 1])


def test_gaps_in_training_get_an_indicator():
    design = Design.learn(pd.DataFrame({"load": [1, 2, "", "NA"], "kind": ["a", None, "a", "b"]}))
    assert [block.kind for block in design.blocks] == ["linear", "missing", "categories"]
    assert design.matrix(pd.DataFrame({"load": [np.nan, 2], "kind": "a"}))[:, :2].tolist() == [[0, 0.5], [1, -0.5]]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*range(30), "unknown"], "row 30: .* holds numbers, but here it is 'unknown'"),
        ([1.0, 2.0, np.inf], "row 2: .*'inf'"),
        ([f"p{number}" for number in range(30)], "names units"),
        ([None, ""], "empty in every row"),
    ],
)
def test_what_is_no_covariate_is_refused(values, message):
    with pytest.raises(EvidenceError, match=message):
        Design.learn(pd.DataFrame({"x": values}))


@pytest.mark.parametrize(
    ("values", "note"),
    [
        ([1, 2, 2, "N"], "both numbers and words such as 'N'"),
        ([3, 3], "the same in every row"),
        (["a", "A"], "the same in every row"),
        (range(40), "number the units"),
        ([f"k{number % 120}" for number in range(600)], "100 commonest"),
    ],
)
def test_what_was_assumed_is_noted(values, note):
    table = pd.DataFrame({"x": values})
    design = Design.learn(table)
    assert note in design.notes[0]
    assert design.matrix(table).shape == (len(table), design.width)


def test_one_newton_step_follows_real_refits():
    random = np.random.default_rng(3)
    matrix = np.column_stack([random.normal(size=(200, 6)), np.ones(200)])
    counts = random.poisson(np.exp(matrix @ [0.15, -0.1, 0.1, 0, 0, 0, 0.5]))
    blocks = [Block("a", "linear", slice(0, 3)), Block("b", "linear", slice(3, 6))]
    pilot = poisson_pilot(matrix, counts, pilot_penalties(blocks, 7))
    chosen = choose_penalties(pilot, blocks)
    pairs = [(1, 1), (1, np.inf), (100, 100), (1000, 1000), (np.inf, 1)]
    tried = [chosen, *(np.repeat([*pair, 0.0], [3, 3, 1]) for pair in pairs)]

    def refitted(penalties):
        fits = [poisson_pilot(np.delete(matrix, row, 0), np.delete(counts, row), penalties) for row in range(200)]
        logs = (matrix * [fit.coefficients for fit in fits]).sum(axis=1)
        return counts @ logs - np.exp(logs).sum()

    real = np.array(list(map(refitted, tried)))
    approximate = np.array(list(map(pilot.held_out, tried)))
    assert np.ptp(real) > 5
    assert approximate - approximate[0] == pytest.approx(real - real[0], abs=1)
    assert real[0] > real.max() - 0.5


def test_many_blocks_keep_what_matters_in_any_order_of_units():
    random = np.random.default_rng(4)
    matrix = random.normal(size=(5000, 161))
    truth = np.r_[np.full(20, 0.2), np.zeros(140), 1]
    noise = random.normal(size=5000)
    blocks = [Block(f"x{start}", "linear", slice(start, start + 4)) for start in range(0, 160, 4)]
    pilot = Pilot.of(truth, noise[:, None] * matrix, matrix.T @ matrix)
    penalties = choose_penalties(pilot, blocks)
    errors = [pilot.solved(own) - truth for own in (penalties, np.zeros(161))]
    assert np.isfinite(penalties[:20]).all()
    assert errors[0] @ errors[0] < 0.35 * errors[1] @ errors[1]
    backwards = Pilot.of(truth, (noise[:, None] * matrix)[::-1], matrix.T @ matrix)
    assert np.array_equal(choose_penalties(backwards, blocks[::-1]), penalties)


def test_effects_in_words():
    table = fleet(np.random.default_rng(5), 400)
    design = Design.learn(table)
    logs = np.log(2.1) * (table["material"] == "cast iron") + np.log2(table["length"]) * np.log(1.3)
    logs += 0.01 * (table["heat"] - 20) ** 2
    coefficients = np.linalg.lstsq(design.matrix(table), logs - logs.mean())[0]
    coefficients[design.blocks[2].columns] = 0
    effects = effect_table(design, coefficients, 0.05**2 * np.eye(design.width))
    lines = list(effect_lines(effects))
    assert lines[0] == "  material: cast iron wears 2.1 times as fast as PVC (1.8 to 2.4)"
    assert lines[1].startswith("  material: no clear effect; steel wears")
    assert lines[2].startswith("  length: twice as much wears 1.30 times as fast (")
    curve = effects[effects["kind"] == "curved"]
    expected = 0.01 * ((curve["value"] - 20) ** 2 - (curve["reference"] - 20) ** 2).to_numpy(dtype=float)
    assert np.log(curve["speed"].to_numpy()) == pytest.approx(expected, abs=0.06)
