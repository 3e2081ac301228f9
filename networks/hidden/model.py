"""Hidden Markov and semi-Markov models, with one branch or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, ModelError
from dbn_engine.internal import (
    LONGEST_SOJOURN,
    NEGLIGIBLE,
    Diagram,
    Label,
    SojournTime,
    StateChain,
    longest_sojourn,
    markov_chain,
    state_diagram,
)
from inference import RemainingLife
from inference.internal import Range
from networks.cuts import Cut
from networks.fields import fields_of, settle, settle_array
from networks.hidden.declaration import Declaration
from networks.hidden.emissions import READING, GaussianReadings, Readings
from networks.hidden.queries import Queries
from networks.hidden.rules import OPTIONS, RULES
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import Figures, SensorFit, SensorModel
from networks.sojourn_times import mean_steps, share_beyond, tail_beyond
from networks.time_units import plural

_MOST_SHOWN = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenModel(SensorModel):
    """The base of the hidden Markov family, whose shared parameters `HMM` describes.

    A fit sets the `threshold` of an autoregressive model, whose states tell how the observation moves and not where
    it is, if every failure was one at the threshold.
    """

    temper: float = 1.0
    threshold: Threshold | None = None
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = OPTIONS

    @cached_property
    def branched(self) -> MultiBranch:
        """The same model, as one with branches."""
        return MultiBranch([self], **fields_of(self, HiddenModel))  # type: ignore[list-item]

    @property
    def _as_declared(self) -> MultiBranch:
        return self.branched if self.threshold is None else self.branched.never_failing

    @cached_property
    def _queries(self) -> Queries:
        return Queries(self.branched, self._simulation)

    def network(self) -> DBN:
        """The life of a new unit, as a network.

        Returns
        -------
        DBN
            With its `mode`, its `health`, whether it has `failed`, and its `reading`; and in a semi-Markov model the
            steps `left` in the state.
        """
        model = self._as_declared
        if longest := model.counter_length:
            model.cut_at(longest).warn()
        sensors = getattr(model.branches[0].readings, "size", 0)
        return self._with_outlier_state(Declaration(model, longest).net, [(READING, one) for one in range(sensors)])

    def _log_likelihoods(self, histories: Histories) -> np.ndarray:
        return self._queries.log_likelihoods(histories)

    def _curve_moments(self, history: Histories) -> tuple[np.ndarray, np.ndarray] | None:
        """By the smoothed states; a unit that fails stays in its last. With lags the states tell no level."""
        model = self.branched
        emissions = [one.readings for one in model.branches if isinstance(one.readings, GaussianReadings)]
        if emissions[0].order:
            return None
        shares = self._queries.states_ahead(history, self._steps_ahead(history))
        parts = np.array([[one.mixture, one.mean[..., 0], one.variances[..., 0]] for one in emissions])
        weights, means, variances = np.moveaxis(parts, 1, 0).reshape(3, shares.shape[1], -1)
        mean = shares @ (weights * means).sum(axis=1)
        return mean, np.einsum("ts,sc,tsc->t", shares, weights, variances + (means - mean[:, None, None]) ** 2)

    def _noise_variances(self) -> Any:
        emissions = [one.readings for one in self.branched.branches]
        return np.min(
            [one.variances.min(axis=(0, 1)) for one in emissions if isinstance(one, GaussianReadings)], axis=0
        )

    def log_likelihood(self, histories: Histories) -> float:
        """The log-likelihood of the observations and of the failures, untempered, were none an outlier.

        Parameters
        ----------
        histories : Histories
            The observations of one unit or a fleet.

        Returns
        -------
        float
            Summed over the units.
        """
        return float(self._log_likelihoods(self._read(histories)[0]).sum())

    def probabilities(
        self, histories: Histories, name: str = "health", *, at: Any = "every", smooth: bool = False
    ) -> pd.DataFrame:
        """The posterior distribution of the state, or of the mode.

        Parameters
        ----------
        histories : Histories
            The observations of one unit or a fleet.
        name : {"health", "mode"}, default "health"
            Which of the two.
        at : "last", "every" or array, default "every"
            At each unit's last record, at every record, or at these rows.
        smooth : bool, default False
            Use later observations too, by forward-backward. By default it is filtered.

        Returns
        -------
        DataFrame
            A column for each state or mode.

        Examples
        --------
        >>> from networks import HMM, CategoricalReadings, Histories
        >>> noise = CategoricalReadings(["quiet", "loud"], [[0.9, 0.1], [0.3, 0.7]])
        >>> histories = Histories.from_arrays([["loud"]], labels=noise.labels, failed=False)
        >>> HMM([0.5, 0.5], [[0.9, 0.1], [0, 1]], noise).probabilities(histories).round(3).values.tolist()
        [[0.125, 0.875]]
        """
        histories, rows, labels = self._read_wear(histories, at, smooth)
        return self._queries.believe(histories, [name], smooth)[name].iloc[rows].set_axis(labels)

    def decode(self, histories: Histories) -> pd.DataFrame:
        """The Viterbi path: the likeliest sequence of states, given all the observations.

        Parameters
        ----------
        histories : Histories
            The observations of one unit or a fleet.

        Returns
        -------
        DataFrame
            With `mode` and `health`, at every record.

        Examples
        --------
        >>> from networks import HMM, GaussianReadings, Histories
        >>> model = HMM([1, 0], [[0.9, 0.1], [0, 1]], GaussianReadings([60, 75], [4, 4]))
        >>> model.decode(Histories.from_arrays([[60, 61, 76]], failed=False))["health"].tolist()
        [1, 1, 2]
        """
        histories, rows, labels = self._read_wear(histories, "every", smooth=True)
        return self._queries.decode(histories).iloc[rows].set_axis(labels)

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        labels = getattr(self.branched.branches[0].readings, "labels", None)
        columns = [name for name in drawn if name.partition("[")[0] == READING]
        drawn = drawn.assign(failed=drawn["failed"] & (self.threshold is None))
        options = {"event": "failed", "threshold": self.threshold, "known_mode": "mode", "labels": labels}
        return Histories.from_sample(drawn, columns, self.step, **options)

    def describe(self) -> str:
        """The model in words.

        Returns
        -------
        str
            Its form, and each state's typical observation and mean sojourn time.
        """
        model = self.branched
        first = model.branches[0]
        lines = [f"A {model.title} with {len(first.start)} states. Readings are {first.readings._in_words()}."]
        if model.temper != 1:
            lines.append(f"Each observation counts as {model.temper:g} of one.")
        if len(model.branches) > _MOST_SHOWN:
            return "\n".join([*lines, f"It has {len(model.branches)} branches."])
        if len(model.branches) > 1:
            shares = ", ".join(f"{name}: {weight:.0%}" for name, weight in zip(model.names, model.weights, strict=True))
            lines.append(f"Modes, with their share of new units: {shares}.")
        table: dict[str, Any] = {"state": np.arange(len(first.start)) + 1}
        for name, branch in zip(model.names, model.branches, strict=True):
            suffix = f" in {name}" if len(model.branches) > 1 else ""
            table["reading" if model.shares_readings else f"reading{suffix}"] = branch.readings._typical()
            table[f"mean sojourn{suffix}"] = branch._mean_sojourns() * model.step
        lines.append(pd.DataFrame(table).to_string(index=False, float_format="{:,.4g}".format))
        if (tail := max(getattr(one, "tail", 0.0) for one in model.branches)) > NEGLIGIBLE:
            lines.append(f"Caution: up to {tail:.2g} of a state's sojourns are cut at {model.counter_length:,} steps.")
        return "\n".join(lines)

    def _figures(self) -> Figures:
        model, figures = self.branched, Figures()
        for name, weight, branch in zip(model.names, model.weights, model.branches, strict=True):
            suffix = f" in {name}" if len(model.branches) > 1 else ""
            if suffix:
                figures[f"share of mode {name}"] = weight, Range.PROBABILITY
            figures |= branch.readings._figures("" if model.shares_readings else suffix)
            for state, steps in enumerate(branch._mean_sojourns(), 1):
                if np.isfinite(steps):
                    figures[f"mean sojourn of state {state}{suffix}"] = steps * model.step, Range.POSITIVE
        return figures

    def _life_proxies(self) -> list[float]:
        """The time to pass through all the states, and through their later half."""
        model = self.branched
        steps = model.weights @ np.nan_to_num([one._mean_sojourns() for one in model.branches], posinf=0.0)
        return [steps.sum(), steps[len(steps) // 2 :].sum()]

    def _state_diagram(self, time_unit: str | None) -> Diagram:
        model = self._as_declared
        chains = [_chain(*mode, self.step) for mode in zip(model.names, model.weights, model.branches, strict=True)]
        states = [*(f"State {number + 1}" for number in range(len(model.branches[0].start))), "Failed"]
        note = "A unit fails, in any state, when its reading reaches the threshold." if self.threshold else ""
        return state_diagram(model.title, states, chains, plural(time_unit, self.step), note)

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        life = RULES[rule](self._queries, histories, rows, **options)
        longest = self._queries.counter_for(histories)
        return life if longest is None else self.branched.cut_at(longest).mark(life)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        belief = self._queries.believe(histories, ["health", "mode"])
        state, mode = (belief[name].iloc[rows].idxmax(axis=1) for name in ("health", "mode"))
        return pd.DataFrame({"state": state, "mode": mode})


@dataclass(frozen=True, eq=False)
class HMM(HiddenModel):
    """A hidden Markov model, with states numbered from 1.

    Beside "posterior", its rules for the remaining life are "state" (the exact time to failure by the states),
    "decoded" (from the Viterbi path), "passage" (the first passage of the threshold, by Monte Carlo) and "mean-path"
    (that of the expected observation). "posterior" is "passage" with a `threshold`, and otherwise "state".

    Parameters
    ----------
    start : list
        The distribution of the first state.
    transitions : matrix
        The transition matrix, given that the unit does not fail.
    readings : GaussianReadings or CategoricalReadings
        The emission distributions.
    hazard : list, optional
        For each state, the probability of failing at the next step. By default 0.
    temper : float, default 1
        What a continuous observation counts for in queries. Below 1 it allows for errors that persist.
    threshold : Threshold, optional
        A life ends when the first sensor reaches it, and not by the states.
    step, horizon, columns
        As for `SensorModel`.

    Examples
    --------
    >>> from networks import HMM, GaussianReadings, Histories
    >>> model = HMM([1, 0], [[0.9, 0.1], [0, 1]], GaussianReadings([60, 75], [4, 4]), hazard=[0, 0.2])
    >>> model.remaining_life(Histories.from_arrays([[60, 76]], failed=False)).mean.round(1).tolist()
    [5.0]
    """

    start: Any
    transitions: Any
    readings: Readings
    _: KW_ONLY
    hazard: Any = None

    def __post_init__(self) -> None:
        _settle_chain(self, None, np.zeros(len(self.start)))

    def _mean_sojourns(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / (1 - np.diag(self.transitions) * (1 - self.hazard))

    @staticmethod
    def fit(histories: Histories, **options: Any) -> SensorFit[HMM]:
        """Learn a model by EM (Baum-Welch).

        Parameters
        ----------
        histories : Histories
            The observations of a fleet. Units still running count as right-censored.
        **options
            `states`, `components`, `temper`, `criterion`, `topology`, `covariance`, `order` and `noise`, as for
            `MultiBranch.fit`. Any others go to `inference.fit`.

        Returns
        -------
        SensorFit
            The `model`, with the `report` of EM and the `selection` of the settings that were tried.

        Examples
        --------
        >>> from networks import HMM, Histories
        >>> histories = Histories.from_arrays([[60, 61, 59, 75, 76], [59, 60, 74, 75, 76, 74]])
        >>> HMM.fit(histories, states=2).model.readings.mean.round().ravel().tolist()
        [60.0, 75.0]
        """
        return _alone(MultiBranch.fit(histories, modes=1, sojourn=None, **options))


@dataclass(frozen=True, eq=False)
class HSMM(HiddenModel):
    """A hidden semi-Markov model, in which each state has a sojourn-time distribution. States are numbered from 1.

    It has the rules of an `HMM` for the remaining life.

    Parameters
    ----------
    start : list
        The distribution of the first state.
    sojourn : list
        For each state, a family such as `Weibull`, or the probabilities of lasting 1, 2, 3, ... steps.
    readings : GaussianReadings or CategoricalReadings
        The emission distributions.
    transitions : matrix, optional
        The transition matrix for when a sojourn ends and the unit does not fail. By default to the following state.
    hazard : list, optional
        For each state, the probability that a sojourn in it ends in failure. By default 1 for the last, and else 0.
    longest_stay : int, default 100,000
        In steps. Longer sojourns are cut to it; see `tail`.
    temper, threshold, step, horizon, columns
        As for `HMM`.

    Examples
    --------
    >>> from networks import HSMM, GaussianReadings, Histories
    >>> model = HSMM([1, 0], [[0, 0, 1], [0, 1]], GaussianReadings([60, 75], [4, 4]))
    >>> model.remaining_life(Histories.from_arrays([[60, 61]], failed=False)).mean.round(1).tolist()
    [4.0]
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
            raise ModelError(f"there are {size} states, but {len(self.sojourn)} sojourn times")
        onwards = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
        _settle_chain(self, onwards, np.eye(size)[-1])

    @property
    def tail(self) -> float:
        """The largest share of any state's sojourns that `longest_stay` cuts short."""
        return max(tail_beyond(one, self.longest_stay) for one in self.sojourn)

    def _mean_sojourns(self) -> np.ndarray:
        return np.array([mean_steps(one) for one in self.sojourn])

    def _lost_and_whole(self, longest: int) -> np.ndarray:
        """In steps, over one visit to each state that is reached: the part past `longest` in a state, and the whole."""
        reached = self.start
        for _ in self.start:
            reached = np.minimum(self.start + reached @ (self.transitions * (1 - self.hazard)[:, None]), 1)
        times = reached * self._mean_sojourns()
        return np.array([times @ [share_beyond(one, longest) for one in self.sojourn], times.sum()])

    @staticmethod
    def fit(histories: Histories, *, sojourn: str = "gamma", **options: Any) -> SensorFit[HSMM]:
        """Learn a model by EM, from the sojourn times that an `HMM` sees.

        Parameters
        ----------
        histories : Histories
            The observations of a fleet. Units still running count as right-censored.
        sojourn : str, default "gamma"
            The family: weibull, gompertz, gamma, lognormal, normal, poisson, or geometric (exponential).
        **options
            `states`, `components`, `temper`, `criterion`, `topology`, `covariance`, `order` and `noise`, as for
            `MultiBranch.fit`. Any others go to `inference.fit`.

        Returns
        -------
        SensorFit
            The `model`, with the `report` of EM and the `selection` of the settings that were tried.

        Examples
        --------
        >>> from networks import HSMM, Histories
        >>> histories = Histories.from_arrays([[60, 61, 59, 75, 76, 75], [59, 60, 61, 74, 75, 76]])
        >>> round(HSMM.fit(histories, states=2).model.sojourn[0].mean_steps)
        3
        """
        return _alone(MultiBranch.fit(histories, modes=1, sojourn=sojourn, **options))


@dataclass(frozen=True, eq=False)
class MultiBranch(HiddenModel):
    """A mixture of HMMs, or of HSMMs. Each unit follows one for life: its mode of wear (Le et al. 2015).

    It has the rules of an `HMM` for the remaining life.

    Parameters
    ----------
    branches : list of HMM or of HSMM
        With the same numbers of states and components. If they have the very same `readings`, those are tied.
    weights : list, optional
        The probability of each branch for a new unit. By default they are equal.
    names : list, optional
        The labels of the modes. By default they count from 1.
    temper, threshold, step, horizon, columns
        As for `HMM`. The branches' own are not used.

    Examples
    --------
    >>> from networks import HSMM, GaussianReadings, Histories, MultiBranch
    >>> heat = GaussianReadings([60, 75], [4, 4])
    >>> fast, slow = HSMM([1, 0], [[0, 1], [0, 1]], heat), HSMM([1, 0], [[0, 0, 0, 1], [0, 0, 1]], heat)
    >>> model = MultiBranch([fast, slow], names=["fast", "slow"])
    >>> model.diagnose(Histories.from_arrays([[60, 61, 76]], failed=False))["mode"].tolist()
    ['fast']
    """

    branches: Sequence[HMM | HSMM]
    _: KW_ONLY
    weights: Any = None
    names: Sequence[Label] = ()

    def __post_init__(self) -> None:
        count = len(self.branches)
        if len({(type(one), len(one.start), one.readings.form) for one in self.branches}) != 1:
            raise ModelError("the branches must be one or more models of one kind and size, with like emissions")
        settle_array(self, "weights", count, default=np.full(count, 1 / count))
        settle(self, branches=tuple(self.branches), names=tuple(self.names or range(1, count + 1)))
        if len(self.names) != count:
            raise ModelError(f"there are {count} branches, but {len(self.names)} names")

    @property
    def branched(self) -> MultiBranch:
        """The model itself."""
        return self

    @property
    def never_failing(self) -> MultiBranch:
        """The model with no hazard, for lives that only a threshold ends."""
        return replace(self, branches=[replace(one, hazard=0 * one.hazard) for one in self.branches])

    @property
    def shares_readings(self) -> bool:
        """Whether all branches have the very same emission distributions."""
        return all(one.readings is self.branches[0].readings for one in self.branches)

    @property
    def counter_length(self) -> int | None:
        """The steps that a countdown needs; None for branches that are HMMs."""
        timed = [one for one in self.branches if isinstance(one, HSMM)]
        return max((min(longest_sojourn(one.sojourn), one.longest_stay) for one in timed), default=None)

    def cut_at(self, longest: int) -> Cut:
        """What a countdown of this length takes from the life of a new unit."""
        lost, whole = self.weights @ [one._lost_and_whole(longest) for one in self.branches]  # type: ignore[union-attr]
        return Cut("sojourn times", longest, lost / whole, "longest_stay")

    @property
    def title(self) -> str:
        """The kind of model in words, which names its network."""
        kind = "hidden semi-Markov model" if isinstance(self.branches[0], HSMM) else "hidden Markov model"
        return f"multi-branch {kind}" if len(self.branches) > 1 else kind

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
        """Learn a model by EM (Baum-Welch). A setting that is None is chosen by the `criterion`.

        Parameters
        ----------
        histories : Histories
            The observations of a fleet. Units still running count as right-censored.
        states : int, optional
            The number of hidden states.
        components : int or None, default 1
            The size of each state's Gaussian mixture.
        modes : int, optional
            The number of branches. Modes that the histories name give the branches.
        sojourn : str, optional
            A family such as "gamma" or "normal" makes the branches semi-Markov. By default they are HMMs.
        temper : float, optional
            What one observation counts for in queries; 1 takes it at face value. Only "cv" chooses another.
        criterion : {"cv", "bic"}, default "cv"
            The CRPS of the remaining life of held-out units, or BIC. With fewer than three failures it is BIC.
        **options
            `topology` is "left-right" (the default) or "ergodic". `covariance` is "full" (the default), "diagonal" or
            "tied". `order` is that of autoregressive emissions, and `noise` a known variance of the sensors; both are
            0 by default. `shared_readings=False` gives each branch its own emissions. Any others go to
            `inference.fit`.

        Returns
        -------
        SensorFit
            The `model`, with the `report` of EM and the `selection` of the settings that were tried.

        Examples
        --------
        >>> from networks import Histories, MultiBranch, simulate_cracks
        >>> histories = Histories.from_table(simulate_cracks(6, seed=0), "reading", step=20)
        >>> MultiBranch.fit(histories, states=3, modes=2, temper=1).model.names
        (1, 2)
        """
        from networks.hidden.selection import select_model

        given = {"states": states, "components": components, "modes": modes, "temper": temper}
        return select_model(histories, given, sojourn, criterion, options)


def _settle_chain(model: HMM | HSMM, default_transitions: Any, default_hazard: Any) -> None:
    size = len(model.start)
    settle_array(model, "start", size)
    settle_array(model, "hazard", size, default=default_hazard)
    settle_array(model, "transitions", size, size, default=default_transitions)
    if model.readings.form[0] != size:
        raise ModelError(f"there are {size} states, but readings for {model.readings.form[0]}")


def _chain(name: object, weight: float, branch: HMM | HSMM, step: float) -> StateChain:
    transitions = np.column_stack([branch.transitions * (1 - branch.hazard[:, None]), branch.hazard])
    chain = markov_chain(name, weight, transitions, branch.start, step)
    # A sojourn that ends in its own state is followed by another, and counts as one with it.
    return chain if isinstance(branch, HMM) else chain._replace(stays=chain.stays * branch._mean_sojourns())


def _alone(result: SensorFit[MultiBranch]) -> SensorFit[Any]:
    model, *draws = (
        replace(one.branches[0], **fields_of(one, HiddenModel)) for one in (result.model, *result.model.draws)
    )
    return replace(result, model=model._with_draws(draws)._with_checks(**result.model._checks))  # type: ignore[arg-type]
