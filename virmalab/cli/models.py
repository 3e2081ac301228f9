"""The commands that fit models and use them."""

from typing import Any

import click

from virmalab.cli.refusals import check_output


@click.command()
@click.argument("data")
@click.option("--model", default="gdm", metavar="KIND", help="gdm, or gdm-cstd for one with modes of wear.")
@click.option("--unit", default="unit", metavar="COL", help="The column that names the unit.")
@click.option("--time", default="time", metavar="COL", help="The column of times: numbers, or dates as 2020-12-31.")
@click.option("--columns", default="grade", metavar="COL", help="The column of grades.")
@click.option("--states", default="", metavar="A,B", help="The grades, best first. Numbers can order themselves.")
@click.option("--failed", default="", metavar="A,B", help="The grades that mean failure; by default the worst.")
@click.option("--missing", default="", metavar="A,B", help="Marks that mean no grade, beside an empty cell.")
@click.option("--repair", metavar="COL", help="A column with 1 at the first record after each repair.")
@click.option("--confusion", metavar="FILE|learn", help="The inspector's errors. A better grade is then a misreading.")
@click.option("--step", type=float, help="The length of a step; by default the commonest gap between records.")
@click.option(
    "--sojourn",
    default="weibull",
    metavar="FAMILY",
    help="weibull, gompertz, gamma, lognormal, normal, poisson, geometric or histogram.",
)
@click.option(
    "--first-seen",
    default="learn",
    type=click.Choice(["learn", "new", "running"]),
    help="Whether units first seen in the best grade are new.",
)
@click.option(
    "--modes", type=click.IntRange(1, 50), help="For gdm-cstd: how many modes; by default the criterion chooses."
)
@click.option("--criterion", type=click.Choice(["bic", "aic"]), help="For gdm-cstd: what chooses; by default bic.")
@click.option("--switching", is_flag=True, default=None, help="For gdm-cstd: let the mode change at transitions.")
@click.option("--restarts", default=0, type=click.IntRange(0), help="Further random starts.")
@click.option("--seed", default=0, type=click.IntRange(0), help="The seed of the random starts.")
@click.option("-o", "--output", default="model.json", metavar="FILE", help="The model file to write.")
def fit(data: str, output: str, **options: Any) -> None:
    """Fit a model to the records in DATA."""
    from virmalab.model import Model

    check_output(output, data, options["confusion"] or data)
    model = Model.fit(data, **{name: value for name, value in options.items() if value is not None})
    model.save(output)
    click.echo(f"{model.summary}\n\nWrote {output}")


@click.command()
@click.argument("data")
@click.option("--law", default="weibull", metavar="FAMILY", help="weibull, gompertz, gamma or lognormal.")
@click.option("--time", default="time", metavar="COL", help="The age at failure, or when last seen running.")
@click.option("--event", metavar="COL", help="1 for a failure and 0 for a unit still running; by default all failed.")
@click.option("--entry", metavar="COL", help="The age at which watching began; by default 0.")
@click.option("--step", default=1.0, help="The length of the model's step, in the unit of the ages.")
@click.option("-o", "--output", default="model.json", metavar="FILE", help="The model file to write.")
def lifetime(data: str, output: str, **options: Any) -> None:
    """Fit a lifetime law to the ages in DATA, one row a unit."""
    from virmalab.model import Model

    check_output(output, data)
    model = Model.fit_lifetimes(data, **options)
    model.save(output)
    click.echo(f"{model.summary}\n\nWrote {output}")


@click.command()
@click.argument("model")
@click.argument("data")
@click.option("--cap", type=click.FloatRange(0), metavar="N", help="Give the figures for min(remaining life, N).")
@click.option("-o", "--output", default="rul.csv", metavar="FILE", help="The table to write.")
def predict(model: str, data: str, cap: float | None, output: str) -> None:
    """Give the remaining life of each unit in DATA at its last record."""
    from dbn_engine.files.storage import write_whole
    from virmalab.model import Model

    check_output(output, model, data)
    lives = Model.load(model).predict(data, cap=cap)
    write_whole({output: lives.to_csv(index=False, float_format="%.10g", lineterminator="\n")})
    click.echo(f"Wrote the remaining life of {len(lives):,} units to {output}")
