"""pgmpy's static variable elimination on the unrolled network."""

import itertools

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork


def pgmpy_marginals(case, evidence, steps):
    """The smoothed law of each (name, step). All evidence enters through an observed child."""
    model, cpds, seen = DiscreteBayesianNetwork(), [], {}

    def add(node, parents, step, column):
        sizes = [len(case.labels[name]) for name, _ in parents]
        nodes = [f"{name}_{step - lag}" for name, lag in parents]
        columns = []
        for codes in itertools.product(*map(range, sizes)):
            slices = [
                {name: code for (name, lag), code in zip(parents, codes, strict=True) if lag == own} for own in (1, 0)
            ]
            columns.append(column(*slices))
        model.add_node(node)
        model.add_edges_from((parent, node) for parent in nodes)
        cpds.append(TabularCPD(node, len(columns[0]), np.transpose(columns), nodes or None, sizes or None))

    for step in range(steps):
        for name in case.order:
            add(f"{name}_{step}", case.parents[name][step > 0], step, case.laws[name][step > 0])
        for name, values in evidence.items():
            if values[step] is not None:
                parents = case.parents[name][0] if name == "heat" else [(name, 0)]
                add(f"seen_{name}_{step}", parents, step, _likelihood(case, name, values[step]))
                seen[f"seen_{name}_{step}"] = 0
    model.add_cpds(*cpds)
    solver = VariableElimination(model)
    dated = itertools.product(case.order, range(steps))
    return {(name, step): solver.query([f"{name}_{step}"], seen, show_progress=False).values for name, step in dated}


def _likelihood(case, name, value):
    def column(before, now):
        if name == "heat":
            mean, variance = case.heat(now)
            weight = np.exp(-((value - mean) ** 2) / variance / 2) / np.sqrt(variance) / 2
        else:
            weight = value[now[name]] / 3 if isinstance(value, list) else float(value == case.labels[name][now[name]])
        return [weight, 1 - weight]

    return column
