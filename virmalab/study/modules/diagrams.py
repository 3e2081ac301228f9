"""What to draw of a study: a component's states, or the network of a setting."""

import numpy as np

from dbn_engine import DBN, ModelError, TooLargeError
from dbn_engine.drawing.render import render
from dbn_engine.internal import FilePath, check_choice, markov_chain, state_diagram
from networks.internal import plural
from virmalab.study.keys.component import time_unit_of
from virmalab.study.keys.policy import Setting
from virmalab.study.keys.top import StudyKeys
from virmalab.study.modules.assembly import study_network
from virmalab.study.modules.plant import members_of

_MOST_MEMBERS = 50


def draw_states(study: StudyKeys, component: str | None = None, path: FilePath | None = None) -> str:
    """The wear of a component, at speed 1 and with no maintenance. A study with one kind need not name it."""
    if component is None and len(study.component) > 1:
        raise ModelError(f"choose the component whose states to draw: {', '.join(study.component)}")
    component = next(iter(study.component)) if component is None else component
    kinds = {member.name: member.kind for member in members_of(study)} | {kind: kind for kind in study.component}
    check_choice("component", component, kinds)
    own = study.component[kinds[component]]
    if (model := own.sensors or own.stays) is not None:
        return model.draw_states(path, time_unit=time_unit_of(own) or (study.step if model.step == 1 else None))
    working = np.array(own.transitions)[:-1]
    chain = markov_chain("", 1, working, np.eye(len(working))[0], 1)
    return render(state_diagram(f"wear of {component}", own.labels, [chain], plural(study.step)), path)


def network_to_draw(study: StudyKeys, setting: Setting, component: str | None) -> tuple[DBN, str | None]:
    """Also the name that the component has in it. A kind with copies stands for its first."""
    members = members_of(study)
    names = {member.kind: member for member in reversed(members)} | {member.name: member for member in members}
    if component is not None:
        check_choice("component", component, names)
    if len(members) <= _MOST_MEMBERS:
        return study_network(study, setting), None if component is None or len(members) == 1 else names[component].name
    if component is None:
        raise TooLargeError(f"{len(members):,} components are more than the {_MOST_MEMBERS} drawn together; choose one")
    return study_network(study, setting, [names[component]]), names[component].name
