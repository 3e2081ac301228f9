"""One setting of a study as a network with the three VirMaLab modules (Foulliaron et al. 2017, section 2.6).

A slice is one whole step: observe, decide, act, pay, wear.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dbn_engine import DBN, Sojourn, Table, lookup, maximum, when
from dbn_engine.labels import Label
from dbn_engine.laws.cases import first_of
from dbn_engine.laws.expression import Expression
from dbn_engine.variables import Discrete
from networks.duration.declaration import DEGRADATION, NONE, absorbing, deliberate_cap
from virmalab.study.policy import Setting

if TYPE_CHECKING:
    from virmalab.study.study import Study

MAINTENANCE, EVALUATION = "diagnosis and maintenance", "evaluation"
COSTS = ("inspection", "preventive", "corrective", "running", "downtime")


def study_network(study: Study, setting: Setting) -> DBN:
    with deliberate_cap():
        return _Declaration(study, setting).net


class _Declaration:
    def __init__(self, study: Study, setting: Setting) -> None:
        self.study, self.setting, self.net = study, setting, DBN(study.title)
        (self.component,) = study.component.values()
        self.states = self.component.labels
        used = {setting.on_failure, *setting.when_diagnosed.values()}
        self.actions = {name: action for name, action in study.action.items() if name in used}
        self.state = self._variable("state", self.states, DEGRADATION)
        longest = max(action.duration for action in self.actions.values())
        self.repair = self._variable("repair time left", range(longest + 1)) if longest else None
        self.is_busy: Any = self.repair.prev > 1 if self.repair is not None and longest > 1 else False
        readings = {name: self._observe(name, interval) for name, interval in setting.inspect.items()}
        action = self._decide(readings.values())
        self._act(action)
        self.is_under_repair: Any = False if self.repair is None else self.repair > 0
        self._pay(readings, action, *self._wear(action))

    def _variable(self, name: str, labels: Iterable[Label], module: str = MAINTENANCE) -> Discrete:
        return self.net.discrete(name, labels, module=module)

    def _of_action(self, action: Discrete, key: str) -> Expression:
        return lookup({NONE: 0} | {name: getattr(one, key) for name, one in self.actions.items()}, action)

    def _observe(self, name: str, interval: int) -> Discrete:
        confusion = self.study.device[name].confusion
        is_due: Any = True
        if interval > 1:
            clock = self._variable(f"{name}: time to next", range(interval + 1))
            clock.define((clock.prev - 1) % interval, initial=interval)
            is_due = clock == 0
        reading = self._variable(f"{name}: reading", [NONE, *self.states])
        law = self.state if confusion is None else Table([self.state], [[0, *row] for row in confusion])
        reading.define(first_of([(self.is_busy, NONE), (is_due, law)], NONE), initial=NONE)
        return reading

    def _decide(self, readings: Iterable[Discrete]) -> Discrete:
        """The action that starts in this step."""
        failure = (self.state == self.states[-1], self.setting.on_failure)
        worst = maximum(*readings) if self.setting.when_diagnosed else None
        rules = [(worst == state, action) for state, action in self.setting.when_diagnosed.items()]
        action = self._variable("action", [NONE, *self.actions])
        if not (longest := max(one.delay for one in self.actions.values())):
            action.define(first_of([(self.is_busy, NONE), failure, *rules], NONE), initial=NONE)
            return action
        order, wait = self._variable("order", action.labels), self._variable("wait", range(longest + 1))
        is_waiting = wait.prev > 0
        order.define(first_of([(self.is_busy, NONE), failure, (is_waiting, order.prev), *rules], NONE), initial=NONE)
        keeps_clock = is_waiting & (order == order.prev)
        wait.define(when(keeps_clock).then(wait.prev - 1).otherwise(self._of_action(order, "delay")), initial=0)
        action.define(when(wait == 0).then(order).otherwise(NONE))
        return action

    def _act(self, action: Discrete) -> None:
        if self.repair is not None:
            goes_on = maximum(self.repair.prev - 1, 0)
            self.repair.define(
                when(action == NONE).then(goes_on).otherwise(self._of_action(action, "duration")), initial=0
            )

    def _wear(self, action: Discrete) -> tuple[Discrete, Discrete]:
        """A component under repair already has its new state, and holds it until the repair ends."""
        restored = self._variable("state after action", self.states, DEGRADATION)
        worn = self._variable("state after wear", self.states, DEGRADATION)
        targets = [(action == name, one.to or self.states[0]) for name, one in self.actions.items()]
        restored.define(first_of(targets, self.state))
        self.state.define(worn.prev, initial=self.states[0])
        if (stays := self.component.stays) is None:
            worn.define(first_of([(self.is_under_repair, restored)], Table([restored], self.component.transitions)))
            return restored, worn
        left = self._variable("stay left", range(1, stays.longest + 1), DEGRADATION)
        fresh = Sojourn([restored], [*stays.sojourn, [1.0]])
        was_held = False if self.repair is None else self.repair.prev > 0
        left.define(
            first_of([(action != NONE, fresh), (was_held, left.prev), (left.prev == 1, fresh)], left.prev - 1),
            initial=fresh,
        )
        worn.define(
            first_of(
                [(self.is_under_repair, restored), (left == 1, Table([restored], absorbing(stays.jumps)))], restored
            )
        )
        return restored, worn

    def _pay(self, readings: Mapping[str, Discrete], action: Discrete, restored: Discrete, worn: Discrete) -> None:
        failed, price = self.states[-1], self._of_action(action, "cost")
        has_failed = self.state == failed
        is_down = has_failed if self.repair is None else has_failed | self.is_under_repair
        running = lookup({state: self.component.running_cost.get(state, 0) for state in self.states}, self.state)
        devices = [
            self.study.device[name].cost * (reading != NONE)
            for name, reading in readings.items()
            if self.study.device[name].cost
        ]
        utilities = {
            "inspection cost": sum(devices[1:], devices[0]) if devices else None,
            "preventive cost": price * ~has_failed if self.setting.when_diagnosed else None,
            "corrective cost": price * has_failed,
            "running cost": first_of([(self.is_under_repair, 0)], running) if self.component.running_cost else None,
            "downtime cost": self.study.system.down_cost * is_down if self.study.system.down_cost else None,
            "available": ~is_down,
            "failure": (restored != failed) & (worn == failed),
        }
        for name, value in utilities.items():
            if value is not None:
                self.net.utility(name, value, module=EVALUATION)
