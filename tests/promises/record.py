"""Records a release, in the folder tests/samples/NAME: its interface, files that it wrote, and its answers.

From the root of that release: python -m tests.promises.record NAME
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from dbn_engine import DBN, Gaussian, Sojourn, Table, Weibull, lookup, when
from inference import Engine
from tests.promises.answers import SAMPLES, answers, command, format_of, headers
from tests.promises.surface import described_words, surface
from virmalab import Model, Study

STUDY = """{step}
system.down_cost = 30
component.pump = {{ model = "{model}.json"{start} }}
device.check.cost = 1
action.overhaul.cost = 40
action.replace = {{ cost = 200, duration = 1 }}
policy.corrective.on_failure = "replace"
policy.by_age = {{ on_failure = "replace", at_age = {{ steps = [3, 6], do = "overhaul" }} }}
policy.inspected = {{ on_failure = "replace", inspect.check = 2, when_diagnosed.{state} = "overhaul" }}
"""


def write_networks(folder):
    net = DBN("valve")
    load, health = net.discrete("load", ["low", "mid", "high"]), net.discrete("health", ["ok", "worn"])
    load.define(Table([load.prev], [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]]), initial=[0.7, 0.2, 0.1])
    wear = [[[0.95, 0.05], [0.8, 0.2], [0.6, 0.4]], [[0.3, 0.7], [0.1, 0.9], [0, 1]]]
    health.define(Table([health.prev, load], wear), initial=[0.9, 0.1])
    net.discrete("alarm", [0, 1]).define(Table([health, load], np.flip(wear, axis=1)))
    for ending in ("bif", "xmlbif", "net", "xdsl"):
        net.save(folder / f"valve.{ending}")

    net = DBN("pump")
    health, left = net.discrete("health", ["ok", "worn"]), net.discrete("left", range(1, 9))
    stay = Sojourn([health], [Weibull(3, 4), [0.5, 0.5]])
    health.define(when(left.prev == 1).then("worn").otherwise(health.prev), initial="ok")
    left.define(when(left.prev == 1).then(stay).otherwise(left.prev - 1), initial=stay)
    net.continuous("heat").define(Gaussian([health], mean=[1, 3], cov=[1, 2]))
    net.utility("loss", lookup({"ok": 0, "worn": 5}, health))
    net.save(folder / "pump.json")
    observations = pd.DataFrame({"heat": [0.5, 1.4, 2.9, 2.2]})
    observations.to_csv(folder / "pump.csv", index=False)
    stream = Engine(net).stream(["health", "heat"])
    stream.extend(observations)
    stream.save(folder / "pump_stream.json")


def write_models(folder):
    random, grades = np.random.default_rng(0), ["good", "worn", "failed"]
    lives = [np.repeat(grades, [*np.ceil([6, 3] * random.weibull(3, 2)).astype(int), 1]) for _ in range(40)]
    rows = [(f"u{unit}", *row) for unit, life in enumerate(lives) for row in enumerate(life)]
    graded = pd.DataFrame(rows, columns=["unit", "time", "grade"])
    dated = graded.assign(time=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * graded["time"], "D"))
    signs = graded.assign(grade=np.where(random.random(len(rows)) < 0.1 + 0.7 * (graded["grade"] != "good"), "a", "q"))
    heat = dated.assign(grade=(random.normal(size=len(rows)) + 3 * (graded["grade"] != "good")).round(2))
    hidden = {"model": "hmm", "states": 2, "temper": 1}
    fits = {
        "grades_by_year": (graded.rename(columns={"time": "year"}), {"states": grades, "time": "year"}),
        "grades_by_ten": (graded.assign(time=10 * graded["time"]), {"states": grades, "sojourn": "gamma"}),
        "grades_by_date": (dated, {"states": grades}),
        "grades_with_modes": (graded, {"model": "gdm-cstd", "modes": 2, "states": grades}),
        "signs": (signs.rename(columns={"grade": "sign"}), hidden | {"labels": ["q", "a"]}),
        "heat_by_date": (heat.rename(columns={"grade": "heat"}), hidden),
    }
    for name, (records, options) in fits.items():
        Model.fit(records, **options).save(folder / f"{name}.json")
        running = records[(records["unit"] == "u0") & (graded["time"] < 3) | (records["unit"] == "u1")][:-1]
        running.to_csv(folder / f"{name}.csv", index=False)

    ages = pd.DataFrame({"time": 900 * random.weibull(2, 50), "event": random.random(50) < 0.8})
    Model.fit_lifetimes(ages, event="event", step=50).save(folder / "lifetime.json")
    (folder / "lifetime.csv").write_text("unit,time,grade\na,0,working\nb,0,working\nb,500,working\n")
    for name in ("grades_by_ten", "grades_by_date"):
        command("predict", folder / f"{name}.json", folder / f"{name}.csv", "-o", folder / f"{name}.xml")


def write_studies(folder):
    """In each, the step is the model's own or names no standard unit."""
    used = ', start = { records = "grades_by_date.csv", unit = "u1" }'
    studies = {
        "by_year": ('step = "year"\ndiscount = 0.95', "grades_by_year", "", "worn"),
        "by_week": ('step = "week"\nhorizon = 30', "grades_by_date", used, "worn"),
        "by_shift": ('step = "shift"\nsteps_per_year = 1000', "grades_by_ten", "", "worn"),
        "by_shift_with_dates": ('step = "shift"', "grades_by_date", "", "worn"),
        "with_no_step": ("version = 1", "grades_by_ten", "", "worn"),
        "of_a_lifetime": ("version = 1", "lifetime", "", "working"),
    }
    for name, (step, model, start, state) in studies.items():
        (folder / f"study_{name}.toml").write_text(STUDY.format(step=step, model=model, start=start, state=state))
    for name in ("by_week", "by_shift"):
        Study.load(folder / f"study_{name}.toml").run(checkpoint=folder / f"study_{name}.json")


def as_lines(entries):
    """JSON with a line for each table."""
    blocks = (
        json.dumps(name) + ": {\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(one)}" for key, one in own.items())
        for name, own in entries.items()
    )
    return "{\n" + "\n},\n".join(blocks) + "\n}\n}\n"


def record(folder):
    folder.mkdir()
    (folder / "surface.txt").write_text("\n".join(surface(described_words().__contains__)) + "\n")
    for write in (write_networks, write_models, write_studies):
        write(folder)
    files = [path for own in (SAMPLES, folder) for path in sorted(own.iterdir())]
    asked = [path for path in files if format_of(path) in ("network", "stream", "model", "study")]
    given = {path.relative_to(SAMPLES).as_posix(): answers(path) for path in asked}
    with TemporaryDirectory() as scratch:
        written = headers(Path(scratch))
    (folder / "answers.json").write_text(as_lines(given))
    (folder / "columns.json").write_text(as_lines({"columns": written}))


if __name__ == "__main__":
    record(SAMPLES / sys.argv[1])
