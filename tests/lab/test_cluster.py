"""On Dask, every command gives what it gives here. The cluster is the tests' own, on loopback."""

import os
import socket
import threading
import time
import tomllib
import warnings
from functools import partial
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from dbn_engine import DBNError
from inference import Engine, cluster, fit
from inference.learning import blocks
from tests.small_networks import pump
from virmalab import Study
from virmalab.demo import simulate_records, simulate_sensors
from virmalab.models import grade_forecasts, sensor_forecasts

GRADES = "pumps.csv --unit pump --time month --states good,worn,poor,failed"
SENSORS = "fans.csv --unit fan --time day"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.fixture
def both_ways(client, virmalab):
    """Runs a command here and on the cluster, compares the files, and gives the number of tasks."""
    simulate_records(40).to_csv("pumps.csv", index=False)
    simulate_sensors(8).to_csv("fans.csv", index=False)

    def run(command, output, inside=""):
        before = tasks_done(client)
        virmalab(*command.split(), "-o", output)
        virmalab(*command.split(), "-o", f"far-{output}", "--scheduler", client.scheduler.address)
        assert Path(f"far-{output}", inside).read_text() == Path(output, inside).read_text()
        return tasks_done(client) - before

    return run


@pytest.mark.parametrize("data", [GRADES, f"{SENSORS} --model hmm --states 3", f"{SENSORS} --model path --modes 1"])
def test_fit_and_predict(data, both_ways, monkeypatch):
    monkeypatch.setattr(grade_forecasts, "CELLS_AT_ONCE", 10**5)
    monkeypatch.setattr(sensor_forecasts, "ROWS_AT_ONCE", 100)
    assert both_ways(f"fit {data}", "model.json") == 1
    assert both_ways(f"predict model.json {data.split()[0]} --at every", "rul.csv") > 1


def test_backtest(both_ways):
    assert both_ways(f"backtest {SENSORS} --states 3 --folds 2", "out", "predictions.csv") == 4


def test_em_shares_its_blocks_among_the_workers(client, monkeypatch, request):
    def set_length(steps):
        from inference.learning import blocks

        blocks._STEPS_AT_ONCE = steps

    request.addfinalizer(partial(client.run, set_length, blocks._STEPS_AT_ONCE))
    monkeypatch.setattr(blocks, "_STEPS_AT_ONCE", 500)
    client.run(set_length, 500)
    network, address = pump()[0], client.scheduler.address
    learn = partial(fit, network, Engine(network).sample(50, 30, seed=0)[["alarm"]], max_iterations=2)
    for on_cluster, whole_fits in (partial(learn, scheduler=address), 0), (partial(cluster.run_one, learn, address), 1):
        before = tasks_done(client)
        assert on_cluster().report == learn().report
        assert tasks_done(client) - before == whole_fits + 3 * 4


def test_a_workers_warnings_and_errors_come_home(client, both_ways, virmalab):
    with pytest.warns(UserWarning, match="mind this"):
        cluster.run_one(partial(warnings.warn, "mind this"), client.scheduler.address)
    command = f"fit {SENSORS} --threshold 1000".split()
    assert virmalab(*command, "--scheduler", client.scheduler.address, status=2) == virmalab(*command, status=2)


def test_a_warning_before_an_error_is_not_lost(client):
    def fail():
        warnings.warn("mind this", stacklevel=1)
        raise DBNError("no good")

    with pytest.warns(UserWarning, match="mind this"), pytest.raises(DBNError, match="no good"):
        cluster.run_one(fail, client.scheduler.address)


def test_a_studys_records_travel_with_it(both_ways):
    """The workers stand in another folder, and cannot find the files by their names."""
    both_ways(f"fit {GRADES}", "model.json")
    Path("study.toml").write_text(
        'horizon = 9\n[component.pump]\nmodel = "model.json"\nstart = { records = "pumps.csv", unit = "P003" }\n'
        '[action.replace]\ncost = 1\n[policy.wait]\non_failure = "replace"\n'
    )
    assert both_ways("study study.toml --draws 2", "out", "results.csv") == 3


def test_work_whose_client_has_gone_is_stopped(client, tmp_path):
    def endless():
        (tmp_path / "begun").touch()
        try:
            while time.sleep(0.01) is None:
                cluster.stop_if_abandoned()
        finally:
            (tmp_path / "ended").touch()

    def comes(name):
        return any((tmp_path / name).exists() or time.sleep(0.01) for _ in range(6000))

    results = cluster.run_all([partial(comes, "begun"), endless], client.scheduler.address)
    assert next(results)
    results.close()
    assert comes("ended")


def test_an_address_where_no_scheduler_listens(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(DBNError, match="no Dask scheduler answers"):
            cluster.run_one(int, f"tcp://127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_worker_killed_in_mid_sweep(client):
    keys = tomllib.loads((Path(__file__).parents[1] / "studies" / "two_modes.toml").read_text())
    study = Study(**keys | {"policy": {"systematic": keys["policy"]["systematic"]}})
    processes, killed, deadline = client.run(os.getpid), [], time.monotonic() + 120

    def kill_a_busy_worker():
        while not killed and time.monotonic() < deadline:
            killed.extend([worker for worker, tasks in client.processing().items() if tasks][:1])
        os.kill(processes[killed[0]], 9)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    table = study.run(scheduler=client.scheduler.address).table
    killer.join()
    assert killed
    assert table.equals(study.run().table)
