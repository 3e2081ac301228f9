"""The whole job on simulated records: fit a model, predict remaining life, find the best policy."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from dbn_engine import Weibull
from dbn_engine.internal import FilePath, make_folder, write_whole
from inference import Engine
from networks import MultiModeGDM
from virmalab.models.model import Model
from virmalab.records.output import csv_text
from virmalab.study.study import Study

TRUTH = MultiModeGDM(
    ["good", "worn", "poor", "failed"],
    {"fast": [Weibull(9, 3), Weibull(5, 4), Weibull(3, 4)], "slow": [Weibull(22, 5), Weibull(14, 6), Weibull(9, 6)]},
)
_MONTHS = 60
STUDY = """\
title = "When to overhaul a pump"
step = "month"
currency = "EUR"

[system]
down_cost = 4000

[component.pump]
model = "model.json"
running_cost = { poor = 300 }

[device.vibration]
cost = 200
confusion = [[0.95, 0.05, 0, 0], [0.05, 0.9, 0.05, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]

[action.overhaul]
cost = 10000
delay = 1
duration = 1

[action.replace]
cost = 40000
delay = 1
duration = 2

[policy.corrective]
on_failure = "replace"

[policy.systematic]
on_failure = "replace"
at_age = { steps = [10, 20, 35], do = "overhaul" }

[policy.condition_based]
on_failure = "replace"
inspect = { vibration = [1, 2, 4] }
when_diagnosed = [{ worn = "overhaul", poor = "overhaul" }, { poor = "overhaul" }]

[policy.predictive]
on_failure = "replace"
inspect = { vibration = 2 }
when_rul_below = { steps = [3, 4, 5], do = "overhaul" }

[policy.risk_based]
on_failure = "replace"
inspect = { vibration = [2, 3] }
when_risk_above = { probability = [0.05, 0.15], within = 3, do = "overhaul" }
"""


def simulate_records(pumps: int = 300) -> pd.DataFrame:
    """Monthly grades of pumps of all ages. One visit in ten is missed."""
    random = np.random.default_rng(0)
    lives = Engine(TRUTH.network()).sample(_MONTHS, pumps, seed=random).reset_index()
    is_seen = (lives["step"] < random.integers(6, _MONTHS, pumps)[lives["unit"]]) & (random.random(len(lives)) > 0.1)
    lives = lives[is_seen | (lives["step"] == 0)]
    names = lives["unit"].map("P{:03d}".format)
    return pd.DataFrame({"pump": names, "month": lives["step"], "grade": lives["reading"]})


def simulate_sensors(fans: int = 20) -> pd.DataFrame:
    """Daily observations of fans until they fail. Each has its own level, and wears faster as its end nears."""
    random = np.random.default_rng(0)
    lives = {}
    for fan, life in enumerate(random.lognormal(np.log(60), 0.25, fans).astype(int), 1):
        wear = np.exp((np.arange(life + 1) - life) / (0.3 * life))
        level = random.normal([2, 40], [0.1, 1])
        observations = level + np.outer(wear, [3, 12]) + random.normal(0, [0.2, 1], (life + 1, 2))
        lives[f"F{fan:02d}"] = pd.DataFrame(observations.round(2), columns=["vibration", "heat"])
    return pd.concat(lives, names=["fan", "day"]).reset_index()


def run_demo(folder: FilePath) -> Iterator[str]:
    """Do the job in a folder, and tell of each stage as it ends."""
    make_folder(folder)
    records, model_file, study_file = (Path(folder, name) for name in ("records.csv", "model.json", "study.toml"))
    tables = {records: simulate_records(), Path(folder, "sensors.csv"): simulate_sensors()}
    write_whole({path: csv_text(table) for path, table in tables.items()} | {study_file: STUDY})
    masses = TRUTH.stay_chances()
    means = " and ".join(", ".join(f"{mean:.1f}" for mean in mode) for mode in masses @ np.arange(masses.shape[2]))
    yield f"1. Simulated a fleet of pumps with two modes of wear, of mean sojourn times {means} months: {records}"

    model = Model.fit(records, "gdm-cstd", modes=2, unit="pump", time="month", states=TRUTH.states)
    model.save(model_file)
    yield f"2. Fitted a model: {model_file}\n\n{model.summary}"

    lives = model.save_predictions(records, Path(folder, "rul.csv"), Path(folder, "fleet.html"))
    urgent = lives[lives["mean"] > 0].nsmallest(5, "mean").round(1).to_string(index=False)
    yield f"3. Predicted each pump's remaining life: {Path(folder, 'fleet.html')}. The most urgent:\n\n{urgent}"

    results = Study.load(study_file).run()
    results.save(folder)
    best = results.table.drop_duplicates("policy")[["policy", "cost_rate", "availability", "method"]].round(3)
    yield f"4. Compared five families of policy: {Path(folder, 'report.html')}\n\n{best.to_string(index=False)}"
    yield results.recommendation
