"""A model that extrapolates wear says so where it cannot predict even its own training units."""

from dataclasses import replace

import numpy as np
import pytest

from dbn_engine import Poisson
from networks import JMLS, GammaProcess, Histories, Incubation, Threshold

FITS = {"jmls": lambda own: JMLS.fit(own, modes=1), "gamma": GammaProcess.fit, "incubation": Incubation.fit}
TRUTHS = {
    "jmls": JMLS([1], [[1]], [1.03], [0.004], [0.01], [1, 0.01], Threshold(8), drift=[0.05], threshold_on="reading"),
    "gamma": GammaProcess(2, 0.1, 8),
    "incubation": Incubation(Poisson(20), [0, 0.01], [0.3, 0.02], Threshold(8)),
}


def fleet(wear, spread, watched=1.0):
    """Each unit's `wear` goes by the share of its life, and reaches the threshold at 1."""
    random, units = np.random.default_rng(0), []
    for life in np.rint(60 * random.lognormal(0, spread, 15)):
        shares = np.arange(int(watched * (life + 2))) / life
        units.append(wear(shares) + random.normal(0, 0.002, len(shares)))
    return Histories.from_arrays(units, threshold=1)


def marks(result, histories):
    return set(result.model._marks(histories, histories._firsts + 5))


@pytest.mark.parametrize(
    ("kind", "histories"),
    [
        ("gamma", fleet(lambda share: share**3, 0.1, watched=0.6)),
        ("incubation", fleet(lambda share: share**4, 0.1, watched=0.8)),
        ("gamma", fleet(lambda share: share, 0.6)),
        ("incubation", fleet(lambda share: share, 0.6)),
        ("jmls", fleet(lambda share: 0.1 * share / np.maximum(1.1 - share, 0.05), 0.4)),
    ],
)
def test_growth_that_speeds_up_and_units_that_differ_get_a_warning(kind, histories):
    result = FITS[kind](histories)
    assert any("does not fit these data" in note for note in result.notes)
    assert marks(result, histories) - {"poor fit"} == {"the model does not fit the training data"}


@pytest.mark.parametrize("kind", FITS)
def test_a_model_of_the_right_kind_gets_none_but_says_when_it_has_seen_no_failure(kind):
    whole = replace(TRUTHS[kind].sample(300, units=15, seed=0), threshold=Threshold(8))
    assert not any("Warning" in note for note in FITS[kind](whole).notes)
    early = whole.up_to(whole._firsts + 28)
    result = FITS[kind](early)
    assert [note.partition(",")[0] for note in result.notes if "Warning" in note] == ["Warning: no unit has failed"]
    assert marks(result, early) - {"poor fit"} == {"extrapolated from units that have not failed"}
