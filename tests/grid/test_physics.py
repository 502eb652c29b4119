"""LinDistFlow and the AC power flow, against the branch flow equations and each other."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from simulator.errors import InputError
from simulator.grid import ac
from simulator.grid.ac import ac_flow
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.synthetic import random_feeder

pytest.importorskip("power_grid_model")

SIZES, SEEDS = st.sampled_from([2, 3, 15, 40, 120]), st.integers(0, 10_000)


def awkward_case(nodes, seed):
    """Taps, shunts, lines with little or no impedance, and draws of either sign."""
    feeder, rng = random_feeder(nodes, seed), np.random.default_rng(seed)
    size = rng.choice([1, 1, 1, 0, 1e-5, 1e-12], nodes - 1)
    feeder = replace(
        feeder,
        root_voltage=1.03,
        tap=rng.choice([1, 1, 0.97, 1.04], nodes - 1),
        resistance=feeder.resistance * size,
        reactance=feeder.reactance * size,
        shunt_p=rng.uniform(0, 0.05, nodes),
        shunt_q=rng.uniform(-0.3, 0.3, nodes),
    )
    return feeder, rng.uniform(-2, 3, (3, nodes)), rng.uniform(-1, 1, (3, nodes))


def sweep(feeder, drawn, lossy):
    """Node by node: power sent into each subtree, and squared voltage. Parents come first."""
    count = len(feeder.nodes)
    z = np.r_[0, feeder.resistance + 1j * feeder.reactance]
    squared, current = np.ones(count), np.zeros(count)
    for _ in range(40 if lossy else 1):
        sent = drawn + (feeder.shunt_p + 1j * feeder.shunt_q) * squared + z * current
        for node in range(count - 1, 0, -1):
            sent[feeder.parent[node]] += sent[node]
        squared[0] = feeder.root_voltage**2
        for node in range(1, count):
            behind_tap = squared[feeder.parent[node]] / feeder.tap[node - 1] ** 2
            current[node] = lossy * abs(sent[node]) ** 2 / behind_tap
            drop = 2 * (sent[node] * np.conj(z[node])).real - abs(z[node]) ** 2 * current[node]
            squared[node] = behind_tap - drop
    return sent, squared


@given(SIZES, SEEDS)
def test_lindistflow_is_the_lossless_sweep(nodes, seed):
    feeder, drawn_p, drawn_q = awkward_case(nodes, seed)
    state = LinDistFlow(feeder).state(drawn_p, drawn_q)
    sent, squared = sweep(feeder, drawn_p[2] + 1j * drawn_q[2], lossy=False)
    assert state.flow_p[2] + 1j * state.flow_q[2] == approx(sent, abs=1e-10)
    assert state.squared_voltage[2] == approx(squared, abs=1e-12)


@given(SIZES, SEEDS)
def test_ac_flow_is_the_lossy_sweep(nodes, seed):
    feeder, drawn_p, drawn_q = awkward_case(nodes, seed)
    state = ac_flow(feeder, drawn_p, drawn_q)
    sent, squared = sweep(feeder, drawn_p[2] + 1j * drawn_q[2], lossy=True)
    assert state.voltage[2] == approx(np.sqrt(squared), abs=1e-8)
    assert state.flow_p[2] + 1j * state.flow_q[2] == approx(sent[1:], abs=1e-6)
    assert state.substation_p[2] + 1j * state.substation_q[2] == approx(sent[0], abs=1e-6)
    assert state.losses[2] == approx(sent[0].real - drawn_p[2].sum(), abs=1e-6)


def test_lindistflow_errs_by_the_square_of_the_load():
    feeder = replace(random_feeder(30, seed=0), tap=np.resize([0.95, 1, 1.03], 29))
    scale = np.array([[0.1], [0.01]])
    drawn = scale * feeder.load_p, scale * feeder.load_q
    exact, linear = ac_flow(feeder, *drawn), LinDistFlow(feeder).state(*drawn)
    for error in (exact.voltage - linear.voltage, exact.flow_p - linear.flow_p[:, 1:]):
        heavier, lighter = np.abs(error).max(axis=1)
        assert heavier / lighter == approx(100, rel=0.02)


def test_steps_with_no_solution_do_not_stop_the_others(monkeypatch):
    # A resistance r fed at 1 per unit delivers at most 1/4r, at v = (1 + √(1 − 4rp))/2.
    feeder = replace(random_feeder(2, seed=0), resistance=np.array([0.1]), reactance=np.zeros(1))
    load = np.array([1, 3, 2.49, np.nan, 0.5, np.inf, 1e300, 9, 9])
    monkeypatch.setattr(ac, "_BATCH_CELLS", 8)
    state = ac_flow(feeder, np.c_[np.zeros(9), load], np.zeros((9, 2)))
    good = load < 2.5
    assert state.converged.tolist() == good.tolist()
    assert state.voltage[good, 1] == approx((1 + np.sqrt(1 - 0.4 * load[good])) / 2, abs=1e-8)
    for series in (state.voltage, state.flow_p, state.flow_q, state.substation_q, state.losses):
        assert np.isnan(series[~good]).all()


def test_shapes():
    feeder = random_feeder(4, seed=0)
    assert ac_flow(feeder, np.zeros((0, 4)), np.zeros((0, 4))).flow_p.shape == (0, 3)
    with pytest.raises(InputError, match="the 4 nodes"):
        ac_flow(feeder, np.zeros((2, 3)), np.zeros((2, 3)))
