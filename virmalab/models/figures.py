"""The columns that `predict` gives of a remaining life."""

import pandas as pd

from inference import RemainingLife


def figures_of(life: RemainingLife) -> pd.DataFrame:
    return pd.DataFrame(
        {"mean": life.mean, "median": life.median, "q05": life.quantile(0.05), "q95": life.quantile(0.95)}
    )
