"""Replacement decisions from sensors, on public data. It needs DBN_ENGINE_DATA."""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from virmalab import Model, Study

DATA = Path(os.environ["DBN_ENGINE_DATA"])
SHOWN = ["policy", "setting", "cost_rate", "std_error", "inspection_cost_rate", "failure_rate"]
FORESIGHT = ["foresight_cost_rate", "above_foresight", "above_foresight_low", "above_foresight_high"]


def show(title, table, columns):
    print(f"\n{title}\n{table[columns].to_string(index=False, float_format='{:.4g}'.format)}", flush=True)


def cracks():
    """Section 5.3 of Chen et al. (2017). A step is 10,000 cycles."""
    records = DATA / "alloy_a/alloy_a.csv"
    model = Model.fit(records, "hmm-ao", unit="specimen", time="megacycles", threshold=1.6)
    policy = {}
    for interval in (1, 2):
        common = {"on_failure": "repair", "inspect": {"gauge": interval}, "decide_every": interval}
        levels = np.arange(1.2, 1.59, 0.02).round(2).tolist()
        policy[f"life, {interval}"] = common | {"when_rul_below": {"steps": [1, 2, 3, 4, 5, 6], "do": "replace"}}
        policy[f"level, {interval}"] = common | {"when_level_above": {"level": levels, "do": "replace"}}
    keys = {
        "component": {"specimen": {"model": model}},
        "device": {"gauge": {"cost": 2}},
        "action": {"replace": {"cost": 50}, "repair": {"cost": 500}},
        "policy": policy,
    }
    for title, extra in {"Simulated": {}, "Replayed": {"replay": {"records": records}}}.items():
        table = Study(**keys, **extra).run().table
        papers = table["setting"].str.contains("steps = [34]|level = 1.52|level = 1.4$")
        show(f"{title}: the best of each policy", table.groupby("policy").head(1), SHOWN)
        show(f"{title}: the paper's thresholds", table[papers], SHOWN)


def turbofans():
    """The sensors are read in every cycle, and a decision is made every ten."""
    records, start = DATA / "cmapss/train_FD001.txt", time.perf_counter()
    common = {"on_failure": "repair", "decide_every": 10}
    break_even = round(10 / 206 / (10 - 1), 4)  # Ten more cycles of a mean life, against the extra cost of a failure.
    risk = {"probability": [break_even, 0.01, 0.02, 0.05, 0.1, 0.2], "within": 10, "do": "replace"}
    study = Study(
        component={"engine": {"model": Model.fit(records, "path", format="cmapss")}},
        device={"sensors": {}},
        action={"replace": {"cost": 1}, "repair": {"cost": 10}},
        replay={"records": records},
        policy={
            "risk": common | {"inspect": {"sensors": 1}, "when_risk_above": risk},
            "age": common | {"at_age": {"steps": list(range(100, 210, 10)), "do": "replace"}},
        },
    )
    show("FD001, five folds", study.run().table, [*SHOWN[:4], "failure_rate", *FORESIGHT])
    print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["cracks", "turbofans"]:
        globals()[name]()
