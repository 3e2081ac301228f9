"""Algorithms 1 and 5 of Foulliaron et al. (2017): a point estimate of remaining life, revised at each diagnosis."""

from typing import Any

import numpy as np

from dbn_engine.internal import Label, Labels
from inference.internal import generator, whole_number
from networks.duration.declaration import UNDECIDED
from networks.duration.model import DurationModel
from networks.prognosis.sojourn_tables import SojournTables, round_down


class Prognosis:
    """One estimate of the remaining life, revised at each diagnosis (Foulliaron et al. 2017).

    It is their Algorithm 1 for a model without modes, and Algorithm 5 for one with. Times are whole steps.

    Parameters
    ----------
    model : GDM or MultiModeGDM
        How the unit is believed to wear.
    guess : {"mean", "sampled"}, default "mean"
        How a sojourn time is guessed from its distribution.
    state : label, optional
        Where the unit is. By default, the first state.
    elapsed : int, default 0
        The steps that it has spent there.
    time : int, default 0
        When the estimate starts.
    seed : int, optional
        Fixes sampled guesses.

    Examples
    --------
    >>> from networks import GDM, Prognosis
    >>> prognosis = Prognosis(GDM(["good", "worn", "failed"], [[0, 0, 1], [0, 1]]))
    >>> prognosis.estimate(), prognosis.update("good", time=1)
    (5, 4)
    """

    def __init__(
        self,
        model: DurationModel,
        guess: str = "mean",
        *,
        state: Label | None = None,
        elapsed: int = 0,
        time: int = 0,
        seed: Any = None,
    ) -> None:
        self._tables = SojournTables(model, guess)
        self._labels = Labels(model.states)
        self._random = generator(seed)
        self.restart(time, state, elapsed)

    def restart(self, time: int, state: Label | None = None, elapsed: int = 0) -> int:
        """Begin afresh, as after a repair.

        Parameters
        ----------
        time : int
            When.
        state : label, optional
            Where the unit is. By default, the first state.
        elapsed : int, default 0
            The steps that it has spent there.

        Returns
        -------
        int
            The estimate, in steps.
        """
        code = 0 if state is None else self._labels.code(state, "the model")
        # Checked together, so that a refusal changes nothing.
        self._time, self._elapsed = whole_number("time", time, 0), whole_number("elapsed", elapsed, 0)
        self._state = code
        self._mode = 0
        if self._state < self._tables.failed:
            self._mode = self._likeliest(self._state, self._guess(self._tables.mixtures[self._state]))
        self._remaining = self._guess_remaining()
        self._later = self._guess_later()
        return self.estimate()

    @property
    def state(self) -> Label:
        """The worst state diagnosed so far."""
        return self._labels.values[self._state]

    @property
    def mode(self) -> Label:
        """The mode of wear that the estimate uses."""
        return self._tables.modes[self._mode]

    def estimate(self, time: int | None = None) -> int:
        """The remaining life as it is estimated.

        Parameters
        ----------
        time : int, optional
            Count it down to this time, though not below 0. By default, that of the last diagnosis.

        Returns
        -------
        int
            The estimate, in steps.
        """
        since = 0 if time is None else whole_number("time", time, self._time) - self._time
        return max(self._remaining + sum(self._later[self._state + 1 :]) - since, 0)

    def update(self, diagnosis: Label, time: int) -> int:
        """Take a later diagnosis. One better than the last counts as no change.

        Parameters
        ----------
        diagnosis : label
            One of the model's states.
        time : int
            When it was made.

        Returns
        -------
        int
            The estimate, in steps.
        """
        state = max(self._labels.code(diagnosis, "the model"), self._state)
        gap = whole_number("time", time, self._time + 1) - self._time
        passed = state - self._state
        still_ahead = self._remaining - gap
        mode = self._mode
        if state < self._tables.failed:
            self._elapsed, self._mode = self._elapsed_and_mode(passed, gap)
        self._state = state
        self._time += gap
        self._remaining = still_ahead if not passed and still_ahead > 0 else self._guess_remaining()
        if self._mode != mode:
            self._later = self._guess_later()
        return self.estimate()

    def _elapsed_and_mode(self, passed: int, gap: int) -> tuple[int, int]:
        if passed == 0:
            return self._elapsed + gap, self._likeliest(self._state, self._elapsed + gap)
        if passed > 1:
            return self._guess(np.ones(max(gap - passed, 0) + 1)), self._mode
        ended = self._elapsed + self._remaining
        if self._remaining > gap:
            ended = self._guess(self._tables.pmf[self._mode, self._state], self._elapsed + 1, self._elapsed + gap)
        return self._elapsed + gap - ended, self._likeliest(self._state, ended)

    def _guess_remaining(self) -> int:
        if self._state == self._tables.failed:
            return 0
        return self._guess(self._tables.pmf[self._mode, self._state], self._elapsed + 1) - self._elapsed

    def _guess_later(self) -> list[int]:
        return [self._guess(pmf) for pmf in self._tables.pmf[self._mode]]

    def _likeliest(self, state: int, sojourn: int) -> int:
        mode = self._tables.likeliest[state, sojourn] if sojourn < len(self._tables.steps) else UNDECIDED
        return self._mode if mode == UNDECIDED else int(mode)

    def _guess(self, pmf: np.ndarray, low: int = 0, high: int | None = None) -> int:
        """A draw or the mean, from `low` to `high`. If that holds no probability, its end nearest to some."""
        within = pmf[low : None if high is None else high + 1]
        if not within.any():
            return high if high is not None and pmf[high:].any() else low
        if self._tables.is_sampled:
            running = np.cumsum(within / within.sum())
            return low + int(np.searchsorted(running, self._random.random() * running[-1], side="right"))
        return low + int(round_down(within @ np.arange(len(within)) / within.sum()))
