import random as plain_random

import pandas as pd
import pytest

from tests.lab.test_systems import COLUMNS, random_system
from tests.oracles.plain_study import one_path
from tests.seeds import seeds
from virmalab import Study


@pytest.mark.parametrize("seed", seeds(40, quick=6))
def test_patched_systems_agree_with_a_plain_simulator(seed):
    """Each figure lies within five standard errors, and what 1,000 paths may never see is allowed for."""
    keys, random, count = random_system(100 + seed), plain_random.Random(seed), 1000
    keys["policy"]["only"]["on_failure"] = "z"
    keys["action"]["x"]["delay"] = seed % 4
    if seed % 2:
        keys["policy"]["only"]["opportunity"] = {"from_age": 2, "do": "x"}
    paths = pd.DataFrame([one_path(keys, random) for _ in range(count)], columns=list(COLUMNS)).fillna(0.0)
    is_small = "count" not in keys["component"]["a"] and "when_rul_below" not in str(keys["policy"])
    for always in (True, False)[: 1 + is_small]:
        row = Study(**keys | {"simulation": keys["simulation"] | {"always": always}}).run().table.iloc[0]
        errors = (row[list(COLUMNS.values())].to_numpy(float) - paths.mean()).abs()
        assert (errors <= 5 * paths.sem() + 5 / count).all(), f"{row['method']}\n{errors / paths.sem()}"
