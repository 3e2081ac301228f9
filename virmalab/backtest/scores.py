"""How good forecasts of states are."""

import numpy as np
import pandas as pd

RISKIEST = 0.05
SCORES = ("log_loss", "brier", "auc", "caught")
_GROUPS = 10
_TIED_DIGITS = 6


class Scorer:
    """For one model at one horizon. It scores under any weights, so that a bootstrap need not sort again."""

    def __init__(self, cases: pd.DataFrame) -> None:
        states = cases.filter(regex="^p_")
        truths = states.columns.get_indexer("p_" + cases["truth"])
        self.weights = cases["weight"].to_numpy()
        self.risks = states.iloc[:, -1].to_numpy()
        self.failed = truths == states.shape[1] - 1
        with np.errstate(divide="ignore"):
            self.losses = -np.log(states.to_numpy()[np.arange(len(cases)), truths])
            self.levels = np.round(np.log(self.risks), _TIED_DIGITS)
        # Risks are ranked within a fold, since the folds' models differ in ways that tell nothing of a unit.
        folds = cases.groupby("fold").indices.values()
        self.ranks = [(rows, np.unique(-self.levels[rows], return_inverse=True)[1]) for rows in folds]

    def scores(self, repeats: np.ndarray | int = 1) -> np.ndarray:
        """Those of `SCORES`, with each case counted so many times. Equal risks share their ranks."""
        weights = self.weights * repeats
        won = pairs = caught = 0.0
        for rows, ranks in self.ranks:
            every = np.bincount(ranks, weights[rows])
            failed = np.bincount(ranks, weights[rows] * self.failed[rows])
            working = every - failed
            won += working @ (failed.cumsum() - failed / 2)
            pairs += working.sum() * failed.sum()
            caught += np.interp(RISKIEST * every.sum(), np.append(0, every.cumsum()), np.append(0, failed.cumsum()))
        counts = weights > 0
        sums = [weights[counts] @ self.losses[counts], weights @ (self.risks - self.failed) ** 2, won, caught]
        with np.errstate(invalid="ignore"):
            return np.array(sums) / [weights.sum(), weights.sum(), pairs, weights @ self.failed]

    def rates(self, repeats: np.ndarray | int = 1) -> np.ndarray:
        """The share that was expected to fail, and the share that did."""
        weights = self.weights * repeats
        with np.errstate(invalid="ignore"):
            return np.array([weights @ self.risks, weights @ self.failed]) / weights.sum()

    def calibration(self) -> pd.DataFrame:
        """The same for up to ten groups of about equal size, from the lowest risk."""
        places = np.unique(self.levels, return_inverse=True)[1]
        sizes = np.bincount(places, self.weights)
        groups = (_GROUPS * (sizes.cumsum() - sizes / 2) / sizes.sum()).astype(int)[places]
        rows = [(np.sum(groups == group), *self.rates(groups == group)) for group in np.unique(groups)]
        return pd.DataFrame(rows, columns=["predictions", "expected", "observed"])
