"""Remakes the manual's drawings: python docs/examples/drawings.py [FOLDER]"""

import sys
from pathlib import Path

from dbn_engine import Weibull
from inference import Engine
from networks import MultiModeGDM, prognosis_network
from virmalab import Study


def draw_model(folder):
    model = MultiModeGDM(
        ["new", "worn", "damaged", "failed"],
        {
            "fast": [Weibull(15, 2), Weibull(10, 6), Weibull(5, 6)],
            "slow": [Weibull(33, 6), Weibull(25, 9), Weibull(15, 15)],
        },
        jumps=[[0, 0.95, 0.05, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 1]],
        confusion=[[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]],
    )
    model.draw_states(folder / "states.svg", time_unit="week")

    net = model.network()
    belief = Engine(net).filter({"reading": ["new"] * 20 + [None, "worn", "worn", "worn"]})
    net.draw(folder / "network.svg", beliefs=belief, step=20, steps=4)

    prognosis, groups = prognosis_network(model, interval=5)
    prognosis.draw(folder / "prognosis.svg", groups=groups)


def draw_study(folder):
    pump = {"count": 5, "states": ["good", "worn", "failed"], "sojourn": [Weibull(20, 3), Weibull(8, 2)]}
    study = Study(
        horizon=1,  # Only the network is wanted, so the run is kept short.
        system={"needs": 4, "crew": 1, "down_cost": 300},
        component={"pump": pump},
        device={"ultrasound": {"cost": 2}},
        action={"service": {"cost": 10, "delay": 1}, "repair": {"cost": 60, "duration": 2}},
        policy={
            "inspect": {"on_failure": "repair", "inspect": {"ultrasound": 4}, "when_diagnosed": {"worn": "service"}}
        },
    )
    station = study.run().network()
    station.draw(folder / "system.svg")
    station.draw(folder / "component.svg", component="pump 1")


if __name__ == "__main__":
    output = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "images"
    draw_model(output)
    draw_study(output)
