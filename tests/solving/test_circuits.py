"""The short cuts for circuits with far more limits than loads, against every limit in full."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from simulator.grid.ders import DerOptions, place_ders
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.options import MechanismOptions
from simulator.solving.limits import Limits
from tests.grid.opendss.circuits import read

POLES, HOMES = 48, 16
STREET = "\n".join(
    [
        "New Circuit.street basekv=0.4 pu=1.04 bus1=b0 mvasc3=20 mvasc1=18",
        "New Linecode.cable nphases=3 r1=0.5 x1=0.08 r0=1.5 x0=0.3 units=km",
        *(f"New Line.l{k} b{k} b{k + 1} linecode=cable length=20 units=m" for k in range(POLES)),
        *(
            f"New Load.h{k} phases=1 bus1=b{3 * k + 3}.{k % 3 + 1} kv=0.23 kw=2 pf=0.95"
            for k in range(HOMES)
        ),
        "Set VoltageBases=[0.4]",
        "CalcVoltageBases",
    ]
)


@pytest.fixture(scope="module")
def limits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    limits = Limits(place_ders(read(folder, STREET), DerOptions(min_fraction=-1), folder))
    assert limits.are_many
    return limits


def loads(limits, steps, rng, spread):
    feeder = limits.feeder
    level = rng.gamma(spread**-2, spread**2, (steps, len(feeder.nodes)))
    return limits.given(level * feeder.load_p, level * feeder.load_q)


def full_excess(limits, output, inputs):
    """By the grid's own equations, with no map and no screen."""
    grid = limits.grid.state(*limits.drawn(output, inputs))
    state = np.hstack([output, grid.flow_p, grid.flow_q, grid.squared_voltage])
    return state @ limits.matrix.T.toarray() - limits.bound


@given(st.integers(0, 999), st.integers(1, 60), st.floats(0.01, 2), st.floats(0, 1))
def test_the_screen_drops_no_limit_that_a_step_comes_near(limits, seed, steps, spread, share):
    rng = np.random.default_rng(seed)
    inputs, _ = loads(limits, steps, rng, spread)
    output = share * limits.upper * rng.uniform(1 - spread, 1, (steps, len(limits.ders)))
    margin, expected = 0.1 * limits.unit, full_excess(limits, output, inputs)
    rows, excess = limits.excess_at(output, inputs, margin)
    assert excess == pytest.approx(expected[:, rows], abs=1e-9)
    assert set(np.flatnonzero(expected.max(axis=0) > -margin)) <= set(rows)
    assert len(rows) < len(limits.bound) / 2


def test_the_screen_holds_along_the_axes_that_it_does_not_box(limits):
    axes = limits._map._principal[0]
    causes = np.vstack([axes.T[-20:], -axes.T[-20:]]) * limits.unit
    centre, reach = limits._map.box_around(causes)
    assert (np.abs(limits._map.at(causes) - centre) <= reach + 1e-12).all()


@pytest.mark.parametrize("spread", [0.3, 1.5])
def test_a_long_batch_that_starts_from_the_usual_limits_is_optimal(limits, spread):
    planner = Deterministic(limits, MechanismOptions(kind="deterministic"))
    inputs, price = loads(limits, 300, np.random.default_rng(1), spread)
    plans = planner.plan(inputs, price)
    assert len(vars(planner)["_usual"]) and plans.feasible.sum() > 200
    excess = full_excess(limits, plans.output, inputs).max(axis=1)
    assert np.array_equal(excess <= limits.tolerance, plans.feasible)

    ders = len(limits.ders)
    for step in range(0, 300, 20):
        cases = np.vstack([np.zeros(ders), np.eye(ders)])
        values = full_excess(limits, cases, np.tile(inputs[step], (ders + 1, 1)))
        slopes, cost = (values[1:] - values[0]).T, limits.premium(price[step])
        plain = linprog(cost, slopes, -values[0] / limits.unit, bounds=(None, None))
        assert plain.success == plans.feasible[step]
        if plain.success:
            assert plans.output[step] @ cost == pytest.approx(plain.fun * limits.unit, rel=1e-4)
