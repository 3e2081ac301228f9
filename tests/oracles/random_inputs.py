"""Random networks with inputs, and their enumeration. The plain functions find the inputs in each slice."""

import itertools
import math
from functools import cache

import numpy as np

from dbn_engine import DBN, Accelerated, Emission, Gaussian, Logistic, Normal, Weibull, minimum, when
from tests.oracles.enumeration import Enumeration
from tests.oracles.random_networks import Case, _codes, _law, _reference, _rows

LABELS = [[1, 2], [1, 2, 3], [False, True], [False, True], ["z", "a"]]


def random_case(seed):
    random = np.random.default_rng([seed, 7])
    case = Case(DBN(f"inputs {seed}"), [f"v{number}" for number in range(random.integers(1, 4))])
    for name in random.permutation([*case.order, "load", "shift"]).tolist():
        if name in case.order:
            case.labels[name] = LABELS[random.integers(len(LABELS))]
            case.network.discrete(name, case.labels[name])
        else:
            case.network.input(name)
    temporal = random.choice([0.0, 0.6], p=[0.12, 0.88])
    for place, name in enumerate(case.order):
        now = [(other, 0) for other in case.order[:place] if random.random() < 0.6]
        before = [(other, 1) for other in case.order if random.random() < temporal]
        looks_back = bool(before) or random.random() < temporal / 2
        law, later = _Laws(case, name, now + before, looks_back, random).any()
        initial, first = _Laws(case, name, now, False, random).any() if looks_back else (None, later)
        case.network[name].define(law, initial=initial)
        case.laws[name] = (first, later)
    _add_heat(case, random, looks_back=temporal and random.random() < 0.5)
    _add_worth(case, random, looks_back=temporal and random.random() < 0.5)
    case.steps = int(random.integers(1, 4 if math.prod(map(len, case.labels.values())) > 8 else 5))
    return case


class _Laws:
    """Each method gives a CPD of one variable, and its plain twin."""

    def __init__(self, case, name, parents, looks_back, random):
        self.case, self.name, self.parents, self.looks_back, self.random = case, name, parents, looks_back, random
        self.load, self.shift = case.network["load"], case.network["shift"]
        self.labels = case.labels.get(name, [None])
        self.shape = [len(case.labels[parent]) for parent, _ in parents]
        self.switches = [_reference(case, parent) for parent in parents]

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def any(self, depth=0):
        kinds = [self.plain, self.logistic, *[self.choice, self.choice, self.guarded] * (depth < 2)]
        if self.labels[0] is False:
            ages = [parent for parent in self.parents if self.case.labels[parent[0]][0] == 1]
            kinds += [self.comparison, *[lambda _: self.hazard(self.pick(ages))] * 3 * bool(ages)]
        elif self.labels[0] == 1:
            kinds += [self.formula, self.sojourn, self.sojourn]
        return self.pick(kinds)(depth + 1)

    def condition(self):
        load, shift, level = self.load, self.shift, self.random.uniform(-0.6, 0.6)
        options = [(load > level, lambda _, now: now["load"] > level), (shift == 1, lambda _, now: now["shift"] == 1)]
        if self.looks_back:
            options.append((load.prev < load, lambda before, now: before["load"] < now["load"]))
        if self.parents:
            parent = self.pick(self.parents)
            index = _reference(self.case, parent).index

            def code(before, now):
                return _codes([parent], before, now)[0]

            options += [
                (index == 0, lambda *both: code(*both) == 0),
                ((load > level) & (index == 0), lambda before, now: now["load"] > level and code(before, now) == 0),
                ((shift == 0) | ~(index == 1), lambda before, now: now["shift"] == 0 or code(before, now) != 1),
                (load > index - 0.5, lambda before, now: now["load"] > code(before, now) - 0.5),
            ]
            if self.case.labels[parent[0]][0] == 1:
                options.append(
                    (_reference(self.case, parent) == shift, lambda *both: code(*both) + 1 == both[1]["shift"])
                )
        return self.pick(options)

    def choice(self, depth):
        (condition, holds), (law, plain), (other, otherwise) = self.condition(), self.any(depth), self.any(depth)
        return when(condition).then(law).otherwise(other), lambda *both: (plain if holds(*both) else otherwise)(*both)

    def guarded(self, _):
        laws, plains = zip(*(self.any(2) for _ in range(3)), strict=True)
        law = when(self.shift == 0).then(laws[0]).when(1 / self.shift > 0.7).then(laws[1]).otherwise(laws[2])
        return law, lambda before, now: plains[now["shift"]](before, now)

    def plain(self, _):
        return _law(self.case, self.name, self.parents, self.random)

    def comparison(self, _):
        condition, holds = self.condition()
        return condition, lambda *both: np.eye(2)[int(holds(*both))]

    def formula(self, _):
        size, total = len(self.labels), sum(switch.index for switch in self.switches)

        def plain(before, now):
            total = sum(_codes(self.parents, before, now))
            return np.eye(size)[min(2 // now["shift"] + total, size) - 1 if now["shift"] else total % size]

        return when(self.shift > 0).then(minimum(2 // self.shift + total, size)).otherwise(total % size + 1), plain

    def regressors(self):
        options = [
            (self.load, lambda _, now: now["load"]),
            (self.shift, lambda _, now: now["shift"]),
            (self.load * (self.shift - 1), lambda _, now: now["load"] * (now["shift"] - 1)),
            *([(self.load.prev, lambda before, _: before["load"])] if self.looks_back else []),
        ]
        chosen = [options[place] for place in self.random.permutation(len(options))[: self.random.integers(1, 3)]]
        return [formula for formula, _ in chosen], lambda *both: np.array([plain(*both) for _, plain in chosen])

    def logistic(self, _):
        (formulas, values), rows = self.regressors(), _rows([*self.shape, len(self.labels)], self.random)
        weights = self.random.normal(size=(*rows.shape, len(formulas)))

        def plain(*both):
            row = _codes(self.parents, *both)
            odds = rows[row] * np.exp(weights[row] @ values(*both))
            return odds / odds.sum()

        return Logistic([formulas[0], *self.switches, *formulas[1:]], rows, weights=weights), plain

    def accelerated(self):
        """With its twin, which gives P(T >= k) for k from 1."""
        formulas, values = self.regressors()
        scales, weights = (
            self.random.uniform(2, 4, self.shape),
            self.random.uniform(-0.3, 0.3, (*self.shape, len(formulas))),
        )
        durations = np.vectorize(lambda scale: Weibull(scale, 1.6), otypes=[object])(scales).tolist()
        cpd, is_joined = (
            Accelerated([*self.switches, *formulas], durations, weights=weights),
            self.random.random() < 0.4,
        )

        def reaches(*both):
            row = _codes(self.parents, *both)
            lasting = np.exp(-((np.arange(150) * np.exp(weights[row] @ values(*both)) / scales[row]) ** 1.6))
            return lasting[::-1].cumsum()[::-1] / lasting.sum() if is_joined else lasting

        return cpd.remaining() if is_joined else cpd, reaches

    def sojourn(self, _):
        cpd, reaches = self.accelerated()
        return cpd, lambda *both: -np.diff(reaches(*both)[: len(self.labels)], append=0)

    def hazard(self, age):
        cpd, reaches = self.accelerated()

        def plain(*both):
            (code,), lasting = _codes([age], *both), reaches(*both)
            return np.array([lasting[code + 1], lasting[code] - lasting[code + 1]]) / lasting[code]

        return cpd.ends(_reference(self.case, age)), plain


def _add_heat(case, random, looks_back):
    """Its twin gives a mean and a variance."""
    if random.random() < 0.3:
        return
    parents = [(name, 0) for name in case.order if random.random() < 0.5]
    laws = _Laws(case, "heat", parents, False, random)

    def normal(may_look_back):
        mean, variance = random.normal(0, 2, laws.shape), random.uniform(0.5, 2, laws.shape)
        names = laws.pick([[], ["load"], ["shift", "load"], ["load.prev"] * bool(may_look_back), None])
        weights = random.normal(size=(*laws.shape, len(names or ())))

        def plain(now):
            row = _codes(parents, None, now)
            return mean[row] + weights[row] @ [now[name] for name in names or ()], variance[row]

        if names is None:
            return Emission(laws.switches, np.vectorize(Normal, otypes=[object])(mean, variance**0.5).tolist()), plain
        inputs = [laws.load.prev if name == "load.prev" else case.network[name] for name in names]
        return Gaussian([*inputs, *laws.switches], mean, variance, weights=weights if names else None), plain

    def either(may_look_back):
        (condition, holds), (one, plain), (other, otherwise) = laws.condition(), normal(may_look_back), normal(False)
        if random.random() < 0.4:
            return one, plain
        return when(condition).then(one).otherwise(other), lambda now: (plain if holds(None, now) else otherwise)(now)

    law, later = either(looks_back)
    initial, first = either(False) if looks_back else (None, later)
    case.network.continuous("heat").define(law, initial=initial)
    case.heat = lambda now: (later if "load.prev" in now else first)(now)


def _add_worth(case, random, looks_back):
    name, load, shift = str(random.choice(case.order)), case.network["load"], case.network["shift"]
    price = when(shift > 0).then(1 / shift).otherwise(load.prev if looks_back else 2)
    case.network.utility("worth", case.network[name].index * load + price)

    def worth(before, now):
        if looks_back and before is None:
            return 0
        return now[name] * now["load"] + (1 / now["shift"] if now["shift"] else before["load"] if looks_back else 2)

    case.worth = worth


def random_inputs(random, steps):
    """A load often stays as it was, since the engine shares work over such runs."""
    loads = random.uniform(-1, 1, steps)[np.maximum.accumulate(np.arange(steps) * (random.random(steps) < 0.7))]
    return {"load": loads.tolist(), "shift": random.integers(3, size=steps).tolist()}


def with_inputs(codes, inputs, step):
    """A slice at a step. After their end, the inputs keep their last values."""
    given = {name: values[min(step, len(values) - 1)] for name, values in inputs.items()}
    before = {"load.prev": inputs["load"][min(step, len(inputs["load"])) - 1]} if step else {}
    return codes | given | before


def random_evidence(case, random, inputs):
    """It follows a simulated path, so it is possible."""
    seen = {name: [] for name in [name for name in case.order if random.random() < 0.6] + ["heat"] * bool(case.heat)}
    before = None
    for step in range(len(inputs["load"])):
        now = with_inputs({}, inputs, step)
        for name in case.order:
            now[name] = random.choice(len(case.labels[name]), p=case.laws[name][step > 0](before, now))
        for name, values in seen.items():
            if (kind := random.random()) < 0.3:
                values.append(None)
            elif name == "heat":
                values.append(random.normal(case.heat(now)[0], 1.5))
            else:
                labels = case.labels[name]
                values.append(random.uniform(0.1, 3, len(labels)).tolist() if kind > 0.9 else labels[now[name]])
        before = now
    return seen


class DrivenEnumeration(Enumeration):
    """Each step has a transition matrix of its own."""

    def __init__(self, case, inputs):
        self.case, self.inputs, self.matrix = case, inputs, cache(self._matrix)
        codes = itertools.product(*(range(len(case.labels[name])) for name in case.order))
        self.slices = [dict(zip(case.order, values, strict=True)) for values in codes]

    def at(self, step):
        return [with_inputs(codes, self.inputs, step) for codes in self.slices]

    def _matrix(self, step):
        """At step 0, one row."""
        if step > len(self.inputs["load"]):
            return self.matrix(step - 1)

        def probability(before, now):
            return math.prod(self.case.laws[name][step > 0](before, now)[now[name]] for name in self.case.order)

        befores, nows = self.at(step - 1) if step else [None], self.at(step)
        return np.array([[probability(before, now) for now in nows] for before in befores])

    def paths(self, evidence, steps):
        joint, seen = np.ones(1), {name: values for name, values in evidence.items() if name not in self.inputs}
        for step in range(steps):
            joint = joint[..., None] * self.matrix(step) * [self.weight(seen, step, now) for now in self.at(step)]
        return joint[0]

    def mean(self, joint, step, function):
        pair = joint.sum(axis=tuple(set(range(joint.ndim)) - {step - 1, step}))
        values = [
            [function(before, now) for now in self.at(step)] for before in (self.at(step - 1) if step else [None])
        ]
        return np.sum(pair * values) / joint.sum()
