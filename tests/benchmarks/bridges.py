"""Held-out log-likelihood of the Nebraska deck ratings. Run with `python -m tests.benchmarks.bridges`.

Both models see the same lives and are scored on every grade given the first of its life.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from dbn_engine import DBN, Table
from inference import Engine, fit
from networks import GDM, Inspections

STATES, FOLDS = ["9", "8", "7", "6", "5", "failed"], 5


def inspections(records, **options):
    return Inspections(records, STATES, unit="bridge", time="year", grade="deck", step=1, **options)


def lives(records):
    rows = inspections(records).lives(1, exact_grades=True, evident_failures=True).table
    return rows[rows["grade"] >= 0].set_index(["life", "step"])[["grade"]]


def markov_score(training, held_out):
    """A plain chain with the GDM's pseudo-counts: 1 for the next grade and 0.1 for any other move."""
    allowed, net = np.triu(np.ones((6, 6))), DBN()
    grade = net.discrete("grade", range(6))
    moves = Table([grade.prev], allowed / allowed.sum(axis=1, keepdims=True), prior=np.maximum(np.eye(6, k=1), 0.1))
    grade.define(moves, initial=Table([], fixed=True))
    scores = Engine(fit(net, lives(training))).filter(lives(held_out), []).log_likelihood_by_unit
    return (scores + np.log(6)).sum()


def main():
    records = pd.read_csv(Path(os.environ["DBN_ENGINE_DATA"], "nbi_nebraska", "nbi_nebraska.csv"), na_values="N")
    records["deck"] = records["deck"].map(lambda grade: "failed" if grade < 5 else f"{grade:.0f}", na_action="ignore")
    bridge, names = pd.factorize(records["bridge"])
    fold = np.random.default_rng(0).permutation(len(names))[bridge] % FOLDS
    splits = [(records[fold != number], records[fold == number]) for number in range(FOLDS)]
    scores = {"Markov chain": [markov_score(*split) for split in splits]}
    for family in ("weibull", "gamma", "lognormal", "geometric", "histogram"):
        models = [GDM.fit(inspections(training), sojourn=family).model for training, _ in splits]
        scores[f"GDM, {family}"] = [
            one.log_likelihood(inspections(held)) for one, (_, held) in zip(models, splits, strict=True)
        ]
    pairs = [[inspections(part, covariates=["year_built"]) for part in split] for split in splits]
    scores["GDM, weibull, year built"] = [GDM.fit(training).model.log_likelihood(held) for training, held in pairs]
    table = pd.DataFrame(scores)
    gains = table.sub(table["Markov chain"], axis=0)
    print(pd.DataFrame({"held out": table.sum(), "gain": gains.sum(), "folds won": (gains > 0).sum()}).round(1))


if __name__ == "__main__":
    main()
