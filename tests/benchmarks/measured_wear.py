"""Remaining life on measured wear, beside a quantile forest. Run with `python -m tests.benchmarks.measured_wear`.

Arguments may name sets and kinds of model. Both sides are fitted to the lives that ended, in the same folds, and judged
at the same points. With `--running`, ours is also given the units that were still running.
"""

import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor

from virmalab import Model

LEVELS, FOLDS, POINTS = np.array([0.05, 0.5, 0.95]), 5, 500
BEARING_FEATURES = ["rms_h", "rms_v", "kurtosis_h", "kurtosis_v", "peak_h", "peak_v"]


class Set(NamedTuple):
    unit: str
    time: str
    columns: list
    threshold: float | None
    covariates: tuple = ()


SETS = {
    "severson": Set("cell", "cycle", ["capacity"], 0.95),
    "milling": Set("case", "time", ["VB"], 0.45, ("DOC", "feed", "material")),
    "luminosity": Set("unit", "hours", ["luminosity"], 0.55, ("celsius",)),
    "alloy_a": Set("specimen", "megacycles", ["inches"], 1.6),
    "gaas_laser": Set("unit", "hours", ["increase"], 10),
    "nasa_battery": Set("cell", "cycle", ["capacity"], 1.4),
    "ltpp_iri": Set("life", "date", ["iri"], 2.7, ("thickness", "kesal", "freeze_index", "precip")),
    "pronostia": Set("bearing", "time_s", BEARING_FEATURES, None, ("condition",)),
}


class Life(NamedTuple):
    """`records` end at the failure, if there was one, and `observed` are the places of those with a value."""

    records: pd.DataFrame
    ages: np.ndarray
    observed: np.ndarray
    ended: bool


def read(name):
    folder, own = Path(os.environ["DBN_ENGINE_DATA"], name), SETS[name]
    if name == "pronostia":
        table = pd.read_csv(folder / "features.csv").merge(pd.read_csv(folder / "bearings.csv"))
    else:
        table = pd.read_csv(folder / f"{name}.csv", parse_dates=["date"] if own.time == "date" else False)
    return table[[own.unit, own.time, *own.columns, *own.covariates]].sort_values([own.unit, own.time])


def lives_of(table, own):
    """A life ends at the first record past the threshold that is no lone dip of a third of the way there."""
    start = table.groupby(own.unit)[own.columns[0]].first().median()
    for _, records in table.groupby(own.unit):
        ended = own.threshold is None
        if not ended:
            to_go = (records[own.columns[0]] - own.threshold) / (start - own.threshold)
            is_past = (to_go <= 0) & ~((to_go.shift(1) > 1 / 3) & (to_go.shift(-1) > 1 / 3) & (len(to_go) > 50))
            ended = is_past.any()
            records = records.iloc[: is_past.argmax() + 1] if ended else records
        ages = records[own.time] - records[own.time].iloc[0]
        ages = (ages.dt.days if own.time == "date" else ages).to_numpy(dtype=float)
        observed = np.flatnonzero(records[own.columns[0]].notna())
        if len(observed) > 1:
            yield Life(records, ages, observed, ended)


def features(life, own, place):
    """The age, a running median, the change since the start, a short and a long slope, and the covariates."""
    seen = life.observed[life.observed <= place]
    ages, values = life.ages[seen], life.records[own.columns].to_numpy()[seen]
    median = np.median(values[-5:], axis=0)
    slopes = [np.polyfit(ages[-span:], values[-span:], 1)[0] if len(seen) > 1 else 0 * median for span in (10, 50)]
    covariates = life.records[list(own.covariates)].iloc[place].to_numpy(dtype=float)
    return np.hstack([ages[-1], median, values[-1] - values[0], *slopes, covariates])


def forest(training, own, cases):
    """Meinshausen's quantile forest on extra trees. Each training life gives points in proportion to its length."""
    training = [life for life in training if life.ended]
    stride = max(round(np.mean([len(life.observed) for life in training]) / 100), 1)
    known = [(life, place) for life in training for place in life.observed[:-1:stride]]
    known.sort(key=lambda case: case[0].ages[-1] - case[0].ages[case[1]])
    left = np.array([life.ages[-1] - life.ages[place] for life, place in known])
    inputs, asked = (np.array([features(life, own, place) for life, place in part]) for part in (known, cases))
    trees = ExtraTreesRegressor(200, min_samples_leaf=5, random_state=0).fit(inputs, left)
    leaves = trees.apply(inputs)
    shared = (leaves == one for one in trees.apply(asked))
    return np.array([left[np.searchsorted(np.cumsum((one / one.sum(axis=0)).mean(axis=1)), LEVELS)] for one in shared])


def ours(kind, training, own, cases):
    options = {"unit": own.unit, "time": own.time, "columns": own.columns}
    options |= {} if own.threshold is None else {"threshold": own.threshold}
    options |= {"covariates": list(own.covariates)} if own.covariates and kind in ("auto", "curve") else {}
    model = Model.fit(pd.concat(life.records for life in training), kind, **options)
    asked = [life.records.iloc[: place + 1].assign(**{own.unit: case}) for case, (life, place) in enumerate(cases)]
    return model.predict(pd.concat(asked))[["q05", "median", "q95"]].to_numpy()


def points_of(lives):
    """Evenly spaced in time at risk: for each, its life's number and the latest record, with how many share that."""
    spacing = sum(life.ages[-1] for life in lives if life.ended) / POINTS
    for number, life in enumerate(lives):
        moments = np.arange(spacing * (number * 0.618 % 1), life.ages[-1] * life.ended, spacing)
        latest = np.searchsorted(life.ages[life.observed], moments, side="right") - 1
        for place, count in zip(*np.unique(life.observed[latest[latest >= 0]], return_counts=True), strict=True):
            yield number, place, count


def judge(name, kinds, with_running=False):
    """By model: the pinball loss of each life, and the coverage."""
    own = SETS[name]
    lives = sorted(lives_of(read(name), own), key=lambda life: (not life.ended, -life.ages[-1]))
    lives = [life for life in lives if life.ended or with_running]
    folds = np.arange(len(lives)) % min(FOLDS, sum(life.ended for life in lives))
    points = list(points_of(lives))
    numbers, places, counts = np.array(points).T
    truth = np.array([lives[number].ages[-1] - lives[number].ages[place] for number, place, _ in points])
    losses, coverage = {}, {}
    for kind in ["forest", *kinds]:
        quantiles = np.empty((len(truth), len(LEVELS)))
        for fold in np.unique(folds):
            training = [life for life, other in zip(lives, folds, strict=True) if other != fold]
            held = np.flatnonzero(folds[numbers] == fold)
            cases = [(lives[numbers[point]], places[point]) for point in held]
            quantiles[held] = forest(training, own, cases) if kind == "forest" else ours(kind, training, own, cases)
        errors = (truth[:, None] - quantiles).round(9)
        losses[kind] = np.bincount(numbers, counts * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1))
        coverage[kind] = np.average((errors[:, 0] >= 0) & (errors[:, 2] <= 0), weights=counts)
    return losses, coverage


def main():
    warnings.simplefilter("ignore")
    words = [word for word in sys.argv[1:] if word != "--running"]
    kinds = [word for word in words if word not in SETS] or ["auto", "curve", "age"]
    ratios = {}
    for name in [word for word in words if word in SETS] or SETS:
        losses, coverage = judge(name, kinds, "--running" in sys.argv)
        peer = losses["forest"]
        resamples = np.random.default_rng(0).integers(len(peer), size=(2000, len(peer)))
        ratios[name] = {kind: losses[kind].sum() / peer.sum() for kind in kinds}
        print(f"{name}: {len(peer)} lives; the forest covers {coverage['forest']:.2f}")
        for kind in kinds:
            low, high = np.quantile(losses[kind][resamples].sum(axis=1) / peer[resamples].sum(axis=1), [0.025, 0.975])
            print(
                f"  {kind}: {ratios[name][kind]:.2f} ({low:.2f} to {high:.2f}), covers {coverage[kind]:.2f}", flush=True
            )
    logs = np.log(pd.DataFrame(ratios).T)
    print(np.exp(pd.DataFrame({"geometric mean": logs.mean(), "of the first three": logs.head(3).mean()})).round(3))


if __name__ == "__main__":
    main()
