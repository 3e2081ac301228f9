"""The E-step for truncated evidence, from which some units are absent because of what happened to them.

Each unit that is present stands for the absent ones that are expected beside it, and EM counts those too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.compiler.program import Request
from inference.compiler.slots import Overrides
from inference.context import Context
from inference.evidence.inputs import require_inputs
from inference.evidence.unit_weights import with_weights
from inference.learning.blocks import expectation_for
from inference.results.statistics import Expectation, Statistics
from inference.solvers.sparse.passes import Wanted
from inference.solvers.sparse.programs import solve_part
from inference.weights import evidence_scopes


def given_presence(
    context: Context,
    absent: pd.DataFrame | None,
    keys: tuple[str | None, str | None] = (None, None),
    step: object = None,
) -> Callable[[Expectation], Expectation]:
    """`absent` has the evidence that would have kept a unit out, and the `count` of present units that risked it."""
    if absent is None:
        return lambda expectation: expectation
    fleet = context.read(absent, *keys, step).at_least_one_step()
    if continuous := fleet.observations.keys() - context.structure.discrete.keys():
        raise EvidenceError(f"absent= takes discrete variables only, not {min(continuous)!r}")
    require_inputs(context.structure, fleet)
    counts = np.asarray(with_weights(fleet, "count", absent, keys, static=False).weights)
    request = Request(evidence_scopes(context.structure, fleet.observations), ())
    programs = [filled.program for filled in context.compiler.compile(request)]

    def conditional(expectation: Expectation, overrides: Overrides) -> Statistics:
        parts = (solve_part(context, program.fill(overrides), fleet, Wanted()) for program in programs)
        log_absent = np.sum([part.log_likelihoods for part in parts], axis=0)
        log_present = np.log(-np.expm1(log_absent))
        expected = replace(fleet, weights=counts * np.exp(log_absent - log_present))
        unseen = expectation_for(context, expected, viterbi=False)(overrides)
        unseen.log_likelihood = -float(counts @ log_present)
        statistics = expectation(overrides)
        statistics.add(unseen)
        return statistics

    return lambda expectation: partial(conditional, expectation)
