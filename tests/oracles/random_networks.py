"""Random networks, each both declared in the DSL and described by plain Python functions."""

import math
from dataclasses import dataclass, field

import numpy as np

from dbn_engine import DBN, Gaussian, Table, maximum, minimum, when


@dataclass
class Case:
    """`laws[name][later]` maps the previous and the current slice, as dicts of codes, to probabilities."""

    network: DBN
    order: list = field(default_factory=list)
    labels: dict = field(default_factory=dict)
    laws: dict = field(default_factory=dict)
    parents: dict = field(default_factory=dict)
    heat: object = None
    worth: object = None
    steps: int = 1


def random_case(seed):
    random = np.random.default_rng(seed)
    case = Case(DBN(f"random {seed}"))
    case.order = [f"v{number}" for number in range(random.integers(1, 5))]
    for name in random.permutation(case.order).tolist():
        size = int(random.choice([1, 2, 3], p=[0.05, 0.6, 0.35]))
        case.labels[name] = list(range(1, size + 1)) if random.random() < 0.5 else ["z", "a", "m"][:size]
        case.network.discrete(name, case.labels[name])
    temporal = random.choice([0.0, 0.3, 0.6], p=[0.1, 0.5, 0.4])
    for place, name in enumerate(case.order):
        now = [(other, 0) for other in case.order[:place] if random.random() < 0.5]
        before = [(other, 1) for other in case.order if random.random() < temporal]
        law, later = _law(case, name, now + before, random)
        first_parents = [(other, 0) for other in case.order[:place] if random.random() < 0.4]
        initial, first = _law(case, name, first_parents, random) if before or random.random() < 0.2 else (None, later)
        case.network[name].define(law, initial=initial)
        case.laws[name] = (first, later)
        case.parents[name] = (now if initial is None else first_parents, now + before)
    _add_heat(case, random)
    _add_worth(case, random)
    slice_size = math.prod(map(len, case.labels.values()))
    case.steps = int(min(random.integers(1, 6), max(2, math.log(3000) // math.log(slice_size + 1))))
    return case


def _reference(case, parent):
    return case.network[parent[0]].prev if parent[1] else case.network[parent[0]]


def _codes(parents, before, now):
    return tuple((before if lag else now)[name] for name, lag in parents)


def _rows(shape, random):
    rows = random.random(shape) ** 2 * (random.random(shape) < 0.7)
    rows[rows.sum(axis=-1) == 0, random.integers(shape[-1])] = 1
    return rows / rows.sum(axis=-1, keepdims=True)


def _law(case, name, parents, random):
    """A law that mentions exactly these parents, and its plain twin."""
    size, kind = len(case.labels[name]), random.random()
    counts = case.labels[name][0] == 1
    if parents and kind < 0.25:
        key, code = parents[0], int(random.integers(len(case.labels[parents[0][0]])))
        (law, plain), (other, plain_other) = (
            _law(case, name, parents[1:], random),
            _law(case, name, parents[2:], random),
        )
        tree = when(_reference(case, key) == case.labels[key[0]][code]).then(law).otherwise(other)
        return tree, lambda before, now: (plain if _codes([key], before, now) == (code,) else plain_other)(before, now)
    if parents and counts and kind < 0.45:
        total = sum(_reference(case, parent).index for parent in parents)
        return total % size + 1, lambda before, now: np.eye(size)[sum(_codes(parents, before, now)) % size]
    if parents and counts and kind < 0.6:
        return _restricted(case, name, parents, random)
    rows = _rows([len(case.labels[parent]) for parent, _ in parents] + [size], random)
    table = Table([_reference(case, parent) for parent in parents], rows)
    if counts and kind > 0.85:
        lasting = rows[..., ::-1].cumsum(axis=-1)[..., ::-1]
        table, rows = table.remaining(), lasting / lasting.sum(axis=-1, keepdims=True)
    return table, lambda before, now: rows[_codes(parents, before, now)]


def _restricted(case, name, parents, random):
    size = len(case.labels[name])
    rows = _rows([len(case.labels[parent]) for parent, _ in parents[1:]] + [size], random)
    low = maximum(_reference(case, parents[0]).index, 1)
    table = Table([_reference(case, parent) for parent in parents[1:]], rows)

    def plain(before, now):
        first, *rest = _codes(parents, before, now)
        kept = np.array(
            [p * (max(first, 1) <= code + 1 <= max(first, 1) + 1) for code, p in enumerate(rows[tuple(rest)])]
        )
        return kept / kept.sum() if kept.any() else np.eye(size)[0]

    return table.between(low, minimum(low + 1, size), otherwise=1), plain


def _add_heat(case, random):
    if random.random() < 0.4:
        parents = [(name, 0) for name in case.order if random.random() < 0.5]
        shape = [len(case.labels[name]) for name, _ in parents]
        mean, variance = random.normal(0, 2, shape), random.uniform(0.5, 2, shape)
        case.network.continuous("heat").define(Gaussian([_reference(case, one) for one in parents], mean, variance))
        case.heat = lambda now: (mean[_codes(parents, None, now)], variance[_codes(parents, None, now)])
        case.parents["heat"] = (parents, parents)


def _add_worth(case, random):
    one, other = (str(random.choice(case.order)) for _ in range(2))
    lag = int(random.random() < 0.4)
    case.network.utility("worth", 3 * case.network[one].index - _reference(case, (other, lag)).index / 2)
    case.worth = lambda before, now: 0 if lag and before is None else 3 * now[one] - (before if lag else now)[other] / 2


def random_evidence(case, seed, steps=None):
    """Hard, soft and missing values anywhere. They follow a simulated path, so they are possible."""
    random = np.random.default_rng([seed, 1])
    names = [name for name in case.order if random.random() < 0.6]
    is_soft = {name: random.random() < 0.3 for name in names}
    evidence = {name: [] for name in names + ["heat"] * (case.heat is not None)} or {case.order[0]: []}
    before = None
    for _ in range(steps or case.steps):
        now = {}
        for name in case.order:
            chances = case.laws[name][before is not None](before, now)
            now[name] = random.choice(len(chances), p=chances)
        for name, values in evidence.items():
            if random.random() < 0.3:
                values.append(None)
            elif name == "heat":
                values.append(random.normal(case.heat(now)[0], 1.5))
            elif is_soft.get(name) and random.random() < 0.7:
                values.append(random.uniform(0.1, 3, len(case.labels[name])).tolist())
            else:
                values.append(case.labels[name][now[name]])
        before = now
    return evidence
