"""How well the sensor models predict on public data. Give the names of the sets to run, or none for all.

It needs DBN_ENGINE_DATA.
"""

import os
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from virmalab import Backtest, Model

DATA = Path(os.environ["DBN_ENGINE_DATA"])
FEATURES = ["rms_h", "rms_v", "kurtosis_h", "kurtosis_v", "peak_h", "peak_v"]
SHORT = ["predictions", "rmse", "crps", "coverage"]


def show(title, result, columns=None):
    print(
        f"\n{title}\n{result.metrics[columns or result.metrics.columns].to_string(float_format='{:.4g}'.format)}",
        flush=True,
    )


def turbofans():
    train, test, truth = (DATA / f"cmapss/{part}_FD001.txt" for part in ("train", "test", "RUL"))
    start = time.perf_counter()
    Model.fit(train, "mb-hsmm", format="cmapss").predict(test)
    print(f"\nFitting mb-hsmm and predicting: {time.perf_counter() - start:.1f} s")
    models = "hmm,mog-hmm,mog-bank,hmm-ao,hsmm,mb-hmm,mb-hsmm"
    result = Backtest.run(train, models, test=test, truth=truth, format="cmapss", cap=125)
    show("FD001, at each test engine's last cycle, capped at 125", result, [*SHORT, "phm08"])


def paths(kinds=("path", "auto")):
    print("\n| Set | Model | RMSE, capped | Uncapped | Coverage, uncapped | Fit and predict |")
    for name, kind in product(("FD001", "FD002", "FD003"), kinds):
        train, test, truth = (DATA / f"cmapss/{part}_{name}.txt" for part in ("train", "test", "RUL"))
        start, truth = time.perf_counter(), np.loadtxt(truth)
        capped = (model := Model.fit(train, kind, format="cmapss")).predict(test, cap=125)
        seconds, whole = time.perf_counter() - start, model.predict(test)
        errors = [np.sqrt(np.mean(error**2)) for error in (capped["mean"] - truth.clip(max=125), whole["mean"] - truth)]
        coverage = ((whole["q05"] <= truth) & (truth <= whole["q95"])).mean()
        print(f"| {name} | {kind} | {errors[0]:.2f} | {errors[1]:.1f} | {coverage:.3f} | {seconds:.0f} s |", flush=True)
        print(*(line for line in model.summary.splitlines() if line.startswith("Chosen")))


def measured():
    """Every set that is no simulation, by cross-validation over all its units."""
    sets = {
        "alloy_a/alloy_a.csv": {"unit": "specimen", "time": "megacycles", "threshold": 1.6},
        "gaas_laser/gaas_laser.csv": {"time": "hours", "threshold": 10},
        "luminosity/luminosity.csv": {"time": "hours", "columns": "luminosity", "threshold": 0.55},
        "pronostia/features.csv": {"unit": "bearing", "time": "time_s", "step": 120, "points": 20, "columns": FEATURES},
    }
    for name, options in sets.items():
        show(name, Backtest.run(DATA / name, "hmm,mb-hsmm,hmm-ao,jmls,incubation,gamma,path", **options), SHORT)


def luminosity():
    """Chen et al. (2017) use only units that failed, so the second run does too."""
    path, models = DATA / "luminosity/luminosity.csv", "hmm,hmm-ao,hmm-ao:state,hmm-ao:mean-path"
    options, table = {"time": "hours", "columns": "luminosity", "threshold": 0.55}, pd.read_csv(path)
    show("Luminosity, five folds, in hours", Backtest.run(path, models, **options), SHORT)
    with tempfile.TemporaryDirectory() as folder:
        table[table.groupby("unit")["luminosity"].transform("min") <= 0.55].to_csv(path := Path(folder, "failed"))
        show("The same, fitted to failed units alone", Backtest.run(path, models, **options), SHORT)


def pronostia():
    """The model set beside the bank is chosen on the six learning bearings alone."""
    features, bearings = (pd.read_csv(DATA / f"pronostia/{name}.csv") for name in ("features", "bearings"))
    table = features.merge(bearings, on="bearing").assign(minutes=features["time_s"] / 60)
    options = {"unit": "bearing", "time": "minutes", "columns": FEATURES}
    with tempfile.TemporaryDirectory() as folder:
        train, whole, cut, truth = (Path(folder, name) for name in ("train", "whole", "cut", "truth"))
        table[table["set"] == "learning"].to_csv(train)
        table[table["set"] == "test"].to_csv(whole)
        table[table["snapshot"] <= table["challenge_snapshots"]].to_csv(cut)
        bearings.assign(rul=bearings["rul_from_files_s"] / 60).dropna().to_csv(truth)
        trial = Backtest.run(train, "hmm,mog-hmm,hmm-ao,hsmm,mb-hmm,mb-hsmm", folds=6, **options)
        show("PRONOSTIA, each learning bearing left out in turn, in minutes", trial, SHORT)
        models = ["mog-bank", "mog-bank:paths", trial.metrics["crps"].drop("age").idxmin()]
        show("Along the lives of the eleven test bearings", Backtest.run(train, models, test=whole, **options))
        show(
            "At the challenge's cuts",
            Backtest.run(train, models, test=cut, truth=truth, **options),
            [*SHORT, "phm2012"],
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["turbofans", "paths", "luminosity", "pronostia", "measured"]:
        globals()[name]()
