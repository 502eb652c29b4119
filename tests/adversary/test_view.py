import dataclasses
import gc
import os
import shutil
import subprocess
import sys
import types

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simulator
from simulator.adversary import attack, observe
from simulator.adversary.observers import resolve_observer
from simulator.adversary.sensing import linear_form, read_state, sensitivities
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.synthetic import random_feeder

SEED = 918_273_645_546


def reachable(root):
    """Every object that can be reached from `root`, short of going through a class or a module."""
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType):
            seen[id(item)] = item
            waiting += gc.get_referents(item)
            waiting += [item.base] if isinstance(item, np.ndarray) else []
    return list(seen.values())


def test_an_attack_cannot_reach_the_truth_the_seed_or_the_file(run_file):
    path, views = run_file("masked", {"seed": SEED, "time.steps": 40}), []

    def spy(view):
        views.append(view)
        return np.zeros(40)

    with simulator.open_run(path) as run:
        attack(run, "everything", "7", spy, others_known=True)
        secrets = [run.array(name, columns=["7"]) for name in ("load_p", "load_q", "generation_p")]
    for item in reachable(views[0]):
        assert not isinstance(item, simulator.Run | h5py.HLObject | os.PathLike)
        assert not callable(item)
        if isinstance(item, np.ndarray):
            assert not any(np.isin(secret, item).any() for secret in secrets)
        elif isinstance(item, str | int):
            assert str(SEED) not in str(item)
            assert path.parent.name not in str(item)


def test_the_estimates_do_not_depend_on_the_stored_truth(run_file, tmp_path):
    path = run_file("periodic-load")
    forged = shutil.copy(path, tmp_path / "forged.h5")
    with h5py.File(forged, "r+") as file:
        file["truth/load_p"][:, 7] += 1
        file["truth"].attrs["seed"] = 1
    real, fooled = (
        attack(one, "own-meter", "7", "reconstruction", others_known=True, power_noise=1e-4).scores
        for one in (path, forged)
    )
    assert real["rmse_mw"] < 1e-3
    for name, method in fooled["reconstruction"]["methods"].items():
        assert name == "fitted" or method["rmse_mw"] == pytest.approx(1, abs=1e-3)


def test_a_view_is_frozen_and_needs_no_truth(run_file, tmp_path):
    path = shutil.copy(run_file("periodic-load"), tmp_path / "bare.h5")
    with h5py.File(path, "r+") as file:
        del file["truth"]
        flow = file["observed/flow_q"][:, 6]
    view = observe(path, "own-meter", "7")
    assert view.sensors == ["flow_p:7", "flow_q:7"]
    assert np.array_equal(view.readings[:, 1], flow)
    for array in (view.readings, view.feeder.load_p, view.protection.reactive.ratio):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        view.customer = "8"
    with pytest.raises(simulator.InputError, match="no /truth"):
        attack(path, "own-meter", "7")


def test_sensor_noise_follows_its_own_seed_and_not_the_runs(run_file):
    def noise(path, sensors, seed):
        noisy = observe(path, sensors, "7", power_noise=0.1, voltage_noise=0.001, seed=seed)
        return noisy.readings - observe(path, sensors, "7").readings

    one, other = run_file("periodic-load"), run_file("periodic-load", {"seed": 8})
    first = noise(one, "flow_p:7,voltage:7", 7)
    assert first.std(axis=0) == pytest.approx([0.1, 0.001], rel=0.12)
    assert noise(other, "voltage:7,flow_q:2,flow_p:7", 7)[:, [2, 0]] == pytest.approx(first)
    privacy_noise = np.diff(observe(one, "own-flow", "7").readings[:, 0])
    assert abs(np.corrcoef(np.diff(first[:, 0]), privacy_noise)[0, 1]) < 0.2
    assert abs(np.corrcoef(first[:, 0], noise(one, "own-flow", 8)[:, 0])[0, 1]) < 0.2


@given(st.integers(2, 30), st.integers(0, 1000))
def test_sensitivities_match_the_power_flow(nodes, seed):
    rng, feeder = np.random.default_rng(seed), random_feeder(nodes, seed)
    grid = LinDistFlow(dataclasses.replace(feeder, tap=rng.uniform(0.95, 1.05, nodes - 1)))
    observer = resolve_observer("everything,substation,voltage:0", feeder)
    p, q = rng.uniform(-1, 1, (2, 1, nodes))
    loaded, idle = (linear_form(observer, read_state(grid, observer, k * p, k * q)) for k in (1, 0))
    per_mw, per_mvar = sensitivities(grid, observer)
    assert p @ per_mw + q @ per_mvar == pytest.approx(loaded - idle, abs=1e-12)


def test_the_nearest_sensors_hold_the_whole_balance_of_a_busy_node():
    feeder = random_feeder(200, 0)
    star = dataclasses.replace(feeder, parent=np.r_[-1, 0, np.ones(98, int), np.zeros(100, int)])
    observer = resolve_observer("everything", star)
    kept = observer.pick(observer.nearest(star, 1))
    assert {node for _, node in kept.sensors} == set(range(1, 100))


def test_reading_and_exporting_import_no_solver():
    code = (
        "import sys; from simulator.adversary import export, observe;"
        "sys.exit(bool({'cvxpy', 'clarabel', 'highspy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_sensor_may_have_a_comma_in_its_name(radial15):
    feeder = dataclasses.replace(radial15, nodes=(*radial15.nodes[:-1], "Smith, J"))
    seen = resolve_observer("flow_p:Smith, J,voltage:3, flow_q:Smith, J", feeder)
    assert seen.sensors == (("flow_p", 14), ("voltage", 3), ("flow_q", 14))
