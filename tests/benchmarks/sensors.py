"""How well the sensor models predict on public data. Give the names of the sets to run, or none for all.

It needs DBN_ENGINE_DATA.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from virmalab import Backtest, Model

DATA = Path(os.environ["DBN_ENGINE_DATA"])
SHORT = ["predictions", "rmse", "crps", "coverage"]


def show(title, result, columns=None):
    print(
        f"\n{title}\n{result.metrics[columns or result.metrics.columns].to_string(float_format='{:.4g}'.format)}",
        flush=True,
    )


def turbofans(number=1, models="hmm,mog-hmm,mog-bank,hmm-ao,hsmm,mb-hmm,mb-hsmm", timed="mb-hsmm"):
    train, test, truth = (DATA / f"cmapss/{part}_FD00{number}.txt" for part in ("train", "test", "RUL"))
    start = time.perf_counter()
    Model.fit(train, timed, format="cmapss").predict(test)
    print(f"\nFitting {timed} and predicting: {time.perf_counter() - start:.1f} s")
    result = Backtest.run(train, models, test=test, truth=truth, format="cmapss", cap=125)
    show(f"FD00{number}, at each test engine's last cycle, capped at 125", result, [*SHORT, "phm08"])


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
    options = {"unit": "bearing", "time": "minutes", "columns": list(features.columns[3:])}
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
    for name in sys.argv[1:] or ["turbofans", "luminosity", "pronostia"]:
        globals()[name]()
