import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simulator
from simulator.adversary import Guess, attack
from simulator.adversary.attacks.smoothing import smooth
from simulator.adversary.observers import OBSERVERS
from simulator.grid.synthetic import random_feeder
from simulator.mechanisms.kinds import KINDS
from simulator.report.attack_text import attack_document

SCRIPTS = Path(__file__).resolve().parents[2] / "scenarios" / "analysis"
WEEK = {"time.steps": 672}


def errors(path, observer, customer="7", **options):
    scores = attack(path, observer, customer, "reconstruction", **options).scores["reconstruction"]
    return scores | {name: method["rmse_mw"] for name, method in scores["methods"].items()}


@pytest.mark.parametrize("reactive", ["fixed", "follow"])
def test_the_customers_own_meter_gives_the_load_away(run_file, command, reactive):
    path = run_file("periodic-load", {"loads.0.reactive": reactive})
    code, scores, _ = command("attack", path, "--observer", "own-meter", "--customer", 7, "--json")
    assert code == 0
    assert scores["rmse_mw"] < 1e-9
    assert scores["reconstruction"]["blind_rmse_mw"] > 0.5


def test_on_the_published_feeder_too(run_file, shared):
    path = run_file("periodic-load", {"feeder.source": str(shared / "feeder15")})
    assert errors(path, "own-meter")["rmse_mw"] < 1e-9


def test_a_customer_with_others_below_needs_their_flows_or_their_loads(run_file):
    path = run_file("resampling")  # with an outage, a derating and a change of β
    assert errors(path, "everything", "4")["rmse_mw"] < 1e-9
    assert errors(path, "own-meter", "4", others_known=True)["rmse_mw"] < 1e-9
    assert errors(path, "own-meter", "4")["rmse_mw"] > 0.1


def test_the_own_flow_leaves_the_noise_and_smoothing_removes_much_of_it(run_file):
    found, sigma = errors(run_file("periodic-load"), "own-flow"), 2.3926 * 0.07
    assert found["linear"] == pytest.approx(sigma, rel=0.15)
    assert 0.1 * sigma < found["linear-smoothed"] < 0.6 * sigma
    assert found["nonprivate_rmse_mw"] < 0.01 * sigma


def test_what_is_learnt_from_the_first_half_beats_a_straight_line_on_the_second(run_file):
    """The DER behind this flow often follows the load, which misleads the untrained estimates."""
    path = run_file("year", {"time.steps": 2_688})
    with simulator.open_run(path) as run:
        flow, load = (run.array(name, columns=["7"])[:, 0] for name in ("flow_p", "load_p"))
    line = np.polyval(np.polyfit(flow[:1_344], load[:1_344], 1), flow[1_344:])
    found = errors(path, "own-flow")
    assert (found["best"], found["scored_from_step"]) == ("fitted", 1_344)
    assert found["rmse_mw"] < np.sqrt(np.mean((line - load[1_344:]) ** 2))
    assert found["blind_rmse_mw"] == pytest.approx(np.sqrt(np.mean((load[1_344:] - 2.35) ** 2)))


def test_an_attack_that_fails_does_not_reassure(run_file):
    scores = attack(run_file("periodic-load"), "voltage:0", "7", "reconstruction").scores
    document = attack_document(scores)
    assert "does not show that the load is hidden" in document.verdict
    assert "says nothing of the mechanism" in document.warnings[0]


def test_many_voltages_cancel_the_noise_that_one_does_not(run_file):
    path = run_file("year", WEEK)
    assert errors(path, "all-voltages", others_known=True)["rmse_mw"] < 1e-3
    assert errors(path, "own-voltage", others_known=True)["rmse_mw"] > 0.1


@pytest.mark.parametrize("customer", ["7", "3"])
def test_against_masking_the_attack_meets_the_gaussian_bound(run_file, customer):
    """Loads that are independent Gaussians have a least error known in closed form."""
    nominal, steps = {"7": 2.35, "3": 2.01}[customer], 4000
    spread = nominal / 4
    load = nominal + spread * np.random.default_rng(0).standard_normal(steps)
    table = pd.DataFrame({customer: load}, pd.date_range("2016", periods=steps, freq="15min"))
    loads = [{"data": table, "unit": "MW"}]
    path = run_file("masked", {"loads": loads, "time.steps": steps, "privacy.beta_fraction": 0.05})
    with simulator.open_run(path) as run:
        sigma = run.array("ledger/sigma", 0, 1, [customer]).item()
    found = errors(path, "everything", customer, others_known=True)
    # An RMS over 4,000 steps has a standard deviation of 1.1%.
    assert found["balance"] == pytest.approx(sigma, rel=0.04)
    assert found["rmse_mw"] == pytest.approx((sigma**-2 + spread**-2) ** -0.5, rel=0.04)
    assert found["nonprivate_rmse_mw"] < 1e-9


def test_the_nonprivate_score_is_that_of_a_nonprivate_run(run_file):
    private = errors(run_file("year", WEEK), "all-flows", power_noise=0.01)
    plain = run_file("year", WEEK | {"mechanism.kind": "deterministic"})
    expected = errors(plain, "all-flows", power_noise=0.01)
    for name, method in private["methods"].items():
        assert method["nonprivate_rmse_mw"] == pytest.approx(expected[name], rel=1e-6)


def test_sensor_noise_passes_through_the_cancellation(run_file):
    """The load is p − q/tanφ and a constant, so its error is √(1 + 1/tan²φ) sensor errors."""
    found = errors(run_file("periodic-load"), "own-meter", power_noise=0.01)
    assert found["balance"] == pytest.approx(0.01 * np.sqrt(5), rel=0.12)


def test_ac_readings_leave_an_error_of_the_size_of_the_losses(run_file):
    pytest.importorskip("power_grid_model")
    path = run_file("periodic-load", {"run.ac": True})
    assert 1e-6 < errors(path, "own-meter", ac=True)["rmse_mw"] < 0.01
    assert errors(path, "own-meter")["rmse_mw"] < 1e-9


@pytest.mark.parametrize("kind", [name for name, one in KINDS.items() if not one.meter])
def test_every_mechanism_with_fallback_steps(run_file, kind):
    settings = {"time.steps": 24, "mechanism.kind": kind, "mechanism.max_draws": 1}
    path = run_file("resampling", settings | {"privacy.customers": ["7", "3"]})
    with simulator.open_run(path) as run:
        assert kind in ("deterministic", "masked") or run.array("steps/status").any()
    assert (errors(path, "everything")["rmse_mw"] < 1e-9) == (kind != "masked")


@pytest.mark.parametrize("observer", [*OBSERVERS, "voltage:0", "flow_q:13,voltage:2"])
def test_every_observer_of_an_unprotected_customer_for_one_step(run_file, command, observer):
    path = run_file("periodic-load", {"time.steps": 1, "loads.0.nodes": ["11"]})
    code, text, _ = command("attack", path, "--observer", observer, "--customer", 11)
    assert code == 0
    assert "periodicity, events and distinguishing; --details says why" in text
    assert "nan" not in text


def test_a_feeder_with_more_sensors_than_an_attack_uses(run_file):
    feeder = random_feeder(200, 3, tan_phi=(0.45, 0.6))
    settings = {"feeder.source": feeder, "time.steps": 20, "mechanism.kind": "deterministic"}
    found = errors(run_file("masked", settings), "everything", "5")
    assert found["rmse_mw"] < 1e-9
    assert "learned" not in found


def test_an_own_attack_is_scored_on_both_dispatches(run_file):
    def flow(view):
        return view.readings[:, 0]

    result = attack(run_file("periodic-load"), "own-flow", "7", flow)
    with simulator.open_run(run_file("periodic-load")) as run:
        missed = [
            run.array(name, columns=["7"]) for name in ("generation_p", "nonprivate_output_p")
        ]
    expected = [np.sqrt(np.mean(output**2)) for output in missed]
    method = result.scores["reconstruction"]["methods"]
    assert list(method) == ["flow"]
    found = [method["flow"][key] for key in ("rmse_mw", "nonprivate_rmse_mw")]
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"customer": "77"}, "no node '77'"),
        ({"customer": "0"}, "substation"),
        ({"observer": "own-metre"}, "Did you mean 'own-meter'"),
        ({"attacks": "event"}, "Did you mean 'events'"),
        ({"attacks": []}, "not an attack"),
        ({"attacks": lambda view: view.readings}, r"shape \(500, 1\)"),
        ({"attacks": lambda view: {}}, "gave a dict"),
        ({"attacks": lambda view: np.r_[np.zeros(499), np.nan]}, "NaN .* at step 499"),
        ({"attacks": lambda view: 1 / 0}, "<lambda> raised ZeroDivisionError"),
        ({"attacks": lambda view: None}, "gave nothing"),
        ({"attacks": lambda view: Guess(appliances={"oven": 1})}, "not an appliance"),
        ({"attacks": lambda view: Guess(away=np.zeros(500))}, "does not say when"),
        ({"observer": "prices"}, "run.prices = true"),
        ({"function": print}, "must be the mechanism.function"),
        ({"ac": True}, "run.ac = true"),
        ({"seed": -1}, "seed"),
        ({"power_noise": float("nan")}, "sensor noise"),
    ],
)
def test_bad_input_is_named(run_file, arguments, message):
    usual = {"observer": "own-flow", "customer": "7"}
    with pytest.raises(simulator.InputError, match=message):
        attack(run_file("periodic-load"), **usual | arguments)


@given(st.integers(1, 300), st.floats(0, 10), st.integers(0, 100))
def test_smoothing_only_takes_away(steps, noise, seed):
    series = np.random.default_rng(seed).standard_normal(steps).cumsum()
    assert np.linalg.norm(smooth(series, noise)) <= np.linalg.norm(series) * (1 + 1e-12)
    assert np.array_equal(smooth(series, 0), series)


def test_the_scripts_for_users(run_file):
    def output(script, path, customer):
        line = [sys.executable, SCRIPTS / script, path, customer]
        return subprocess.run(line, check=True, capture_output=True, text=True).stdout

    assert float(output("cancel_noise.py", run_file("resampling"), "8").split()[2]) < 1e-9
    rows = output("own_attack.py", run_file("periodic-load"), "7").splitlines()
    scores = {row[:18].strip(): float(row[18:].split()[0]) for row in rows}
    assert scores["linear-smoothed"] < scores["moving_average"] < scores["blind guess"]


def test_more_sensors_do_not_mislead_an_attack_on_three_phases_in_ac(tmp_path, simulate):
    pytest.importorskip("dss")
    from tests.grid.opendss.circuits import VILLAGE

    (tmp_path / "master.dss").write_text(VILLAGE)
    scenario = {
        "feeder": {"source": str(tmp_path / "master.dss")},
        "ders": {},
        "time": {"steps": 48},
        "loads": [{"pattern": "household"}],
        "mechanism": {"kind": "deterministic"},
        "run": {"ac": True},
        "seed": 1,
    }
    run = simulate(scenario)
    scores = attack(run, "everything", "barn", "reconstruction", ac=True).scores["reconstruction"]
    assert scores["rmse_mw"] < 0.1 * scores["blind_rmse_mw"]
