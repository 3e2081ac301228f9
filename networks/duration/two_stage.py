"""The two-stage estimate of Foulliaron et al. (2017, section 4), for lives whose sojourn times are all known."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dbn_engine import DBN, EvidenceError, Sojourn, Table
from dbn_engine.internal import FAMILIES, LONGEST_SOJOURN, Label, check_choice, deliberate_cap
from inference import Engine, fit
from inference.internal import as_frame, is_frame, whole_number
from networks.duration.learning import paces
from networks.duration.multi_mode import MultiModeGDM


def two_stage_estimate(
    given: Any, states: Sequence[Label], count: int, family: str, options: Mapping[str, Any]
) -> MultiModeGDM:
    check_choice("sojourn", family, FAMILIES)
    times = _checked_sojourns(given, list(states[:-1]))
    net = DBN()
    mode = net.discrete("mode", range(1, whole_number("modes", count) + 1))
    weights = Table([])
    first = Sojourn([mode], [FAMILIES[family].around(times[:, 0].mean() * pace) for pace in paces(count)])
    mode.define(weights)
    with deliberate_cap():
        net.discrete("sojourn", range(1, times[:, 0].max() + 2)).define(first)
    fitted = fit(net, {"sojourn": times[:, 0]}, **options)
    chosen = Engine(fitted).viterbi({"sojourn": times[:, 0]})["mode"].to_numpy()
    modes = {}
    for label, distribution in zip(mode.labels, fitted.learned(first).laws, strict=True):
        if not len(own := times[chosen == label]):
            raise EvidenceError(f"mode {label} is the likeliest for no life; ask for fewer modes")
        modes[label] = [distribution, *(np.bincount(column)[1:] / len(own) for column in own.T[1:])]
    return MultiModeGDM(states, modes, weights=fitted.learned(weights).to_array(), form="likeliest", new_share=1.0)


def _checked_sojourns(given: Any, working: list[Label]) -> np.ndarray:
    """Columns that are named after the states go by name."""
    if is_frame(given):
        frame = as_frame(given)
        given = frame[working] if set(frame.columns) == set(working) else frame
    with suppress(TypeError, ValueError):
        times = np.array(given, dtype=float)
        if times.shape[1:] == (len(working),) and times.size and np.isin(times, np.arange(1, LONGEST_SOJOURN)).all():
            return times.astype(np.int64)
    raise EvidenceError(f"each life needs a row of {len(working)} sojourn times, in whole steps of at least 1")
