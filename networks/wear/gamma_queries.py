"""Puts histories and load plans to a gamma process's network as evidence."""

from __future__ import annotations

from dataclasses import replace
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


def _stretches(histories: Histories, kept: np.ndarray, lengths: np.ndarray) -> Histories:
    """Runs of rows, each as a history of its own."""
    lasts = kept[np.cumsum(lengths) - 1]
    return replace(
        histories,
        units=histories.units[histories.places[0][lasts]],
        lengths=lengths,
        values=histories.values[kept],
        failed=histories.has_failed[lasts],
        times=histories.times[kept],
        modes=None,
        loads=None,
    )


class Queries:
    """Keeps a grid's compiled engines."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.model = grid, grid.model
        self._held: dict[int, tuple[int | None, RemainingLife]] = {}

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.grid.declare(may_be_used=True), method="compiled")

    def beliefs(self, histories: Histories, rows: np.ndarray) -> np.ndarray:
        """The law of the level at each row, given the readings up to it and that the unit still runs."""
        origins, places = np.unique(self._origins(histories)[rows], return_inverse=True)
        lengths, steps = np.zeros_like(origins), rows - origins[places]
        np.maximum.at(lengths, places, steps + 1)
        result, loads = np.empty((len(rows), self.grid.count + 1)), load_codes(histories, self.model.loads)
        for block in self._blocks(lengths):
            kept = unfold(origins[block], (origins + lengths)[block])[1]
            part, own = _stretches(histories, kept, lengths[block]), np.isin(places, block)
            with naming_records(part):
                laws = self.engine.filter(self._evidence(part, loads[kept]), ["level"])["level"].to_numpy()
            result[own] = laws[(part.ends - part.lengths + 1)[places[own] - block[0]] + steps[own]]
        return result

    def _origins(self, histories: Histories) -> np.ndarray:
        """For each row, the first that matters to it. A reading as fine as the grid makes those before it idle."""
        is_origin = (histories.places[1] == 0) | (self.model.reads_finely & ~np.isnan(histories.values[:, 0]))
        return np.maximum.accumulate(np.arange(len(is_origin)) * is_origin)

    def _blocks(self, lengths: np.ndarray) -> list[np.ndarray]:
        """The places of the lengths above 0, as many at a time as are light on memory."""
        places = np.flatnonzero(lengths)
        block = np.cumsum(lengths[places]) * self.grid.count // _CELLS_AT_ONCE
        return [places[block == number] for number in np.unique(block)]

    def _evidence(self, histories: Histories, loads: np.ndarray) -> pd.DataFrame:
        model, readings = self.model, histories.values[:, 0]
        like_new = 0 if model.reads_finely else MARGIN * np.sqrt(model.first_sd**2 + model.noise)
        is_unlike_new = np.abs(readings - model.first_mean) >= like_new
        columns = {
            "load": self._loads(loads),
            "used": (is_unlike_new & (histories.places[1] == 0)).astype(np.int64),
            "failed": np.where(histories.has_failed, np.nan, 0),
            "reading": readings,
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
        require_memory(32 * len(rows) * size, DEFAULT_MEMORY, f"laws over {size:,} steps", "give a shorter horizon")
        chances = np.pad(early, ((0, 0), (0, size - early.shape[1])))
        late, mean = np.zeros(len(rows)), early @ np.arange(early.shape[1]) + waits * beliefs.sum(axis=1)
        for code, life in held.items():
            own = np.flatnonzero(last == code)
            for row, law in zip(own, beliefs[own] @ life.probabilities.to_numpy(), strict=True):
                chances[row, waits[row] : waits[row] + len(law)] += law
            late[own] = beliefs[own] @ life.beyond.to_numpy()
            mean[own] += beliefs[own] @ life.mean.to_numpy()
        listed = size if horizon is None else horizon + 1
        late += chances[:, listed:].sum(axis=1)
        return RemainingLife(chances[:, :listed], late, np.zeros(len(rows)), mean, method=METHOD)

    def _follow(
        self, beliefs: np.ndarray, loads: np.ndarray, rows: np.ndarray, waits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chance of failing at each step of the wait, and of each working level after it."""
        early, after = np.zeros((len(rows), waits.max() + 1)), beliefs.copy()
        for own in self._blocks(np.where(waits > 0, waits + 1, 0)):
            owners, steps = unfold(np.zeros_like(own), waits[own] + 1)
            level = np.full(len(steps), None)
            level[steps == 0] = np.fromiter(beliefs[own], dtype=object)
            plan = {"load": self._loads(loads[rows[own][owners] + steps]), "used": (steps == 0) * 1, "level": level}
            evidence = pd.DataFrame(plan, pd.MultiIndex.from_arrays([owners, steps]))
            laws = self.engine.filter(evidence, ["level"])["level"].to_numpy()
            early[own[owners], steps] = np.maximum(np.diff(laws[:, -1], prepend=0), 0) * (steps > 0)
            after[own] = laws[np.cumsum(waits[own] + 1) - 1]
        return early, after[:, :-1]

    def _hold(self, code: int, horizon: int | None) -> RemainingLife:
        """The life from each working level under one load."""
        if code not in self._held or self._held[code][0] != horizon:
            net = self.grid.declare(lambda _: (np.eye(len(self.model.labels))[code].tolist(), None), may_be_used=True)
            starts = [{"used": 1, "level": level} for level in self.grid.levels[:-1].tolist()]
            self._held[code] = horizon, Engine(net).first_passage({"failed": 1}, starts, horizon=horizon)
        return self._held[code][1]
