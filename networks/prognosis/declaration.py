"""The prognosis algorithm as a network (Foulliaron et al. 2017, section 3.2)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from dbn_engine import DBN, ModelError, Table, maximum, minimum, when
from dbn_engine.internal import NEGLIGIBLE, Discrete, Label, first_of
from inference.internal import whole_number
from networks import glossary
from networks.duration.declaration import NONE
from networks.duration.model import DurationModel
from networks.glossary import explain, explained
from networks.prognosis.guesses import MeanGuesses, SampledGuesses
from networks.prognosis.sojourn_tables import SojournTables

DIAGNOSIS, PROGNOSIS = "diagnosis", "prognosis"
_RESTARTED = ", after restart"


class PrognosisNetwork(NamedTuple):
    """A network, and the groups of its interface for `GroupedEngine`."""

    network: DBN
    groups: list[list[str]]


def prognosis_network(
    model: DurationModel, interval: int, guess: str = "mean", *, believes: DurationModel | None = None
) -> PrognosisNetwork:
    """The network of a new unit, its periodic diagnoses, and the prognosis algorithm's estimate `rul`.

    Parameters
    ----------
    model : GDM or MultiModeGDM
        How the unit wears. It is diagnosed through this model's `confusion`.
    interval : int
        The steps between diagnoses, from step 0.
    guess : {"mean", "sampled"}, default "mean"
        How a sojourn time is guessed from its distribution.
    believes : GDM or MultiModeGDM, optional
        The model that the algorithm uses. By default, the true one.

    Returns
    -------
    network : DBN
        For an `Engine`.
    groups : list of lists of str
        The groups of its interface, for a `GroupedEngine`.
    """
    interval, wear = whole_number("interval", interval), model.declaration(model.counter_length, NEGLIGIBLE)
    wear.for_new_unit()
    net = wear.net
    net.name = "prognosis network"
    clock = net.discrete("clock", range(interval), module=DIAGNOSIS)
    clock.define((clock.prev + 1) % interval, initial=0)
    diagnosis = net.discrete("diagnosis", [NONE, *model.states], module=DIAGNOSIS)
    device = Table([wear.health], [[0, *row] for row in model.confusion], fixed=True)
    diagnosis.define(when(clock == 0).then(device).otherwise(NONE))
    module = PrognosisModule(net, believes or model, diagnosis, interval, guess)
    degradation = [name for name in ("health", "left", "mode", "clock") if name in net]
    return PrognosisNetwork(explained(net, glossary.PROGNOSIS), [degradation + module.links, *module.groups])


class _Estimate(NamedTuple):
    """What the algorithm holds: as variables, or as their laws."""

    state: Any
    since: Any
    elapsed: Any
    mode: Any
    whole: Any
    remaining: Any
    later: Any


class PrognosisModule:
    """Adds the algorithm's nodes to a network, below a variable `diagnosis`.

    That has the labels "(none)", for a step without one, and then the model's states. A gap between diagnoses that
    is longer than `longest_gap` counts as that. At step 0 the estimate begins from the diagnosis, or else from the
    state of `start`, which also gives the time spent in it; by default a new unit.
    `restart` is a condition and a state: where the condition holds, and after `rul` has been read,
    the estimate begins afresh from that state. Every new name starts with `prefix`.

    `rul` is the estimate. `groups` are the paper's second and third, and `links` what the first must share.
    """

    def __init__(
        self,
        net: DBN,
        model: DurationModel,
        diagnosis: Discrete,
        longest_gap: int,
        guess: str = "mean",
        *,
        restart: tuple[object, object] | None = None,
        start: tuple[Label, int] | None = None,
        prefix: str = "",
    ) -> None:
        longest_gap = whole_number("longest_gap", longest_gap)
        tables = SojournTables(model, guess, room=2 * longest_gap + 2)
        if diagnosis.labels != (NONE, *model.states):
            raise ModelError(f"variable {diagnosis.name!r}: a diagnosis needs the labels {[NONE, *model.states]}")
        self._net, self._prefix, self._start = net, prefix, start or (model.states[0], 0)
        self._names: list[str] = []
        self._guess = (SampledGuesses if tables.is_sampled else MeanGuesses)(tables, longest_gap)
        self._now = self._kept = self._estimate(model, longest_gap, "")
        self._declare(model)
        if restart is not None:
            self._kept = self._estimate(model, longest_gap, _RESTARTED)
            self._restart(*restart)
        self._gap = self._kept.since.prev + 1
        self._follow(diagnosis)
        self._date()
        self._look_ahead()
        kept = self._kept
        self.links = [kept.state.name, kept.since.name]
        own = ([kept.mode, kept.elapsed, kept.remaining], [kept.mode, kept.later])
        self.groups = [self.links + [variable.name for variable in group] for group in own]
        self.describe()

    def describe(self, component: str | None = None) -> None:
        """Give the nodes their plain words, and in a system the component that they belong to."""
        for name in self._names:
            base, restarted, _ = name.partition(_RESTARTED)
            title, role, meaning = glossary.PROGNOSIS[base]
            meaning += " A renewal in this step restarts it." * bool(restarted)
            explain(self._net, self._prefix + name, (title + restarted, role, meaning), component)

    def _variable(self, name: str, labels: Iterable[Label]) -> Discrete:
        self._names.append(name)
        return self._net.discrete(self._prefix + name, labels, module=PROGNOSIS)

    def _estimate(self, model: DurationModel, longest_gap: int, suffix: str) -> _Estimate:
        labels: dict[str, Iterable[Label]] = {
            "diagnosed state": model.states,
            "time since diagnosis": range(longest_gap),
            # Past the longest stay every elapsed time has the same effect, so the count can stop there.
            "time in state": range(max(model.counter_length + 1, longest_gap) + 1),
            "estimated mode": self._guess.tables.modes,
            "estimated stay": self._guess.tables.steps[1:],
            "time left in state": range(model.counter_length + 1),
            "time in later states": range(self._guess.most_later + 1),
        }
        return _Estimate(*(self._variable(name + suffix, own) for name, own in labels.items()))

    def _declare(self, model: DurationModel) -> None:
        self._inspected = self._variable("inspected", [False, True])
        self._passed = self._variable("states passed", range(len(model.states)))
        self._ended = self._variable("stay just ended", self._guess.tables.steps[1:])
        self._ahead = self._variable("time still expected", range(model.counter_length + 1))
        self.rul = self._variable("rul", range(model.counter_length + self._guess.most_later + 1))
        self._has_failed = self._now.state == model.states[-1]

    def _afresh(self, own: _Estimate) -> _Estimate:
        """The laws of an estimate that begins from its state. The last three also renew one that goes on."""
        failed, guess = own.state == own.state.labels[-1], self._guess
        whole = when(failed).then(1).otherwise(guess.stay_beyond(own.mode, own.state, own.elapsed))
        remaining = when(failed).then(0).otherwise(own.whole - own.elapsed)
        return _Estimate(None, 0, 0, guess.first_mode(own.state), whole, remaining, guess.later(own.mode, own.state))

    def _restart(self, condition: object, state: object) -> None:
        for kept, fresh, now in zip(self._kept, self._afresh(self._kept)._replace(state=state), self._now, strict=True):
            kept.define(when(condition).then(fresh).otherwise(1 if kept is self._kept.whole else now))

    def _define(self, variable: Discrete, first: object, between: object, *cases: tuple[Any, object]) -> None:
        """Its law at step 0, between diagnoses, and at a diagnosis by the first case that holds."""
        variable.define(first_of([(~self._inspected, between), *cases], between), initial=first)

    def _follow(self, diagnosis: Discrete) -> None:
        state, before, since = self._now.state, self._kept.state.prev, self._now.since
        self._inspected.define(diagnosis != NONE)
        first = when(self._inspected).then(diagnosis).otherwise(self._start[0])
        self._define(state, first, before, (diagnosis.index - 1 > before.index, diagnosis))
        self._define(self._passed, 0, 0, (True, state.index - before.index))
        self._define(since, 0, minimum(self._gap, since.labels[-1]), (True, 0))

    def _date(self) -> None:
        """When the present state was entered, and which mode that points to."""
        guess, gap, passed, failed, now = self._guess, self._gap, self._passed, self._has_failed, self._now
        before = _Estimate(*(variable.prev for variable in self._kept))
        self._define(
            self._ended, 1, 1,
            (failed | (passed != 1), 1),
            (before.remaining <= gap, before.elapsed + before.remaining),
            (True, guess.stay_ending(before.mode, before.state, before.elapsed, gap)),
        )  # fmt: skip
        self._define(
            now.elapsed, min(self._start[1], len(now.elapsed.labels) - 1), before.elapsed,
            (failed, 0),
            (passed == 0, minimum(before.elapsed + gap, now.elapsed.labels[-1])),
            (passed == 1, before.elapsed + gap - self._ended),
            (True, guess.up_to(gap - passed, len(now.elapsed.labels))),
        )  # fmt: skip
        self._define(self._ahead, 0, 0, (passed == 0, maximum(before.remaining - gap, 0)))
        self._define(
            now.mode, guess.first_mode(now.state), before.mode,
            (failed, before.mode),
            (passed == 0, guess.likeliest(now.state, now.elapsed, before.mode)),
            (passed == 1, guess.likeliest(before.state, self._ended, before.mode)),
        )  # fmt: skip

    def _look_ahead(self) -> None:
        now, kept, fresh = self._now, self._kept, self._afresh(self._now)
        self._define(now.whole, fresh.whole, 1, (self._ahead == 0, fresh.whole))
        self._define(
            now.remaining, fresh.remaining, kept.remaining.prev, (self._ahead > 0, self._ahead), (True, fresh.remaining)
        )
        if isinstance(self._guess, SampledGuesses):
            rest = self._guess.later_given_sum(now.mode, kept.state.prev, now.state, kept.later.prev) or 0
            cases = (now.state.index >= len(now.state.labels) - 2, 0), (now.mode != kept.mode.prev, fresh.later)
            self._define(now.later, fresh.later, kept.later.prev, *cases, (self._passed > 0, rest))
        else:
            self._define(now.later, fresh.later, kept.later.prev, (True, fresh.later))
        self.rul.define(maximum(now.remaining + now.later - now.since, 0))
