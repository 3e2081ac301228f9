"""How good predictions of remaining life are. Those of Medjaher et al. (2012, II.E) come with their numbers."""

import numpy as np
import pandas as pd

TOLERANCE = 0.3
"""A prediction within this share of the truth is inside the paper's bounds."""
_SHARES_OF_LIFE = (0.25, 0.5, 0.75)
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
AT_RISK = "_at_risk"


def score(predictions: pd.DataFrame) -> dict[str, float]:
    """From rows of `unit`, `age`, `life`, `truth`, `mean`, `q05`, `q95` and `crps`, in order of age within each unit.

    The paper's metrics are means over units. With one prediction a unit, those that follow a life are left out.
    """
    late = predictions["mean"] - predictions["truth"]
    running = predictions[predictions["truth"] > 0]
    is_followed = running["unit"].duplicated().any()
    by_unit = [_of_one_life(own) for _, own in running.groupby("unit")] if is_followed else [_pooled(running)]
    percent = 100 * (1 - running["mean"] / running["truth"])
    with np.errstate(over="ignore"):
        return {
            "predictions": len(predictions),
            "rmse": np.sqrt((late**2).mean()),
            "crps": predictions["crps"].mean(),
            "coverage": _is_covered(predictions).mean(),
            "phm08": np.expm1(np.maximum(late / 10, -late / 13)).sum(),
            "phm2012": (0.5 ** np.maximum(-percent / 5, percent / 20)).mean(),
            **pd.DataFrame(by_unit).mean().to_dict(),
        }


def score_at_risk(predictions: pd.DataFrame) -> dict[str, float]:
    """The pinball loss; and the main metrics again, with each row counting for its `weight`. It needs `median` too."""
    errors = {share: predictions["truth"] - predictions[name] for name, share in _QUANTILES.items()}
    with np.errstate(invalid="ignore"):
        pinball = sum(np.maximum(share * error, (share - 1) * error) for share, error in errors.items()) / len(errors)

    def mean(values: pd.Series) -> float:
        return float(np.average(values, weights=predictions["weight"]))

    return {
        "pinball": np.mean(pinball),
        f"rmse{AT_RISK}": np.sqrt(mean((predictions["mean"] - predictions["truth"]) ** 2)),
        f"crps{AT_RISK}": mean(predictions["crps"]),
        f"coverage{AT_RISK}": mean(_is_covered(predictions)),
        f"pinball{AT_RISK}": mean(pinball),
    }


def _is_covered(predictions: pd.DataFrame) -> pd.Series:
    rounded = predictions[["truth", "q05", "q95"]].round(9)
    return rounded["truth"].between(rounded["q05"], rounded["q95"])


def _pooled(rows: pd.DataFrame) -> dict[str, float]:
    """Equations 11 (with an exponent of 1), 12 and 13."""
    errors = rows["truth"] - rows["mean"]
    relative = errors.abs() / rows["truth"]
    with np.errstate(invalid="ignore"):
        return {"accuracy": np.exp(-relative).mean(), "precision": errors.std(ddof=0), "maper": 100 * relative.mean()}


def _of_one_life(rows: pd.DataFrame) -> dict[str, float]:
    """With equations 14, 15 and 16. A share of the life means the prediction nearest to it."""
    relative = (1 - rows["mean"] / rows["truth"]).abs().to_numpy()
    ages, life = rows["age"].to_numpy(), rows["life"].iloc[0]
    at = {share: relative[np.abs(ages - share * life).argmin()] for share in _SHARES_OF_LIFE}
    return _pooled(rows) | {
        "prognostic_horizon": life - ages[relative <= TOLERANCE].min(initial=life),
        "alpha_lambda": float(at[0.5] <= TOLERANCE),
        **{f"relative_accuracy_{100 * share:.0f}": 1 - error for share, error in at.items()},
    }
