"""What all graphical duration models have in common."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError, ModelError
from dbn_engine.drawing.render import render
from dbn_engine.internal import (
    LONGEST_SOJOURN,
    NEGLIGIBLE,
    Axes,
    Diagram,
    Duration,
    FilePath,
    Label,
    SojournTime,
    StateChain,
    as_floats,
    check_choice,
    deliberate_cap,
    longest_sojourn,
    mended,
    state_diagram,
    warn_of_tail,
)
from inference import Engine, FitReport, RemainingLife
from networks.cuts import Cut
from networks.duration.declaration import NO_PRIORS, Declaration, Priors
from networks.duration.inspections import Inspections, Lives
from networks.duration.plots import plot_sojourn
from networks.duration.queries import (
    as_evidence,
    has_age,
    is_observed,
    log_given,
    longest_life,
    naming_records,
    places_of,
)
from networks.fields import settle
from networks.sojourn_times import tail_beyond
from networks.time_units import Span, checked_unit, in_plural, plural


@dataclass(frozen=True, eq=False)
class DurationModel(ABC):
    """A unit passes through worsening states, and spends a random sojourn time in each.

    It is the base of `GDM` and `MultiModeGDM`, which declare those times.

    Parameters
    ----------
    states : list
        From best to worst. The last is the failure.
    jumps : matrix, optional
        The transition matrix: for each working state, the distribution of the next. By default the one that follows.
    confusion : matrix, optional
        For each state, the distribution of the grade that an inspector reports. By default it is always right.
    entry : two lists, optional
        The distributions of the state when a unit is first seen, and just after a repair. By default uniform.
    new_share : float, default 0
        The probability that a unit first seen in the best state is new. Any other is met in mid-sojourn.
    longest_stay : int, default 100,000
        In steps. Longer sojourns are cut to it; see `tails`.
    step : float, default 1
        The length of a step in the records' unit of time.
    time_unit : str, optional
        That unit, such as "year". A study and other records are converted by it.
    usual_step : float, optional
        Where a fit chose the step, the usual gap between its records. It is what one step stands for in a study that
        names no unit of time.
    untouched_share : float, default 1
        The probability that a unit of known age had no repair before its first record, and so has worn from new. Any
        other is met there in mid-sojourn.
    relapse_share : float, default 0
        The probability that a unit in the best state after a repair leaves it in the next step.
    unmarked_repairs : matrix, optional
        For each working state, the distribution of the state that a repair which nobody marked has left by the next
        record. The diagonal stands for no repair. By default there are none. Forecasts assume no further one.

    Examples
    --------
    >>> from networks import GDM, DurationModel
    >>> model = GDM(["good", "worn", "failed"], [[0, 1], [1]], jumps=[[0, 0.9, 0.1], [0, 0, 1]])
    >>> isinstance(model, DurationModel), list(model.network().variables)
    (True, ['health', 'left', 'reading'])
    """

    states: Sequence[Label]
    _: KW_ONLY
    jumps: Any = None
    confusion: Any = None
    entry: Any = None
    new_share: float = 0.0
    longest_stay: int = LONGEST_SOJOURN
    step: float = 1
    time_unit: str | None = None
    usual_step: float | None = None
    untouched_share: float = 1.0
    relapse_share: float = 0.0
    unmarked_repairs: Any = None
    _diagnosed: ClassVar[tuple[str, ...]] = ("health",)

    @property
    @abstractmethod
    def stays(self) -> Sequence[Sequence[SojournTime]]:
        """For each mode, the sojourn-time distribution of each working state."""

    @property
    def _weights(self) -> np.ndarray:
        """The probability of each mode for a new unit."""
        return np.ones(1)

    @property
    def _mode_names(self) -> list[Label]:
        return [1]

    def _mode_transitions(self) -> np.ndarray:
        """By working state: the transition matrix from the mode of a sojourn in it to that of the next."""
        return np.tile(np.eye(len(self.stays)), (len(self.states) - 1, 1, 1))

    def declaration(self, longest: int, tail: float, priors: Priors = NO_PRIORS) -> Declaration:
        return Declaration(self, longest, tail, priors)

    def __post_init__(self) -> None:
        size = len(self.states)
        if size < 2 or not self.stays or any(not hasattr(own, "__len__") or len(own) != size - 1 for own in self.stays):
            raise ModelError("a duration model needs two or more states, and a sojourn time for each but the last")
        settle(self, time_unit=checked_unit(self.time_unit))
        self._settle()
        if np.tril(self.jumps).any():
            raise ModelError("jumps must lead only to worse states")
        if self.unmarked_repairs is not None and np.triu(self.unmarked_repairs, k=1).any():
            raise ModelError("unmarked_repairs must lead only to better states")
        for name in ("untouched_share", "relapse_share"):
            if not 0 <= getattr(self, name) <= 1:
                raise ModelError(f"{name} must be from 0 to 1, not {getattr(self, name)}")
        with deliberate_cap():
            self.declaration(self.counter_length, NEGLIGIBLE).for_records()

    def _settle(self) -> None:
        size = len(self.states)
        self._set_array("jumps", np.eye(size, k=1)[:-1])
        self._set_array("confusion", np.eye(size))
        self._set_array("entry", np.full((2, size), 1 / size))
        if self.unmarked_repairs is not None:
            self._set_array("unmarked_repairs", np.eye(size)[:-1])

    def _set_array(self, name: str, default: np.ndarray) -> None:
        given = default if getattr(self, name) is None else mended(as_floats(getattr(self, name), name))
        if given.shape != default.shape:
            raise ModelError(f"{name} has shape {given.shape}, but this model needs {default.shape}")
        settle(self, **{name: given})

    @property
    def counter_length(self) -> int:
        """The steps that a countdown needs: to where the sojourn-time distributions end, or to `longest_stay`."""
        return min(max(map(longest_sojourn, self.stays)), self.longest_stay)

    @property
    def tails(self) -> pd.Series:
        """For each working state, the probability that `longest_stay` cuts a sojourn short, in its worst mode."""
        tails = [[tail_beyond(sojourn, self.longest_stay) for sojourn in own] for own in self.stays]
        return pd.Series(np.max(tails, axis=0), self.states[:-1], name="tail")

    @property
    def cut(self) -> Cut:
        """What `longest_stay` takes from the sojourn times, over all states and modes."""
        parametric = [sojourn for own in self.stays for sojourn in own if isinstance(sojourn, Duration)]
        lost = sum(sojourn.excess(self.longest_stay) for sojourn in parametric)
        whole = sum(sojourn.mean_steps for sojourn in parametric)
        return Cut("sojourn times", self.longest_stay, lost / (whole or 1), "longest_stay")

    def stay_chances(self, longest: int | None = None) -> np.ndarray:
        """The probability mass functions of the sojourn times.

        Parameters
        ----------
        longest : int, optional
            The last number of steps to list, `counter_length` or more. By default that.

        Returns
        -------
        array
            By mode, working state and number of steps from 0.
        """
        pmf = np.zeros((len(self.stays), len(self.states) - 1, (longest or self.counter_length) + 1))
        for mode, state in np.ndindex(pmf.shape[:2]):
            sojourn = self.stays[mode][state]
            if isinstance(sojourn, Duration):
                own = sojourn.probabilities(sojourn.longest(limit=self.longest_stay))
            else:
                own = mended(sojourn)[: self.longest_stay]
            pmf[mode, state, 1 : len(own) + 1] = own
        return pmf

    def network(self) -> DBN:
        """The life of a new unit, as a network.

        Returns
        -------
        DBN
            With its `health`, the steps `left` in that state, and an inspector's `reading`.
        """
        return self.declaration(self.counter_length, NEGLIGIBLE).for_new_unit().with_reading()

    def draw_states(self, path: FilePath | None = None, *, time_unit: str | None = None) -> str:
        """Draw the states, their mean sojourn times and the jumps.

        Parameters
        ----------
        path : str or path, optional
            A file to write, as for `DBN.draw`.
        time_unit : str, optional
            That of the records.

        Returns
        -------
        str
            The picture as SVG.
        """
        return render(self._state_diagram(time_unit or self.time_unit), path)

    def _state_diagram(self, time_unit: str | None) -> Diagram:
        pmf = self.stay_chances()
        means = pmf @ np.arange(pmf.shape[2]) * self.step
        start = np.eye(len(self.jumps))[0]
        modes = zip(self._mode_names, self._weights, means, self._mode_transitions().swapaxes(0, 1), strict=True)
        chains = [StateChain(name, weight, own, self.jumps, start, switches) for name, weight, own, switches in modes]
        return state_diagram("duration model", self.states, chains, plural(time_unit, self.step))

    def lives(self, inspections: Inspections) -> Lives:
        """The records, split at repairs. A better grade is one, unless this model's inspector can have misread.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.

        Returns
        -------
        Lives
            As from `Inspections.lives`, at the model's step.
        """
        if inspections.states != tuple(self.states):
            raise ModelError(f"the records have the states {inspections.states}, and the model {tuple(self.states)}")
        is_exact = np.array_equal(self.confusion, np.eye(len(self.states)))
        is_evident = self.confusion[-1, -1] == 1 and not self.confusion[:-1, -1].any()
        return inspections.lives(self.step_for(inspections), exact_grades=is_exact, evident_failures=is_evident)

    def step_for(self, inspections: Inspections) -> float:
        """The length of a step in these records' unit of time, which their answers are given in.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.

        Returns
        -------
        float
            `step` itself, if they or the model name no unit.
        """
        if self.time_unit is None or inspections.time_unit is None:
            return self.step
        if (step := Span(self.step, self.time_unit).length_in(inspections.time_unit)) is None:
            raise EvidenceError(
                f"the model counts {in_plural(self.time_unit)}, and the records {in_plural(inspections.time_unit)}; "
                "convert their times, or give them a time_unit"
            )
        return step

    def remaining_life(
        self, inspections: Inspections, *, at: str = "last", horizon: int | None = None
    ) -> RemainingLife:
        """The posterior time to failure, given that none came unseen.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.
        at : {"last", "every"}, default "last"
            At which of each unit's records. No later one is used.
        horizon : int, optional
            The last step that the curves list. By default, where less than 1e-12 is still to come.

        Returns
        -------
        RemainingLife
            In the records' unit of time.

        Examples
        --------
        >>> import pandas as pd
        >>> from networks import GDM, Inspections
        >>> model = GDM(["good", "failed"], [[0, 0, 1]], new_share=1.0)
        >>> records = pd.DataFrame({"unit": "a", "time": [0, 1], "grade": "good"})
        >>> model.remaining_life(Inspections(records, model.states), at="every").mean.round(2).tolist()
        [3.0, 2.0]
        """
        loss = f", which takes {self.cut.share:.0%} from the mean" if self.cut.share > 0.005 else ""
        for state, tail in self.tails[self.tails > NEGLIGIBLE].items():
            message = f"a share of {tail:.2g} of sojourns in {state} is cut at {self.longest_stay:,} steps{loss}"
            warn_of_tail(message, stacklevel=2)
        rows, evidence, where, labels = self._asked(inspections, at)
        failure = {"health": self.states[-1]}
        with naming_records(inspections, rows):
            life = self._engine(rows).first_passage(failure, evidence, at=where, horizon=horizon, given_survival=True)
        if len(unseen := labels[~is_observed(rows, at)].get_level_values(0).unique()):
            others = f" and {len(unseen) - 1:,} more" if len(unseen) > 1 else ""
            warnings.warn(
                f"the remaining life of unit {unseen.tolist()[0]!r}{others} "
                "rests on no observation: it has no grade in its present life",
                stacklevel=2,
            )
        return replace(self.cut.label(life), units=labels, step=self.step_for(inspections))

    def probabilities(self, inspections: Inspections, name: str = "health", *, at: str = "every") -> pd.DataFrame:
        """The filtered distribution of the state, or of the mode.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.
        name : {"health", "mode"}, default "health"
            The second only where there are modes.
        at : {"last", "every"}, default "every"
            At which of each unit's records. No later one is used.

        Returns
        -------
        DataFrame
            A column for each state or mode.
        """
        return self._beliefs(inspections, at, [name])[name]

    def diagnose(self, inspections: Inspections, *, at: str = "last") -> pd.DataFrame:
        """The likeliest state and mode.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.
        at : {"last", "every"}, default "last"
            At which of each unit's records. No later one is used.

        Returns
        -------
        DataFrame
            With `state` and `mode`. The state is a working one, unless the unit is known to have failed.
        """
        marginals = self._beliefs(inspections, at, self._diagnosed)
        working = marginals["health"].iloc[:, :-1]
        table = working.idxmax(axis=1).where(working.sum(axis=1) > 0, self.states[-1]).to_frame("state")
        return table.assign(mode=marginals["mode"].idxmax(axis=1).to_numpy() if "mode" in marginals else 1)

    def plot_stay(self, inspections: Inspections, state: Label, *, ax: Axes | None = None) -> Axes:
        """Draw a state's sojourn-time distribution, against the recorded sojourns whose beginning was seen.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.
        state : label
            A working state.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
            Those drawn on.
        """
        return plot_sojourn(self, inspections, state, ax)

    def log_likelihood(self, inspections: Inspections) -> float:
        """The log-likelihood of all grades, given the first of each life.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.

        Returns
        -------
        float
            Summed over the units.
        """
        rows = self.lives(inspections).table
        network = self._network_for(rows)
        engine = Engine(network, method="compiled")

        def score(own: pd.DataFrame) -> float:
            evidence = as_evidence(inspections, own)
            return engine.filter(evidence, []).log_likelihood - log_given(evidence, network.variables)

        with naming_records(inspections, rows):
            return score(rows) - score(rows.groupby("life").head(1))

    def _engine(self, rows: pd.DataFrame) -> Engine:
        return Engine(self._network_for(rows), method="compiled")

    def _network_for(self, rows: pd.DataFrame) -> DBN:
        """A unit may have outlasted the usual cut of its sojourn time, so the counter is longer by the longest life."""
        window = longest_life(rows)
        longest = min(self.counter_length + window, self.longest_stay if window < self.longest_stay else 2 * window)
        with deliberate_cap():
            return self.declaration(longest, 0.0).for_records(aged=bool(has_age(rows).any()))

    def _asked(self, inspections: Inspections, at: str) -> tuple[pd.DataFrame, pd.DataFrame, Any, pd.Index]:
        """The rows that count, the same as evidence, where the engine is asked, and the labels of its answers."""
        check_choice("at", at, ("last", "every"))
        rows = self.lives(inspections).current if at == "last" else self.lives(inspections).table
        evidence = as_evidence(inspections, rows)
        if at == "last":
            return rows, evidence, at, inspections.units
        labels = [inspections.units[rows["unit"]], inspections.as_given(rows["time"])]
        return (
            rows,
            evidence,
            places_of(rows),
            pd.MultiIndex.from_arrays(labels, names=[inspections.units.name, "time"]),
        )

    def _beliefs(self, inspections: Inspections, at: str, names: Sequence[str]) -> dict[str, pd.DataFrame]:
        rows, evidence, where, labels = self._asked(inspections, at)
        with naming_records(inspections, rows):
            belief = self._engine(rows).filter(evidence, list(names), at=where)
        return {name: belief[name].set_axis(labels) for name in names}


@dataclass(frozen=True, eq=False)
class GDMFit:
    """A duration model that was fitted to records.

    Attributes
    ----------
    model : GDM or MultiModeGDM
        The model.
    report : FitReport
        How EM went.
    counts : mapping
        What was used, what was set aside and how many repairs were found.
    stays : DataFrame
        The sojourn times in the records' unit of time, with a row for each working state, and mode if any.
    selection : DataFrame or None
        Compares the numbers of modes that were tried.
    kept_share : float or None
        With known ages: of the units that failed before their first record, the share that is in the records.

    Examples
    --------
    >>> import pandas as pd
    >>> from networks import GDM, Inspections
    >>> records = pd.DataFrame({"unit": "a", "time": range(5), "grade": ["good", "good", "failed", "good", "good"]})
    >>> GDM.fit(Inspections(records, ["good", "failed"])).counts["repairs found"]
    1
    """

    model: Any
    report: FitReport
    counts: Mapping[str, int]
    stays: pd.DataFrame
    selection: pd.DataFrame | None = None
    kept_share: float | None = None
