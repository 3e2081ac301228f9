"""Each plot shows the numbers of its result."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from dbn_engine import DBN, DBNError, Gaussian, Table, Weibull
from inference import Engine
from networks import GDM, Inspections
from virmalab import Study

STUDIES = Path(__file__).parents[1] / "studies"
WORN = r"$\worn{$"


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=20)
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def engine():
    net = DBN()
    health, age = net.discrete("health", ["ok", WORN]), net.discrete("age", range(20))
    health.define(Table([health.prev], [[0.9, 0.1], [0, 1]]), initial="ok")
    age.define((age.prev + 1) % 20, initial=0)
    net.continuous("heat").define(Gaussian([health], [60, 70], [4, 4]))
    net.utility("loss", 10 * health.index)
    return Engine(net)


def test_beliefs_of_every_kind_of_target(engine):
    belief, ok = engine.predict({}, 5), 0.9 ** np.arange(5)
    stacked = belief.plot("health")
    assert set(stacked.collections[0].get_paths()[0].vertices[:, 1].round(9)) == {0, *ok.round(9)}
    assert len(legend(stacked)) == 2
    assert belief.plot("loss").lines[0].get_ydata() == pytest.approx(10 * (1 - ok))
    assert belief.plot("heat").lines[0].get_ydata() == pytest.approx(70 - 10 * ok)
    assert belief.plot("age").collections[0].get_array().reshape(20, 5).tolist() == np.eye(20, 5).tolist()


def test_a_fleet_needs_a_unit_and_axes_may_be_given(engine):
    table = pd.DataFrame({"pump": list("aabb"), "day": [0, 1, 0, 1], "heat": [60, 60, 60, 80]})
    belief, ax = engine.filter(table, unit="pump", time="day"), pyplot.subplots()[1]
    assert belief.plot("loss", unit="b", ax=ax) is ax
    assert ax.lines[0].get_ydata() == pytest.approx([0, 10])
    for unit, message in ((None, "name one with unit="), ("c", "no unit 'c'")):
        with pytest.raises(DBNError, match=message):
            belief.plot("loss", unit=unit)


def test_remaining_life_as_density_distribution_and_fan(engine):
    event = {"health": WORN}
    life = engine.first_passage(event)
    assert life.plot().patches[0].get_data().values[:4] == pytest.approx([0, 0.1, 0.09, 0.081])
    assert life.plot("distribution").lines[0].get_ydata()[:4] == pytest.approx(1 - 0.9 ** np.arange(4))
    along = engine.first_passage(event, {"heat": [60, 60, 80]}, at="every")
    assert along.plot_fan().lines[0].get_ydata().tolist() == [7, 7, 0]
    assert along.plot("distribution").lines[0].get_ydata()[0] == pytest.approx(1)
    with pytest.raises(DBNError, match="several times"):
        life.plot_fan()


def test_the_stays_in_censored_records_follow_the_law_that_made_them():
    model = GDM(["good", "worn", "failed"], [Weibull(6, 2), Weibull(9, 2)], new_share=1)
    drawn = Engine(model.network()).sample(14, 3000, seed=0).reset_index()
    own, seen = model.plot_stay(Inspections(drawn, model.states, time="step", grade="reading"), "worn").lines
    assert own.get_ydata()[:9] == pytest.approx(np.exp(-((np.arange(9) / 9) ** 2)))
    assert np.interp(range(9), *seen.get_data()) == pytest.approx(own.get_ydata()[:9], abs=0.04)


def test_the_plots_of_a_study():
    results = Study.load(STUDIES / "overhaul_or_replace.toml").run()
    table, key = results.table, next(iter(results.settings[0].chosen))
    cheapest = table.groupby(["policy", key])["cost_rate"].min()
    assert sorted(y for line in results.plot_cost(key).lines for y in line.get_ydata()) == sorted(cheapest)
    bars = results.plot_breakdown().containers
    totals = np.sum([[bar.get_width() for bar in kind] for kind in bars], axis=0)
    assert totals == pytest.approx(table.drop_duplicates("policy")["cost_rate"].to_numpy())
    front = results.plot_pareto()
    assert sum(len(points.get_offsets()) for points in front.collections) == len(table)
    assert sorted(front.lines[0].get_ydata()) == sorted(table["cost_rate"][table["pareto"]])
    with pytest.raises(DBNError, match="key"):
        results.plot_cost("inspect.nothing")
