"""What the nodes of the library's networks mean, in plain words."""

from collections.abc import Mapping

from dbn_engine import DBN

HIDDEN, OBSERVED, DECISION = "hidden", "observed", "decision"
Entry = tuple[str, str | None, str]
"""A node's title, role and meaning."""
Glossary = Mapping[str, Entry]

_LEFT = ("Time left in the state", HIDDEN, "The steps until the unit leaves its present state.")
_MODE = ("Mode of wear", HIDDEN, "The way in which this unit wears, such as fast or slow.")
_FAILED = ("Failed", OBSERVED, "Whether the unit has failed.")
_READING = ("Sensor reading", OBSERVED, "What the sensors read at this step.")
_HEALTH = ("True state", HIDDEN, "The state of wear that the unit is really in.")

DURATION: Glossary = {
    "health": _HEALTH,
    "left": _LEFT,
    "mode": _MODE,
    "mode of the draw": ("Mode of this stay", HIDDEN, "The mode that sets the length of a stay that begins now."),
    "origin": ("Start of the record", OBSERVED, "Whether the life is followed from a repair or from a first visit."),
    "fresh": ("Stay just begun", HIDDEN, "Whether the first stay on record began with the record."),
    "reading": ("Inspector's grade", OBSERVED, "The state that an inspection reports, rightly or not."),
}
HIDDEN_MARKOV: Glossary = {
    "mode": _MODE,
    "failed": _FAILED,
    "health": _HEALTH,
    "left": _LEFT,
    "reading": _READING,
    "component": ("Kind of reading", HIDDEN, "Which normal law of the state's mixture gives this reading."),
    "lags seen": ("Readings so far", OBSERVED, "How many earlier readings there are, up to the number that count."),
}
INCUBATION: Glossary = {
    "stage": ("Stage", HIDDEN, "Whether the defect is still dormant, or is growing."),
    "left": ("Time until growth", HIDDEN, "The steps until the defect begins to grow."),
    "reading": _READING,
}
_LEVEL = ("True wear", HIDDEN, "The level of wear, free of the sensor's noise.")
SWITCHING: Glossary = {
    "mode": ("Mode of wear", HIDDEN, "The regime that sets how fast the wear grows at this step."),
    "level": _LEVEL,
    "reading": _READING,
}
GAMMA: Glossary = {
    "load": ("Load", DECISION, "The load that the unit bears in this step, past or planned."),
    "level": _LEVEL,
    "used": ("Used at the start", HIDDEN, "Whether the unit had already worn when it was first seen."),
    "failed": ("Failed", OBSERVED, "Whether the wear has reached the threshold."),
    "reading": _READING,
}
PATH: Glossary = {
    "mode": _MODE,
    "time scale": ("Time scale", HIDDEN, "How long before its failure this unit's readings begin to move."),
    "left": ("Remaining life", HIDDEN, "The steps until the unit fails."),
    "failed": _FAILED,
    "pace": ("Pace of life", HIDDEN, "The logarithms of the time scale and of the whole life, at the first step."),
    "traits": ("Traits of the unit", HIDDEN, "All the baselines and amplitudes, drawn together at the first step."),
}
PROGNOSIS: Glossary = {
    "clock": ("Inspection calendar", OBSERVED, "Counts the steps from one inspection to the next."),
    "diagnosis": ("Diagnosis", OBSERVED, "The state that this step's inspection reports, if there is one."),
    "inspected": ("Inspected now", OBSERVED, "Whether there is a diagnosis at this step."),
    "diagnosed state": ("Diagnosed state", OBSERVED, "The worst state diagnosed so far in this life."),
    "time since diagnosis": ("Time since diagnosis", OBSERVED, "The steps since the last diagnosis."),
    "states passed": ("States passed", OBSERVED, "By how many states the diagnosis has worsened since the last."),
    "stay just ended": ("Stay just ended", OBSERVED, "The estimated length of the stay in the state just left."),
    "time in state": ("Time spent in the state", OBSERVED, "The estimated time in the state, at the last diagnosis."),
    "estimated mode": ("Estimated mode", OBSERVED, "The mode of wear that best fits the stays seen."),
    "time still expected": ("Time still expected", OBSERVED, "What is left of the last estimate of this stay."),
    "estimated stay": ("Estimated stay", OBSERVED, "A new estimate of the whole stay, once the last has run out."),
    "time left in state": (
        "Estimated time left in the state",
        OBSERVED,
        "The rest of this stay, at the last diagnosis.",
    ),
    "time in later states": ("Time in later states", OBSERVED, "The estimated stays in the working states to come."),
    "rul": ("Estimated remaining life", OBSERVED, "The algorithm's estimate of the steps until failure."),
}


def explain(net: DBN, name: str, entry: Entry, component: str | None = None) -> None:
    title, role, meaning = entry
    net.describe(name, title, meaning=meaning, role=role, component=component)


def explained(net: DBN, glossary: Glossary) -> DBN:
    """The network, with each of its variables that the glossary knows described."""
    for name in glossary.keys() & net.variables.keys():
        explain(net, name, glossary[name])
    return net
