"""Audits of a declared claim, and attacks on runs whose mechanism is not in their file."""

import json
import shutil

import h5py
import numpy as np
import pytest

import simulator
from simulator.adversary import attack, audit
from simulator.report.attack_text import attack_document
from tests.engine.test_own_parts import PRIVACY, mask, own
from tests.support import scenario


def masked(share):
    def function(batch):
        noisy = batch.load_p + share * batch.sigma * batch.normals()
        return batch.dispatch(noisy, reserve_p=4 * batch.sigma)

    return own(function, mu=0.5)


def behind_batteries(rule, mu=1.0, capacity=13.5):
    return scenario(
        "street",
        24,
        loads=[{"pattern": "household"}],
        batteries={"capacity_kwh": capacity, "power_kw": 5, "nodes": ["7", "8"]},
        privacy={"epsilon": 1.0, "delta": 1e-5, "beta_mw": {"7": 1e-4, "8": 1e-4}},
        mechanism={"kind": "custom", "rule": rule, "mu": mu},
    )


def noisy(share):
    return lambda step, memory: step.load + share * 1e-4 * step.normals


def test_a_function_that_repeats_masked_passes_and_one_with_half_the_noise_is_caught():
    sound, halved = (audit(masked(share), samples=600) for share in (1, 0.5))
    assert (sound["broken"], sound["inconclusive"]) == (False, False)
    assert (sound["basis"], sound["claim"]["mu"]) == ("declared, not proved", 0.5)
    assert halved["broken"] and 0.5 < halved["mu_lower_bound"] < 1


def test_a_function_that_lets_the_reactive_load_through_is_caught():
    def forgetful(batch):
        return batch.dispatch(batch.load_p + batch.sigma * batch.normals(), batch.load_q)

    data = own(forgetful, loads=[{"pattern": "household", "reactive": "follow"}])
    assert audit(data, samples=100)["broken"]


def test_each_step_of_a_window_is_audited_at_its_own_price():
    def cheap_at_night(batch):
        dear = batch.public.price[:, None] > 15
        return batch.dispatch(batch.load_p + np.where(dear, batch.sigma, 0) * batch.normals())

    data = own(cheap_at_night)
    data["feeder"]["substation_cost"] = [
        {"price": 20},
        {"price": 10, "from": "01:00", "to": "02:00"},
    ]
    assert not audit(data, step=0, window=4, samples=100)["broken"]
    assert audit(data, step=2, window=4, samples=100)["broken"]


def test_a_rule_with_enough_noise_passes_and_one_with_half_is_caught():
    sound, halved = (audit(behind_batteries(noisy(share)), samples=200) for share in (1, 0.5))
    assert (sound["broken"], sound["inconclusive"], sound["window"]) == (False, False, 4)
    assert sound["claim"]["mu"] == pytest.approx(2)
    assert halved["broken"] and 2 < halved["mu_lower_bound"] < 4


def test_a_rule_that_gives_its_noise_away_a_step_later_is_caught():
    def repaying(step, memory):
        owed, memory["owed"] = memory.get("owed", 0.0), 1e-4 * step.normals
        return step.load + memory["owed"] - owed

    assert audit(behind_batteries(repaying), samples=200)["broken"]


def test_a_battery_too_small_for_its_rule_breaks_the_claim():
    result = audit(behind_batteries(noisy(1), capacity=0.002), samples=100)
    assert result["broken"] and result["limits"]["met"] > 0


def test_with_no_mu_there_is_nothing_to_audit():
    with pytest.raises(simulator.InputError, match=r"give the μ .* as mechanism\.mu"):
        audit(own(mu=None))


@pytest.mark.parametrize("mu", [0.25, None])
def test_a_functions_run_is_attacked_as_closely_as_masked(simulate, mu):
    run = simulate(own(mu=mu))
    scores = attack(run, "everything", "7").scores
    sigma = run.array("ledger/sigma", 0, 1, ["7"]).item() or scores["sigma_mw"]
    assert scores["reconstruction"]["methods"]["balance"]["rmse_mw"] == pytest.approx(sigma, 0.3)
    assert "lines_found" in scores["periodicity"] and "appliance" in scores["events"]
    assert "as `function`" in scores["distinguishing"]["skipped"]
    assert attack_document(scores).tone == "bad"


def test_given_its_function_again_it_can_be_played_afresh(simulate):
    scores = attack(simulate(own()), "everything", "7", "distinguishing", function=mask).scores
    found = scores["distinguishing"]
    assert found["promised_mu"] == pytest.approx(0.25)
    assert found["auc"] == pytest.approx(0.570, abs=0.02)  # Φ(μ/√2)


@pytest.mark.parametrize("batteries", [False, True])
def test_a_run_of_a_newer_releases_kind_is_attacked(simulate, tmp_path, command, batteries):
    data = scenario(steps=32, privacy=PRIVACY, mechanism={"kind": "masked"})
    if batteries:
        data = behind_batteries(None) | {"privacy": None, "mechanism": {"kind": "scheduled"}}
    run = simulate({key: value for key, value in data.items() if value})
    settings = json.loads(json.dumps(run.settings))
    settings["mechanism"] |= {"kind": "future", "novelty": 3}
    settings["parts"]["meter" if batteries else "dispatch"]["module"] = "future"
    path = shutil.copy(run.path, tmp_path / "future.h5")
    with h5py.File(path, "r+") as file:
        file["ledger"].attrs["settings"] = json.dumps(settings)
    code, text, _ = command("attack", path, "--observer", "everything", "--customer", 7)
    assert code == 0
    assert "future" in text and "Load" in text
