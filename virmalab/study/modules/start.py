"""Where a component begins: new, at a known state and age, or as its records show it."""

from typing import Any

import numpy as np

from dbn_engine import DBN, FileError, ImpossibleEvidenceError, ModelError, Table
from dbn_engine.internal import suggest
from inference import Engine
from networks.internal import NO_GRADE
from virmalab.study.keys.component import Component
from virmalab.study.modules.wear import WearLaws, define


def start_of(component: Component) -> tuple[np.ndarray, int]:
    """The chance of each state, mode and time spent in the state at step 0; and the age then."""
    laws, start = WearLaws(component, remembers=False), component.start
    if start is None:
        return laws.fresh(0), 0
    if start.records is not None:
        joint, age = _from_records(component, laws)
        return joint, age if start.age is None else start.age
    state, age = component.labels.index(start.state or component.labels[0]), start.age or 0
    if not age or laws.model is None:
        return laws.fresh(state), age
    try:
        return _belief(laws, laws.fresh(0), np.eye(len(laws.states)), [None] * age + [state]), age
    except ImpossibleEvidenceError:
        raise ModelError(
            f"start: the component cannot be {laws.states[state]!r} at age {age}, wearing at speed 1"
        ) from None


def _from_records(component: Component, laws: WearLaws) -> tuple[np.ndarray, int]:
    """The belief at the unit's last record, and the steps since its present life was first seen."""
    assert component.start is not None
    assert component.start.records is not None
    path, unit, model = component.start.records, component.start.unit, component.model.degradation
    records = component.model.layout.read(component.model.layout.open(path))
    if not (is_own := records["unit"] == unit).any():
        raise FileError(f"{path}: there is no unit {unit!r}; {suggest(unit, records['unit'].unique())}")
    rows = model.lives(component.model.layout.inspections(records[is_own])).current
    grades = rows.set_index("step")["grade"].reindex(
        range(rows["step"].min(), rows["step"].max() + 1), fill_value=NO_GRADE
    )
    readings = [None if grade == NO_GRADE else grade for grade in grades]
    try:
        return _belief(laws, _first_seen(laws, bool(rows["repaired"].iloc[0])), model.confusion, readings), len(
            grades
        ) - 1
    except ImpossibleEvidenceError as error:
        raise FileError(f"{path}: the model gives the records of {unit!r} no chance, {error.step} steps in") from None


def _first_seen(laws: WearLaws, is_repaired: bool) -> np.ndarray:
    """As the model has it: a fresh stay after a repair or in a new unit, and else one met at a random time."""
    assert laws.model is not None
    joint = np.zeros(laws.fresh(0).shape)
    for state, chance in enumerate(laws.model.entry[int(is_repaired)]):
        is_fresh = 1.0 if is_repaired or state == len(laws.states) - 1 else laws.model.new_share * (state == 0)
        joint += chance * is_fresh * laws.fresh(state)
        if is_fresh < 1:
            shares = laws.modal.running_weights[state, :, None] if laws.modal else 1.0
            lasting = laws.lasting[:, state]
            joint[state] += chance * (1 - is_fresh) * shares * lasting / lasting.sum(axis=1, keepdims=True)
    return joint


def _belief(laws: WearLaws, first: np.ndarray, confusion: np.ndarray, readings: list[Any]) -> np.ndarray:
    net = DBN()
    now = laws.declare(net.discrete, "")
    define(now, laws.step(now.previous, now, False), laws.begin(now, first))
    net.discrete("reading", range(len(laws.states))).define(Table([now.state], confusion))
    variables = [variable for variable in (now.state, now.mode, now.elapsed) if variable is not None]
    law = Engine(net).filter({"reading": readings}, [tuple(variables)])[tuple(variables)].iloc[-1]
    joint = np.zeros([len(variable.labels) for variable in variables])
    joint[tuple(law.index.codes)] = law
    return joint.reshape(first.shape)
