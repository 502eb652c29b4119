import math
from dataclasses import replace

import numpy as np
import pytest

import simulator
from simulator import InputError
from simulator.adversary.exposure import Exposure
from simulator.adversary.observers import OBSERVERS, resolve_observer
from simulator.privacy.calibration import classical_mu
from tests.support import PAPER_PRIVACY, scenario

PROMISE = classical_mu(1, 1 / 14)


def verdicts(run, spec, *noise):
    exposure = Exposure(run)
    return {
        name: exposure.verdict(name, resolve_observer(spec, run.feeder, name, *noise))
        for name in run.customers
    }


def test_where_the_papers_guarantee_stops_on_its_own_feeder(simulate, published):
    run = simulate(scenario(published, steps=4))
    own = verdicts(run, "own-flow").values()
    assert {verdict.basis for verdict in own} == {"claimed by the paper"}
    assert 0.37 < max(verdict.measured_mu for verdict in own) <= 0.38
    assert 0.1 < max(verdict.mu for verdict in verdicts(run, "own-voltage").values()) <= 0.14
    for spec in ("own-meter", "all-flows", "all-voltages", "everything"):
        assert {str(verdict) for verdict in verdicts(run, spec).values()} == {"no protection"}
    assert np.linalg.matrix_rank(run.hdf5["truth/exposure/response"][0], 1e-6) == 5


def test_a_meter_cancels_the_noise(simulate):
    run = simulate(scenario(loads=[{"nodes": ["7"], "pattern": "periodic", "reactive": "fixed"}]))
    flow_p, flow_q, load_p = (run.frame(name)["7"] for name in ("flow_p", "flow_q", "load_p"))
    assert np.abs(flow_p - (flow_q - run.feeder.load_q[7]) / 0.5 - load_p).max() < 1e-10


def test_a_measurement_equals_the_shift_over_the_spread_of_two_solves(simulate, radial15):
    data = scenario(steps=1, privacy=PAPER_PRIVACY | {"customers": ["6"]})
    load_p = radial15.load_p + 0.219 * (np.arange(15) == 6)
    near = {"feeder.source": replace(radial15, load_p=load_p), "privacy.beta_mw": {"6": 0.219}}
    here, there = simulator.solve(data), simulator.solve(data, overrides=near)
    shift, std = there["flow_p_mean"]["6"] - here["flow_p_mean"]["6"], here["flow_p_std"]["6"]
    run = simulate(data)
    assert verdicts(run, "own-flow")["6"].measured_mu == pytest.approx(shift / std, rel=1e-4)
    blurred = verdicts(run, "flow_p:6", 0.5)["6"].measured_mu
    assert blurred == pytest.approx(shift / math.hypot(std, 0.5), rel=1e-4)


def test_sensor_noise_turns_an_exact_leak_into_a_finite_one(simulate):
    run = simulate(scenario(steps=1))
    sharp, coarse = (verdicts(run, "own-meter", noise)["6"].mu for noise in (0.0, 0.5))
    assert sharp == math.inf
    assert 0 < coarse < 1


def test_a_sensitivity_above_beta_is_flagged_and_breaks_the_claim(simulate, radial15):
    # Line 14 is full of reactive power, so a little more of it costs a lot of active flow.
    load_q, rating = radial15.load_q.copy(), radial15.rating.copy()
    load_q[14], rating[13] = 4.0, 4.5
    feeder = replace(radial15, load_q=load_q, rating=rating, tan_phi=0 * radial15.tan_phi)
    privacy = PAPER_PRIVACY | {"customers": ["14"], "beta_fraction": 0.02}
    run = simulate(scenario(feeder, 1, privacy=privacy, loads=[{"pattern": "constant"}]))
    assert any("sensitivity is above β" in flag for flag in Exposure(run).flags("14"))
    verdict = verdicts(run, "own-flow")["14"]
    assert verdict.basis == "measured"
    assert verdict.mu > PROMISE
    assert not simulator.privacy_statement(run)["customers"]["14"]["guaranteed"]


def test_a_policy_that_changes_with_the_secret_is_flagged(simulate):
    exposure = Exposure(simulate(scenario(steps=1, loads=[{"pattern": "constant", "scale": 0.45}])))
    assert any("changes with the secret" in flag for flag in exposure.flags("7"))


def test_masking_is_proved_against_every_observer(simulate):
    run = simulate(scenario(steps=1, mechanism={"kind": "masked"}))
    found = [verdict for spec in OBSERVERS for verdict in verdicts(run, spec).values()]
    assert all(verdict.protected and verdict.basis == "proved" for verdict in found)


@pytest.mark.parametrize(
    "sections",
    [{"run": {"measure_steps": 0}}, {"mechanism": {"kind": "output-perturbation"}}],
)
def test_what_was_not_measured_counts_as_no_protection(simulate, sections):
    verdict = verdicts(simulate(scenario(steps=1, **sections)), "own-voltage")["7"]
    assert (verdict.basis, str(verdict)) == ("not measured", "no protection")


def test_an_observer_reads_its_own_sensors(simulate):
    run = simulate(scenario(steps=3))
    observer = resolve_observer("substation, voltage:8,flow_q:7", run.feeder)
    seen = observer.read(run.feeder, *(run.array(name) for name in ("flow_p", "flow_q", "voltage")))
    names = (("generation_p", "0"), ("generation_q", "0"), ("voltage", "8"), ("flow_q", "7"))
    assert seen == pytest.approx(np.column_stack([run.frame(name)[node] for name, node in names]))


@pytest.mark.parametrize(
    ("spec", "message"),
    [("own-metre", "Did you mean 'own-meter'"), ("flow_p:77", "no node '77'"), ("", "Choose from")],
)
def test_an_unknown_observer_is_refused(radial15, spec, message):
    with pytest.raises(InputError, match=message):
        resolve_observer(spec, radial15, "7")
