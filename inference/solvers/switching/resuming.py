"""The switching Kalman filter as a stream."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dbn_engine import ModelError
from inference.compiler.scopes import Density
from inference.evidence.fleet import Fleet
from inference.evidence.observations import Observations
from inference.kernels.layout import MISSING
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals
from inference.results.remaining_life import RemainingLife
from inference.solvers.base import Problem
from inference.solvers.markov.planned import passage_from
from inference.solvers.resumable import Beliefs, Resumable, decode_states, encode_states, group_of
from inference.solvers.switching.crossing import DEFAULT_HORIZON, Crossing, Passages
from inference.solvers.switching.filter import MERGED, SwitchingFilter, marginals_from
from inference.solvers.switching.system import switching_parts


class Carried(NamedTuple):
    """For each discrete state, its log-probability and its normal. Then whether normals were ever merged, and whether
    an observation has followed that.
    """

    logs: np.ndarray
    normals: np.ndarray
    is_merged: bool
    is_approximate: bool


@dataclass
class SwitchingStream(Resumable):
    problem: Problem
    carried: tuple[tuple[str, ...], ...]
    samples: int
    seed: Any

    def _filters(self, fleet: Fleet) -> list[SwitchingFilter]:
        """Every variable takes part, so that the independent parts do not change with what is observed."""
        context, structure = self.problem.context, self.problem.context.structure
        unseen = dict.fromkeys(structure.discrete, Observations(np.full(fleet.timeline.size, MISSING, dtype=np.int32)))
        fleet = replace(fleet, observations=unseen | fleet.observations, hidden_parent=self.problem.hidden_continuous)
        parts = switching_parts(
            context, fleet, [*self.problem.scopes, *map(Density, structure.continuous)], self.carried
        )
        return [SwitchingFilter(*part, fleet, context.resources.memory, False) for part in parts]

    @cached_property
    def _parts(self) -> dict[tuple[str, ...], SwitchingFilter]:
        return {group: part for part in self._filters(Fleet.blank(0)) if (group := part.switching.remembered)}

    def filter(self, fleet: Fleet, beliefs: Beliefs | None) -> tuple[Marginals, Beliefs]:
        parts = self._filters(fleet)
        for part in parts if beliefs is not None else ():
            size = part.switching.size
            nothing = Carried(np.zeros(1), np.zeros((1, size, size + 1)), False, False)
            part.resume(*(beliefs or {}).get(part.switching.remembered, nothing))
        marginals = marginals_from(fleet, parts, smooth=False)
        after = {
            part.switching.remembered: Carried(*part.latest, part.is_merged, part.method != EXACT)
            for part in parts
            if part.switching.remembered
        }
        return marginals, after

    def first_passage(
        self, beliefs: Beliefs, problem: Problem, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        event = problem.event
        is_crossing = isinstance(event, Crossing)
        group = group_of(beliefs, {event.name} if is_crossing else {node.name for node in event.references})
        part, belief = self._parts[group], beliefs[group]
        if is_crossing:  # It depends on the tails, which any merge has lost.
            passages = Passages(part, problem, self.samples, given_survival, self.seed)
            life = passages.from_belief(belief.logs, belief.normals, DEFAULT_HORIZON if horizon is None else horizon)
            return replace(life, method=(MERGED if belief.is_merged else EXACT).then_simulated())
        origins = problem.plan, problem.fleet, problem.fleet.timeline.ends
        life = passage_from(problem.context, part.filled, event, belief.logs[None], origins, horizon, given_survival)
        return replace(life, method=MERGED if belief.is_approximate else EXACT)

    def encode(self, beliefs: Beliefs) -> list[dict[str, Any]]:
        stored = []
        for group, (logs, normals, is_merged, is_approximate) in beliefs.items():
            states = encode_states(self._parts[group].switching.program.states, logs)
            own = {"normals": normals[np.isfinite(logs)].tolist(), "merged": is_merged, "approximate": is_approximate}
            stored.append({"variables": list(group)} | states | own)
        return stored

    def decode(self, stored: list[dict[str, Any]]) -> Beliefs:
        by_names, beliefs = {tuple(belief["variables"]): belief for belief in stored}, {}
        for group, part in self._parts.items():
            layout, own = part.switching, by_names[group]
            logs, places = decode_states(layout.structure, layout.program.states, own)
            normals = np.zeros((len(logs), layout.size, layout.size + 1))
            normals[places] = np.array(own["normals"], dtype=float).reshape(normals[places].shape)
            if not np.isfinite(normals).all():
                raise ModelError("the normal distributions of its belief are not finite")
            beliefs[group] = Carried(logs, normals, bool(own["merged"]), bool(own["approximate"]))
        return beliefs
