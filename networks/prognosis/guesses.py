"""The algorithm's guesses as CPDs of a network: CPTs where they are sampled, look-ups where they are means."""

from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import coo_array

from dbn_engine import Table, lookup, maximum, when
from dbn_engine.internal import Expression, Reference
from networks.duration.declaration import mode_at
from networks.prognosis.sojourn_tables import SojournTables, round_down


class MeanGuesses:
    """`mode` is always a variable, which has one label where the model has no modes."""

    def __init__(self, tables: SojournTables, longest_gap: int) -> None:
        self.tables, self.longest_gap = tables, longest_gap
        # A CPT needs a row for the failed state too, though it is never used.
        self.pmf = np.concatenate([tables.pmf, tables.pmf[:, -1:]], axis=1)
        self.longest = tables.steps[-1] - (self.pmf[:, :, ::-1] > 0).argmax(axis=2)
        self.most_later = int(self.longest[:, 1:-1].sum(axis=1).max())

    def first_mode(self, state: Reference) -> object:
        means = round_down(self.tables.mixtures @ self.tables.steps)
        modes = np.maximum(self.tables.likeliest[np.arange(len(means)), means], 0)
        return lookup([self.tables.modes[mode] for mode in [*modes, 0]], state.index)

    def likeliest(self, state: Reference, sojourn: Expression, undecided: Expression) -> Expression:
        return mode_at(lookup(self.tables.likeliest, state.index, sojourn), self.tables.modes, undecided)

    def sojourn_beyond(self, mode: Reference, state: Reference, elapsed: Expression) -> object:
        lasting = self.pmf[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
        further = (lasting[:, :, ::-1].cumsum(axis=2)[:, :, ::-1] - lasting)[:, :, 1:]
        return elapsed + 1 + lookup(_floor_ratio(further, lasting[:, :, 1:]), mode.index, state.index, elapsed)

    def sojourn_ending(self, mode: Reference, state: Reference, elapsed: Expression, gap: Expression) -> object:
        windows = sliding_window_view(self.pmf[:, :, 1:], self.longest_gap, axis=2)
        mass = windows.cumsum(axis=3)
        further = np.where(mass > 0, _floor_ratio((windows * np.arange(self.longest_gap)).cumsum(axis=3), mass), -1)
        found = lookup(further, mode.index, state.index, elapsed, gap - 1)
        return when(found >= 0).then(elapsed + 1 + found).otherwise(self._nearest_end(mode, state, elapsed, gap))

    def _nearest_end(self, mode: Reference, state: Reference, elapsed: Expression, gap: Expression) -> Expression:
        return elapsed + when(lookup(self.longest, mode.index, state.index) > elapsed + gap).then(gap).otherwise(1)

    def up_to(self, most: Expression, size: int) -> object:
        return maximum(most, 0) // 2

    def later(self, mode: Reference, state: Reference) -> object:
        means = round_down(self.tables.pmf @ self.tables.steps)
        sums = [[own[state + 1 :].sum() for state in range(len(own) + 1)] for own in means]
        return lookup(sums, mode.index, state.index)


def _floor_ratio(total: np.ndarray, mass: np.ndarray) -> np.ndarray:
    return round_down(np.divide(total, mass, out=np.zeros(mass.shape), where=mass > 0))


class SampledGuesses(MeanGuesses):
    def first_mode(self, state: Reference) -> object:
        is_chosen = self.tables.likeliest[:, :, None] == np.arange(len(self.tables.modes))
        pmf = np.einsum("xs,xsm->xm", self.tables.mixtures, is_chosen)
        return Table([state], [*pmf, np.eye(len(self.tables.modes))[0]], fixed=True)

    def _sojourn(self, mode: Reference, state: Reference) -> Table:
        return Table([mode, state], self.pmf[:, :, 1:], fixed=True)

    def sojourn_beyond(self, mode: Reference, state: Reference, elapsed: Expression) -> object:
        return self._sojourn(mode, state).between(elapsed + 1, otherwise=elapsed + 1)

    def sojourn_ending(self, mode: Reference, state: Reference, elapsed: Expression, gap: Expression) -> object:
        nearest = self._nearest_end(mode, state, elapsed, gap)
        return self._sojourn(mode, state).between(elapsed + 1, elapsed + gap, otherwise=nearest)

    def up_to(self, most: Expression, size: int) -> object:
        return Table([], np.full(size, 1 / size), fixed=True).between(0, most, otherwise=0)

    def _sum(self, mode: int, first: int, end: int) -> np.ndarray:
        """The distribution of the sum of the sojourn times in the states from `first` up to `end`."""
        terms = (np.trim_zeros(row, "b") for row in self.tables.pmf[mode, first:end])
        return reduce(np.convolve, terms, np.ones(1))

    def later(self, mode: Reference, state: Reference) -> object:
        sums = np.zeros((*self.longest.shape, self.most_later + 1))
        for own, code in np.ndindex(self.longest.shape):
            pmf = self._sum(own, code + 1, self.tables.failed)
            sums[own, code, : len(pmf)] = pmf
        return Table([mode, state], sums, fixed=True)

    def later_given_sum(self, mode: Reference, before: Reference, state: Reference, later: Reference) -> Table | None:
        """What is left of the sum once the sojourn times of the states passed are drawn, given it, and taken out."""
        modes, states = self.longest.shape
        moves = [(own, old, new) for own in range(modes) for new in range(1, states - 2) for old in range(new)]
        coordinates, pmf = [], []
        for own, old, new in moves:
            joint = np.outer(self._sum(own, old + 1, new + 1), self._sum(own, new + 1, self.tables.failed))
            passed, rest = np.nonzero(joint)
            coordinates.append([*np.multiply.outer([own, old, new], np.ones_like(rest)), passed + rest, rest])
            pmf.append(joint[passed, rest] / np.bincount(passed + rest, joint[passed, rest])[passed + rest])
        if not moves:
            return None
        shape = (modes, states, states, self.most_later + 1, self.most_later + 1)
        entries = coo_array((np.concatenate(pmf), tuple(np.hstack(coordinates))), shape=shape)
        return Table([mode, before, state, later], entries, fixed=True)
