"""Puts histories to a hidden model's network as evidence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine import DBN
from dbn_engine.internal import NEGLIGIBLE, deliberate_cap
from inference import Belief, Engine, RemainingLife, Tempered
from networks.hidden.declaration import Declaration
from networks.sensors.checks import check_age, naming_records
from networks.sensors.histories import Histories

if TYPE_CHECKING:
    from networks.hidden.model import MultiBranch

FAILURE = {"failed": True}


def as_evidence(model: MultiBranch, histories: Histories, modes: np.ndarray | None = None) -> pd.DataFrame:
    """The observations and the failures. `modes` has the number of each unit's branch, or -1 where it is hidden."""
    columns = {"failed": histories._failure_evidence} | model.branches[0].readings._evidence(histories)
    frame = pd.DataFrame(columns, histories.grid)
    if modes is not None:
        frame["mode"] = np.array([*model.names, None], dtype=object)[modes[histories.places[0]]]
    return frame


class Queries:
    """Keeps the model's compiled engines."""

    def __init__(self, model: MultiBranch, simulation: Mapping[str, Any]) -> None:
        self.model, self.simulation = model, simulation
        self.longest = model.counter_length
        self._engines: dict[int | None, Engine] = {}

    def counter_for(self, histories: Histories) -> int | None:
        """Sojourns are cut where almost nothing remains; later for an old unit, which may be far into one."""
        age = int(histories.lengths.max())
        if self.longest is None or age <= self.longest // 2:
            return self.longest
        if age > self.longest:
            check_age(histories, self.model.horizon)
        return ceil(age / self.longest + 0.5) * self.longest

    def engine(self, histories: Histories) -> Engine:
        longest = self.counter_for(histories)
        if longest not in self._engines:
            tail = NEGLIGIBLE if longest == self.longest else 0.0
            self._engines[longest] = Engine(Declaration(self.model, longest, tail).net, method="compiled")
        return self._engines[longest]

    @cached_property
    def endless_network(self) -> DBN:
        with deliberate_cap():
            return self.model.never_failing.network()

    @cached_property
    def endless(self) -> Engine:
        return Engine(self.endless_network, **self.simulation)

    def evidence(self, histories: Histories, modes: np.ndarray | None = None) -> Any:
        frame = as_evidence(self.model, histories, modes)
        return frame if self.model.temper == 1 else Tempered(frame, self.model.temper)

    def believe(self, histories: Histories, targets: Sequence[Any], smooth: bool = False) -> Belief:
        engine = self.engine(histories)
        with naming_records(histories):
            return (engine.smooth if smooth else engine.filter)(self.evidence(histories), targets)

    def states_ahead(self, history: Histories, steps: int) -> np.ndarray:
        """Of one unit, by step and on for so many more: the smoothed probability of each mode and state."""
        frame = as_evidence(self.model, history).droplevel("unit").reindex(range(len(history.values) + steps))
        with naming_records(history):
            belief = self.engine(history).smooth(Tempered(frame, self.model.temper), [("mode", "health")])
        pairs = pd.MultiIndex.from_product([self.model.names, range(1, len(self.model.branches[0].start) + 1)])
        return belief["mode", "health"].reindex(columns=pairs, fill_value=0.0).to_numpy()

    def log_likelihoods(self, histories: Histories) -> np.ndarray:
        with naming_records(histories):
            belief = self.engine(histories).filter(as_evidence(self.model, histories), [])
        return belief.log_likelihood_by_unit.to_numpy()

    def decode(self, histories: Histories, modes: np.ndarray | None = None) -> pd.DataFrame:
        """With `modes`, each unit's path within the branch of that number."""
        with naming_records(histories):
            path = self.engine(histories).viterbi(self.evidence(histories, modes), ["mode", "health"])
        return pd.DataFrame(dict(path))

    def remaining_life(self, histories: Histories, rows: np.ndarray, *, horizon: int | None = None) -> RemainingLife:
        evidence = self.evidence(histories)
        with naming_records(histories):
            return self.engine(histories).first_passage(FAILURE, evidence, at=histories.grid[rows], horizon=horizon)
