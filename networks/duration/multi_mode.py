"""The duration model with conditional sojourn times, GDM-CSTD (Foulliaron et al. 2017, sections 2.3 and 2.5)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dbn_engine import ModelError
from dbn_engine.internal import Label, SojournTime
from networks.duration.declaration import NO_PRIORS, Declaration, Hazards, ModeDeclaration, Priors, likeliest_modes
from networks.duration.gdm import GDM
from networks.duration.inspections import Inspections
from networks.duration.model import DurationModel, GDMFit
from networks.fields import fields_of, settle


@dataclass(frozen=True, eq=False)
class MultiModeGDM(DurationModel):
    """A duration model in which a mode of wear sets the distribution of every sojourn time.

    Parameters
    ----------
    states : list
        From best to worst. The last is the failure.
    modes : mapping
        For each mode by name, a sojourn-time distribution for each working state.
    weights : list, optional
        The probability of each mode for a new unit. By default they are equal.
    switching : matrix or list of matrices, optional
        The distribution of the next sojourn's mode given this one's: one matrix, or one for each working state but the
        last. By default a mode is kept for life.
    form : {"hidden", "likeliest"}, default "hidden"
        In the second, each sojourn is drawn under the mode that is likeliest given the one before (Foulliaron et al.
        2017, equation 10).
    running_weights : matrix, optional
        For each working state, the probability of each mode for a unit met in mid-sojourn. By default they follow from
        the rest: a slow mode is met more often.
    jumps, confusion, entry, new_share, longest_stay, step, time_unit, usual_step
        As for `DurationModel`.
    untouched_share, relapse_share, unmarked_repairs, speeds, errors
        As for `DurationModel`.

    Examples
    --------
    >>> from dbn_engine import Weibull
    >>> from networks import MultiModeGDM
    >>> modes = {"fast": [Weibull(15, 2), Weibull(10, 6)], "slow": [Weibull(33, 6), Weibull(25, 9)]}
    >>> model = MultiModeGDM(["good", "worn", "failed"], modes, weights=[0.3, 0.7])
    >>> model.network()["mode"].labels
    ('fast', 'slow')
    """

    modes: Mapping[Label, Sequence[SojournTime]]
    _: KW_ONLY
    weights: Any = None
    switching: Any = None
    form: str = "hidden"
    running_weights: Any = None
    _diagnosed: ClassVar[tuple[str, ...]] = ("health", "mode")

    @property
    def stays(self) -> Sequence[Sequence[SojournTime]]:
        """For each mode, the sojourn-time distribution of each working state."""
        return list(self.modes.values()) if isinstance(self.modes, Mapping) else []

    @property
    def _weights(self) -> np.ndarray:
        return self.weights

    @property
    def _mode_names(self) -> list[Label]:
        return list(self.modes)

    def _mode_transitions(self) -> np.ndarray:
        if self.form == "likeliest":
            pmf = self.stay_chances()
            is_chosen = likeliest_modes(pmf, self.weights)[:, :, None] == np.arange(len(self.modes))
            return np.einsum("mxs,xsk->xmk", pmf, is_chosen)
        kept = super()._mode_transitions()
        return kept if self.switching is None else np.concatenate([self.switching, kept[:1]])

    def declaration(
        self, longest: int, tail: float, priors: Priors = NO_PRIORS, hazards: Hazards | None = None
    ) -> Declaration:
        return ModeDeclaration(self, longest, tail, priors, hazards)

    def _with_stays(self, stays: Sequence[Sequence[SojournTime]], **fields: Any) -> MultiModeGDM:
        return replace(self, modes=dict(zip(self.modes, stays, strict=True)), **fields)

    def _settle(self) -> None:
        super()._settle()
        count = len(self.modes)
        if self.form not in ("hidden", "likeliest") or (self.form == "likeliest" and self.switching is not None):
            raise ModelError(f"form is 'hidden', or 'likeliest' with no switching, not {self.form!r}")
        if self.form == "likeliest" and self.speeds is not None:
            raise ModelError("covariates go with the form 'hidden'")
        self._set_array("weights", np.full(count, 1 / count))
        if self.switching is not None:
            matrices = np.empty((len(self.states) - 2, count, count))
            if np.shape(self.switching) == (count, count) or not len(matrices):
                settle(self, switching=np.resize(self.switching, matrices.shape))
            self._set_array("switching", matrices)
        pmf = self.stay_chances()
        time_in = self._shares() * (pmf @ np.arange(pmf.shape[2])).T
        with np.errstate(invalid="ignore"):
            self._set_array("running_weights", time_in / time_in.sum(axis=1, keepdims=True))

    def _shares(self) -> np.ndarray:
        """For each working state, the probability of each mode among the sojourns in it."""
        visits = np.zeros((len(self.states), len(self.modes)))
        visits[0] = self.weights
        for state, transitions in enumerate(self._mode_transitions()[:-1]):
            visits += np.outer(self.jumps[state], visits[state] @ transitions)
        totals = visits[:-1].sum(axis=1, keepdims=True)
        return np.divide(visits[:-1], totals, out=np.tile(self.weights, (len(totals), 1)), where=totals > 0)

    def merged(self) -> GDM:
        """The model without modes.

        Returns
        -------
        GDM
            Each of its sojourn times is the mixture over the modes.
        """
        mixtures = np.einsum("xm,mxs->xs", self._shares(), self.stay_chances())
        fields: dict[str, Any] = fields_of(self, DurationModel) | {"speeds": None, "errors": None}
        return GDM(sojourn=[np.trim_zeros(row[1:], "b") for row in mixtures], **fields)

    @staticmethod
    def fit(
        inspections: Inspections,
        *,
        modes: int | None = None,
        criterion: str = "bic",
        switching: bool = False,
        sojourn: str = "weibull",
        confusion: Any = None,
        first_seen: str = "learn",
        **options: Any,
    ) -> GDMFit:
        """Learn a model with hidden modes from records, by EM.

        Parameters
        ----------
        inspections : Inspections
            The records of one unit or a fleet.
        modes : int, optional
            Their number. By default one is added for as long as that lowers the criterion.
        criterion : {"bic", "aic"}, default "bic"
            What chooses that number.
        switching : bool, default False
            Also learn the probabilities of changing mode at each transition.
        sojourn, confusion, first_seen, **options
            As for `GDM.fit`.

        Returns
        -------
        GDMFit
            The `model`, with the report of EM and a table of the sojourn times.

        Examples
        --------
        >>> from inference import Engine
        >>> from networks import Inspections, MultiModeGDM
        >>> truth = MultiModeGDM(["good", "failed"], {"fast": [[0, 0.5, 0.5]], "slow": [[0] * 8 + [0.5, 0.5]]})
        >>> records = Engine(truth.network()).sample(12, 40, seed=0)
        >>> inspections = Inspections(records, truth.states, time="step", grade="reading")
        >>> list(MultiModeGDM.fit(inspections, modes=2, first_seen="new", max_iterations=20).model.modes)
        [1, 2]
        """
        from networks.duration.fitting import fit_whole
        from networks.duration.learning import Fitter

        fitter = Fitter(inspections, sojourn, confusion, first_seen, options)
        return fit_whole(fitter, lambda own: own.with_modes(modes, criterion, switching))

    @staticmethod
    def from_sojourns(
        stays: Any, states: Sequence[Label], *, modes: int = 2, sojourn: str = "weibull", **options: Any
    ) -> MultiModeGDM:
        """The two-stage estimate of Foulliaron et al. (2017), from lives whose sojourn times are all known.

        A mixture is fitted by EM to the sojourn times in the first state. Each life then takes its likeliest mode, and
        the later distributions are histograms by mode.

        Parameters
        ----------
        stays : matrix or frame
            A row for each life, with its sojourn time in each working state, in whole steps. Columns that are named
            after the states go by name.
        states : list
            From best to worst. The last is the failure.
        modes : int, default 2
            Their number.
        sojourn : str, default "weibull"
            The family of the first sojourn time: weibull, gompertz, gamma, lognormal, normal, poisson or geometric.
        **options
            For `inference.fit`.

        Returns
        -------
        MultiModeGDM
            Of the form "likeliest", in which every unit first seen in the best state is new.

        Examples
        --------
        >>> from networks import MultiModeGDM
        >>> lives = [[3, 1], [4, 1], [5, 2], [18, 6], [20, 7], [23, 7]]
        >>> MultiModeGDM.from_sojourns(lives, ["good", "worn", "failed"]).weights.round(2).tolist()
        [0.5, 0.5]
        """
        from networks.duration.learning import two_stage_estimate

        return two_stage_estimate(stays, states, modes, sojourn, options)
