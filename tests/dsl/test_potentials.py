import numpy as np
import pytest

from dbn_engine import Potential, TooLargeError
from inference import eliminate
from inference.elimination import elimination_order

SIZES = dict(zip("abcdef", [2, 3, 4, 2, 3, 2], strict=True))


def from_dense(names, dense):
    return Potential.from_entries({name: SIZES[name] for name in names}, np.argwhere(dense), dense[dense > 0])


def to_dense(potential, names):
    dense = np.zeros([SIZES[name] for name in names])
    dense[tuple(potential.codes[list(potential.sizes).index(name)] for name in names)] = potential.values
    return dense


@pytest.mark.parametrize("seed", range(25))
def test_operations_equal_dense_ones(seed):
    random = np.random.default_rng(seed)
    scopes = ["abc", "dcb", "ef", "fa", "".join(random.permutation(list(SIZES))[:3])]
    tables = [random.random([SIZES[name] for name in scope]) for scope in scopes]
    tables = [table * (random.random(table.shape) < 0.8) for table in tables]
    potentials = list(map(from_dense, scopes, tables))
    joint = np.einsum(",".join(scopes) + "->abcdef", *tables)
    np.testing.assert_allclose(to_dense(eliminate(potentials, "be"), "be"), joint.sum(axis=(0, 2, 3, 5)))
    np.testing.assert_allclose(to_dense(eliminate(potentials, "be", maximise=True), "be"), joint.max(axis=(0, 2, 3, 5)))
    restricted = (potentials[0] * potentials[1]).restrict({"c": 2, "a": 1})
    np.testing.assert_allclose(to_dense(restricted, "bd"), tables[0][1, :, 2, None] * tables[1][:, 2].T)


def test_twenty_variables_of_ten_states_with_two_entries():
    potential = Potential.from_entries(dict.fromkeys(range(20), 10), [[0] * 20, [0] + [9] * 19], [0.5, 0.5])
    assert (potential * potential).values.tolist() == pytest.approx([0.25, 0.25])
    assert potential.sum_out(range(1, 20)).values.tolist() == pytest.approx([1.0])
    assert potential.max_out(range(1, 20)).values.tolist() == pytest.approx([0.5])


def test_a_star_is_eliminated_from_its_tips():
    pairs = [Potential.from_entries({"hub": 2, tip: 2}, [[0, 0], [1, 1]], [1, 1]) for tip in range(30)]
    assert "hub" not in elimination_order(pairs, [])[:-2]


def test_a_huge_product_is_refused_with_its_size():
    left, right = (Potential.from_entries({name: 10**5}, np.arange(10**5)[:, None], np.ones(10**5)) for name in "ab")
    with pytest.raises(TooLargeError, match="10,000,000,000 entries"):
        left * right
