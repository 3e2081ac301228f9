"""A bank of Gaussian-mixture HMMs, one for each history that ran to failure (Medjaher et al. 2012)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dbn_engine import EvidenceError, ModelError
from inference import RemainingLife
from inference.internal import Accuracy, check_level, whole_number
from networks.fields import settle, settle_array
from networks.hidden.learning import Fitter, Learned
from networks.hidden.model import MultiBranch
from networks.hidden.selection import TEMPERS
from networks.hidden.starts import ModelSpec
from networks.sensors.checks import check_learnable
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.records import some_of
from networks.sensors.robust import fit_robustly
from networks.sensors.search import Search, held_out_score, split, usable_criterion
from networks.sensors.uncertainty import without_errors

_MEMBERS_THAT_CHOOSE = 8
_MOST_STATES = 9
"""The longest path is found by listing all paths."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MoGBank(MultiBranch):
    """A bank of Gaussian-mixture HMMs, one for each history that ran to failure (Medjaher et al. 2012).

    By default its remaining life averages over these members. The further rule "paths" follows the paper; see
    `estimates`.

    Parameters
    ----------
    branches : list of HMM
        The members.
    stays : array
        By member and state, from the Viterbi path of its history: the mean and the standard deviation of the sojourn
        time in steps, and the number of sojourns.
    moves : array of bool
        By member and pair of states, whether that path went from the first to the second.
    final : list of int
        The state that each member failed from.
    weights, names, temper, threshold, step, horizon, columns
        As for `MultiBranch`.

    Examples
    --------
    >>> from networks import Histories, MoGBank, simulate_cracks
    >>> histories = Histories.from_table(simulate_cracks(2, seed=0), "reading", step=10)
    >>> bank = MoGBank.fit(histories, components=1).model
    >>> list(bank.estimates(histories, at=[5]))
    ['member', 'state', 'shortest', 'longest', 'lower', 'mean', 'upper']
    """

    stays: Any
    moves: Any
    final: Any
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = {**MultiBranch.rules, "paths": ("window", "path")}

    def __post_init__(self) -> None:
        super().__post_init__()
        count, size = len(self.branches), len(self.branches[0].start)
        settle_array(self, "stays", count, size, 3)
        settle_array(self, "final", count)
        settle_array(self, "moves", count, size, size)
        settle(self, final=self.final.astype(int), moves=self.moves.astype(bool))

    @property
    def title(self) -> str:
        """The kind of model in words, which names its network."""
        return "bank of hidden Markov models"

    @staticmethod
    def fit(  # type: ignore[override]
        histories: Histories,
        *,
        states: int = 3,
        components: int | None = None,
        topology: str = "ergodic",
        covariance: str = "diagonal",
        temper: float | None = None,
        **options: Any,
    ) -> SensorFit[MoGBank]:
        """Learn one member from each unit that ran to failure, by EM (Baum-Welch).

        Parameters
        ----------
        histories : Histories
            Of sensors that give numbers. Units still running make no member.
        states : int, default 3
            The number of hidden states, at most 9.
        components : int, optional
            The size of each state's Gaussian mixture. By default BIC chooses from 1 to 4.
        topology : {"ergodic", "left-right"}, default "ergodic"
            Whether a state may lead to any other, or only to the next.
        covariance : {"diagonal", "full", "tied"}, default "diagonal"
            The form of the emissions' covariances.
        temper : float, optional
            What one observation counts for in queries. By default held-out members choose it, if there are three.
        **options
            For `inference.fit`.

        Returns
        -------
        SensorFit
            The `model`, with the `selection` of components and no report.

        Examples
        --------
        >>> from networks import Histories, MoGBank, simulate_cracks
        >>> histories = Histories.from_table(simulate_cracks(2, seed=0), "reading", step=10)
        >>> MoGBank.fit(histories, components=1).model.stays.shape
        (2, 3, 3)
        """
        check_learnable(histories)
        if histories.failed.any() and not histories.failed.all():
            warnings.warn("a bank cannot use units that are still running, so its lives come out short", stacklevel=2)
        is_member = histories.failed & (histories.lengths > 2) & (histories.observations[histories.ends] > 0)
        if len(unfit := histories.units[histories.failed & ~is_member]):
            message = f"a member needs three steps and an observation, which leaves out unit {some_of(unfit)}"
            warnings.warn(message, stacklevel=2)
        histories = histories.take(np.flatnonzero(is_member))
        if not len(histories.units) or histories.labels:
            raise EvidenceError("a bank needs observations that are numbers, from units that ran to failure")
        if whole_number("states", states) > _MOST_STATES:
            raise ModelError(f"the members of a bank have at most {_MOST_STATES} states")
        spec = ModelSpec(states, 1, 1, topology, covariance)

        def learn(seen: Histories, like: MoGBank | None) -> SensorFit[MoGBank]:
            if like is None:
                return _learn_bank(seen, spec, components, temper, options)
            return _learn_bank(seen, spec, like.branches[0].readings.form[1], like.temper, options)

        return fit_robustly(histories, learn)

    def estimates(
        self, histories: Histories, *, at: Any = "last", level: float = 0.95, window: int = 10, path: str = "longest"
    ) -> pd.DataFrame:
        """The paper's estimate of the remaining life, with each step on the way to it.

        Parameters
        ----------
        histories : Histories
            The observations of one unit or a fleet.
        at : "last", "every" or array, default "last"
            At each unit's last record, at every record, or at these rows. No later observation is used.
        level : float, default 0.95
            The confidence of the bounds.
        window : int, default 10
            How many of the last steps of the Viterbi path choose the state.
        path : {"longest", "shortest"}, default "longest"
            The path to the final state along which sojourn times are added up.

        Returns
        -------
        DataFrame
            The likeliest `member`, its commonest `state` in the window, the `shortest` and `longest` paths to its
            final state, and the `lower`, `mean` and `upper` remaining life in the records' unit of time.
        """
        check_level(level)
        histories, rows, labels = self._read_wear(histories, at)
        table = self._estimates(histories, rows, window, path).set_axis(labels)
        mean = table.pop("mean")
        margin = table.pop("spread") * ndtri((1 + level) / 2)
        bounds = {"lower": mean - margin, "mean": mean, "upper": mean + margin}
        return table.assign(**{name: steps.clip(lower=0) * self.step for name, steps in bounds.items()})

    def _estimates(
        self, histories: Histories, rows: np.ndarray, window: int = 10, path: str = "longest"
    ) -> pd.DataFrame:
        if path not in ("shortest", "longest"):
            raise EvidenceError(f"the path is 'shortest' or 'longest', not {path!r}")
        untempered = replace(self, temper=1.0).probabilities(histories, "mode", at=rows)
        chosen = untempered.to_numpy().argmax(axis=1)
        found = {}
        for member in np.unique(chosen):
            places = np.flatnonzero(chosen == member)
            beginnings = replace(histories.up_to(rows[places]), failed=np.zeros(len(places), dtype=bool))
            states = self.branches[member]._queries.decode(beginnings)["health"].to_numpy()
            for place, own in zip(places.tolist(), np.split(states, beginnings.ends[:-1] + 1), strict=True):
                found[place] = self._estimate(member, own, whole_number("window", window), path)
        return pd.DataFrame([found[place] for place in range(len(rows))])

    def _estimate(self, member: int, decoded: np.ndarray, window: int, path: str) -> dict[str, Any]:
        """Equations 7 to 10."""
        recent = decoded[-window:][::-1]
        state = int(recent[np.bincount(recent)[recent].argmax()])
        states, lengths = _segments(decoded)
        current = np.flatnonzero(states == state)[-1]
        graph = nx.DiGraph([(source + 1, target + 1) for source, target in np.argwhere(self.moves[member]).tolist()])
        final = int(self.final[member])
        graph.add_nodes_from([state, final])
        ways = sorted(nx.all_simple_paths(graph, state, final), key=len) or [[state, final]]
        paths = {"shortest": tuple(ways[0]), "longest": tuple(ways[-1])}
        mean, spread, visits = self.stays[member][np.array(paths[path]) - 1].T
        visited = [(states[:current] == one).sum() for one in paths[path]]
        left = np.maximum(visits - visited, np.arange(len(visits)) == 0)
        life = left @ mean - (lengths[current:].sum() - 1)
        return {"member": self.names[member], "state": state, **paths, "mean": life, "spread": spread.sum()}

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        """The paper's bounds are the quantiles of a normal distribution, which "paths" gives in whole steps from 1."""
        if rule != "paths":
            return super()._remaining_life(histories, rows, rule, **options)
        table = self._estimates(histories, rows, **options)
        mean, spread = (table[name].to_numpy()[:, None] for name in ("mean", "spread"))
        edges = np.arange(1, max((mean + 8 * spread).max(), 1) + 1) + 0.5
        below = ndtr((edges - mean) / np.maximum(spread, 1e-9))
        pmf = np.diff(below, prepend=np.zeros((len(rows), 2)), append=1)
        return RemainingLife.from_probabilities(pmf, Accuracy.approximate("stays along a path"))


def _learn_bank(
    histories: Histories, spec: ModelSpec, components: int | None, temper: float | None, options: dict[str, Any]
) -> SensorFit[MoGBank]:
    alone = [histories.take(np.array([unit])) for unit in range(len(histories.units))]

    @cache
    def learn(unit: int, components: int) -> Learned:
        return Fitter(alone[unit], options).markov(replace(spec, components=components))

    some = histories.order[:: -(-len(alone) // _MEMBERS_THAT_CHOOSE)].tolist()
    search = Search(lambda settings: sum(learn(unit, **settings)[1].bic for unit in some), "bic")
    chosen = search.improve({}, "components", [1, 2, 3, 4] if components is None else [components])
    members = [learn(unit, **chosen)[0].branches[0] for unit in range(len(alone))]
    paths = (one._queries.decode(own)["health"].to_numpy()[:-1] for one, own in zip(members, alone, strict=True))
    sojourns, moves, final = zip(*(_summarise(path, spec.states) for path in paths), strict=True)
    names = [name if isinstance(name, int) else str(name) for name in histories.units.tolist()]
    bank = MoGBank(members, names=names, stays=sojourns, moves=moves, final=final, **fitted_to(histories))
    result = SensorFit(replace(bank, temper=temper or _best_temper(bank, histories)), None, search.table)
    return without_errors(result, "each member of a bank describes one unit, and estimates nothing of the fleet")


def _segments(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    firsts = np.flatnonzero(np.diff(path, prepend=0))
    return path[firsts], np.diff(firsts, append=len(path))


def _summarise(path: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Equation 4."""
    states, lengths = _segments(path)
    sojourns, moves = np.zeros((size, 3)), np.zeros((size, size))
    for state in np.unique(states):
        own = lengths[states == state]
        sojourns[state - 1] = own.mean(), own.std(), len(own)
    moves[states[:-1] - 1, states[1:] - 1] = 1
    return sojourns, moves, int(states[-1])


def _best_temper(bank: MoGBank, histories: Histories) -> float:
    if usable_criterion("cv", histories) != "cv":
        return 1.0
    trains, tests = zip(*split(histories), strict=True)

    def score(settings: dict[str, Any]) -> float:
        banks = [MultiBranch([bank.branches[unit] for unit in units], step=bank.step, **settings) for units in trains]
        return held_out_score(banks, tests)

    return Search(score, "cv").improve({}, "temper", TEMPERS, patience=3)["temper"]
