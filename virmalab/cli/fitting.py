"""The commands that fit models and use them."""

from pathlib import Path
from typing import Any

import click

from virmalab.cli import model_files
from virmalab.cli import options as shared
from virmalab.cli.advice import advising
from virmalab.cli.options import SENSOR_KINDS, given, with_options
from virmalab.cli.refusals import Refusal, check_output


def _check_output(output: str, *inputs: str) -> None:
    from virmalab.records.sources import file_and_sheet

    check_output(output, *(file_and_sheet(path)[0] for path in inputs))


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--model", default="gdm", metavar="KIND", help=f"For grades: gdm, gdm-cstd. For sensors: {SENSOR_KINDS}.")
@with_options(shared.RECORDS, shared.GRADES, shared.SENSORS, shared.SHAPE)
@shared.SCHEDULER
@model_files.OUTPUT
def fit(data: tuple[str, ...], output: tuple[str, ...], **options: Any) -> None:
    """Fit a model to the records in DATA, which is one table or several."""
    from virmalab.models.model import Model

    for path in output:
        _check_output(path, *data, *filter(None, [options["confusion"]]))
    with advising():
        model = Model.fit(data, **given(options))
    model_files.write(model, output, data)


@click.command()
@click.argument("data")
@click.option(
    "--law",
    default="weibull",
    metavar="FAMILY",
    help="weibull, exponential, gompertz, gamma, lognormal, or auto to compare them.",
)
@click.option("--time", default="time", metavar="COL", help="The age when it failed, was found failed, or last ran.")
@click.option("--event", metavar="COL", help="1 for a failure and 0 for a unit still running; by default all failed.")
@click.option("--entry", metavar="COL", help="The age at which watching began; by default 0.")
@click.option("--count", metavar="COL", help="How many units a row stands for; by default 1.")
@click.option("--total", type=click.IntRange(1), metavar="N", help="The units in all; those with no row still ran.")
@click.option("--since", metavar="COL|0|previous", help="The age when a failed unit was last seen working.")
@shared.COVARIATES
@click.option("--plain", is_flag=True, help="Fit the covariates with no shrinkage, logarithm or curve.")
@click.option("--unit", metavar="COL", help="Names the unit. Several rows of one are failures under minimal repair.")
@click.option("--log", metavar="FILE", help="A row for each failure, with its --unit and --time. DATA is the register.")
@click.option("--installed", metavar="COL", help="When each unit was new. The other times are then dates too.")
@click.option("--log-from", metavar="TIME", help="With --log: from when it holds every failure.")
@click.option("--log-until", metavar="TIME", help="Until when units were watched; by default the log's latest row.")
@click.option("--first-failure", is_flag=True, help="With --log: a life ends at its first failure.")
@shared.DATE_ORDER
@shared.TIME_UNIT
@click.option("--step", metavar="X", help="The model's step, in the unit of the ages; by default one that suits them.")
@model_files.OUTPUT
def lifetime(data: str, output: tuple[str, ...], **options: Any) -> None:
    """Fit a lifetime distribution to the ages in DATA, or to a register and a log of failures."""
    from virmalab.models.model import Model

    for path in output:
        _check_output(path, data, options["log"] or data)
    model = Model.fit_lifetimes(data, **options)
    model_files.write(model, output, data, **{name: options[name] for name in ("log", "log_from", "first_failure")})


@click.command()
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option("--ahead", metavar="N", help="Give each state's probability so long on: a number, or '6 months'...")
@click.option("--as-of", metavar="TIME", help="Bring every unit to this time, and leave out later records.")
@click.option("--cap", type=click.FloatRange(0), metavar="N", help="Give the figures for min(remaining life, N).")
@click.option("--rule", metavar="NAME", help="A paper's own rule in place of the posterior distribution.")
@shared.MARGIN
@click.option("--unit", metavar="COL", help="The column that names the unit, or several; by default as in the fit.")
@shared.TIME_FROM
@shared.REPEATS
@shared.DATE_ORDER
@shared.SCHEDULER
@click.option("--at", default="last", type=click.Choice(["last", "every"]), help="Which of a unit's records.")
@click.option(
    "-o", "--output", default=["rul.csv"], multiple=True, metavar="FILE", help="A .csv, .xml or .html; repeatable."
)
def predict(model: str, data: tuple[str, ...], output: tuple[str, ...], **options: Any) -> None:
    """Give the remaining life of each unit in DATA, or with --ahead its probability of each state."""
    from virmalab.models.model import Model

    for path in output:
        _check_output(path, model, *data)
    if options["ahead"] is not None:
        _forecast(model, data, output, **given(options))
        return
    with advising():
        lives = Model.load(model).save_predictions(data, *output, **given(options))
    click.echo(f"Wrote the remaining life of {lives['unit'].nunique():,} units to {', '.join(output)}")


def _forecast(model: str, data: tuple[str, ...], output: tuple[str, ...], at: str, **options: Any) -> None:
    from dbn_engine.internal import write_whole
    from virmalab.models.model import Model
    from virmalab.models.outputs import check_tables
    from virmalab.records.output import csv_text

    if at == "every" or "cap" in options:
        raise Refusal("--ahead gives the probability of each state, so it takes no --cap or --at every")
    check_tables(output)
    with advising():
        states = Model.load(model).forecast(data, **options)
    write_whole(dict.fromkeys(output, csv_text(states.reset_index())))
    which = f"{states.index.nunique():,} units" + (
        "" if states.index.is_unique else f", at each of {len(states):,} rows,"
    )
    click.echo(f"Wrote the probability of each state for {which} to {', '.join(output)}")


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--model",
    "models",
    metavar="KIND[:RULE],...",
    help=f"For sensors: {SENSOR_KINDS}. For grades: gdm, gdm-cstd. For ages: lifetime, or lifetime:FAMILY. "
    "By default hmm, unless an option is only for grades or lifetimes.",
)
@click.option("--ahead", metavar="N,M", help="For grades and lifetimes: the horizons; by default ones that suit them.")
@click.option("--last", metavar="N", help="Hold out so much time at the end, such as '10 years', in place of units.")
@click.option("--as-of", metavar="TIME", help="Hold out all that is after this time, in place of units.")
@click.option("--test", metavar="FILE", help="Predict the units of this file, in place of cross-validation.")
@click.option("--truth", metavar="FILE", help="The test units' true remaining lives at their last records.")
@click.option("--folds", default=5, type=click.IntRange(2), metavar="N", help="For cross-validation over units.")
@click.option("--points", default=50, type=click.IntRange(1), metavar="N", help="The most predictions along one life.")
@click.option("--cap", type=click.FloatRange(0), metavar="N", help="Cap both the prediction and the truth.")
@shared.MARGIN
@click.option("-o", "--output", default="backtest", metavar="DIR", help="The folder for the tables and pictures.")
def backtest(data: tuple[str, ...], output: str, **options: Any) -> None:
    """Judge models on records in DATA that they were not fitted to, beside a plain one.

    It takes the options of fit, or with --model lifetime those of lifetime.
    """
    from dbn_engine.internal import make_folder
    from virmalab.backtest.run import Backtest

    make_folder(output)
    for name in ("metrics.csv", "predictions.csv", "differences.csv", "calibration.csv"):
        _check_output(str(Path(output, name)), *data, *filter(None, map(options.get, ["test", "truth", "log"])))
    with advising():
        result = Backtest.run(data, **shared.typed(options))
    result.save(output)
    click.echo(result.summary)
    click.echo(f"\nWrote the metrics, the predictions and their pictures to {output}")


shared.borrow_options(backtest, fit, lifetime)
