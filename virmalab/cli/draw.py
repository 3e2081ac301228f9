"""The command that draws."""

import re
from pathlib import Path
from typing import Any

import click

from virmalab.cli.options import given
from virmalab.cli.refusals import Refusal, check_output


@click.command()
@click.argument("file")
@click.option("-o", "--output", default="graph.svg", metavar="FILE", help="A .svg, .png, .pdf or .dot file.")
@click.option(
    "--view",
    type=click.Choice(["slices", "compact", "unrolled", "modules", "states"]),
    help="By default a view of the network that suits its size; states is the diagram of the wear.",
)
@click.option("--steps", type=click.IntRange(1), metavar="N", help="How many steps to unroll; by default 3.")
@click.option("--laws", is_flag=True, default=None, help="Print each node's CPD in it.")
@click.option("--policy", metavar="NAME", help="For a study: the policy, at its first setting; by default the last.")
@click.option("--component", metavar="NAME", help="Show only this component.")
@click.option("--module", metavar="NAME", help="Show only this module.")
def draw(file: str, output: str, view: str | None, policy: str | None, **options: Any) -> None:
    """Draw the network of a network, model or study FILE, or the states of its wear."""
    check_output(output, file)
    options = given(options)
    if view == "states" and (extra := [*options.keys() - {"component"}, *["policy"] * (policy is not None)]):
        raise Refusal(f"--{min(extra)} does not go with --view states")
    if Path(file).suffix.lower() == ".toml":
        said = _draw_study(file, output, view, policy, options)
    elif policy is not None:
        raise Refusal(f"{file}: --policy goes with a study file")
    else:
        said = _draw_stored(file, output, view, options)
    click.echo(f"Wrote {output}{said}")


def _draw_study(file: str, output: str, view: str | None, policy: str | None, options: dict[str, Any]) -> str:
    from dbn_engine.internal import check_choice
    from virmalab.study.modules.diagrams import draw_states, network_to_draw
    from virmalab.study.study import Study

    study = Study.load(file)
    if view == "states":
        draw_states(study, options.get("component"), output)
        return ""
    policy = list(study.policy)[-1] if policy is None else policy
    check_choice("policy", policy, study.policy)
    setting = next(study.policy[policy].settings(policy))
    network, component = network_to_draw(study, setting, options.pop("component", None))
    network.draw(output, view=view, component=component, **options)
    return f", for the policy {policy}" + f" ({setting})" * bool(setting.chosen)


def _draw_stored(file: str, output: str, view: str | None, options: dict[str, Any]) -> str:
    from dbn_engine import DBN

    if not _is_model(file):
        if view == "states":
            raise Refusal(f"{file}: --view states goes with a model or a study file")
        DBN.load(file).draw(output, view=view, **options)
        return ""
    from virmalab.models.model import Model

    loaded = Model.load(file)
    model = loaded.degradation
    if view != "states":
        model.network().draw(output, view=view, **options)
    elif options:
        raise Refusal(f"{file}: a model has no components")
    else:
        model.draw_states(output, time_unit=loaded.layout.known_time_unit)
    return ""


def _is_model(file: str) -> bool:
    """By its mark, whatever its name. Any fault in the file is for its reader to report."""
    from dbn_engine.internal import MOST_JSON_BYTES, read_bytes

    return re.search(rb'"format"\s*:\s*"dbn-engine model"', read_bytes(file, MOST_JSON_BYTES)) is not None
