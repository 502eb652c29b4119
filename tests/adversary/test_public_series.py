"""Attacks and exports with prices and sun that move, and the observer of nodal prices."""

import math
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import simulator
from simulator.adversary import attack, export, observe
from simulator.adversary.exposure import UNMEASURED, Exposure
from simulator.adversary.observers import resolve_observer
from simulator.mechanisms.kinds import PROVED
from simulator.report.attack_text import attack_document
from tests.adversary.test_view import reachable
from tests.support import scenario

STEPS = 192
TIMES = pd.date_range("2016", periods=STEPS, freq="15min")
# They cross the DERs' costs, so that the plan jumps with the clock.
PRICES = [{"price": 30}, {"price": 2, "from": "06:00", "to": "15:00"}]


def moving(kind="deterministic"):
    sun = pd.DataFrame({"sun": np.random.default_rng(0).random(STEPS)}, TIMES)
    data = scenario(
        steps=STEPS,
        loads=[{"pattern": "household"}],
        solar=[{"data": sun, "column": "sun", "unit": "MW", "nodes": ["7", "8"]}],
        mechanism={"kind": kind},
        privacy={"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.003},
    )
    data["feeder"]["substation_cost"] = PRICES
    return data


def test_a_view_has_each_steps_prices_and_sun(simulate):
    run = simulate(moving())
    public = observe(run, "own-flow", "7").public
    assert np.array_equal(public.solar_p, run.array("solar_p"))
    assert np.array_equal(public.price == 2, (TIMES.hour >= 6) & (TIMES.hour < 15))
    assert not public.solar_p.flags.writeable


def test_a_batterys_public_series_lead_nowhere_near_the_file(run_file):
    view = observe(run_file("street-solar", {"time.steps": 48}), "own-meter", "7")
    assert not any(isinstance(item, simulator.Run | h5py.HLObject) for item in reachable(view))


@pytest.mark.parametrize("kind", ["deterministic", "chance-constrained"])
def test_the_sun_is_no_cover_and_is_not_counted_as_found(simulate, kind):
    run = simulate(moving(kind))
    found = attack(run, "own-meter", "7", "reconstruction").scores["reconstruction"]
    load = (run.array("load_p") + run.array("solar_p"))[:, 7]
    assert found["rmse_mw"] < 1e-9
    assert found["load_std_mw"] == pytest.approx(load.std())


def test_a_plan_that_follows_the_price_is_not_taken_for_load(simulate):
    """Every load is nominal, so all that moves the flow is public."""
    run = simulate(moving() | {"loads": []})
    assert np.ptp(run.array("generation_p")[:, 1:].sum(axis=1)) > 1
    methods = attack(run, "substation", "7", "reconstruction").scores["reconstruction"]["methods"]
    assert methods["linear"]["rmse_mw"] < 1e-6


@pytest.fixture
def priced(simulate, tmp_path):
    """A run whose price at node 7 rises with the load there, and is missing in one step."""

    def make(kind):
        run = simulate(moving(kind))
        prices = np.repeat(run.array("public/substation_price")[:, None], 15, axis=1)
        prices[:, 7] += 3 * (run.array("load_p") + run.array("solar_p"))[:, 7]
        prices[5] = np.nan
        path = shutil.copy(run.path, tmp_path / f"{kind}.h5")
        with h5py.File(path, "r+") as file:
            file["truth/price"] = prices
        return path, prices

    return make


def test_prices_that_follow_the_load_give_it_away(priced, command):
    path, _ = priced("chance-constrained")
    scores = attack(path, "prices", "7").scores
    found = scores["reconstruction"]
    assert found["rmse_mw"] < 0.05 * found["load_std_mw"]
    assert found["nonprivate_rmse_mw"] is None
    assert "only prices" in scores["distinguishing"]["skipped"]
    assert attack_document(scores).tone == "bad"
    arguments = "--observer", "own-meter,price:7", "--customer", 7, "--details"
    assert "recovers the load exactly" in " ".join(command("attack", path, *arguments)[1].split())


def test_prices_are_exported_as_published_with_no_sensor_noise(priced, tmp_path):
    path, prices = priced("deterministic")
    export(path, tmp_path / "out.csv", "price:7,flow_p:7", power_noise=1)
    table = pd.read_csv(tmp_path / "out.csv", index_col="time")
    assert list(table) == ["flow_p:7", "price:7"]
    np.testing.assert_allclose(table["price:7"], prices[:, 7])


@pytest.mark.parametrize(("kind", "basis"), [("masked", PROVED), ("cvar", UNMEASURED)])
def test_only_prices_of_protected_loads_are_covered(simulate, kind, basis):
    run = simulate(scenario(steps=2, mechanism={"kind": kind}, privacy=moving()["privacy"]))
    leak = Exposure(run).verdict("7", resolve_observer("own-flow,prices", run.feeder, "7"))
    assert (leak.basis, math.isfinite(leak.mu)) == (basis, kind == "masked")


def test_an_error_names_no_flag_to_a_python_caller(run_file, tmp_path):
    path = run_file("periodic-load")
    for arguments in ({}, {"observer": "own-flow"}, {"tables": "all", "ac": True}):
        with pytest.raises(simulator.InputError) as raised:
            export(path, tmp_path / "out.csv", **arguments)
        assert "--" not in str(raised.value)
