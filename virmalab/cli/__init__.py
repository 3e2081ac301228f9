"""The `virmalab` command. Each command imports what it needs when it runs, so that help comes at once."""

import click

from virmalab.cli.draw import draw
from virmalab.cli.features import features
from virmalab.cli.fitting import backtest, fit, lifetime, predict
from virmalab.cli.refusals import Commands
from virmalab.cli.studies import demo, study


@click.group(
    cls=Commands,
    commands=[backtest, demo, draw, features, fit, lifetime, predict, study],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="dbn-engine")
def main() -> None:
    """Fit degradation models, predict remaining life and compare maintenance policies."""
