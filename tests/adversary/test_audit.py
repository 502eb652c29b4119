from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, norm

import simulator
from simulator.adversary import audit
from simulator.adversary.audits.bounds import greatest_rate, least_rate
from simulator.engine.dispatch_stage import DispatchStage
from simulator.engine.ledger_stage import LedgerStage
from simulator.mechanisms.masked import Masked
from tests.adversary.faults import spoil_noise
from tests.engine.test_neighbours import at_the_edge

RESAMPLED = {"mechanism.on_infeasible": "resample"}


@given(st.integers(1, 10_000), st.floats(0, 1), st.floats(1e-6, 0.2))
def test_the_intervals_are_clopper_and_pearsons(trials, share, risk):
    hits = np.array(round(share * trials))
    expected = binomtest(int(hits), trials).proportion_ci(1 - 2 * risk, "exact")
    found = least_rate(hits, trials, risk), greatest_rate(hits, trials, risk)
    assert found == pytest.approx(tuple(expected), abs=1e-9)


def test_masking_holds_against_everything_and_the_audit_comes_close(command):
    code, result, _ = command("audit", "masked", "--customer", 8, "--json")
    assert (code, result["observer"], result["broken"]) == (0, "everything", False)
    assert 0 < result["epsilon_lower_bound"] < result["claim"]["epsilon"]
    assert not result["inconclusive"]
    assert 0.85 * result["claim"]["mu"] < result["mu_lower_bound"] < result["claim"]["mu"]
    assert result["unmatched"]["share"] < 0.002


def test_the_own_meter_breaks_the_chance_constrained_mechanism(command):
    arguments = "audit", "year", "--customer", 7, "--samples", 200
    code, text, _ = command(*arguments, "--observer", "own-meter")
    assert code == 1
    assert "BROKEN" in text
    assert "own active flow only" in text
    assert command(*arguments, "--observer", "own-flow")[0] == 0


def test_perfect_separation_gives_the_bound_of_the_closed_form():
    result = audit("periodic-load", "own-meter", samples=1000, confidence=0.9, floor=False)
    sure = (0.1 / 7) ** (1 / 1000)
    assert result["epsilon_lower_bound"] == pytest.approx(np.log((sure - 0.0714286) / (1 - sure)))
    assert result["mu_lower_bound"] == pytest.approx(2 * norm.ppf(sure))


@pytest.mark.parametrize("scenario", ["masked", "periodic-load"])
def test_noise_that_has_been_halved_is_caught(monkeypatch, scenario):
    sound = audit(scenario, samples=600)
    assert (sound["broken"], sound["inconclusive"]) == (False, False)
    spoil_noise(monkeypatch, lambda normals: normals / 2)
    result = audit(scenario, samples=600)
    assert result["broken"]
    assert result["claim"]["mu"] < result["mu_lower_bound"] < 2 * result["claim"]["mu"]


def test_a_dispatch_stage_that_shows_the_wrong_state_is_caught(monkeypatch):
    real = DispatchStage.ahead

    def faulty(stage, planners, *rest):
        found = real(stage, planners, *rest)
        plain, grid = found.nonprivate, planners.nonprivate.limits.grid
        return replace(found, state=grid.state(plain.drawn_p, plain.drawn_q))

    monkeypatch.setattr(DispatchStage, "ahead", faulty)
    assert audit("masked", samples=100)["broken"]


def test_a_ledger_that_charges_too_little_is_caught(monkeypatch):
    real = LedgerStage.entries

    def faulty(stage, *arguments):
        entries = real(stage, *arguments)
        return replace(entries, mu_squared=entries.mu_squared / 4)

    monkeypatch.setattr(LedgerStage, "entries", faulty)
    assert audit("masked", samples=1500)["broken"]


def test_resampling_shows_the_floor():
    """A DER that keeps z·σ above its lower limit cuts the flow off there, β further at one load."""
    options = {"delta": 1e-5, "samples": 10_000}
    bare = audit("periodic-load", overrides=RESAMPLED, floor=False, **options)
    z, mu = norm.ppf(0.99), 1 / 2.3926
    assert bare["unmatched"]["share"] == pytest.approx((norm.sf(z - mu) - 0.01) / 0.99, abs=0.005)
    assert bare["unmatched"]["share"] < bare["claim"]["delta_floor"]
    assert bare["epsilon_lower_bound"] > bare["claim"]["epsilon"]
    assert bare["broken"]
    options["samples"] = 3000
    assert not audit("periodic-load", overrides=RESAMPLED, **options)["broken"]
    assert not audit("periodic-load", floor=False, **options)["broken"]  # it keeps every draw


def test_the_floor_of_node_7_on_the_published_feeder(shared):
    settings = {"feeder.source": str(shared / "feeder15"), "privacy.calibration": "classical"}
    result = audit("year", customer="7", overrides=settings, samples=10_000)
    assert result["unmatched"]["share"] == pytest.approx(0.015, abs=0.005)


def test_a_fallback_is_audited_as_the_engine_releases_it():
    """With one draw allowed, a refused one shows the flow with no noise, which is an atom."""
    settings = RESAMPLED | {"mechanism.max_draws": 1, "mechanism.eta_generator": 0.2}
    result = audit("periodic-load", overrides=settings, samples=2000, floor=False)
    assert result["unmatched"]["share"] > 0.2


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("scenario", ["masked", "periodic-load"])
def test_the_claim_is_the_ledgers(run_file, scenario, steps):
    with simulator.open_run(run_file(scenario, {"time.steps": steps})) as run:
        ledger = run.privacy().loc["7"]
    claim = audit(scenario, customer="7", step=0, window=steps, samples=100)["claim"]
    for key in ("epsilon", "mu", "delta_floor", "delta_total"):
        assert claim[key] == pytest.approx(ledger[key], rel=1e-3)


def test_a_day_at_15_minutes_comes_close_to_the_claim(command):
    arguments = "daily-budget", "--set", "time.step=15min", "--window", "1d", "--samples", 600
    arguments += "--set", "privacy.beta_fraction=0.01"
    code, result, _ = command("audit", *arguments, "--json")
    assert (code, result["window"], result["inconclusive"]) == (0, 96, False)
    assert 0.65 * result["claim"]["mu"] < result["mu_lower_bound"] < result["claim"]["mu"]


@pytest.mark.parametrize("period", [1, 4])
def test_noise_that_repeats_is_caught_over_a_window_and_not_blamed_on_one_step(monkeypatch, period):
    spoil_noise(monkeypatch, lambda normals: np.resize(normals[:period], normals.shape))
    assert audit("daily-budget", window=12, samples=100)["broken"]
    assert not audit("masked", samples=500)["broken"]


def test_noise_that_customers_share_is_caught(monkeypatch):
    spoil_noise(monkeypatch, lambda normals: normals[:, :1] + 0 * normals)
    assert audit("masked", samples=200)["broken"]


def test_a_masked_draw_that_carries_rounding_from_the_load_is_caught(monkeypatch):
    """At some β the faulty sum is exact, and so no fault. At this one it moves some last bits."""
    real, moved = Masked.release, []
    options = {"step": 0, "window": "1d", "samples": 200}
    options["overrides"] = {"privacy.beta_fraction": 0.02}

    def faulty(mechanism, load_p, *rest):
        release = real(mechanism, load_p, *rest)
        rounded = load_p + (release.drawn_p - load_p)
        moved.append((rounded != release.drawn_p).any())
        release.drawn_p = rounded
        return release

    assert not audit("daily-budget", **options)["broken"]
    monkeypatch.setattr(Masked, "release", faulty)
    result = audit("daily-budget", **options)
    assert any(moved)
    assert (result["broken"], result["evidence"]["mu"]["statistic"]) == (True, "rounding")


def test_the_papers_flow_does_not_carry_the_last_bits_of_the_load():
    settings = {
        "mechanism.kind": "chance-constrained",
        "mechanism.on_infeasible": "record",
        "privacy.beta_fraction": 0.003,
    }
    result = audit("daily-budget", customer="7", overrides=settings, step=0, window=24, samples=200)
    assert 0 < result["mu_lower_bound"] < result["claim"]["mu"]
    assert result["evidence"]["mu"]["statistic"] != "rounding"


def test_masking_on_three_phases_is_audited_as_closely(shared, monkeypatch):
    settings = {
        "feeder.source": str(shared / "opendss" / "ieee13" / "IEEE13Nodeckt.dss"),
        "ders": {"size": 3, "min_fraction": -1},
        "privacy.beta_fraction": 0.01,
    }
    result = audit("masked", overrides=settings, samples=2000)
    assert 0.6 * result["claim"]["mu"] < result["mu_lower_bound"] < result["claim"]["mu"]
    spoil_noise(monkeypatch, lambda normals: normals / 2)
    assert audit("masked", overrides=settings, samples=600)["broken"]


def test_too_few_samples_are_inconclusive_and_the_number_needed_is_enough(command, monkeypatch):
    code, text, _ = command("audit", "daily-budget", "--samples", 100)
    needed = audit("daily-budget", samples=100)["samples_needed"]
    assert code == 0
    assert "Inconclusive" in text
    assert f"dpopf audit daily-budget --samples {needed}" in text
    assert max(map(len, text.splitlines())) <= 80
    spoil_noise(monkeypatch, lambda normals: normals / 2)
    assert audit("daily-budget", samples=2 * needed)["broken"]


def test_a_claim_too_weak_to_test_is_inconclusive(command):
    code, text, _ = command("audit", "masked", "--set", "privacy.epsilon=200", "--samples", 100)
    assert code == 0
    assert "more samples would not help" in " ".join(text.split())


def test_an_observer_who_sees_only_noise_proves_nothing():
    for seed in range(3):
        result = audit("periodic-load", "voltage:0", voltage_noise=0.01, samples=300, seed=seed)
        assert result["epsilon_lower_bound"] == result["mu_lower_bound"] == 0
        assert result["inconclusive"]


@pytest.mark.parametrize("near", [True, False])
def test_a_neighbour_with_no_plan_empties_the_claim_as_in_the_ledger(tmp_path, radial15, near):
    data = at_the_edge(radial15, np.full(4, 2.0), 2, near)
    with simulator.run(data, tmp_path / "edge.h5") as run:
        floor = run.privacy().loc["7", "delta_floor"]
    result = audit(data, step=0, window=4, samples=100)
    assert result["claim"]["delta_floor"] == pytest.approx(floor, rel=1e-3)
    assert result["claim"]["empty"] == result["claim"]["unplanned_neighbour"] == near
    assert not result["broken"]
    assert audit(data, step=2, samples=100, floor=False)["broken"] == near


def test_an_empty_claim_is_not_called_sound(command):
    settings = "--set", "mechanism.kind=output-perturbation", "--samples", 100
    code, text, _ = command("audit", "periodic-load", *settings)
    assert code == 0
    assert "Nothing is claimed" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--customer", "3"], "no β"),
        (["--customer", "x"], "no node 'x'"),
        (["--observer", "nobody"], "not an observer"),
        (["--observer", "prices"], "not prices"),
        (["--samples", "5"], "samples is 5"),
        (["--confidence", "95"], "confidence is 95"),
        (["--delta", "nan"], "δ is nan"),
        (["--step", "500"], "from 0 to 499"),
        (["--window", "0"], "1 or more"),
        (["--window", "20min"], "whole number of 15"),
        (["--window", "soon"], "window"),
        (["--seed", "-1"], "seed is -1"),
        (["--set", "mechanism.kind=deterministic"], "no claim"),
        (["--set", "mechanism.balance=published"], "does not conserve"),
        (["--set", "privacy.beta_mw.7=5"], "no private plan"),
    ],
)
def test_bad_input_exits_with_2(command, arguments, message):
    code, _, error = command("audit", "periodic-load", *arguments)
    assert code == 2
    assert message in error
