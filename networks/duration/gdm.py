"""The graphical duration model (Foulliaron et al. 2017, sections 2.2 and 2.5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dbn_engine.laws.sojourn import Stay
from networks.duration.inspections import Inspections
from networks.duration.model import DurationModel

if TYPE_CHECKING:
    from networks.duration.fit_result import GDMFit


@dataclass(frozen=True, eq=False)
class GDM(DurationModel):
    """A duration model whose stays are independent.

    sojourn: for each working state, a parametric law or the probabilities of staying 1, 2, 3, ... steps.
    """

    sojourn: Sequence[Stay]

    @property
    def stays(self) -> Sequence[Sequence[Stay]]:
        return [self.sojourn]

    @staticmethod
    def fit(
        inspections: Inspections,
        *,
        sojourn: str = "weibull",
        confusion: Any = None,
        first_seen: str = "learn",
        **options: Any,
    ) -> GDMFit:
        """Learn a model from records, by `inference.fit`, which takes the further options.

        sojourn: histogram, weibull, gompertz, gamma, lognormal, normal, poisson, or geometric (exponential).
        confusion: None for a faultless inspector, a matrix, or "learn".
        first_seen: whether units first seen in the best state are "new" or "running", or "learn" the share.
        """
        from networks.duration.learning import Learning

        return Learning(inspections, sojourn, confusion, first_seen, options).without_modes()
