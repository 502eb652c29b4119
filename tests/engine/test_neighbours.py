"""Steps whose neighbouring loads have no plan, and readings that reach several steps."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simulator
from simulator.adversary import export
from simulator.privacy.gaussian import epsilon_at
from simulator.scenario.study import load_study
from simulator.solving.direct import solve_policies
from tests.support import mechanism, nominal, protection, scenario

TERMS = {"epsilon": 1.0, "delta": 1e-5, "beta_mw": {"7": 0.02}}


def meter(values, freq="15min", **keys):
    times = pd.date_range("2016-01-01", periods=len(values), freq=freq, tz="UTC")
    frame = pd.DataFrame({"m": values}, times)
    return [{"data": frame, "column": "m", "unit": "MW", "nodes": ["7"], **keys}]


def largest_load(chosen, feeder):
    """The most that node 7 can draw and still have a plan, by plain solves."""
    low, high = 0.0, 64.0
    inputs = np.hstack(nominal(feeder))
    while high - low > 1e-4:
        inputs[0, 7] = middle = (low + high) / 2
        planned = solve_policies(chosen.solver, inputs, chosen.anchor).feasible[0]
        low, high = (middle, high) if planned else (low, middle)
    return low


@pytest.mark.parametrize("options", [{}, {"kind": "cvar"}])
def test_the_margin_and_plain_solves_agree_on_every_neighbour(radial15, options):
    noise = protection(radial15, nodes=[3, 7, 8])
    chosen = mechanism(radial15, noise, **options)
    edge, beta = largest_load(chosen, radial15), noise.beta[7]
    load_p, load_q = nominal(radial15, 5)
    load_p[:, 7] = 2, edge - 3 * beta, edge - 1.05 * beta, 3, edge - 0.9 * beta
    found = chosen.unplanned_neighbours(load_p, load_q)
    for node in (3, 7, 8):
        change = np.eye(30)[node] * noise.beta[node]
        both = [np.hstack([load_p, load_q]) + side * change for side in (1, -1)]
        plain = [solve_policies(chosen.solver, x, chosen.anchor).feasible for x in both]
        assert (found[:, node] == ~(plain[0] & plain[1])).all()
    assert found[:, 7].tolist() == [False] * 4 + [True]


def at_the_edge(feeder, values, step, near):
    """A scenario whose load at `step` is within β of having no plan, or else just clear of that."""

    def data(values):
        return scenario(
            steps=len(values),
            privacy=TERMS | {"scope": "run", "beta_mw": {"7": 0.002}},
            loads=meter(values, reactive="fixed"),
            mechanism={"on_infeasible": "record"},
            run={"measure_steps": 0},
        )

    edge = largest_load(load_study(data(values)).mechanism(), feeder)
    values[step] = edge - (0.001 if near else 0.003)
    return data(values)


@pytest.mark.parametrize("near", [True, False])
def test_one_step_beside_a_load_with_no_plan_voids_the_guarantee(simulate, radial15, near):
    run = simulate(at_the_edge(radial15, np.linspace(2, 2.2, 40), 23, near))
    entry = simulator.privacy_statement(run)["customers"]["7"]
    assert not run.array("status").any()
    assert entry["guaranteed"] == entry["observers"]["own-flow"]["protected"] == (not near)
    assert (entry["epsilon_within_delta"] <= 1) == (not near)
    assert np.flatnonzero(run.array("delta_floor") == 1).tolist() == [23] * near
    assert entry["flags"] == ["a neighbouring load has no feasible plan at step 23"] * near


def masked(steps, loads, **sections):
    return (
        scenario(steps=steps, privacy=TERMS, loads=loads, mechanism={"kind": "masked"}) | sections
    )


@pytest.mark.parametrize(
    ("loads", "reach"),
    [
        (meter(np.linspace(2, 3, 6), "1h"), 4),
        (meter([2, 2.1, *[np.nan] * 9, *np.linspace(2, 3, 13)], blanks="gap", gaps="previous"), 10),
        (meter(np.linspace(2, 3, 24)), 1),
    ],
)
def test_the_epsilon_for_one_reading_is_that_of_the_steps_it_moves(simulate, loads, reach):
    run = simulate(masked(24, loads))
    frame = loads[0]["data"].copy()
    frame.iloc[1] += 0.02
    other = simulate(masked(24, [loads[0] | {"data": frame}]))
    moved = (other.array("load_p") - run.array("load_p"))[:, 7] / run.array("ledger/sigma")[:, 0]
    entry = simulator.privacy_statement(run, window=1)["customers"]["7"]
    assert entry["reading_steps"] == np.count_nonzero(moved) == reach
    assert entry["reading_epsilon"] == pytest.approx(epsilon_at(1e-5, np.linalg.norm(moved)))
    assert bool(entry["caveats"]) == (reach > 1)


@pytest.mark.parametrize("seed", [3, None])
def test_a_typed_seed_is_said_to_be_guessable(simulate, tmp_path, caplog, seed):
    run = simulate(masked(4, [], seed=seed))
    assert simulator.privacy_statement(run)["typed_seed"] == (seed is not None)
    with caplog.at_level(logging.WARNING):
        export(run, tmp_path / "seen.csv", "everything")
    assert ("typed, not drawn" in caplog.text) == (seed is not None)


def light_load(radial15, **ders):
    """A high set-point leaves no room for DERs that must keep running at night."""
    feeder = replace(radial15, root_voltage=1.0, v_max=np.full(15, 1.0005))
    return scenario(
        feeder,
        8,
        privacy={"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.02},
        ders={"size": 2, "cost": [25, 35], **ders},
        loads=[{"pattern": "constant", "scale": 0.1}],
        mechanism={"kind": "masked"},
    )


def test_check_plans_the_lightest_step_and_names_a_cure_that_works(simulate, radial15):
    assert simulator.solve(light_load(radial15))["expected_cost"] > 0
    found = simulator.check(light_load(radial15))
    assert not found["extremes"]["lightest"]["feasible"]
    assert "ders.min_fraction = -1" in found["notes"][-1]
    cured = light_load(radial15, min_fraction=-1)
    assert simulator.check(cured)["extremes"]["lightest"]["feasible"]
    assert not simulate(cured).array("status").any()


def test_a_voltage_breach_is_given_in_per_unit(tmp_path):
    table = "node,parent,kv,r_ohm,x_ohm,load_kw,load_kvar\nyard,,,,,,\nmill,yard,10,5,2,1200,500\n"
    (tmp_path / "feeder.csv").write_text(table)
    data = {"feeder": {"source": tmp_path / "feeder.csv", "v_min": 0.95}}
    short = 0.95 - np.sqrt(1 - 2 * (5 * 1.2 + 2 * 0.5) / 100)
    with pytest.raises(simulator.InfeasibleError, match=f"'mill' by {short:.3g} pu"):
        simulator.solve(data)


def test_check_samples_a_run_too_long_to_add_up(monkeypatch):
    monkeypatch.setattr("simulator.studies.check._SAMPLED_LOADS", 500_000)
    found = simulator.check(scenario(steps=100_000_000, privacy=None))
    assert found["checked_steps"] < 50_000 and "stand for all" in " ".join(found["notes"])
    assert found["energy_mwh"] == pytest.approx(29.83 * 25_000_000)
