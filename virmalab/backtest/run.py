"""Fits models on some units and predicts others."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from tqdm import tqdm

from dbn_engine import DBNError
from dbn_engine.internal import FilePath, check_choice, make_folder, write_whole
from inference.internal import run_all, whole_number
from networks.internal import POSTERIOR
from virmalab.backtest.document import Glimpses, backtest_report
from virmalab.backtest.folds import folds_of
from virmalab.backtest.metrics import score
from virmalab.backtest.trial import Judge
from virmalab.backtest.truth import read_truth
from virmalab.models.kinds import KINDS
from virmalab.models.sensors import Recipe
from virmalab.records.advice import advised
from virmalab.records.cells import texts
from virmalab.records.output import csv_text
from virmalab.records.sources import Source, Sources, name_of, naming_file
from virmalab.reports.outlooks import MOST_UNITS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINE = "age"


@dataclass(frozen=True, eq=False)
class Backtest:
    """How well models of sensors predict units that they were not fitted to. `run` makes it.

    Attributes
    ----------
    predictions : DataFrame
        A row for each `model`, `unit` and `time`: the `mean`, `median`, `q05` and `q95` of the remaining life, its
        `crps`, the `truth`, and the unit's `age` then and whole `life`.

    Examples
    --------
    >>> from networks import simulate_cracks
    >>> from virmalab import Backtest
    >>> cracks = simulate_cracks(6, seed=0)
    >>> result = Backtest.run(cracks, "age", columns="reading", step=10, folds=2, points=5)
    >>> result.metrics["predictions"].to_dict()
    {'age': 30}
    """

    predictions: pd.DataFrame
    _glimpses: Glimpses = field(repr=False)

    @staticmethod
    def run(
        data: Sources,
        models: Sequence[str] | str = "hmm",
        *,
        test: Source | None = None,
        truth: Source | None = None,
        folds: int = 5,
        points: int = 50,
        cap: float | None = None,
        margin: float | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> Backtest:
        """Fit models on some units and predict the others, as `virmalab backtest` does.

        Parameters
        ----------
        data : path, DataFrame or list of them
            The records of sensors, as `Model.fit` takes them.
        models : str or list of str, default "hmm"
            Kinds of model of sensors, each perhaps with a rule, as in "hmm:decoded". The baseline "age" is added.
        test : path or DataFrame, optional
            Fit on all of `data` and predict these units, in place of cross-validation.
        truth : path or DataFrame, optional
            The test units' true remaining lives at their last records, where alone they are then predicted.
        folds : int, default 5
            For cross-validation over units.
        points : int, default 50
            The most predictions along one life.
        cap : float, optional
            Caps both the predicted and the true remaining life.
        margin : float, optional
            For a rule on a threshold, such as "hmm-ao:passage": how far past it counts.
        scheduler : str, optional
            The address of a Dask cluster, whose workers then share the folds and the models.
        **options
            Those of `Model.fit` for any table, for sensors and for EM. Each goes to the models that it suits.

        Returns
        -------
        Backtest
            The predictions and their metrics.

        Examples
        --------
        >>> from networks import simulate_cracks
        >>> from virmalab import Backtest
        >>> cracks = simulate_cracks(6, seed=0)
        >>> result = Backtest.run(cracks, "age", columns="reading", step=10, folds=2, points=5)
        >>> result.predictions["unit"].nunique()
        6
        """
        rules = _rules(models)
        if truth is not None and test is None:
            raise DBNError("true remaining lives go with a test file")
        taken = {option for kind in rules for rule in rules[kind] for option in KINDS[kind].owner.rules[rule]}
        if margin is not None and "margin" not in taken:
            raise DBNError("a margin goes with a rule on a threshold, such as hmm-ao:passage")
        recipe = Recipe.of(list(rules), options)
        points = whole_number("points", points)
        layout, records = recipe.read(data)
        with naming_file(data):
            if test is None:
                trials = list(folds_of(layout, records, folds))
            else:
                trials = [(records, advised(lambda **advice: replace(layout, **advice).read(test), ["repeats"]))]
        _warn_of_shared_rows(*trials[0])
        lives = None if truth is None else read_truth(truth, layout.unit, pd.Index(trials[0][1][layout.unit].unique()))
        judge = Judge(recipe, layout, lives, points, MOST_UNITS // len(trials), cap, margin)
        names = name_of(data), name_of(data if test is None else test)
        calls = [partial(judge.verdict, kind, rules[kind], *trial, names) for kind in rules for trial in trials]
        tables = []
        glimpses = Glimpses(layout, cap)
        for predicted, seen in tqdm(run_all(calls, scheduler), "backtest", len(calls), disable=None, leave=False):
            tables += predicted
            glimpses.add(seen)
        table = pd.concat(tables, ignore_index=True)
        return Backtest(table[["model", *table.columns[:-1]]], glimpses)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for each model, with its `rmse`, `crps`, `coverage` and the scores of the literature."""
        scores = {name: score(own) for name, own in self.predictions.groupby("model", sort=False)}
        return pd.DataFrame.from_dict(scores, orient="index").rename_axis("model")

    def figure(self, model: str) -> Figure:
        """Plot the predicted and the true remaining life, with the 90% band.

        Parameters
        ----------
        model : str
            Its name in `metrics`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each of up to twelve units, or one for all if each was predicted once.
        """
        from virmalab.backtest.plots import plot_predictions

        check_choice("model", model, list(self.metrics.index))
        return plot_predictions(self.predictions[self.predictions["model"] == model], model)

    def save(self, folder: FilePath) -> None:
        """Write report.html, metrics.csv, predictions.csv and a picture for each model.

        Parameters
        ----------
        folder : path
            It is made if need be.
        """
        tables = {"metrics.csv": self.metrics.reset_index(), "predictions.csv": self.predictions}
        files: dict[str, Any] = {name: csv_text(table) for name, table in tables.items()}
        files["report.html"] = backtest_report(self.metrics, self.predictions, self._glimpses, BASELINE)
        for model in self.metrics.index:
            picture = io.BytesIO()
            self.figure(model).savefig(picture, format="png", dpi=120)
            files[f"{model.replace(':', '-')}.png"] = picture.getvalue()
        make_folder(folder)
        write_whole({Path(folder, name): content for name, content in files.items()})


def _rules(models: Sequence[str] | str) -> dict[str, list[str]]:
    """For each kind, the rules asked of it. The baseline is always there."""
    rules: dict[str, list[str]] = {}
    for kind, _, rule in (name.partition(":") for name in dict.fromkeys([*texts(models), BASELINE])):
        check_choice("model", kind, KINDS)
        check_choice("rule", rule or POSTERIOR, KINDS[kind].owner.rules)
        rules[kind] = list(dict.fromkeys([*rules.get(kind, ()), rule or POSTERIOR]))
    return rules


def _warn_of_shared_rows(train: pd.DataFrame, test: pd.DataFrame) -> None:
    if len(test.merge(train)) > len(test) / 2:
        warnings.warn("most test records are training records too, so the scores are too good", stacklevel=3)
