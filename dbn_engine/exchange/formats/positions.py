"""Where editors are to show the nodes."""

import networkx as nx

from dbn_engine.exchange.plain import Plain


def positions(plain: Plain) -> dict[str, tuple[int, int]]:
    """Parents stand above their children."""
    layers = enumerate(nx.topological_generations(plain.graph()))
    return {name: (40 + 150 * across, 60 + 100 * down) for down, layer in layers for across, name in enumerate(layer)}
