import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from virmalab import Study
from virmalab.study import parts, sweep
from virmalab.study.evaluation import paired_errors, standard_error

TESTS = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def study():
    """Both exact and simulated settings."""
    keys = tomllib.loads((TESTS / "studies" / "two_modes.toml").read_text())
    policies = {name: keys["policy"][name] for name in ("systematic", "risk_based")}
    policies["risk_based"]["inspect"] = {"ultrasound": 3}
    return Study(**keys | {"policy": policies, "simulation": {"precision": 0.05}})


@pytest.fixture(scope="module")
def undisturbed(study):
    return study.run().table


def evaluations(monkeypatch, stop_after=None):
    done, evaluate = [], sweep.evaluate

    def counted(study, setting, cache):
        if len(done) == stop_after:
            raise KeyboardInterrupt
        done.append(setting)
        return evaluate(study, setting, cache)

    monkeypatch.setattr(sweep, "evaluate", counted)
    return done


def test_an_interrupted_sweep_resumes(study, undisturbed, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        evaluations(patch, stop_after=7)
        with pytest.raises(KeyboardInterrupt):
            study.run(checkpoint=tmp_path / "sweep.json")
    done = evaluations(monkeypatch)
    assert study.run(checkpoint=tmp_path / "sweep.json").table.equals(undisturbed)
    assert len(done) == len(undisturbed) - 7


def test_the_version_1_checkpoint_serves_its_study_and_no_other(tmp_path, monkeypatch):
    study, done = Study.load(TESTS / "samples" / "study_v1.toml"), evaluations(monkeypatch)
    checkpoint = shutil.copy(TESTS / "samples" / "sweep_v1.json", tmp_path)
    table = study.run(checkpoint=checkpoint).table
    assert (len(done), table.set_index("policy").loc["corrective", "failure_rate"]) == (
        len(table) - 2,
        pytest.approx(1 / 5.75),
    )
    study.model_copy(update={"discount": 0.5}).run(checkpoint=checkpoint)
    assert len(done) == 2 * len(table) - 2


@pytest.mark.slow
def test_several_processes_give_the_same_table(study, undisturbed, monkeypatch):
    monkeypatch.setattr(sweep, "_SECONDS_BEFORE_SHARING", 0)
    assert study.run(workers=2).table.equals(undisturbed)


def test_a_part_that_a_choice_leaves_alone_is_compiled_once(monkeypatch):
    engines, make = [], parts.Engine
    monkeypatch.setattr(parts, "Engine", lambda *given, **keys: engines.append(make(*given, **keys)) or engines[-1])
    keys = tomllib.loads((TESTS / "studies" / "four_of_five.toml").read_text())
    keys["policy"]["corrective"]["component"] = {"a": {"at_age": {"steps": [3, 5, 7], "do": "replace"}}}
    assert Study(**keys).run().table["total_cost"].nunique() == 3
    assert len(engines) == 4 + 3


def test_a_worker_keeps_its_engines_between_copies_of_a_study_and_shares_them_with_no_other(monkeypatch):
    engines, make = [], parts.Engine
    monkeypatch.setattr(parts, "Engine", lambda *given, **keys: engines.append(make(*given, **keys)) or engines[-1])

    def compiled_by(worker):
        engines.clear()
        study = Study.load(TESTS / "studies" / "four_of_five.toml")
        sweep._in_worker(lambda: worker, study, study.settings[0])
        return len(engines)

    one, other = SimpleNamespace(), SimpleNamespace()
    assert [compiled_by(worker) for worker in (one, one, other)] == [5, 0, 5]


def test_paired_errors_are_those_of_the_differences_whatever_the_scale_of_the_batches():
    random = np.random.default_rng(0)
    batches = random.normal(size=64) + random.normal(size=(3, 64)) * [[0.1], [0.5], [2]]
    batches = np.vstack([batches, np.full(64, 7.0)])
    errors = np.array([standard_error(own) for own in batches])
    wanted = [standard_error(own - batches[1]) for own in batches]
    assert paired_errors(errors, batches, 1) == pytest.approx(wanted)
    assert paired_errors(errors, batches * [[5], [0.1], [1], [2]], 1) == pytest.approx(wanted)
