"""The prognosis algorithm as a network (Foulliaron et al. 2017, section 3.2)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from dbn_engine import DBN, ModelError, Table, maximum, minimum, when
from dbn_engine.labels import Label
from dbn_engine.laws.cases import first_of
from dbn_engine.laws.durations import NEGLIGIBLE
from dbn_engine.variables import Discrete
from inference.arguments import whole_number
from networks.duration.declaration import NONE
from networks.duration.model import DurationModel
from networks.prognosis.guesses import MeanGuesses, SampledGuesses
from networks.prognosis.stays import Stays

DIAGNOSIS, PROGNOSIS = "diagnosis", "prognosis"


class PrognosisNetwork(NamedTuple):
    """A network, and the groups of its interface for `GroupedEngine`."""

    network: DBN
    groups: list[list[str]]


def prognosis_network(
    model: DurationModel, interval: int, sojourns: str = "mean", *, believed: DurationModel | None = None
) -> PrognosisNetwork:
    """A new unit that wears by `model` and is diagnosed every `interval` steps from step 0, with its `confusion`.

    The node `rul` is the algorithm's estimate, made with the `believed` model; by default the true one.
    """
    interval, wear = whole_number("interval", interval), model.declaration(model.longest, NEGLIGIBLE)
    wear.for_new_unit()
    net = wear.net
    net.name = "prognosis network"
    clock = net.discrete("clock", range(interval), module=DIAGNOSIS)
    clock.define((clock.prev + 1) % interval, initial=0)
    diagnosis = net.discrete("diagnosis", [NONE, *model.states], module=DIAGNOSIS)
    device = Table([wear.health], [[0, *row] for row in model.confusion], fixed=True)
    diagnosis.define(when(clock == 0).then(device).otherwise(NONE))
    module = PrognosisModule(net, believed or model, diagnosis, interval, sojourns)
    degradation = [name for name in ("health", "left", "mode", "clock") if name in net]
    return PrognosisNetwork(net, [degradation + module.links, *module.groups])


class PrognosisModule:
    """Adds the algorithm's nodes to a network, below a variable `diagnosis`.

    That has the labels "(none)", for a step without one, and then the model's states. Diagnoses must come at most
    `longest_gap` steps apart. At step 0, and wherever the condition `restart` holds, the estimate begins afresh
    from this step's diagnosis, or else from the first state. Every new name starts with `prefix`.

    `rul` is the estimate. `groups` are the paper's second and third, and `links` what the first must share.
    """

    def __init__(
        self,
        net: DBN,
        model: DurationModel,
        diagnosis: Discrete,
        longest_gap: int,
        sojourns: str = "mean",
        *,
        restart: Any = False,
        prefix: str = "",
    ) -> None:
        longest_gap = whole_number("longest_gap", longest_gap)
        stays = Stays(model, sojourns, room=2 * longest_gap + 2)
        if diagnosis.labels != (NONE, *model.states):
            raise ModelError(f"variable {diagnosis.name!r}: a diagnosis needs the labels {[NONE, *model.states]}")
        self._net, self._restart, self._prefix = net, restart, prefix
        self._guess = (SampledGuesses if stays.is_sampled else MeanGuesses)(stays, longest_gap)
        self._declare(model, longest_gap)
        self._follow(diagnosis)
        self._date()
        self._look_ahead()
        self.links = [self._state.name, self._since.name]
        own = ([self._mode, self._elapsed, self._remaining], [self._mode, self._later])
        self.groups = [self.links + [variable.name for variable in group] for group in own]

    def _declare(self, model: DurationModel, longest_gap: int) -> None:
        def variable(name: str, labels: Iterable[Label]) -> Discrete:
            return self._net.discrete(self._prefix + name, labels, module=PROGNOSIS)

        # Past the longest stay every elapsed time has the same effect, so the count can stop there.
        longest, stay = max(model.longest + 1, longest_gap), self._guess.stays.steps[1:]
        self._inspected = variable("inspected", [False, True])
        self._state = variable("diagnosed state", model.states)
        self._passed = variable("states passed", range(len(model.states)))
        self._since = variable("time since diagnosis", range(longest_gap))
        self._ended = variable("stay just ended", stay)
        self._elapsed = variable("time in state", range(longest + 1))
        self._ahead = variable("time still expected", range(model.longest + 1))
        self._mode = variable("estimated mode", self._guess.stays.modes)
        self._whole = variable("estimated stay", stay)
        self._remaining = variable("time left in state", range(model.longest + 1))
        self._later = variable("time in later states", range(self._guess.most_later + 1))
        self.rul = variable("rul", range(model.longest + self._guess.most_later + 1))
        self._gap, self._has_failed = self._since.prev + 1, self._state == model.states[-1]

    def _define(self, variable: Discrete, first: object, between: object, *cases: tuple[Any, object]) -> None:
        """Its law on starting, between diagnoses, and at a diagnosis by the first case that holds."""
        law = first_of([(self._restart, first), (~self._inspected, between), *cases], between)
        variable.define(law, initial=first)

    def _follow(self, diagnosis: Discrete) -> None:
        state = self._state
        self._inspected.define(diagnosis != NONE)
        first = when(self._inspected).then(diagnosis).otherwise(state.labels[0])
        self._define(state, first, state.prev, (diagnosis.index - 1 > state.prev.index, diagnosis))
        self._define(self._passed, 0, 0, (True, state.index - state.prev.index))
        self._define(self._since, 0, self._gap, (True, 0))

    def _date(self) -> None:
        """When the present state was entered, and which mode that points to."""
        guess, gap, passed, failed = self._guess, self._gap, self._passed, self._has_failed
        state, mode, elapsed, remaining = self._state, self._mode, self._elapsed, self._remaining.prev
        self._define(
            self._ended, 1, 1,
            (failed | (passed != 1), 1),
            (remaining <= gap, elapsed.prev + remaining),
            (True, guess.stay_ending(mode.prev, state.prev, elapsed.prev, gap)),
        )  # fmt: skip
        self._define(
            elapsed, 0, elapsed.prev,
            (failed, 0),
            (passed == 0, minimum(elapsed.prev + gap, elapsed.labels[-1])),
            (passed == 1, elapsed.prev + gap - self._ended),
            (True, guess.up_to(gap - passed, len(elapsed.labels))),
        )  # fmt: skip
        self._define(self._ahead, 0, 0, (passed == 0, maximum(remaining - gap, 0)))
        self._define(
            mode, guess.first_mode(state), mode.prev,
            (failed, mode.prev),
            (passed == 0, guess.likeliest(state, elapsed, mode.prev)),
            (passed == 1, guess.likeliest(state.prev, self._ended, mode.prev)),
        )  # fmt: skip

    def _look_ahead(self) -> None:
        guess, state, mode, later, failed = self._guess, self._state, self._mode, self._later, self._has_failed
        whole = when(failed).then(1).otherwise(guess.stay_beyond(mode, state, self._elapsed))
        self._define(self._whole, whole, 1, (self._ahead == 0, whole))
        fresh = when(failed).then(0).otherwise(self._whole - self._elapsed)
        self._define(self._remaining, fresh, self._remaining.prev, (self._ahead > 0, self._ahead), (True, fresh))
        redrawn = guess.later(mode, state)
        if isinstance(guess, SampledGuesses):
            is_last = state.index >= len(state.labels) - 2
            rest = guess.later_given_sum(mode, state, later) or 0
            self._define(
                later, redrawn, later.prev, (is_last, 0), (mode != mode.prev, redrawn), (self._passed > 0, rest)
            )
        else:
            self._define(later, redrawn, later.prev, (True, redrawn))
        self.rul.define(maximum(self._remaining + later - self._since, 0))
