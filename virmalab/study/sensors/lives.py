"""Where lives come from: drawn from a model, or taken from records and predicted by a model that never saw them."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from dbn_engine.internal import FilePath
from networks import Histories, Pool, SensorModel
from virmalab.backtest.folds import folds_of
from virmalab.models.codec import encode_object
from virmalab.models.model import Model
from virmalab.models.sensors import Recipe
from virmalab.records.lives import BORN, Lives
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import naming_file, open_source
from virmalab.study.reuse import WorkCache
from virmalab.study.sensors.courses import Calendar, Course, courses_of


def _digest(*about: object) -> str:
    """By content, since a worker is sent its own copy of the study with each setting."""
    return hashlib.sha256(json.dumps(encode_object(about)).encode()).hexdigest()


class DrawnLives:
    """Cohort (round, k) has the k-th life of each path."""

    def __init__(self, model: SensorModel, seed: Sequence[int], count: int) -> None:
        if isinstance(model, Pool) and any(set(one.columns) - set(model.lead.columns) for one in model.members):
            message = (
                "no member of the pool can draw all its sensors, so lives are drawn and predicted by its lead alone"
            )
            warnings.warn(f"{message}; a replay judges the whole pool", stacklevel=2)
            model = model.lead
        self.model, self.seed, self.count = model, seed, count
        self._cohort = cache(self._draw)
        self._courses: dict[tuple[tuple[int, int], int, Calendar], Course] = {}

    @staticmethod
    def of(cache: WorkCache, model: SensorModel, seed: Sequence[int], count: int) -> DrawnLives:
        return cache.get(_digest(model, seed, count), lambda: DrawnLives(model, seed, count))

    def course(self, cohort: tuple[int, int], path: int, calendar: Calendar) -> Course:
        """Lives mostly begin at a step of decision, so that phase is worked out for a whole cohort at once."""
        if (cohort, path, calendar) not in self._courses:
            paths = np.array([path]) if calendar.phase else np.arange(self.count)
            lives = self._cohort(cohort).take(paths)
            seen = replace(lives, values=np.where(calendar.is_read(lives.places[1])[:, None], lives.values, np.nan))
            courses = courses_of(self.model, seen, lives.values[:, 0], calendar)
            for own, course in zip(paths.tolist(), courses, strict=True):
                self._courses[cohort, own, calendar] = replace(course, fails=True)
        return self._courses[cohort, path, calendar]

    def _draw(self, cohort: tuple[int, int]) -> Histories:
        lives = self.model.sample(self.model.horizon, self.count, seed=np.random.default_rng([*self.seed, *cohort]))
        if not lives.failed.all():
            horizon = f"its model's horizon of {self.model.horizon:,} steps"
            warnings.warn(f"a simulated life that outlasts {horizon} is taken to fail there", stacklevel=2)
        return replace(lives, modes=None)


class RecordedLives:
    """For each fold: a model fitted to the other folds as the component's own was, its layout, and the records."""

    def __init__(self, model: Model, path: FilePath, folds: int) -> None:
        assert isinstance(model.layout, SensorFormat)
        layout = model.layout.unlearned
        recipe = Recipe.of([model.kind], model.options)
        self.path = path
        self.courses = cache(self._replay)
        with naming_file(path):
            trials = folds_of(layout, layout.settled(path)[1], folds)
            self.folds = [(*recipe.fit(model.kind, layout, train)[:2], held_out) for train, held_out in trials]

    @staticmethod
    def of(cache: WorkCache, model: Model, path: FilePath, folds: int) -> RecordedLives:
        records = hashlib.sha256(open_source(path).data).hexdigest()
        key = _digest(model.kind, model.layout, dict(model.options), records, folds)
        return cache.get(key, lambda: RecordedLives(model, path, folds))

    def _replay(self, calendar: Calendar) -> list[Course]:
        with naming_file(self.path):
            return [course for fold in self.folds for course in _replayed(*fold, calendar)]


def _replayed(model: SensorModel, layout: SensorFormat, records: pd.DataFrame, calendar: Calendar) -> list[Course]:
    """Observations that the calendar skips are hidden before they are prepared, but still tell when the unit failed."""
    lives = Lives(layout, records.reset_index(drop=True))
    whole = layout.histories(lives.table, to_failure=True)
    firsts = lives.times[lives.starts][lives.life]
    blanks = pd.Series(whole.places[1]).where(~np.isnan(whole.times)).groupby(whole.places[0]).first().to_numpy()
    ages = blanks[lives.life] + np.floor(np.round((lives.times - firsts) / model.step, 6) + 0.5)
    is_lived = ages < whole.lengths[lives.life]
    hidden = lives.table.assign(**{BORN: firsts - blanks[lives.life] * model.step})
    hidden.loc[~calendar.is_read(ages), list(layout.columns)] = None
    values = (
        replace(layout, threshold=None, event=None, gauge=None).histories(hidden[is_lived], to_failure=False).values
    )
    return courses_of(model, replace(whole, values=values, modes=None), values[:, 0], calendar)
