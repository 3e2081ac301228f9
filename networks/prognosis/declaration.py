"""The prognosis algorithm as a network (Foulliaron et al. 2017, section 3.2)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from dbn_engine import DBN, ModelError, Table, maximum, minimum, when
from dbn_engine.internal import NEGLIGIBLE, Discrete, Label, first_of
from inference.internal import whole_number
from networks.duration.declaration import NONE
from networks.duration.model import DurationModel
from networks.glossary import OBSERVED, explain
from networks.prognosis.guesses import MeanGuesses, SampledGuesses
from networks.prognosis.sojourn_tables import SojournTables

DIAGNOSIS, PROGNOSIS = "diagnosis", "prognosis"
_RESTARTED = ", after restart"
_CALENDAR = ("Inspection calendar", OBSERVED, "Counts the steps from one inspection to the next.")
_DIAGNOSIS = ("Diagnosis", OBSERVED, "The state that this step's inspection reports, if there is one.")
_GLOSSARY = {
    "inspected": ("Inspected now", "Whether there is a diagnosis at this step."),
    "diagnosed state": ("Diagnosed state", "The worst state diagnosed so far in this life."),
    "time since diagnosis": ("Time since diagnosis", "The steps since the last diagnosis."),
    "states passed": ("States passed", "By how many states the diagnosis has worsened since the last."),
    "stay just ended": ("Stay just ended", "The estimated length of the stay in the state just left."),
    "time in state": ("Time spent in the state", "The estimated time in the state, at the last diagnosis."),
    "estimated mode": ("Estimated mode", "The mode of wear that best fits the stays seen."),
    "time still expected": ("Time still expected", "What is left of the last estimate of this stay."),
    "estimated stay": ("Estimated stay", "A new estimate of the whole stay, once the last has run out."),
    "time left in state": ("Estimated time left in the state", "The rest of this stay, at the last diagnosis."),
    "time in later states": ("Time in later states", "The estimated stays in the working states to come."),
    "rul": ("Estimated remaining life", "The algorithm's estimate of the steps until failure."),
}
"""The title and the meaning of each of the module's nodes, all of which are observed."""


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

    Examples
    --------
    >>> from inference import Engine
    >>> from networks import GDM, prognosis_network
    >>> network, groups = prognosis_network(GDM(["good", "worn", "failed"], [[0, 0, 1], [0, 1]]), interval=2)
    >>> Engine(network).predict({}, 3, ["rul"])["rul"].idxmax(axis=1).tolist()
    [5, 4, 3]
    """
    interval = whole_number("interval", interval)
    wear = model.declaration(model.counter_length, NEGLIGIBLE).for_new_unit()
    net = wear.net
    net.name = "prognosis network"
    clock = net.discrete("clock", range(interval), module=DIAGNOSIS)
    clock.define((clock.prev + 1) % interval, initial=0)
    diagnosis = net.discrete("diagnosis", [NONE, *model.states], module=DIAGNOSIS)
    device = Table([wear.health], [[0, *row] for row in model.confusion], fixed=True)
    diagnosis.define(when(clock == 0).then(device).otherwise(NONE))
    explain(net, "clock", _CALENDAR)
    explain(net, "diagnosis", _DIAGNOSIS)
    module = PrognosisModule(net, believes or model, diagnosis, interval, guess)
    degradation = [name for name in ("health", "left", "mode", "clock") if name in net]
    return PrognosisNetwork(net, [degradation + module.links, *module.groups])


class _Estimate(NamedTuple):
    """What the algorithm holds: as variables, or as their CPDs."""

    state: Any
    since: Any
    elapsed: Any
    mode: Any
    whole: Any
    remaining: Any
    later: Any


class PrognosisModule:
    """Adds the nodes of the `Prognosis` algorithm to a network of your own, below a variable that diagnoses.

    At step 0 the estimate begins from the diagnosis, or if there is none from the state of `start`.

    Parameters
    ----------
    net : DBN
        The network, which is changed.
    model : GDM or MultiModeGDM
        How the unit is believed to wear.
    diagnosis : discrete variable
        With the label "(none)", for a step without a diagnosis, and then the model's states.
    longest_gap : int
        The most steps between two diagnoses. A longer gap counts as this.
    guess : {"mean", "sampled"}, default "mean"
        How a sojourn time is guessed from its distribution.
    restart : (condition, state), optional
        Where the condition holds, and after `rul` has been read, the estimate begins afresh from that state.
    start : (label, int), optional
        The unit's state at step 0, and the steps that it has spent there. By default it is new.
    prefix : str, optional
        What every new name starts with.

    Attributes
    ----------
    rul : discrete variable
        The estimate of the remaining useful life, in steps.
    groups : list of lists of str
        The paper's second and third groups, for a `GroupedEngine`.
    links : list of str
        What the first group must share with them.

    Examples
    --------
    >>> from dbn_engine import DBN
    >>> from inference import Engine
    >>> from networks import GDM, PrognosisModule
    >>> model = GDM(["good", "worn", "failed"], [[0, 0, 1], [0, 1]])
    >>> net = DBN()
    >>> diagnosis = net.discrete("diagnosis", ["(none)", *model.states])
    >>> diagnosis.define([0.25] * 4)
    >>> module = PrognosisModule(net, model, diagnosis, longest_gap=2)
    >>> Engine(net).filter({"diagnosis": ["good", "(none)", "worn"]}, "rul")["rul"].idxmax(axis=1).tolist()
    [5, 4, 2]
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
        self._net, self._prefix = net, prefix
        self._start = start or (model.states[0], 0)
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
        """Give the nodes their plain words for drawings and reports.

        Parameters
        ----------
        component : str, optional
            In a system, the component that they belong to.
        """
        for name in self._names:
            base, restarted, _ = name.partition(_RESTARTED)
            title, meaning = _GLOSSARY[base]
            meaning += " A renewal in this step restarts it." if restarted else ""
            explain(self._net, self._prefix + name, (title + restarted, OBSERVED, meaning), component)

    def _variable(self, name: str, labels: Iterable[Label]) -> Discrete:
        self._names.append(name)
        return self._net.discrete(self._prefix + name, labels, module=PROGNOSIS)

    def _estimate(self, model: DurationModel, longest_gap: int, suffix: str) -> _Estimate:
        labels: dict[str, Iterable[Label]] = {
            "diagnosed state": model.states,
            "time since diagnosis": range(longest_gap),
            # Past the longest sojourn every elapsed time has the same effect, so the count can stop there.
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

    def _afresh(self, own: _Estimate) -> _Estimate:
        """The CPDs of an estimate that begins from its state. The last three also renew one that goes on."""
        guess = self._guess
        failed = own.state == own.state.labels[-1]
        whole = when(failed).then(1).otherwise(guess.sojourn_beyond(own.mode, own.state, own.elapsed))
        remaining = when(failed).then(0).otherwise(own.whole - own.elapsed)
        return _Estimate(None, 0, 0, guess.first_mode(own.state), whole, remaining, guess.later(own.mode, own.state))

    def _restart(self, condition: object, state: object) -> None:
        for kept, fresh, now in zip(self._kept, self._afresh(self._kept)._replace(state=state), self._now, strict=True):
            kept.define(when(condition).then(fresh).otherwise(1 if kept is self._kept.whole else now))

    def _define(self, variable: Discrete, first: object, between: object, *cases: tuple[Any, object]) -> None:
        """Its CPD at step 0, between diagnoses, and at a diagnosis by the first case that holds."""
        variable.define(first_of([(~self._inspected, between), *cases], between), initial=first)

    def _follow(self, diagnosis: Discrete) -> None:
        state, since = self._now.state, self._now.since
        before = self._kept.state.prev
        self._inspected.define(diagnosis != NONE)
        first = when(self._inspected).then(diagnosis).otherwise(self._start[0])
        self._define(state, first, before, (diagnosis.index - 1 > before.index, diagnosis))
        self._define(self._passed, 0, 0, (True, state.index - before.index))
        self._define(since, 0, minimum(self._gap, since.labels[-1]), (True, 0))

    def _date(self) -> None:
        """When the present state was entered, and which mode that points to."""
        guess, now = self._guess, self._now
        gap, passed = self._gap, self._passed
        failed = now.state == now.state.labels[-1]
        before = _Estimate(*(variable.prev for variable in self._kept))
        self._define(
            self._ended, 1, 1,
            (failed | (passed != 1), 1),
            (before.remaining <= gap, before.elapsed + before.remaining),
            (True, guess.sojourn_ending(before.mode, before.state, before.elapsed, gap)),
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
        now, kept = self._now, self._kept
        fresh = self._afresh(now)
        self._define(now.whole, fresh.whole, 1, (self._ahead == 0, fresh.whole))
        still_ahead = (self._ahead > 0, self._ahead)
        self._define(now.remaining, fresh.remaining, kept.remaining.prev, still_ahead, (True, fresh.remaining))
        cases: list[tuple[Any, object]] = [(True, fresh.later)]
        if isinstance(self._guess, SampledGuesses):
            rest = self._guess.later_given_sum(now.mode, kept.state.prev, now.state, kept.later.prev) or 0
            is_last = now.state.index >= len(now.state.labels) - 2
            cases = [(is_last, 0), (now.mode != kept.mode.prev, fresh.later), (self._passed > 0, rest)]
        self._define(now.later, fresh.later, kept.later.prev, *cases)
        self.rul.define(maximum(now.remaining + now.later - now.since, 0))
