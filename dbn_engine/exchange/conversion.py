"""Between a network, whose CPDs may be of any kind, and its plain form."""

import warnings
from math import prod

import networkx as nx
import numpy as np

from dbn_engine.distributions.base import CPD, Draw
from dbn_engine.distributions.expression import Expression
from dbn_engine.distributions.table import Supplied, Table
from dbn_engine.errors import ModelError
from dbn_engine.exchange.plain import Conditional, Plain, refuse
from dbn_engine.labels import UNKNOWN
from dbn_engine.network import DBN, naming
from dbn_engine.rows import Rows, unfold
from dbn_engine.variables import Discrete, Input


def from_plain(plain: Plain) -> DBN:
    plain.check_complete()
    network = DBN(plain.name)
    for name, labels in plain.labels.items():
        texts = dict(plain.texts[name])
        network.discrete(name, labels, module=texts.pop("module", None))
        network.describe(name, **texts)
    for name in nx.dfs_postorder_nodes(plain.graph()):  # With children first, each search for a cycle ends at once.
        initial = _cpd(network, name, plain.initials[name]) if name in plain.initials else None
        network[name].define(_cpd(network, name, plain.cpds[name]), initial=initial)
    return network


def _cpd(network: DBN, name: str, cpd: Conditional) -> CPD:
    parents = [network[parent.name].prev if parent.lag else network[parent.name] for parent in cpd.parents]
    return parents[0] if cpd.copies(name) else Table(parents, cpd.table)


def texts_of(network: DBN, name: str) -> dict[str, str]:
    texts = {**vars(network.description(name)), "module": network.nodes[name].module}
    return {key: text for key, text in texts.items() if text}


def to_plain(network: DBN) -> Plain:
    network.validate()
    inputs = [name for name, one in network.variables.items() if isinstance(one, Input)]
    refuse({"input": inputs}, "hold each at a number with network.given({...}), or use a .json file")
    discrete = {name: one for name, one in network.variables.items() if isinstance(one, Discrete)}
    strangers = {"continuous": [name for name in network if name not in discrete], "utility": list(network.utilities)}
    refuse(strangers, "only discrete variables are exchanged; a .json file holds everything")
    stand_ins = [name for name, one in discrete.items() if isinstance(one.law, Supplied)]
    refuse({"stand-in": stand_ins}, "other tools would take its numbers for probabilities")
    plain = Plain(network.name)
    for name, variable in discrete.items():
        plain.add(name, variable.labels, **texts_of(network, name))
    for name, variable in discrete.items():
        assert variable.law is not None
        plain.cpds[name] = _tabulate(plain, variable, variable.law)
        if variable.initial is not None and variable.initial is not variable.law:
            plain.initials[name] = _tabulate(plain, variable, variable.initial)
    return plain


def _tabulate(plain: Plain, child: Discrete, cpd: CPD) -> Conditional:
    parents = tuple(cpd.references)
    shape = plain.reserve(child.name, parents)
    table = np.zeros((prod(shape[:-1]), shape[-1]))
    index = np.arange(len(table))
    codes = np.indices(shape[:-1], dtype=np.int32).reshape(len(parents), len(table))
    rows = Rows(dict(zip(parents, codes, strict=True)), len(table))
    with naming(child.name):
        try:
            for part, governed in cpd.route(rows, index):
                for draw in part.list_draws(rows, governed[_has_cpd(part, rows, governed, child)], child):
                    _enter(draw, table)
        except ModelError as error:
            raise ModelError(f"a full table needs every row, even one that cannot be reached, but {error}") from None
    if len(undefined := index[~table.any(axis=1)]):
        table[undefined] = 1 / shape[-1]
        warnings.warn(
            f"{plain.row_name(child.name, parents, codes[:, undefined[0]])} has no CPD; such rows, {len(undefined):,} "
            "in all, are made uniform, which is harmless only if they cannot be reached",
            stacklevel=2,
        )
    return Conditional(parents, table.reshape(shape))


def _has_cpd(part: CPD, rows: Rows, index: np.ndarray, child: Discrete) -> np.ndarray:
    """A table may leave out rows, and a formula may leave the child's range."""
    if isinstance(part, Expression):
        return part.encode(rows.take(index, part.references), child.domain) != UNKNOWN
    table = next(cpd for cpd in part.walk() if isinstance(cpd, Table))
    return table.stored_rows(rows, index) >= 0


def _enter(draw: Draw, table: np.ndarray) -> None:
    owner, places = unfold(draw.start, draw.stop)
    probabilities = np.ones(len(places))
    if draw.parameter is not None:
        values = draw.parameter.values
        probabilities = (values.remaining if draw.view == "remaining" else values).probabilities[places]
    if draw.view == "between":
        probabilities = probabilities / np.bincount(owner, probabilities)[owner]
    table[draw.rows[owner], draw.codes[places]] = probabilities
