"""The command that turns raw vibration into features."""

import warnings
from pathlib import Path
from typing import Any

import click

from virmalab.cli.refusals import Refusal, check_output


def _parse_defects(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    defects: dict[str, float] = {}
    for pair in (pair for text in texts for pair in text.split(",")):
        name, _sign, hertz = (part.strip().lower() for part in pair.partition("="))
        if name in defects:
            raise Refusal(f"--defects names {name!r} twice")
        try:
            defects[name] = float(hertz)
        except ValueError:
            raise Refusal(f"--defects takes names and hertz, such as bpfo=168.3,bpfi=221.7, not {pair!r}") from None
    return defects


def _parse_bearing(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise Refusal(f"--bearing takes numbers, such as 13,3.5,25.6, not {text!r}") from None


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option("--rate", type=float, metavar="HZ", help="Samples a second; by default 25600 for PRONOSTIA.")
@click.option("--interval", type=float, metavar="T", help="The time between snapshots; by default 1, 10 for PRONOSTIA.")
@click.option("--channels", metavar="A,B", help="The columns to take, or names for untitled ones; _ leaves one out.")
@click.option("--scale", default=1.0, metavar="X", help="Multiplies every sample, as 0.001 does from mg to g.")
@click.option("--defects", multiple=True, callback=_parse_defects, metavar="NAME=HZ,...", help="Defect frequencies.")
@click.option(
    "--bearing",
    callback=_parse_bearing,
    metavar="N,BALL,PITCH[,ANGLE]",
    help="The number of balls, their diameter, the pitch diameter and the contact angle: gives bpfo, bpfi, bsf, ftf.",
)
@click.option("--rpm", type=float, metavar="X", help="The speed of the shaft, for --bearing.")
@click.option("--harmonics", default=3, metavar="N", help="How many multiples of each defect frequency.")
@click.option("--wavelet", default="db4", metavar="NAME", help="haar, dbN, symN or coifN.")
@click.option("--level", type=int, metavar="J", help="Gives 2^J bands, 0 none; by default from the defects, else 4.")
@click.option("-o", "--output", default="features.csv", metavar="FILE", help="The table to write.")
def features(sources: tuple[str, ...], output: str, **options: Any) -> None:
    """Turn raw vibration into a table of features, with a row for each snapshot.

    A SOURCE is a folder of CSV snapshots, a folder of such folders, or a .npy or .npz file.
    """
    from dbn_engine.internal import write_whole
    from virmalab.features.vibration import vibration_features
    from virmalab.records.output import csv_text

    check_output(output, *sources)
    _check_not_a_snapshot(output, sources)
    table = vibration_features(sources, **options)
    # Times keep every digit, since they may count from 1970.
    table["time"] = table["time"].map("{:.15g}".format)
    write_whole({output: csv_text(table)})
    click.echo(f"Wrote {table.shape[1] - 2:,} features of {len(table):,} snapshots to {output}")


def _check_not_a_snapshot(output: str, sources: tuple[str, ...]) -> None:
    """The table must neither replace a snapshot nor be read as one by the next run."""
    from virmalab.features.folders import Folder
    from virmalab.features.units import find_units

    with warnings.catch_warnings(action="ignore"):
        units = find_units(sources).values()
    if any(isinstance(unit, Folder) and unit.would_read(Path(output)) for unit in units):
        raise Refusal(f"{output}: it is a snapshot, or would be taken for one; write it to another folder")
