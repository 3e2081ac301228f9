"""Puts histories and load plans to a gamma process's network as evidence."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine.internal import DEFAULT_MEMORY, require_memory, unfold
from inference import Engine, RemainingLife
from inference.internal import Accuracy
from networks.sensors.checks import naming_records
from networks.sensors.histories import Histories
from networks.wear.gamma_loads import load_codes, plan_lengths
from networks.wear.gamma_network import MARGIN, Grid

METHOD = Accuracy.approximate("grid")
_CELLS_AT_ONCE = 10**7


class Queries:
    """Keeps a grid's compiled engines."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.model = grid, grid.model
        self._held: dict[int, tuple[int | None, RemainingLife]] = {}

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.grid.declare(self.model.load_weights, may_be_used=True), method="compiled")

    def beliefs(self, histories: Histories, rows: np.ndarray) -> np.ndarray:
        """The distribution of the level at each row, given the observations up to it and that the unit still runs."""
        origins, places = np.unique(self._origins(histories)[rows], return_inverse=True)
        steps = rows - origins[places]
        lengths = np.zeros_like(origins)
        np.maximum.at(lengths, places, steps + 1)
        loads = load_codes(histories, self.model.loads)
        result = np.empty((len(rows), self.grid.count + 1))
        for block in self._blocks(lengths):
            kept = unfold(origins[block], (origins + lengths)[block])[1]
            part = histories._stretches(kept, lengths[block])
            with naming_records(part):
                filtered = self.engine.filter(self._evidence(part, loads[kept]), ["level"])["level"].to_numpy()
            own = np.isin(places, block)
            result[own] = filtered[part._firsts[places[own] - block[0]] + steps[own]]
        return result

    def _origins(self, histories: Histories) -> np.ndarray:
        """For each row, the first that matters to it. An observation as fine as the grid makes those before it idle."""
        is_origin = (histories.places[1] == 0) | (self.model.reads_finely & ~np.isnan(histories.values[:, 0]))
        return np.maximum.accumulate(np.arange(len(is_origin)) * is_origin)

    def _blocks(self, lengths: np.ndarray) -> list[np.ndarray]:
        """The places of the lengths above 0, as many at a time as are light on memory."""
        places = np.flatnonzero(lengths)
        block = np.cumsum(lengths[places]) * self.grid.count // _CELLS_AT_ONCE
        return [places[block == number] for number in np.unique(block)]

    def _evidence(self, histories: Histories, loads: np.ndarray) -> pd.DataFrame:
        model = self.model
        like_new = 0 if model.reads_finely else MARGIN * np.sqrt(model.first_sd**2 + model.noise)
        is_unlike_new = np.abs(histories.values[:, 0] - model.first_mean) >= like_new
        columns = {
            "load": self._loads(loads),
            "used": (is_unlike_new & (histories.places[1] == 0)).astype(np.int64),
            "failed": np.where(histories.has_failed, np.nan, 0),
            "reading": histories.values[:, 0],
        }
        return pd.DataFrame(columns, histories.grid)

    def _loads(self, codes: Any) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, pd.Index(self.model.labels, dtype=object))

    def life(self, histories: Histories, rows: np.ndarray, loads: np.ndarray, horizon: int | None) -> RemainingLife:
        """Under these loads, one for each row of the histories, of which a unit's last goes on."""
        last = loads[histories.ends[histories.places[0][rows]]]
        waits = plan_lengths(histories, loads)[rows]
        early, beliefs = self._follow(self.beliefs(histories, rows), loads, rows, waits)
        held = {code: self._hold(code, horizon) for code in np.unique(last)}
        size = early.shape[1] + max(int(life.last_time) for life in held.values())
        require_memory(32 * len(rows) * size, DEFAULT_MEMORY, f"lives over {size:,} steps", "give a shorter horizon")
        pmf = np.pad(early, ((0, 0), (0, size - early.shape[1])))
        late = np.zeros(len(rows))
        mean = early @ np.arange(early.shape[1]) + waits * beliefs.sum(axis=1)
        for code, life in held.items():
            own = np.flatnonzero(last == code)
            for row, rest in zip(own, beliefs[own] @ life.probabilities.to_numpy(), strict=True):
                pmf[row, waits[row] : waits[row] + len(rest)] += rest
            late[own] = beliefs[own] @ life.beyond.to_numpy()
            mean[own] += beliefs[own] @ life.mean.to_numpy()
        listed = size if horizon is None else horizon + 1
        late += pmf[:, listed:].sum(axis=1)
        return RemainingLife(pmf[:, :listed], late, np.zeros(len(rows)), mean, method=METHOD)

    def _follow(
        self, beliefs: np.ndarray, loads: np.ndarray, rows: np.ndarray, waits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probability of failing at each step of the wait, and of each working level after it."""
        early = np.zeros((len(rows), waits.max() + 1))
        after = beliefs.copy()
        for own in self._blocks(np.where(waits > 0, waits + 1, 0)):
            owners, steps = unfold(np.zeros_like(own), waits[own] + 1)
            level = np.full(len(steps), None)
            level[steps == 0] = np.fromiter(beliefs[own], dtype=object)
            plan = {"load": self._loads(loads[rows[own][owners] + steps]), "used": (steps == 0) * 1, "level": level}
            evidence = pd.DataFrame(plan, pd.MultiIndex.from_arrays([owners, steps]))
            filtered = self.engine.filter(evidence, ["level"])["level"].to_numpy()
            early[own[owners], steps] = np.maximum(np.diff(filtered[:, -1], prepend=0), 0) * (steps > 0)
            after[own] = filtered[np.cumsum(waits[own] + 1) - 1]
        return early, after[:, :-1]

    def _hold(self, code: int, horizon: int | None) -> RemainingLife:
        """The life from each working level under one load."""
        if code not in self._held or self._held[code][0] != horizon:
            net = self.grid.declare(np.eye(len(self.model.labels))[code], may_be_used=True)
            starts = [{"used": 1, "level": level} for level in self.grid.levels[:-1].tolist()]
            self._held[code] = horizon, Engine(net).first_passage({"failed": 1}, starts, horizon=horizon)
        return self._held[code][1]
