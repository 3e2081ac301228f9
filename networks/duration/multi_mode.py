"""The duration model with conditional sojourn laws, GDM-CSTD (Foulliaron et al. 2017, sections 2.3 and 2.5)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dbn_engine import ModelError
from dbn_engine.internal import Label, SojournTime
from networks.duration.declaration import NO_PRIORS, Declaration, ModeDeclaration, Priors, likeliest_modes
from networks.duration.gdm import GDM
from networks.duration.inspections import Inspections
from networks.duration.model import DurationModel

if TYPE_CHECKING:
    from networks.duration.fit_result import GDMFit


def shared_fields(model: DurationModel) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(DurationModel)}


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
        return list(self.modes.values()) if isinstance(self.modes, Mapping) else []

    def declaration(self, longest: int, tail: float, priors: Priors = NO_PRIORS) -> Declaration:
        return ModeDeclaration(self, longest, tail, priors)

    def _settle(self) -> None:
        super()._settle()
        count, moves = len(self.modes), len(self.states) - 2
        if self.form not in ("hidden", "likeliest") or (self.form == "likeliest" and self.switching is not None):
            raise ModelError(f"form is 'hidden', or 'likeliest' with no switching, not {self.form!r}")
        self._set_array("weights", np.full(count, 1 / count))
        if self.switching is not None:
            if np.shape(self.switching) == (count, count) or not moves:
                object.__setattr__(self, "switching", np.resize(self.switching, (moves, count, count)))
            self._set_array("switching", np.empty((moves, count, count)))
        chances = self.stay_chances()
        time_in = self._shares() * (chances @ np.arange(chances.shape[2])).T
        with np.errstate(invalid="ignore"):
            self._set_array("running_weights", time_in / time_in.sum(axis=1, keepdims=True))

    def _shares(self) -> np.ndarray:
        """For each working state, the chance of each mode among the stays in it."""
        count, chances = len(self.modes), self.stay_chances()
        if self.form == "likeliest":
            is_chosen = likeliest_modes(chances, self.weights)[:, :, None] == np.arange(count)
            moves = np.einsum("mxs,xsk->xmk", chances, is_chosen)
        else:
            moves = np.tile(np.eye(count), (len(self.states), 1, 1)) if self.switching is None else self.switching
        visits = np.zeros((len(self.states), count))
        visits[0] = self.weights
        for state in range(len(self.states) - 2):
            visits += np.outer(self.jumps[state], visits[state] @ moves[state])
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
        return GDM(sojourn=[np.trim_zeros(row[1:], "b") for row in mixtures], **shared_fields(self))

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
        """
        from networks.duration.learning import Fitter

        return Fitter(inspections, sojourn, confusion, first_seen, options).with_modes(modes, criterion, switching)

    @staticmethod
    def from_sojourns(
        stays: Any, states: Sequence[Label], *, modes: int = 2, sojourn: str = "weibull", **options: Any
    ) -> MultiModeGDM:
        """The paper's two-stage estimate, from a row of complete stays for each life.

        A mixture is fitted to the first stays. Each life then takes its likeliest mode, and the later laws are
        histograms by mode.
        """
        from networks.duration.two_stage import two_stage_estimate

        return two_stage_estimate(stays, states, modes, sojourn, options)
