"""Hidden Markov and semi-Markov models, with one branch or several."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, ModelError
from dbn_engine.internal import LONGEST_SOJOURN, Duration, Label, SojournTime, longest_sojourn
from inference import RemainingLife
from networks.cuts import Cut
from networks.fields import settle, shaped
from networks.hidden.declaration import Declaration
from networks.hidden.description import describe, mean_stays
from networks.hidden.emissions import READING, Readings
from networks.hidden.queries import Queries
from networks.hidden.rules import OPTIONS, RULES
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import SensorFit, SensorModel


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenModel(SensorModel):
    """In all queries a continuous reading counts as `temper` of one, which allows for errors that persist.

    A life ends by its states, or with a `threshold` when the reading reaches it. A fit sets that for a model with
    lags, whose states tell how the reading moves and not where it is, if every failure was one at the threshold.
    """

    temper: float = 1.0
    threshold: Threshold | None = None
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = OPTIONS

    @property
    @abstractmethod
    def branched(self) -> MultiBranch:
        """The same model, as one with branches."""

    @cached_property
    def _queries(self) -> Queries:
        return Queries(self.branched)

    def network(self) -> DBN:
        """The life of a new unit: its `mode`, its `health`, whether it has `failed`, and its `reading`."""
        model = self.branched if self.threshold is None else self.branched.never_failing
        if longest := model.counter_length:
            model.cut_at(longest).warn()
        return Declaration(model, longest).net

    def log_likelihood(self, histories: Histories) -> float:
        """Of the readings and of the failures, untempered."""
        return self._queries.log_likelihood(self._read(histories)[0])

    def probabilities(
        self, histories: Histories, name: str = "health", *, at: Any = "every", smooth: bool = False
    ) -> pd.DataFrame:
        """Of each state of "health", or of each "mode". With `smooth`, later readings count too."""
        histories, rows, labels = self._read(histories, at)
        return self._queries.believe(histories, [name], smooth)[name].iloc[rows].set_axis(labels)

    def decode(self, histories: Histories) -> pd.DataFrame:
        """The likeliest path of `mode` and `health`, at every record."""
        histories, rows, labels = self._read(histories, "every")
        return self._queries.decode(histories).iloc[rows].set_axis(labels)

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        labels = getattr(self.branched.branches[0].readings, "labels", None)
        columns = [name for name in drawn if name.partition("[")[0] == READING]
        drawn = drawn.assign(failed=drawn["failed"] & (self.threshold is None))
        options = {"event": "failed", "threshold": self.threshold, "known_mode": "mode", "labels": labels}
        return Histories.from_sample(drawn, columns, self.step, **options)

    def describe(self) -> str:
        return describe(self.branched)

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        life = RULES[rule](self._queries, histories, rows, **options)
        longest = self._queries.counter_for(histories)
        return life if longest is None else self.branched.cut_at(longest).mark(life)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        belief = self._queries.believe(histories, ["health", "mode"])
        return pd.DataFrame(
            {"state": belief["health"].iloc[rows].idxmax(axis=1), "mode": belief["mode"].iloc[rows].idxmax(axis=1)}
        )


@dataclass(frozen=True, eq=False)
class HMM(HiddenModel):
    """A hidden Markov model, with states numbered from 1.

    transitions: the law of the next state, given that the unit does not fail.
    hazard: for each state, the chance of failing at the next step; by default 0.
    """

    start: Any
    transitions: Any
    readings: Readings
    _: KW_ONLY
    hazard: Any = None

    def __post_init__(self) -> None:
        size = len(self.start)
        _settle_chain(self, self.transitions, np.zeros(size) if self.hazard is None else self.hazard)

    @cached_property
    def branched(self) -> MultiBranch:
        return MultiBranch([self], **_common(self))

    @staticmethod
    def fit(histories: Histories, **options: Any) -> SensorFit[HMM]:
        """As `MultiBranch.fit`, with its options `states`, `components`, `criterion`, `topology`, `covariance`,
        `order`, `noise` and `temper`. Further ones go to `inference.fit`.
        """
        return _alone(MultiBranch.fit(histories, modes=1, sojourn=None, **options))


@dataclass(frozen=True, eq=False)
class HSMM(HiddenModel):
    """A hidden semi-Markov model, with states numbered from 1.

    sojourn: for each state, a parametric law or the probabilities of staying 1, 2, 3, ... steps.
    transitions: the law of the next state when a stay ends and the unit does not fail; by default the following one.
    hazard: for each state, the chance that its stay ends in failure; by default 1 for the last and 0 for the others.
    longest_stay: in steps. Longer ones are cut to it.
    """

    start: Any
    sojourn: Sequence[SojournTime]
    readings: Readings
    _: KW_ONLY
    transitions: Any = None
    hazard: Any = None
    longest_stay: int = LONGEST_SOJOURN

    def __post_init__(self) -> None:
        size = len(self.start)
        if len(self.sojourn) != size:
            raise ModelError(f"there are {size} states, but {len(self.sojourn)} sojourn laws")
        onwards = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
        _settle_chain(
            self,
            onwards if self.transitions is None else self.transitions,
            np.eye(size)[-1] if self.hazard is None else self.hazard,
        )

    @cached_property
    def branched(self) -> MultiBranch:
        return MultiBranch([self], **_common(self))

    @property
    def tail(self) -> float:
        """The largest share of any state's stays that `longest_stay` cuts short."""
        return max(
            (float(law.survival(self.longest_stay)) for law in self.sojourn if isinstance(law, Duration)), default=0.0
        )

    def _lost_and_whole(self, longest: int) -> np.ndarray:
        """In steps, over one visit to each state that is reached: the part past `longest` in a state, and the whole."""
        moves, reached = self.transitions * (1 - self.hazard)[:, None], self.start
        for _ in self.start:
            reached = np.minimum(self.start + reached @ moves, 1)
        past = [law.remaining(longest + 1)[-1] if isinstance(law, Duration) else 0.0 for law in self.sojourn]
        times = reached * mean_stays(self)
        return np.array([times @ past, times.sum()])

    @staticmethod
    def fit(histories: Histories, *, sojourn: str = "gamma", **options: Any) -> SensorFit[HSMM]:
        """As `MultiBranch.fit`, with its options `states`, `components`, `criterion`, `topology`, `covariance`,
        `order`, `noise` and `temper`. Further ones go to `inference.fit`.
        """
        return _alone(MultiBranch.fit(histories, modes=1, sojourn=sojourn, **options))


@dataclass(frozen=True, eq=False)
class MultiBranch(HiddenModel):
    """Each unit follows one of several HMMs, or HSMMs, for life: its mode of wear (Le et al. 2015).

    The branches have the same numbers of states and components. If they have the very same `readings`, these stay
    tied in learning. `weights` is the share of each, by default equal, and `names` by default count from 1.
    """

    branches: Sequence[HMM | HSMM]
    _: KW_ONLY
    weights: Any = None
    names: Sequence[Label] = ()

    def __post_init__(self) -> None:
        count = len(self.branches)
        if len({(type(one), len(one.start), one.readings.form) for one in self.branches}) != 1:
            raise ModelError("the branches must be one or more models of one kind and size, with like readings")
        weights = np.full(count, 1 / count) if self.weights is None else shaped("weights", self.weights, count)
        settle(self, weights=weights, branches=tuple(self.branches), names=tuple(self.names or range(1, count + 1)))
        if len(self.names) != count:
            raise ModelError(f"there are {count} branches, but {len(self.names)} names")

    @property
    def branched(self) -> MultiBranch:
        return self

    @property
    def never_failing(self) -> MultiBranch:
        """For lives that only the reading ends: the last state goes on for ever."""
        return replace(self, branches=[replace(one, hazard=0 * one.hazard) for one in self.branches])

    @property
    def shares_readings(self) -> bool:
        return all(one.readings is self.branches[0].readings for one in self.branches)

    @property
    def counter_length(self) -> int | None:
        """The steps that a countdown needs, where stays are counted."""
        return max(
            (min(longest_sojourn(one.sojourn), one.longest_stay) for one in self.branches if isinstance(one, HSMM)),
            default=None,
        )

    def cut_at(self, longest: int) -> Cut:
        """What a countdown of this length takes from the life of a new unit."""
        lost, whole = self.weights @ [one._lost_and_whole(longest) for one in self.branches]  # type: ignore[union-attr]
        return Cut("sojourn times", longest, lost / whole, "longest_stay")

    @property
    def title(self) -> str:
        kind = "hidden semi-Markov model" if isinstance(self.branches[0], HSMM) else "hidden Markov model"
        return "multi-branch " * (len(self.branches) > 1) + kind

    @staticmethod
    def fit(
        histories: Histories,
        *,
        states: int | None = None,
        components: int | None = 1,
        modes: int | None = None,
        sojourn: str | None = None,
        temper: float | None = None,
        criterion: str = "cv",
        **options: Any,
    ) -> SensorFit[MultiBranch]:
        """Learn a model. A number that is None is chosen by the `criterion`: "cv" over units, or "bic".

        states, components, modes: the sizes. Modes that the histories name give the branches.
        sojourn: a family such as "gamma" or "normal" makes the branches semi-Markov.
        temper: what one reading counts for; 1 takes the readings at face value.

        These options set the model's form, and any others go to `inference.fit`.

        topology="left-right": or "ergodic". covariance="full": or "diagonal" or "tied".
        order=0, noise=0: how many earlier readings enter the mean, and a known variance of the sensors.
        shared_readings=True: whether the branches differ only in their moves and stays.
        """
        from networks.hidden.selection import select_model

        return select_model(histories, states, components, modes, sojourn, temper, criterion, options)


def _settle_chain(model: HMM | HSMM, transitions: Any, hazard: Any) -> None:
    size = len(model.start)
    settle(model, start=shaped("start", model.start, size), hazard=shaped("hazard", hazard, size))
    settle(model, transitions=shaped("transitions", transitions, size, size))
    if model.readings.form[0] != size:
        raise ModelError(f"there are {size} states, but readings for {model.readings.form[0]}")


def _common(model: HiddenModel) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(HiddenModel)}


def _alone(result: SensorFit[MultiBranch]) -> SensorFit[Any]:
    return SensorFit(
        replace(result.model.branches[0], **_common(result.model)),
        result.report,
        result.selection,
    )
