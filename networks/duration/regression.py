"""Learning how covariates speed each sojourn time, from a fit without them.

Each column of the design has one effect for all states, and a further one for each. The penalties of both come from
cross-validation over units, so a covariate acts on all states alike unless the records show otherwise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import log
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from dbn_engine.internal import deliberate_cap, scale_and_form, with_scale_and_form
from inference.internal import unit_scores
from networks.covariates.design import Block, Design
from networks.covariates.effects import effect_table
from networks.covariates.shrinkage import (
    Pilot,
    choose_penalties,
    interval_penalties,
    predictive_covariance,
)
from networks.covariates.term import CURVED, LINEAR
from networks.duration.declaration import Hazards
from networks.duration.errors import coordinates
from networks.duration.inspections import carried
from networks.duration.learning import Fitter, Learned
from networks.duration.model import DurationModel
from networks.duration.queries import absences, as_evidence, naming_records
from networks.duration.speeds import Reach, Speeds, covariates_of

_LEAST_VARIANCE = 1e-6
"""Of a weight's prior. It stands for none."""
_PILOT_ITERATIONS = 9
_MANY_SKIPS = 50
_TOLERANCE, _TOLERANCE_A_LIFE = 1e-3, 2e-5
"""In the log-likelihood, of which a standard error costs a half."""
_LONGEST_STEP = 2.0
"""In any unit's log speed."""
_ROWS_AT_ONCE = 300_000


class Regressed(NamedTuple):
    """`root` has the errors of the model's coordinates, and `variance` is the usual one of a unit's log speed."""

    learned: Learned
    effects: pd.DataFrame
    root: np.ndarray
    variance: np.ndarray


class Regression:
    """Coefficients are the shared effects, then each block's further ones state by state, then the sojourn times'."""

    def __init__(self, fitter: Fitter, names: list[str], vintage: str | None) -> None:
        rows = fitter.rows if vintage is None else fitter.rows.assign(**{carried(vintage): fitter.rows["vintage"]})
        self.fitter, self.vintage, self.states = fitter, vintage, len(fitter.blank.states) - 1
        self.rows = rows
        covariates, runs = covariates_of(rows, names)
        owners = rows["unit"][covariates.index]
        self.design = Design.learn(covariates, 1 / owners.groupby(owners).transform("size").to_numpy())
        self.matrix, self.runs = self.design.matrix(covariates), pd.Series(runs, rows.index)
        self.changing = [name for name in names if covariates[name].groupby(owners).nunique().max() > 1]
        self.blocks, self.to_weights = self._layout()

    def _layout(self) -> tuple[list[Block], np.ndarray]:
        """The blocks of coefficients, and by state the matrix that turns the effects into its weights."""
        blocks, width = list(self.design.blocks), self.design.width
        parts = [np.tile(np.eye(width), (self.states, 1, 1))]
        for block in self.design.blocks if self.states > 1 else ():
            own = np.eye(width)[:, block.columns]
            first = blocks[-1].columns.stop
            blocks.append(Block(block.covariate, CURVED, slice(first, first + self.states * own.shape[1])))
            parts.append(np.array([np.kron(state, own) for state in np.eye(self.states)]))
        return blocks, np.concatenate(parts, axis=2)

    def fitted(self, plain: Learned, sample: Fitter) -> Regressed:
        """The first rounds are on the `sample`."""
        model = self._with(plain.model, np.zeros((self.states, self.design.width)))
        pilot = self._pilot(sample, model)
        penalties = choose_penalties(pilot, self.blocks)
        none = np.where(penalties > 0, np.inf, 0)
        if (penalties != none).any():
            model = self._fit(sample, self._stepped(model, pilot, penalties), penalties, is_pilot=True).model
        if (penalties != none).any() or sample is not self.fitter:
            pilot = self._pilot(self.fitter, model)
            penalties = choose_penalties(pilot, self.blocks)
        if (penalties == none).all() and sample is self.fitter:
            return self._result(plain, pilot, penalties)
        return self._result(self._fit(self.fitter, self._stepped(model, pilot, penalties), penalties), pilot, penalties)

    def _with(self, model: DurationModel, weights: np.ndarray) -> DurationModel:
        return replace(model, speeds=Speeds(self.design, weights, np.zeros((self.design.width,) * 2), self.vintage))

    def _to_raw(self, modes: int) -> np.ndarray:
        """From the coefficients, to each sojourn time's log scale, log form and weights."""
        count, (_, width, effects) = modes * self.states, self.to_weights.shape
        change = np.zeros((count, 2 + width, effects + 2 * count))
        change[:, :2, effects:] = np.eye(2 * count).reshape(count, 2, -1)
        change[:, 2:, :effects] = np.tile(self.to_weights, (modes, 1, 1))
        return change.reshape(-1, change.shape[2])

    def _pilot(self, fitter: Fitter, model: DurationModel) -> Pilot:
        """The log-likelihood about a model. Its information is the scatter of the units' scores, and the prior's."""
        assert model.speeds is not None
        scores = np.concatenate(list(self._scores(fitter, model))) @ self._to_raw(len(model.stays))
        effects = np.linalg.lstsq(self.to_weights.reshape(-1, self.to_weights.shape[2]), model.speeds.weights.ravel())[
            0
        ]
        centred, own = scores - scores.mean(axis=0), scores.shape[1] - len(effects)
        prior = block_diag(np.zeros((len(effects),) * 2), fitter.priors.sojourn * np.eye(own))
        return Pilot.of(np.append(effects, np.zeros(own)), scores, centred.T @ centred + prior)

    def _scores(self, fitter: Fitter, model: DurationModel) -> Iterator[np.ndarray]:
        assert model.speeds is not None
        options = {name: fitter.options[name] for name in ("memory", "threads") if name in fitter.options}
        with deliberate_cap():
            declared = model.declaration(fitter.longest, 0.0, fitter.priors, Hazards(model.speeds.weights))
            network = declared.for_records(aged=fitter.aged, kept=fitter.kept)
        firsts = np.flatnonzero(fitter.rows["unit"].diff() != 0)
        for _, rows in fitter.rows.groupby(
            np.repeat(firsts // _ROWS_AT_ONCE, np.diff(firsts, append=len(fitter.rows)))
        ):
            inputs = self.matrix[self.runs[rows.index]]
            absent = None if fitter.kept is None else absences(rows, inputs)
            with naming_records(fitter.inspections, rows):
                scores = unit_scores(network, as_evidence(fitter.inspections, rows, inputs), absent, **options)
            yield scores.groupby(rows.groupby("life")["unit"].first()).sum().to_numpy()

    def _stepped(self, model: DurationModel, pilot: Pilot, penalties: np.ndarray) -> DurationModel:
        """Towards the Newton step under these penalties, as far as a parabola can be trusted."""
        solved, effects = pilot.solved(penalties), self.to_weights.shape[2]
        assert model.speeds is not None
        change = self.to_weights @ solved[:effects] - model.speeds.weights
        share = 1 / max(1, np.abs(self.matrix @ change.T).max() / _LONGEST_STEP)
        moves = share * solved[effects:].clip(-0.5, 0.5).reshape(len(model.stays), self.states, 2)
        stays: Any = model.stays
        moved = [
            [with_scale_and_form(one, *(scale_and_form(one) + move)) for one, move in zip(own, steps, strict=True)]
            for own, steps in zip(stays, moves, strict=True)
        ]
        return self._with(model._with_stays(moved), model.speeds.weights + share * change)

    def _fit(self, fitter: Fitter, start: DurationModel, penalties: np.ndarray, is_pilot: bool = False) -> Learned:
        """By EM, on the columns that are kept."""
        assert start.speeds is not None
        variances = 1 / penalties[: self.to_weights.shape[2]]
        kept = np.flatnonzero(self.to_weights[0] @ variances)
        if not len(kept):
            learned = fitter.refitted(replace(start, speeds=None))
            return replace(learned, model=self._with(learned.model, 0 * start.speeds.weights))
        is_tied = not variances[self.design.width :].any()
        change = self.to_weights[:1, kept] if is_tied else np.tile(self.to_weights[:, kept], (len(start.stays), 1, 1))
        change = change.reshape(-1, len(variances))
        ridge = np.linalg.inv((change * variances) @ change.T + _LEAST_VARIANCE * np.eye(len(change)))
        weights = start.speeds.weights[:, kept]
        hazards = Hazards(weights[[0] * self.states] if is_tied else weights, (ridge + ridge.T) / 2, is_tied)
        options = self._options(fitter)
        if is_pilot:
            options["max_iterations"] = min(options.get("max_iterations", _PILOT_ITERATIONS), _PILOT_ITERATIONS)
        learned = fitter.refitted(start, hazards, self.matrix[:, kept][self.runs[fitter.rows.index]], options)
        weights = np.zeros(start.speeds.weights.shape)
        weights[:, kept] = learned.weights
        return replace(learned, model=self._with(learned.model, weights))

    def _result(self, learned: Learned, pilot: Pilot, penalties: np.ndarray) -> Regressed:
        model, (_, width, effects) = learned.model, self.to_weights.shape
        weights = np.zeros((self.states, width)) if model.speeds is None else model.speeds.weights
        covariance = predictive_covariance(pilot, penalties, self.blocks)
        sizes, axes = np.linalg.eigh(covariance)
        moves = (axes * np.sqrt(sizes.clip(0))).T[sizes > 1e-12]
        of_weights = np.einsum("swe,de->dsw", self.to_weights, moves[:, :effects])
        mean = of_weights.mean(axis=1)
        numbers = {block.covariate for block in self.design.blocks if block.kind == LINEAR}
        bounded = sorted(self._differing(penalties) & numbers)
        reach = Reach.of(self.rows, bounded, self.states) if bounded else None
        model = replace(model, speeds=Speeds(self.design, weights, mean.T @ mean, self.vintage, reach=reach))
        root = np.zeros((len(moves), len(coordinates(model.stays, vars(model)))))
        root[:, : moves.shape[1] - effects], root[:, -weights.size :] = (
            moves[:, effects:],
            of_weights.reshape(len(moves), -1),
        )
        spread = self.matrix.T @ self.matrix / len(self.matrix)
        variance = np.einsum("dsw,wv,dsv->s", of_weights, spread, of_weights, optimize=True)
        table = self._effects(weights, pilot, penalties, reach)
        return Regressed(self.noted(replace(learned, model=model)), table, root, variance)

    def _differing(self, penalties: np.ndarray) -> set[str]:
        """The covariates whose effects differ from state to state."""
        further = self.blocks[len(self.design.blocks) :]
        return {block.covariate for block in further if np.isfinite(penalties[block.columns]).all()}

    def with_jumps(self, regressed: Regressed) -> Regressed:
        """Where many units skip a grade, their speeds may tell which do. That is kept if it clearly gains."""
        learned, fitter = regressed.learned, self.fitter
        model, speeds = learned.model, learned.model.speeds
        if np.triu(model.jumps, k=2).sum(axis=1) @ fitter.seen["ended"] < _MANY_SKIPS or not speeds.weights.any():
            return regressed
        hazards = Hazards(np.eye(self.states), jumps=np.zeros((*model.jumps.shape, self.states)))
        inputs = (self.matrix @ speeds.weights.T)[self.runs[fitter.rows.index]]
        tilted = fitter.refitted(model, hazards, inputs, self._options(fitter))
        further = (np.count_nonzero(model.jumps) - self.states) * np.linalg.matrix_rank(speeds.weights)
        gain = tilted.report.log_likelihood - learned.report.log_likelihood
        if gain < further + log(fitter.counts["lives used"]):
            return regressed
        notes = (
            *learned.report.notes,
            "Which grade follows also depends on the covariates, through the speeds of wear.",
        )
        counted: dict[str, Any] = {"free_parameters": int(learned.report.free_parameters + further), "notes": notes}
        report = replace(tilted.report, converged=learned.report.converged and tilted.report.converged, **counted)
        model = replace(tilted.model, speeds=replace(speeds, jumps=tilted.weights))
        return regressed._replace(learned=replace(learned, model=model, report=report))

    @staticmethod
    def _options(fitter: Fitter) -> dict[str, Any]:
        tolerance = max(_TOLERANCE, _TOLERANCE_A_LIFE * fitter.counts["lives used"])
        return {"tolerance": tolerance, **fitter.options, "restarts": 0}

    def noted(self, learned: Learned) -> Learned:
        notes = [f"{note[0].upper()}{note[1:]}." for note in self.design.notes]
        if changing := [name for name in self.changing if name != self.vintage]:
            notes.append(
                f"{', '.join(changing)} changes between records. A value holds until the next record, and forecasts "
                "keep it at its last."
            )
        return replace(learned, report=replace(learned.report, notes=(*learned.report.notes, *notes)))

    def _effects(self, weights: np.ndarray, pilot: Pilot, penalties: np.ndarray, reach: Reach | None) -> pd.DataFrame:
        """Over all states, each by the sojourns seen to end in it; and state by state within its reach."""
        loosest, effects = interval_penalties(penalties, self.blocks), self.to_weights.shape[2]
        unshrunk, covariance = pilot.solved(loosest)[:effects], pilot.covariance(loosest)[:effects, :effects]

        def table(shares: np.ndarray) -> pd.DataFrame:
            change = np.tensordot(shares, self.to_weights, 1)
            return effect_table(self.design, shares @ weights, change @ covariance @ change.T, change @ unshrunk)

        exits = self.fitter.seen[["ended", "passed"]].sum(axis=1).to_numpy() + 1.0
        tables = [table(exits / exits.sum()).assign(state=None)]
        if differing := self._differing(penalties):
            for place, shares in enumerate(np.eye(self.states)):
                own = table(shares)
                is_shown = own["covariate"].isin(differing)
                for name, ranges in reach.ranges.items() if reach else ():
                    is_curve = (own["covariate"] == name) & (own["kind"] == CURVED)
                    is_shown &= ~is_curve | pd.to_numeric(own["value"].where(is_curve)).between(*ranges[place])
                tables.append(own[is_shown].assign(state=self.fitter.blank.states[place]))
        return pd.concat(tables, ignore_index=True)
