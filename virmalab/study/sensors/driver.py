"""Feeds a component's lives into the simulation of a study, as the inputs of its network."""

from collections.abc import Callable
from functools import partial

import numpy as np

from inference.internal import Input, Paths
from virmalab.study.modules.asset import Asset
from virmalab.study.modules.sensing import LAST_CHANCE, SENSOR_RULES, WEARS_OUT, flag_name
from virmalab.study.sensors.courses import Calendar, Course

CourseOf = Callable[[int, int, Calendar], Course]
"""From a path, the number of its life and a calendar."""


def calendar_of(asset: Asset) -> Calendar:
    """It asks for the risks of all the study's settings, so that they can share its predictions."""
    policies = asset.plant.study.policy.values()
    tables = (rules for policy in policies for rules in (policy, *policy.component.values()))
    spans = {span for one in tables if one.when_risk_above for span in one.when_risk_above.within}
    predicts = asset.rules.keys() & {"when_rul_below", "when_risk_above"}
    intervals = tuple(sorted(set(asset.rules.get("inspect", {}).values())))
    return Calendar(intervals, asset.rules.get("decide_every", 1), tuple(sorted(spans)) if predicts else None)


class Driver:
    """Each path is at some age of some life. With `last_chances`, a path's first life is stopped at that age."""

    def __init__(self, asset: Asset, course_of: CourseOf, last_chances: np.ndarray | None = None) -> None:
        self.asset, self.course_of, self.last_chances = asset, course_of, last_chances
        self.calendar = calendar_of(asset)
        self.begun = 0

    @property
    def decisions(self) -> dict[str, Input]:
        asset = self.asset
        needs = [asset.opening.state.name, *(reading.name for reading in asset.readings.values())]
        rules = [rule for rule in (*SENSOR_RULES, LAST_CHANCE) if rule in asset.rules]
        return {asset.prefix + flag_name(rule): Input(needs, partial(self._fires, rule)) for rule in rules}

    @property
    def wear(self) -> dict[str, Input]:
        needs = [variable.name for variable in (self.asset.done, self.asset.repair) if variable is not None]
        return {self.asset.prefix + WEARS_OUT: Input(needs, self._wears_out)}

    def begin(self, count: int) -> None:
        self.begun += count
        self.lives, self.ages, self.phases = (np.zeros(count, dtype=int) for _ in range(3))
        self.courses = [self.course_of(path, 0, self.calendar) for path in range(count)]

    def _fires(self, name: str, paths: Paths) -> np.ndarray:
        rule = self.asset.rules[name]
        is_read = sum(paths.codes(one.name) for one in self.asset.readings.values()) > 0
        if name == LAST_CHANCE:
            return (self.lives == 0) & (self.ages == self.last_chances)
        now = np.minimum(self.ages, [len(course.levels) - 1 for course in self.courses])
        if name.startswith("when_level"):
            levels = np.array([course.levels[age] for course, age in zip(self.courses, now, strict=True)])
            return is_read & (levels >= rule["level"] if name == "when_level_above" else levels <= rule["level"])
        outlook = np.array([course.outlook[age] for course, age in zip(self.courses, now, strict=True)])
        if name == "when_rul_below":
            return outlook[:, 0] <= rule["steps"] + 1e-9
        return outlook[:, 1 + (self.calendar.within or ()).index(rule["within"])] > rule["probability"]

    def _wears_out(self, paths: Paths) -> np.ndarray:
        """An action that works begins a new life. Time under repair moves a life to another phase of the calendar."""
        renewed = paths.codes(self.asset.done.name) > 0
        left = self.asset.repair_left(paths)
        wears, is_back = left == 0, left <= 1
        self.lives = self.lives + renewed
        self.ages = np.where(renewed, 0, self.ages) + wears
        self.begun += int(renewed.sum())
        self.phases[renewed] = -1
        phases = (paths.step + 1 - self.ages) % self.calendar.period
        for path in np.flatnonzero(is_back & (phases != self.phases)).tolist():
            self.phases[path] = phases[path]
            calendar = self.calendar._replace(phase=int(phases[path]))
            self.courses[path] = self.course_of(path, int(self.lives[path]), calendar)
        ends = [len(course.levels) - 1 if course.fails else np.inf for course in self.courses]
        return wears & (self.ages >= ends)
