"""How a model says in plain words what its nodes mean, and the nodes that most models have."""

from collections.abc import Mapping

from dbn_engine import DBN

DEGRADATION = "degradation"
"""The module of the nodes that make up a unit's wear."""
HIDDEN, OBSERVED, DECISION = "hidden", "observed", "decision"
Entry = tuple[str, str | None, str]
"""A node's title, role and meaning."""
Glossary = Mapping[str, Entry]

COMMON: dict[str, Entry] = {
    "health": ("True state", HIDDEN, "The state of wear that the unit is really in."),
    "level": ("True wear", HIDDEN, "The level of wear, free of the sensor's noise."),
    "left": ("Time left in the state", HIDDEN, "The steps until the unit leaves its present state."),
    "mode": ("Mode of wear", HIDDEN, "The way in which this unit wears, such as fast or slow."),
    "failed": ("Failed", OBSERVED, "Whether the unit has failed."),
    "reading": ("Sensor reading", OBSERVED, "What the sensors read at this step."),
}


def explain(net: DBN, name: str, entry: Entry, component: str | None = None) -> None:
    title, role, meaning = entry
    net.describe(name, title, meaning=meaning, role=role, component=component)


def explained(net: DBN, own: Glossary) -> DBN:
    """The network, with its variables described: by the model's `own` entries, or else by the common ones."""
    for name, entry in {**COMMON, **own}.items():
        if name in net.variables:
            explain(net, name, entry)
    return net
