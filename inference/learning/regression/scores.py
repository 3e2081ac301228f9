"""Each unit's own score for an accelerated sojourn time, from which its weights can be cross-validated."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dbn_engine import DBN, Accelerated
from dbn_engine.internal import DEFAULT_MEMORY
from inference.context import Context, Resources
from inference.evidence.inputs import given_inputs, require_inputs
from inference.learning.blocks import expectation_for
from inference.learning.regression.accelerated import AcceleratedLearner
from inference.learning.truncation import given_presence


def unit_scores(
    network: DBN, evidence: pd.DataFrame, absent: Any = None, memory: int = DEFAULT_MEMORY, threads: int | None = None
) -> pd.DataFrame:
    """The gradient of each unit's log-likelihood in the network's one `Accelerated`.

    The columns are each row's log scale, its log form, and its weights. An `absent` unit counts with its namesake.
    """
    context = Context(network, Resources.of(memory, threads))
    fleet = context.read(evidence)
    require_inputs(context.structure, fleet)
    ((child, cpd),) = (use for use in context.network.parameters().values() if isinstance(use[1], Accelerated))
    assert isinstance(cpd, Accelerated)
    assert fleet.timeline.units is not None
    learner, units = AcceleratedLearner(child, cpd, given_inputs(cpd, fleet)), fleet.timeline.units
    expectation = expectation_for(context, fleet, viterbi=False)
    statistics = given_presence(context, absent)(expectation)({})
    scores = np.zeros((len(units), learner.places.size))
    for uses in statistics.totals[cpd.parameter].merged():
        owners = units.get_indexer(uses.units)
        for piece in learner.pieces(cpd.parameter.values, uses):
            count = len(piece.runs)
            members = sparse.csr_array((np.ones(count), (owners[piece.runs], np.arange(count))), (len(units), count))
            scores[:, piece.places] += members @ piece.scores
    return pd.DataFrame(scores, units)
