"""The graphical duration model (Foulliaron et al. 2017, sections 2.2 and 2.5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dbn_engine.internal import SojournTime
from networks.duration.inspections import Inspections
from networks.duration.model import DurationModel, GDMFit


@dataclass(frozen=True, eq=False)
class GDM(DurationModel):
    """A graphical duration model: a semi-Markov model of grades, whose sojourn times are independent.

    Parameters
    ----------
    states : list
        From best to worst. The last is the failure.
    sojourn : list
        For each working state, a family such as `Weibull`, or the probabilities of lasting 1, 2, 3, ... steps.
    jumps, confusion, entry, new_share, longest_stay, step, time_unit, usual_step
        As for `DurationModel`.
    untouched_share, relapse_share, unmarked_repairs, speeds, errors
        As for `DurationModel`.

    Examples
    --------
    >>> from networks import GDM
    >>> model = GDM(["good", "worn", "failed"], [[0, 0.5, 0.5], [0, 1]])
    >>> import pandas as pd
    >>> from networks import Inspections
    >>> records = pd.DataFrame({"unit": "a", "time": [0, 1, 2], "grade": ["good", "good", "worn"]})
    >>> model.remaining_life(Inspections(records, model.states)).mean.round(2).to_dict()
    {'a': 2.0}
    """

    sojourn: Sequence[SojournTime]

    @property
    def stays(self) -> Sequence[Sequence[SojournTime]]:
        """The sojourn-time distributions by mode, of which there is one, and by working state."""
        return [self.sojourn]

    def _with_stays(self, stays: Sequence[Sequence[SojournTime]], **fields: Any) -> "GDM":
        return replace(self, sojourn=stays[0], **fields)

    @staticmethod
    def fit(
        inspections: Inspections,
        *,
        sojourn: str = "weibull",
        confusion: Any = None,
        first_seen: str = "learn",
        **options: Any,
    ) -> GDMFit:
        """Learn a model from records, by EM.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.
        sojourn : str, default "weibull"
            histogram, weibull, gompertz, gamma, lognormal, normal, poisson, or geometric (exponential).
        confusion : matrix, "learn" or "adjacent", optional
            For each state, the distribution of the grade that an inspector reports. By default it is always right.
            "adjacent" learns one who is at most one grade off. Beside a learned one, repairs that nobody marked are
            learned too where the records show them; for "adjacent", only if some are marked.
        first_seen : {"learn", "new", "running"}, default "learn"
            What the units first seen in the best state are. By default the share of new ones is learned.
        **options
            For `inference.fit`.

        Returns
        -------
        GDMFit
            The `model`, with the report of EM and a table of the sojourn times.

        Examples
        --------
        >>> import pandas as pd
        >>> from networks import GDM, Inspections
        >>> records = pd.DataFrame({"unit": "a", "time": range(6), "grade": ["good"] * 3 + ["worn"] * 2 + ["failed"]})
        >>> result = GDM.fit(Inspections(records, ["good", "worn", "failed"]), first_seen="new")
        >>> result.stays["median"].to_dict()
        {'good': 3, 'worn': 2}
        """
        from networks.duration.fitting import fit_whole
        from networks.duration.learning import Fitter

        return fit_whole(Fitter(inspections, sojourn, confusion, first_seen, options), Fitter.without_modes)
