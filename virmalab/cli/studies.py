"""The commands that compare policies."""

import os
from pathlib import Path

import click

from virmalab.cli.options import SCHEDULER
from virmalab.cli.refusals import Refusal


@click.command()
@click.option("-o", "--output", default="virmalab-demo", metavar="DIR", help="The folder to write to.")
def demo(output: str) -> None:
    """Go from simulated records to the best policy."""
    from virmalab.demo import run_demo

    click.echo("Running the demo. A first run also compiles the kernels, which takes some seconds.")
    for stage in run_demo(output):
        click.echo(f"\n{stage}")


@click.command()
@click.argument("file")
@click.option("-o", "--output", default=".", metavar="DIR", help="The folder for results.csv and report.html.")
@click.option(
    "--workers", type=click.IntRange(1), metavar="N", help="How many processes; by default one for each core."
)
@SCHEDULER
@click.option("--curves", type=click.IntRange(1), metavar="STEPS", help="Also write the best setting's curves.csv.")
@click.option("--sensitivity", is_flag=True, help="Also write the best setting's sensitivity.csv.")
@click.option(
    "--draws",
    type=click.IntRange(0, 100_000),
    metavar="N",
    help="Check the recommendation under so many draws of the fitted parameters; 0 for none. By default 20 to 200.",
)
def study(
    file: str,
    output: str,
    workers: int | None,
    scheduler: str | None,
    curves: int | None,
    sensitivity: bool,
    draws: int | None,
) -> None:
    """Evaluate the maintenance policies of a study FILE. Run again after an interruption, it resumes."""
    from dbn_engine.internal import make_folder
    from virmalab.study.study import Study
    from virmalab.study.words import cautions

    loaded = Study.load(file)
    checkpoint = Path(output, "unfinished.json")
    if curves is not None and loaded.replay is not None:
        raise Refusal(f"{file}: a replay has no curves; leave out --curves, or [replay]")
    make_folder(output)
    workers = workers or os.cpu_count() or 1
    results = loaded.run(workers=workers, scheduler=scheduler, checkpoint=checkpoint)
    click.echo("\n".join([results.recommendation, *cautions(results)]))
    robustness = results.robustness(draws, workers=workers, scheduler=scheduler, checkpoint=checkpoint)
    results.save(output, curves=curves, sensitivity=sensitivity, robustness=robustness)
    checkpoint.unlink()
    if summary := robustness.attrs["summary"]:
        click.echo(summary)
    click.echo(f"Wrote {Path(output, 'results.csv')} and {Path(output, 'report.html')}")
    if len(robustness):
        click.echo(f"Wrote each draw to {Path(output, 'robustness.csv')}; --draws sets how many are made")
