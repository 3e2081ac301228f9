"""Solves a setting in its independent parts, and combines them exactly without their joint state."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, gcd, lcm, log
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd

from dbn_engine import DBN, ModelError, TooLargeError
from dbn_engine.internal import LONGEST_SOJOURN, encode_network
from inference import Engine
from virmalab.study.keys.policy import Setting
from virmalab.study.keys.resources import of_component
from virmalab.study.modules.assembly import FAILS, PHASE, UP, WORK, indicator_name, study_network
from virmalab.study.modules.asset import actions_of
from virmalab.study.modules.plant import Member, members_of

if TYPE_CHECKING:
    from virmalab.study.study import Study

_OF_THE_SYSTEM = ("available", "downtime cost", "setup cost")
_MOST_STEPS = 10**6
_FORGOTTEN = 1e-13
"""A discount weight so small that later steps change no digit that is shown."""


_latest_engines: dict[tuple[int, str], tuple[dict[str, Any], Engine]] = {}


def steps_that_count(discount: float) -> int:
    if (steps := ceil(log(_FORGOTTEN) / log(discount))) > _MOST_STEPS:
        raise ModelError(
            f"discount: it leaves {steps:,} steps to sum, and the limit is {_MOST_STEPS:,}; give a horizon"
        )
    return steps


def forget_engines() -> None:
    _latest_engines.clear()


def independent_parts(study: Study, setting: Setting) -> list[list[Member]]:
    """A calendar or a cycle ties nothing together, since it is not random; nor does a set-up cost."""
    members, graph = members_of(study), nx.Graph()
    graph.add_nodes_from(members)
    repaired = []
    for member in members:
        rules, speed = setting.rules(member.kind), study.component[member.kind].speed
        felt = {*speed, *(study.device[name].context for name in rules.get("inspect", ()))}
        graph.add_edges_from(
            (member, name) for name, one in study.context.items() if name in felt and one.cycle is None
        )
        graph.add_edges_from((member, other) for other in members if other.kind in speed or "opportunity" in rules)
        repaired += [member] * any(of_component(study.action[name].duration, member.kind) for name in actions_of(rules))
    if len(repaired) > (study.system.crew or len(repaired)):
        nx.add_path(graph, repaired)
    return [[member for member in members if member in part] for part in nx.connected_components(graph)]


@dataclass
class _Part:
    """Some components, and how many sets of them the system has."""

    study: Study
    setting: Setting
    members: Sequence[Member]
    copies: int

    @cached_property
    def network(self) -> DBN:
        return study_network(self.study, self.setting, self.members)

    @cached_property
    def engine(self) -> Engine:
        """A part that the last setting left unchanged keeps its compiled programs."""
        place, declared = (threading.get_ident(), self.members[0].kind), encode_network(self.network)
        if _latest_engines.get(place, (None,))[0] != declared:
            _latest_engines[place] = declared, Engine(self.network, method="exact")
        return _latest_engines[place][1]

    @cached_property
    def sums(self) -> list[str]:
        return [name for name in self.network.utilities if name not in _OF_THE_SYSTEM]

    @cached_property
    def laws(self) -> list[str]:
        return [name for name in (UP, WORK) if name in self.network]

    def named(self, values: Any) -> Iterator[tuple[str, Any]]:
        """Each utility for all the copies, by its name without the component's."""
        prefixes = [f"{member.name}: " for member in self.members]
        for name in self.sums:
            yield indicator_name(name, prefixes), self.copies * np.asarray(values[name])

    def limit(self, period: int) -> tuple[Any, dict[str, np.ndarray]]:
        """The long-run means, and each law in each phase."""
        if period == 1:
            means = self.engine.long_run([*self.sums, *self.laws])
            return means, {name: means[name].to_numpy()[None] for name in self.laws}
        network = study_network(self.study, self.setting, self.members, period)
        means = Engine(network).long_run([*self.sums, *((PHASE, name) for name in self.laws)])
        labels = {name: list(self.network[name].discrete_labels(name)) for name in self.laws}
        joints = {
            name: means[PHASE, name].unstack(fill_value=0.0).reindex(columns=labels[name], fill_value=0.0)
            for name in self.laws
        }
        return means, {name: joint.to_numpy() * period for name, joint in joints.items()}


class ExactSolution:
    """The indicators of one setting: costs by kind, `available`, and counts of events, each per step."""

    def __init__(self, study: Study, setting: Setting) -> None:
        self.study, parts = study, independent_parts(study, setting)
        kinds = [tuple(member.kind for member in part) for part in parts]
        self.parts = [
            _Part(study, setting, parts[kinds.index(kind)], copies) for kind, copies in Counter(kinds).items()
        ]
        self.is_whole = len(parts) == 1

    def curves(self, steps: int) -> pd.DataFrame:
        """At each step from 0."""
        beliefs = [part.engine.predict({}, steps, [*part.sums, *part.laws]) for part in self.parts]
        laws = [
            {name: belief[name].to_numpy() for name in part.laws}
            for part, belief in zip(self.parts, beliefs, strict=True)
        ]
        return pd.DataFrame(self._sums(beliefs) | self._of_the_system(laws)).rename_axis("step")

    def long_run(self) -> pd.Series:
        """Parts whose periods share a factor stay in step with each other, so they are combined phase by phase."""
        periods = [1 if self.is_whole else part.engine.period([*part.sums, *part.laws]) for part in self.parts]
        others = [lcm(*periods[:place], *periods[place + 1 :]) for place in range(len(periods))]
        periods = [
            own if part.copies > 1 else gcd(own, rest)
            for part, own, rest in zip(self.parts, periods, others, strict=True)
        ]
        if (phases := lcm(*periods)) > LONGEST_SOJOURN:
            raise TooLargeError(f"the components' calendars repeat only after {phases:,} steps; give a horizon")
        means, laws = zip(*(part.limit(period) for part, period in zip(self.parts, periods, strict=True)), strict=True)
        tiled = [{name: np.tile(law, (phases // len(law), 1)) for name, law in own.items()} for own in laws]
        return pd.Series(
            self._sums(means) | {name: values.mean() for name, values in self._of_the_system(tiled).items()},
            dtype=float,
        )

    def discounted(self) -> pd.Series:
        """Summed over all time."""
        discount = self.study.discount
        if self.is_whole:
            totals = self.parts[0].engine.total_utility(discount=discount)
            return pd.Series(self._sums([totals]) | dict(totals[totals.index.isin(_OF_THE_SYSTEM)]), dtype=float)
        steps = steps_that_count(discount)
        return discount ** np.arange(steps) @ self.curves(steps)

    def reliability(self) -> tuple[pd.Series, float]:
        """The chance that no component has failed by each step, and the mean time to the first failure."""
        lives = [part.engine.first_passage({FAILS: True}) for part in self.parts]
        curves = pd.concat(
            [life.reliability**part.copies for life, part in zip(lives, self.parts, strict=True)], axis=1
        )
        known = min((life.last_time for life in lives if life.beyond - life.never > 1e-11), default=len(curves))
        curve = pd.Series([1.0, *curves.loc[:known].ffill().prod(axis=1)], name="reliability").rename_axis("step")
        if self.is_whole:
            return curve, lives[0].mean + 1
        return curve, np.inf if all(life.never for life in lives) else curve.sum() if curve.iloc[-1] < 1e-9 else np.nan

    def _sums(self, solved: Sequence[Any]) -> dict[str, Any]:
        sums: dict[str, Any] = {}
        for part, values in zip(self.parts, solved, strict=True):
            for name, value in part.named(values):
                sums[name] = sums.get(name, 0.0) + value
        return sums

    def _of_the_system(self, laws: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        system, up = self.study.system, np.ones((len(laws[0][UP]), 1))
        log_quiet = np.zeros(len(up))
        for part, own in zip(self.parts, laws, strict=True):
            for _ in range(part.copies):
                up = _law_of_sum(up, own[UP])
            with np.errstate(divide="ignore"):
                log_quiet += part.copies * np.log1p(-own[WORK][:, 1].clip(max=1)) if WORK in own else 0.0
        down, working = np.split(up, [system.needs or up.shape[1] - 1], axis=1)
        costs = {
            "downtime cost": system.down_cost * down.sum(axis=1),
            "setup cost": -system.setup_cost * np.expm1(log_quiet) + 0.0,
        }
        return {"available": working.sum(axis=1)} | costs


def _law_of_sum(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Row by row, the law of the sum of two independent counts."""
    total = np.zeros((len(one), one.shape[1] + other.shape[1] - 1))
    for count, chances in enumerate(other.T):
        total[:, count : count + one.shape[1]] += one * chances[:, None]
    return total
