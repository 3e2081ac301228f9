"""The band of Ontario's bridges some years on, beside a logistic regression and gradient boosting.

Run with `python -m tests.benchmarks.ontario`. All see the same covariates and history, and are scored on held-out
bridges, from each record of a working band to the one so many years later, where the band did not rise in between.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from virmalab import Model

CUTS, AHEAD, FOLDS = [90, 80, 75, 70, 60], (2, 6), 5
COVARIATES = ["YEAR BUILT", "LATITUDE", "LONGITUDE", "# OF SPANS", "DECK LENGTH"]
YEARS = [str(year) for year in range(2000, 2014)]
LAYOUT = {"unit": "ID", "time_from": "header", "bands": CUTS, "missing": "0"}
MODELS = {"without covariates": {}, "with covariates": {"covariates": COVARIATES}}


def published(path):
    bridges = pd.read_csv(path, skiprows=1).drop_duplicates("ID")[["ID", *COVARIATES, *YEARS]]
    return bridges.assign(fold=np.random.default_rng(0).permutation(len(bridges)) % FOLDS)


def cases_of(bridges, ahead):
    rows = bridges.melt(["ID", "fold", *COVARIATES], YEARS, "year", "index").query("index > 0")
    rows = rows.astype({"year": int}).sort_values(["ID", "year"])
    rows["band"] = (rows["index"].to_numpy()[:, None] < CUTS).sum(axis=1)
    change = rows.groupby("ID")["band"].diff()
    rows["life"] = (~(change >= 0)).cumsum()
    rows["years in band"] = rows["year"] - rows.groupby((change != 0).cumsum())["year"].transform("first")
    rows["seen to enter"] = rows["band"] != rows.groupby("life")["band"].transform("first")
    later = rows[["life", "year", "band"]].assign(year=rows["year"] - ahead).rename(columns={"band": "outcome"})
    return rows[rows["band"] < len(CUTS)].merge(later, on=["life", "year"])


def ours(model, bridges, cases, ahead):
    """Each case is a bridge of its own, whose later years are blank."""
    known = bridges.set_index("ID").loc[cases["ID"]].reset_index(drop=True)
    known[YEARS] = known[YEARS].where(np.array(YEARS, dtype=int) <= cases[["year"]].to_numpy())
    known[YEARS] = known[YEARS].where(known[YEARS] > 0)
    forecast = model.forecast(known.drop(columns="fold").assign(ID=known.index), ahead)
    return forecast.set_axis(forecast.index.astype(int)).sort_index().to_numpy()


def peers(training, held_out):
    """The age stands in for the year built, and gaps and slips of the pen are mended for them."""

    def features(cases):
        frame = cases[[*COVARIATES, "years in band", "seen to enter"]].astype(float)
        return frame.assign(
            **{"YEAR BUILT": cases["year"] - frame["YEAR BUILT"], "DECK LENGTH": np.log1p(frame["DECK LENGTH"])}
        )

    known = features(training)

    def matrix(cases):
        frame = features(cases).fillna(known.median()).clip(known.quantile(0.005), known.quantile(0.995), axis=1)
        return np.column_stack([(frame - known.mean()) / known.std(), np.eye(len(CUTS))[cases["band"]]])

    boosting = HistGradientBoostingClassifier(
        max_depth=4, learning_rate=0.05, l2_regularization=5, early_stopping=False
    )
    for name, peer in {"Logistic regression": LogisticRegression(max_iter=2000), "Gradient boosting": boosting}.items():
        yield name, peer.fit(matrix(training), training["outcome"]).predict_proba(matrix(held_out))


def log_losses(path, models=MODELS, folds=range(FOLDS)):
    """By model and years ahead."""
    bridges, losses = published(path), []
    for fold in folds:
        training = bridges[bridges["fold"] != fold].drop(columns="fold")
        fitted = {name: Model.fit(training, **LAYOUT, **options) for name, options in models.items()}
        for ahead in AHEAD:
            cases = cases_of(bridges, ahead)
            own = cases[cases["fold"] == fold]
            forecasts = {f"GDM {name}": ours(model, bridges, own, ahead) for name, model in fitted.items()}
            for name, forecast in (forecasts | dict(peers(cases[cases["fold"] != fold], own))).items():
                loss = -np.log(forecast[np.arange(len(own)), own["outcome"]])
                losses.append(pd.DataFrame({"model": name, "ahead": ahead, "loss": loss}))
    return pd.concat(losses).pivot_table("loss", "model", "ahead", sort=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(log_losses(Path(os.environ["DBN_ENGINE_DATA"], "ontario_bci", "as_published.csv")).round(3))
