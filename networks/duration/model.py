"""What all graphical duration models have in common."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from math import ceil
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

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
from inference.internal import generator, stacked, whole_number
from networks.cuts import Cut
from networks.duration.clocks import by_clock, frozen_hazard
from networks.duration.declaration import NO_PRIORS, Declaration, Hazards, Priors
from networks.duration.errors import Errors
from networks.duration.inspections import NO_AGE, Inspections, Lives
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
from networks.duration.speeds import Speeds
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
    speeds, errors : optional
        A fit sets them: the effects of covariates, which `given` applies, and the uncertainty, which `draws` shows.
        With covariates, all else describes the average unit.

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
    speeds: Speeds | None = field(default=None, repr=False)
    errors: Errors | None = field(default=None, repr=False)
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

    def declaration(
        self, longest: int, tail: float, priors: Priors = NO_PRIORS, hazards: Hazards | None = None
    ) -> Declaration:
        return Declaration(self, longest, tail, priors, hazards)

    @abstractmethod
    def _with_stays(self, stays: Sequence[Sequence[SojournTime]], **fields: Any) -> "DurationModel":
        """The same model with these sojourn times, and any other fields."""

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
            if self.speeds is not None:
                if len(self.speeds.weights) != size - 1:
                    raise ModelError("the effects of the covariates do not fit the states")
                self.declaration(1, 0.0, hazards=self._hazards).for_records()

    @property
    def _hazards(self) -> Hazards | None:
        """In a query, each working state has its log speed as an input."""
        return None if self.speeds is None else Hazards(np.eye(len(self.states) - 1), jumps=self.speeds.jumps)

    def given(self, covariates: Mapping[str, Any]) -> "DurationModel":
        """The model of a unit with these covariates, which has none of its own.

        Parameters
        ----------
        covariates : mapping
            A value for each of the fit's, or None where it is not known. The time of installation may be left out.

        Returns
        -------
        GDM or MultiModeGDM

        Examples
        --------
        >>> from networks import GDM
        >>> GDM(["good", "failed"], [[0, 1]]).given({}).sojourn
        [[0, 1]]
        """
        if self.speeds is None:
            if covariates:
                raise EvidenceError(f"the model has no covariate {next(iter(covariates))!r}; it was fitted with none")
            return self
        stays: Any = self.stays
        speeds = self.speeds.of_unit(covariates)
        stretched = [[one.stretched(1 / speed) for one, speed in zip(own, speeds, strict=True)] for own in stays]
        longest = min(ceil(self.longest_stay / min(speeds.min(), 1)), LONGEST_SOJOURN)
        jumps = self.speeds.tilted(self.jumps, speeds)
        return self._with_stays(stretched, jumps=jumps, speeds=None, errors=None, longest_stay=longest)

    def draws(self, count: int = 20, *, seed: Any = 0) -> list["DurationModel"]:
        """Models whose parameters are drawn from the uncertainty of the fit. Its own queries take them as known.

        Parameters
        ----------
        count : int, default 20
            They come in opposite pairs and have the right spread, so a few go a long way.
        seed : int or Generator, default 0
            Fixes the draws.

        Returns
        -------
        list of GDM or MultiModeGDM

        Examples
        --------
        >>> import pandas as pd
        >>> from networks import GDM, Inspections
        >>> records = pd.DataFrame({"unit": "a", "time": range(6), "grade": ["good"] * 5 + ["failed"]})
        >>> len(GDM.fit(Inspections(records, ["good", "failed"])).model.draws(4))
        4
        """
        if self.errors is None:
            raise ModelError("the model holds no uncertainty of its parameters, so none can be drawn; fit it again")
        self.errors.check(self)
        return self.errors.draws(self, whole_number("count", count), generator(seed))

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
        lives = inspections.lives(self.step_for(inspections), exact_grades=is_exact, evident_failures=is_evident)
        return lives if self.untouched_share else replace(lives, table=lives.table.assign(age=NO_AGE))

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
        rows, labels = self._asked(inspections, at)
        with naming_records(inspections, rows):
            life = (self._life if self.speeds is None else self._life_at_speeds)(inspections, rows, at, horizon)
        if len(unseen := labels[~is_observed(rows, at)].get_level_values(0).unique()):
            others = f" and {len(unseen) - 1:,} more" if len(unseen) > 1 else ""
            warnings.warn(
                f"the remaining life of unit {unseen.tolist()[0]!r}{others} "
                "rests on no observation: it has no grade in its present life",
                stacklevel=2,
            )
        return replace(life, units=labels, step=self.step_for(inspections))

    def _life(self, inspections: Inspections, rows: pd.DataFrame, at: str, horizon: int | None) -> RemainingLife:
        loss = f", which takes {self.cut.share:.0%} from the mean" if self.cut.share > 0.005 else ""
        for state, tail in self.tails[self.tails > NEGLIGIBLE].items():
            message = f"a share of {tail:.2g} of sojourns in {state} is cut at {self.longest_stay:,} steps{loss}"
            warn_of_tail(message, stacklevel=3)
        return self.cut.label(self._passage(inspections, rows, at, horizon))

    def _life_at_speeds(
        self, inspections: Inspections, rows: pd.DataFrame, at: str, horizon: int | None
    ) -> RemainingLife:
        """Slow units need a long clock, and the others should not pay for it."""
        assert self.speeds is not None
        stays: Any = self.stays
        lives = pd.factorize(rows["life"])[0]
        slowest = np.exp(np.minimum.reduceat(self.speeds.at_rows(rows), np.flatnonzero(np.diff(lives, prepend=-1))))
        parts, places = [], []
        for length, own in by_clock(stays, slowest, longest_life(rows), self.longest_stay):
            is_own, cut = np.isin(lives, own), frozen_hazard(stays, slowest[own].min(axis=0), length)
            limit = len(self.states) * length if horizon is None and length >= self.longest_stay else horizon
            with deliberate_cap():
                life = self._passage(inspections, rows[is_own], at, limit, length)
            parts.append(cut.mark(life))
            places.append(own if at == "last" else np.flatnonzero(is_own))
        order = np.argsort(np.concatenate(places))
        return stacked(parts).averaged(sparse.eye_array(len(order), format="csr")[order])

    def _passage(
        self, inspections: Inspections, rows: pd.DataFrame, at: str, horizon: int | None, longest: int | None = None
    ) -> RemainingLife:
        return self._engine(rows, longest).first_passage(
            {"health": self.states[-1]},
            self._evidence(inspections, rows),
            at=at if at == "last" else places_of(rows),
            horizon=horizon,
            given_survival=True,
            plan=None if self.speeds is None else "hold",
        )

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
        return self._score(inspections, self.lives(inspections).table)

    def _score(self, inspections: Inspections, rows: pd.DataFrame) -> float:
        network = self._network_for(rows)
        engine = Engine(network, method="compiled")

        def score(own: pd.DataFrame) -> float:
            evidence = self._evidence(inspections, own)
            return engine.filter(evidence, []).log_likelihood - log_given(evidence, network.variables)

        with naming_records(inspections, rows):
            return score(rows) - score(rows.groupby("life").head(1))

    def _evidence(self, inspections: Inspections, rows: pd.DataFrame) -> pd.DataFrame:
        return as_evidence(inspections, rows, None if self.speeds is None else self.speeds.at_rows(rows))

    def _engine(self, rows: pd.DataFrame, longest: int | None = None) -> Engine:
        return Engine(self._network_for(rows, longest), method="compiled")

    def _network_for(self, rows: pd.DataFrame, longest: int | None = None) -> DBN:
        """A unit may have outlasted the usual cut of its sojourn time, so a countdown is longer by the longest life."""
        window = longest_life(rows)
        if self.speeds is None:
            longest = min(self.counter_length + window, self.longest_stay if window < self.longest_stay else 2 * window)
        with deliberate_cap():
            declared = self.declaration(longest or window, 0.0, hazards=self._hazards)
            return declared.for_records(aged=bool(has_age(rows).any()))

    def _asked(self, inspections: Inspections, at: str) -> tuple[pd.DataFrame, pd.Index]:
        """The rows that count, and the labels of the answers."""
        check_choice("at", at, ("last", "every"))
        if at == "last":
            return self.lives(inspections).current, inspections.units
        rows = self.lives(inspections).table
        labels = [inspections.units[rows["unit"]], inspections.as_given(rows["time"])]
        return rows, pd.MultiIndex.from_arrays(labels, names=[inspections.units.name, "time"])

    def _beliefs(self, inspections: Inspections, at: str, names: Sequence[str]) -> dict[str, pd.DataFrame]:
        rows, labels = self._asked(inspections, at)
        where = at if at == "last" else places_of(rows)
        with naming_records(inspections, rows):
            belief = self._engine(rows).filter(self._evidence(inspections, rows), list(names), at=where)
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
        `std_error`, `lower` and `upper` are of the mean, at 95%.
    selection : DataFrame or None
        Compares the numbers of modes that were tried.
    kept_share : float or None
        With known ages: of the units that failed before their first record, the share that is in the records.
    effects : DataFrame or None
        With covariates: how many times as fast each makes a unit wear, with its 95% interval and in `words`. Rows that
        name a `state` are for the covariates that act differently on each.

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
    effects: pd.DataFrame | None = None
