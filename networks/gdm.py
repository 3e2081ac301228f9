"""The graphical duration model (Foulliaron et al. 2017, sections 2.2 and 2.5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine import DBN, ModelError
from dbn_engine.labels import Label
from dbn_engine.laws.durations import LONGEST_STAY, Duration
from dbn_engine.laws.sojourn import Stay, longest_stay
from dbn_engine.laws.table_input import as_numbers
from inference import RemainingLife
from networks.declaration import Declaration, deliberate_cap
from networks.inspections import Inspections, Lives
from networks.queries import current_state, log_likelihood, remaining_life

if TYPE_CHECKING:
    from networks.learning import GDMFit


@dataclass(frozen=True, eq=False)
class GDM:
    """A unit passes through `states`, the last of which is the failure, staying in each for a random time.

    sojourn: for each working state, a parametric law or the probabilities of staying 1, 2, 3, ... steps.
    jumps: for each working state, the law of the next one; by default the one that follows it.
    confusion: for each state, the law of an inspector's reading; by default a faultless one.
    entry: two laws of the state, when a unit is first seen and just after a repair; by default uniform.
    new_share: the chance that a unit first seen in the best state is new. Any other is met in mid-stay.
    cap: the longest stay, to which longer ones are cut; see `tails`.
    """

    states: Sequence[Label]
    sojourn: Sequence[Stay]
    _: KW_ONLY
    jumps: Any = None
    confusion: Any = None
    entry: Any = None
    new_share: float = 0.0
    cap: int = LONGEST_STAY

    def __post_init__(self) -> None:
        size = len(self.states)
        if size < 2 or isinstance(self.sojourn, Duration) or len(self.sojourn) != size - 1:
            raise ModelError("a GDM needs two or more states, and a sojourn law for each but the last")
        defaults = {"jumps": np.eye(size, k=1)[:-1], "confusion": np.eye(size), "entry": np.full((2, size), 1 / size)}
        for name, default in defaults.items():
            given = default if getattr(self, name) is None else as_numbers(getattr(self, name), name)
            if given.shape != default.shape:
                raise ModelError(f"{name} has shape {given.shape}, but {size} states need {default.shape}")
            object.__setattr__(self, name, given)
        if np.tril(self.jumps).any():
            raise ModelError("jumps must lead only to worse states")
        with deliberate_cap():
            Declaration(self, self.longest).for_records()

    @staticmethod
    def fit(
        inspections: Inspections,
        *,
        sojourn: str = "weibull",
        confusion: Any = None,
        first_seen: str = "learn",
        **options: Any,
    ) -> GDMFit:
        """Learn a model from records, by `inference.fit`, which takes the further options.

        sojourn: histogram, weibull, gamma, lognormal, normal, poisson or geometric.
        confusion: None for a faultless inspector, a matrix, or "learn".
        first_seen: whether units first seen in the best state are "new" or "running", or "learn" the share.
        """
        from networks.learning import fit_gdm

        return fit_gdm(inspections, sojourn, confusion, first_seen, options)

    @property
    def longest(self) -> int:
        return min(longest_stay(self.sojourn), self.cap)

    @property
    def tails(self) -> pd.Series:
        """For each working state, the probability of the stays that `cap` cuts short."""
        tails = [float(law.survival(self.cap)) if isinstance(law, Duration) else 0.0 for law in self.sojourn]
        return pd.Series(tails, self.states[:-1], name="tail")

    def network(self) -> DBN:
        """The life of a new unit: its `health`, the steps `left` in that state, and an inspector's `reading`."""
        return Declaration(self, self.longest).for_new_unit()

    def lives(self, inspections: Inspections) -> Lives:
        """The records, split at repairs. A better grade is one unless this inspector can have misread."""
        if inspections.states != tuple(self.states):
            raise ModelError(f"the records have the states {inspections.states}, and the model {tuple(self.states)}")
        is_exact = np.array_equal(self.confusion, np.eye(len(self.states)))
        is_evident = self.confusion[-1, -1] == 1 and not self.confusion[:-1, -1].any()
        return inspections.lives(exact_grades=is_exact, evident_failures=is_evident)

    def remaining_life(self, inspections: Inspections, *, horizon: int | None = None) -> RemainingLife:
        """For each unit at its last record: the time to failure, given that it has not failed unseen."""
        return remaining_life(self, inspections, horizon)

    def current_state(self, inspections: Inspections) -> pd.DataFrame:
        """For each unit at its last record, the probability of each state."""
        return current_state(self, inspections)["health"]

    def log_likelihood(self, inspections: Inspections) -> float:
        """Of all grades, given the first of each life."""
        return log_likelihood(self, inspections)
