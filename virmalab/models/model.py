"""A fitted model with the layout of its data: what `virmalab fit` writes and `virmalab predict` reads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import FilePath, check_choice, open_document, suggest, write_document, write_whole
from networks import MultiModeGDM
from virmalab.models.age_forecasts import age_forecasts, age_probabilities, reads_ages
from virmalab.models.age_table import AgeColumns
from virmalab.models.codec import encode_object
from virmalab.models.family import ModelFamily, StoredModel, unit_key
from virmalab.models.forecast import Forecast, failure_probabilities
from virmalab.models.grade_forecasts import grade_probabilities
from virmalab.models.grades import Grades
from virmalab.models.lifetimes import fit_to_ages, fit_to_log
from virmalab.models.model_report import model_report
from virmalab.models.moments import parse_span
from virmalab.models.outputs import write_forecasts
from virmalab.models.register import EventLog
from virmalab.models.sensors import Sensors
from virmalab.records.covariate_table import covariate_names
from virmalab.records.grade_format import GradeFormat
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import Source, Sources

VERSION = 2
_BY_LAYOUT: dict[type, ModelFamily] = {GradeFormat: Grades(), SensorFormat: Sensors()}
_BY_KIND = {kind: family for family in _BY_LAYOUT.values() for kind in family.kinds}


@dataclass(frozen=True, eq=False)
class Model(StoredModel):
    """A fitted degradation model, with all that is needed to read further records for it.

    Get one from `fit`, `fit_lifetimes` or `load`.

    Parameters
    ----------
    degradation : DurationModel or SensorModel
        The model itself, from `networks`.
    layout : object
        How its records are read and prepared: their columns, grades or sensors, unit of time and step.
    summary : str, optional
        What the fit found, in words.
    kind : str, optional
        Its name as `fit` takes it. By default "gdm", or "gdm-cstd" for a model with modes of wear.
    options : mapping, optional
        For sensors, the options of the fit, so that a replay can repeat it. For lifetimes, the columns of ages.

    Examples
    --------
    >>> import pandas as pd
    >>> from virmalab import Model
    >>> model = Model.fit_lifetimes(pd.DataFrame({"time": [31, 42, 48, 55, 67]}), step=1)
    >>> model.kind, list(model.degradation.states)
    ('gdm', ['working', 'failed'])
    """

    def __post_init__(self) -> None:
        if not self.kind:
            object.__setattr__(self, "kind", "gdm-cstd" if isinstance(self.degradation, MultiModeGDM) else "gdm")

    @staticmethod
    def fit(data: Sources, model: str = "gdm", *, scheduler: str | None = None, **options: Any) -> Model:
        """Fit a model to records of grades or of sensors, as `virmalab fit` does.

        Parameters
        ----------
        data : path, DataFrame or list of them
            A row for each record, with its unit and time, unless `time_from` says otherwise. A file is CSV, TSV, xlsx
            or Parquet. Several tables are read as one.
        model : str, default "gdm"
            For grades "gdm" or "gdm-cstd". For sensors "auto", which chooses; or "curve", "path", "hmm", "mog-hmm",
            "mog-bank", "hmm-ao", "hsmm", "mb-hmm", "mb-hsmm", "jmls", "incubation", "gamma" or "age".
        scheduler : str, optional
            The address of a Dask cluster on which to fit.
        **options
            The flags of `virmalab fit`, with underscores. One that does not suit the model is refused.

            - For any table: `unit`, `time`, `columns`, `missing`, `step`, `time_unit`, `date_order`,
              `time_from`, `repeats`.
            - For grades: `states`, `failed`, `bands`, `repair`, `covariates`, `installed`, `confusion`,
              `exact_failures`, `exact_first_grades`, `sojourn`, `first_seen`; and for "gdm-cstd" `modes`,
              `criterion`, `switching`.
            - For a table of sensors: `format`, `event`, `threshold`, `regimes`, `known_mode`, `load`, `labels`,
              `health_index`, `baseline`, `covariates`, `installed`, `repair`, `unmarked_repairs`.
            - For a model of sensors, where it has them: `states`, `modes`, `components`, `criterion`, `sojourn`,
              `topology`, `covariance`, `shared_readings`, `order`, `noise`, `shape`, `drift`, `viterbi`, `temper`.
            - For EM (Baum-Welch), which the hidden Markov models, "jmls" and "incubation" take: `restarts`, `seed`,
              `max_iterations`, `tolerance`, `accelerate`, `progress`, `memory`, `threads`.

        Returns
        -------
        Model
            Its `summary` says what was used, what was found and what rests on little.

        Examples
        --------
        >>> import pandas as pd
        >>> from virmalab import Model
        >>> lives = {"a": "111223", "b": "1122223", "c": "11111223"}
        >>> rows = [(unit, time, grade) for unit in lives for time, grade in enumerate(lives[unit])]
        >>> model = Model.fit(pd.DataFrame(rows, columns=["unit", "time", "grade"]), sojourn="geometric")
        >>> list(model.degradation.states)
        ['1', '2', 'failed']
        """
        if model not in _BY_KIND:
            raise DBNError(f"the model {model!r} is unknown; {suggest(model, _BY_KIND)}")
        return Model(**vars(_BY_KIND[model].fit(data, model, scheduler, **options)))

    @staticmethod
    def fit_lifetimes(
        data: Source,
        law: str = "weibull",
        *,
        time: str = "time",
        event: str | None = None,
        entry: str | None = None,
        count: str | None = None,
        step: float | str | None = None,
        time_unit: str | None = None,
        since: str | int | None = None,
        unit: str | Sequence[str] | None = None,
        log: Source | None = None,
        installed: str | None = None,
        log_from: Any = None,
        log_until: Any = None,
        first_failure: bool = False,
        date_order: str | None = None,
        covariates: str | Sequence[str] | None = None,
        plain: bool = False,
        total: int | None = None,
    ) -> Model:
        """Fit a lifetime distribution to ages, as `virmalab lifetime` does.

        Parameters
        ----------
        data : path or DataFrame
            A row for each unit, group of units, or recurrent failure. With a `log`, the register: a row for each unit.
        law : {"weibull", "exponential", "gompertz", "gamma", "lognormal", "auto"}, default "weibull"
            The family of the distribution. "auto" fits each, and keeps the lowest AIC.
        time : str, default "time"
            The column of the age when the unit failed or was found failed, or when last seen running. With a `log`,
            its column of the times of failures.
        event : str, optional
            The column with 1 for a failure and 0 for a right-censored unit, or with how many of the row's `count`
            failed. By default all have failed.
        entry : str, optional
            The column of the age at which watching began, for left truncation. By default 0.
        count : str, optional
            The column of how many units a row stands for. By default 1.
        step : float or str, optional
            The model's step: a number in the unit of the ages, or a span such as "6h". By default one that suits them.
        time_unit : str, optional
            What the ages count, such as "year" or "km". By default what the header says, and days between dates.
        since : str, optional
            The column of the age when a failed unit was last seen working, for interval censoring; 0 if it never was.
            A row with no `time` is then a unit still running at this age. In place of a column, 0 for every row, or
            "previous" for the age of the inspection before.
        unit : str or list of str, optional
            The column that names the unit, or several that do together. Several rows of one unit are recurrent failures
            under minimal repair, periods with other covariates, or with `since` its inspections.
        log : path or DataFrame, optional
            A row for each failure, with its `unit` and `time`, to be joined to the register.
        installed : str, optional
            The column of when each unit was new. The other times are then dates too, or numbers on its clock.
        log_from, log_until : date, str or float, optional
            The period in which the `log` holds every failure. The first must be given; the last is by default the
            time of its latest row. With no `log`, `log_until` is when the units that have no `time` still ran.
        first_failure : bool, default False
            With a `log`, end each unit's life at its first failure, in place of minimal repair.
        date_order : {"dmy", "mdy", "ymd"}, optional
            How to read dates such as 03/04/2020.
        covariates : str or list of str, optional
            Columns of numbers or categories that speed or slow wear. "zone:category" takes numbers for categories.
        plain : bool, default False
            Fit the covariates by maximum likelihood alone: no shrinkage, no logarithm and no curve.
        total : int, optional
            How many units there are in all. Those that have no row still ran at the last age.

        Returns
        -------
        Model
            A duration model with the states "working" and "failed". Its `summary` has the standard errors and
            intervals, and what was set aside.

        Examples
        --------
        >>> import pandas as pd
        >>> from virmalab import Model
        >>> ages = pd.DataFrame({"hours": [310, 420, 480, 550, 600], "broke": [1, 1, 1, 1, 0]})
        >>> Model.fit_lifetimes(ages, time="hours", event="broke").degradation.time_unit
        'hour'
        """
        names, categories = covariate_names(covariates, data)
        since = None if since is None else str(since)
        columns = AgeColumns(
            time, event, entry, count, since, unit_key(unit), installed=installed, date_order=date_order
        )
        columns = replace(columns, total=total, covariates=names, categories=categories)
        if log is not None:
            events = EventLog(log, log_from, log_until, first_failure)
            return Model(**vars(fit_to_log(data, events, columns, step, time_unit, law=law, plain=plain)))
        if first_failure or log_from is not None:
            raise DBNError("--log-from and --first-failure go with --log")
        if installed is None and log_until is not None:
            raise DBNError("--log-until goes with --installed")
        return Model(**vars(fit_to_ages(data, columns, log_until, step, time_unit, law=law, plain=plain)))

    def predict(
        self,
        data: Sources,
        *,
        at: str = "last",
        as_of: Any = None,
        cap: float | None = None,
        rule: str | None = None,
        date_order: str | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Each unit's remaining life, and its likeliest state and mode, as `virmalab predict` gives them.

        Parameters
        ----------
        data : path, DataFrame or list of them
            The records, with the columns that the model was fitted to.
        at : {"last", "every"}, default "last"
            Predict at each unit's last record, or at every record from those up to it.
        as_of : date, str or float, optional
            Bring every unit to this time, leaving out later records. A unit may have failed since its last one, and
            then has no life left: the further columns `last_record` and `failed` give that time and that probability.
        cap : float, optional
            Give the table's figures for the lesser of the remaining life and this.
        rule : str, optional
            For a model of sensors, a paper's own rule in place of the posterior distribution.
        date_order : {"dmy", "mdy", "ymd"}, optional
            How to read dates such as 03/04/2020, in place of the order given to the fit.
        scheduler : str, optional
            The address of a Dask cluster, among whose workers the units are shared.
        **options
            For a model of sensors, those of its `remaining_life` and of the rule, such as `horizon` and `margin`.
            For records that are laid out otherwise than those of the fit, `unit`, `time_from` and `repeats`.

        Returns
        -------
        DataFrame
            The columns `unit` and `time`; `mean`, `median`, `q05` and `q95` of the remaining life, in the records'
            unit of time; `state` and `mode`; and `basis`, which is "observed" or "no observation". A table of ages
            is answered row for row, with its `count` if it has one; recurrent failures as `at` says. There `basis`
            may also say how a row is unlike those of the fit, such as "unseen material". A lifetime's `mean` is that
            of the fitted distribution, and its quantiles allow for the uncertainty of the fit.

        Examples
        --------
        >>> import pandas as pd
        >>> from virmalab import Model
        >>> model = Model.fit_lifetimes(pd.DataFrame({"time": [31, 42, 48, 55, 67]}), step=1)
        >>> records = pd.DataFrame({"unit": "a", "time": [0, 40], "grade": "working"})
        >>> model.predict(records)[["unit", "time", "median", "state"]].values.tolist()
        [['a', 40, 14.0, 'working']]
        """
        return self.save_predictions(
            data, at=at, as_of=as_of, cap=cap, rule=rule, date_order=date_order, scheduler=scheduler, **options
        )

    def save_predictions(
        self,
        data: Sources,
        *paths: FilePath,
        at: str = "last",
        as_of: Any = None,
        cap: float | None = None,
        rule: str | None = None,
        date_order: str | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Predict, and write the predictions to files.

        Parameters
        ----------
        data : path, DataFrame or list of them
            The records, with the columns that the model was fitted to.
        *paths : path
            Each gets a report if its name ends in .html, the exchange file if in .xml, and otherwise the table as CSV.
        at : {"last", "every"}, default "last"
            Predict at each unit's last record, or at every record from those up to it.
        as_of : date, str or float, optional
            Bring every unit to this time, leaving out later records. A unit may have failed since its last one, and
            then has no life left: the further columns `last_record` and `failed` give that time and that probability.
        cap : float, optional
            Give the table's figures for the lesser of the remaining life and this.
        rule : str, optional
            For a model of sensors, a paper's own rule in place of the posterior distribution.
        date_order : {"dmy", "mdy", "ymd"}, optional
            How to read dates such as 03/04/2020, in place of the order given to the fit.
        scheduler : str, optional
            The address of a Dask cluster, among whose workers the units are shared.
        **options
            For a model of sensors, those of its `remaining_life` and of the rule, such as `horizon` and `margin`.
            For records that are laid out otherwise than those of the fit, `unit`, `time_from` and `repeats`.

        Returns
        -------
        DataFrame
            The table of `predict`.

        Examples
        --------
        >>> import tempfile
        >>> import pandas as pd
        >>> from virmalab import Model
        >>> model = Model.fit_lifetimes(pd.DataFrame({"time": [31, 42, 48, 55, 67]}), step=1)
        >>> records = pd.DataFrame({"unit": "a", "time": [0, 40], "grade": "working"})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = model.save_predictions(records, f"{folder}/rul.csv", f"{folder}/fleet.html")
        >>> len(table)
        1
        """
        check_choice("at", at, ("last", "every"))
        if as_of is not None and at == "every":
            raise DBNError("--as-of gives one row for each unit, so it does not go with --at every")
        options |= {name: value for name, value in {"rule": rule, "as_of": as_of}.items() if value is not None}
        return write_forecasts(self, self._answers(data, at, date_order, scheduler, options), paths, cap, rule, as_of)

    def forecast(
        self,
        records: Sources,
        ahead: Any,
        *,
        as_of: Any = None,
        date_order: str | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Each unit's probability of each state some time on, if none is repaired, as `predict --ahead` gives it.

        Parameters
        ----------
        records : path, DataFrame or list of them
            With the columns that the model was fitted to. For a lifetime model, its table of ages or its register.
        ahead : float, str or timedelta
            How long after each unit's last record, or after `as_of`: 0 or more in the records' unit of time, or a
            span such as "6 months". Between two of the model's steps the probabilities are interpolated.
        as_of : date, str or float, optional
            Count from this time for every unit, leaving out later records.
        date_order : {"dmy", "mdy", "ymd"}, optional
            How to read dates such as 03/04/2020, in place of the order given to the fit.
        scheduler : str, optional
            The address of a Dask cluster, among whose workers the units are shared.
        **options
            As for `predict`.

        Returns
        -------
        DataFrame
            Indexed by unit, with a column for each true state, best first and ending in `failed`. For lifetimes and
            sensors they are `working` and `failed`. A lifetime model's table is answered row for row, in its order
            and from each row's own age, unless `as_of` is given. A life that has ended has `failed` 1; after a minimal
            repair, `failed` is the next failure. A frame that names no units keeps its index.

        Examples
        --------
        >>> import pandas as pd
        >>> from virmalab import Model
        >>> ages = pd.DataFrame({"time": [31, 42, 48, 55, 40], "broke": [1, 1, 1, 1, 0]})
        >>> model = Model.fit_lifetimes(ages, event="broke", step=1)
        >>> model.forecast(ages, ahead=10)["failed"].round(1).tolist()
        [1.0, 1.0, 1.0, 1.0, 0.6]
        """
        span = parse_span(ahead, self.layout.known_time_unit, "--ahead")
        if as_of is not None:
            options["as_of"] = as_of
        layout = self._layout_for(date_order, options)
        others = {name: value for name, value in options.items() if name not in ARRANGEMENT}
        if reads_ages(self, layout, records):
            return age_probabilities(self, layout, records, span, **others)
        if isinstance(layout, GradeFormat):
            return grade_probabilities(self.degradation, layout, records, span, scheduler, **others)
        answers = self._answers(records, "last", date_order, scheduler, options)
        return failure_probabilities(answers, span, as_of is not None, self.layout.time_words)

    def _layout_for(self, date_order: str | None, options: dict[str, Any]) -> Any:
        arrangement = {name: unit_key(options[name]) for name in ARRANGEMENT if name in options}
        return replace(self.layout, date_order=date_order or self.layout.date_order, **arrangement)

    def _answers(
        self, data: Sources, at: str, date_order: str | None, scheduler: str | None, options: dict[str, Any]
    ) -> Iterator[Forecast]:
        layout = self._layout_for(date_order, options)
        options = {name: value for name, value in options.items() if name not in ARRANGEMENT}
        if reads_ages(self, layout, data):
            return age_forecasts(self, layout, data, at, **options)
        return _BY_LAYOUT[type(layout)].forecasts(self.degradation, layout, data, at, scheduler, **options)

    def save_report(
        self,
        data: Sources,
        path: FilePath,
        *,
        log: Source | None = None,
        log_from: Any = None,
        first_failure: bool = False,
    ) -> None:
        """Write a page that lays the model beside its records, as `virmalab fit -o model.html` does.

        Parameters
        ----------
        data : path, DataFrame or list of them
            The records of the fit, or others with the same columns. A model of sensors shows only its summary.
        path : path
            The HTML file to write.
        log : path or DataFrame, optional
            For a register, the log of failures, which is read up to the same end as in the fit.
        log_from : date, str or float, optional
            With a `log`, as in the fit.
        first_failure : bool, default False
            With a `log`, as in the fit.
        """
        write_whole({path: model_report(self, data, log, log_from, first_failure)})

    def save(self, path: FilePath) -> None:
        """Write the model as versioned JSON, whole or not at all.

        Parameters
        ----------
        path : path
            The file to write, which `load`, `virmalab predict` and a study's component read.
        """
        contents = encode_object(_BY_LAYOUT[type(self.layout)].contents(self))
        write_document(path, "model", VERSION, {"kind": self.kind, **contents, "summary": self.summary.split("\n")})

    @staticmethod
    def load(path: FilePath) -> Model:
        """Read a model file of this release or an earlier one.

        Parameters
        ----------
        path : path
            A file that `save`, `virmalab fit` or `virmalab lifetime` wrote.

        Returns
        -------
        Model
            The model as it was saved.

        Raises
        ------
        FileError
            If the file cannot be read, is damaged, or has a later version.

        Examples
        --------
        >>> import tempfile
        >>> import pandas as pd
        >>> from virmalab import Model
        >>> model = Model.fit_lifetimes(pd.DataFrame({"time": [31, 42, 48, 55, 67]}), step=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.json")
        ...     Model.load(f"{folder}/model.json").summary == model.summary
        True
        """
        with open_document(path, "model", VERSION) as document:
            kind = document["kind"]
            if kind not in _BY_KIND:
                raise DBNError(f"the model {kind!r} is unknown")
            model, layout, fits = _BY_KIND[kind].restore(document)
            if not fits or not 0 < layout.step < inf:
                raise DBNError("its layout does not fit its model")
            summary = "\n".join(document["summary"])
            return Model(model, layout, summary=summary, kind=kind, options=dict(document.get("options", {})))
