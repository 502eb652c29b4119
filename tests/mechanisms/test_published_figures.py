"""The paper's Tables I to III, and the same programs with power conserved."""

import numpy as np
import pytest

from simulator.privacy.calibration import classical_mu
from simulator.privacy.gaussian import mu_at
from simulator.solving.limits import Limits
from tests.support import mechanism, nominal, protection, release

CLASSICAL = 1 / classical_mu(1, 1 / 14)
TARGET = {"kind": "target-variance", "noisy_lines": [1, 5, 6, 7, 9, 11, 12, 13]}


def moments(feeder, sigma_per_beta=CLASSICAL, **options):
    chosen = mechanism(feeder, protection(feeder, sigma_per_beta), **options)
    return chosen.moments(*nominal(feeder))


@pytest.mark.parametrize(
    ("options", "cost", "spread"),
    [
        ({"kind": "deterministic"}, 395.97, 0.0),
        ({"balance": "published"}, 427.95, 19.17),
        ({}, 427.95, None),
        ({"kind": "total-variance", "balance": "published"}, 463.55, 9.54),
        ({"kind": "total-variance"}, 463.57, 9.10),
    ],
)
def test_table_1(published, options, cost, spread):
    found = moments(published, **options)
    assert round(found.expected_cost, 2) == cost
    if spread is not None:
        assert round(found.std["flow_p"][1:].sum(), 2) == spread


@pytest.mark.parametrize(("balance", "cost"), [("published", 459.23), ("conserving", 457.76)])
def test_table_1_target_variance(published, balance, cost):
    # With ψ = 1e5 the reference costs carry a solver's tolerance, so they bind to the 0.01% gap.
    found = moments(published, balance=balance, **TARGET)
    assert found.expected_cost == pytest.approx(cost, rel=1e-4)
    assert round(found.std["flow_p"][1:].sum(), 2) == 7.14
    assert (found.std["flow_p"] >= protection(published, CLASSICAL).sigma).all()


@pytest.mark.parametrize(
    ("theta", "cost", "cvar"),
    [(0.0, 428.0, 478.1), (0.3, 428.9, 473.3), (0.5, 434.5, 464.4), (0.7, 452.9, 452.9)],
)
def test_table_2(published, theta, cost, cvar):
    found = moments(published, kind="cvar", theta=theta, balance="published")
    assert (round(found.expected_cost, 1), round(found.cvar, 1)) == (cost, cvar)


@pytest.mark.parametrize(("theta", "cost", "cvar"), [(0.3, 428.52, 437.76), (0.7, 431.51, 434.88)])
def test_table_2_with_power_conserved(published, theta, cost, cvar):
    found = moments(published, kind="cvar", theta=theta)
    assert (round(found.expected_cost, 2), round(found.cvar, 2)) == (cost, cvar)


def test_analytic_calibration_is_cheaper(published):
    assert round(moments(published, 1 / mu_at(1, 1 / 14)).expected_cost, 2) == 412.10


@pytest.mark.parametrize(("last", "share"), [(1, 0.521), (2, 0.870), (3, 0.979), (4, 0.997)])
def test_table_3_output_perturbation(published, last, share):
    noise = protection(published, CLASSICAL, nodes=range(1, last + 1))
    chosen = mechanism(published, noise, kind="output-perturbation", on_infeasible="record")
    found = np.mean(release(chosen, *nominal(published, 5_000)).status != 0)
    # Both figures are from 5,000 draws.
    assert found == pytest.approx(share, abs=4 * np.sqrt(2 * share * (1 - share) / 5_000))


def test_the_published_rule_loses_power(published):
    chosen = mechanism(published, protection(published, CLASSICAL), balance="published")
    policy = chosen.anchor.policy
    made = policy.output.sum(axis=1) + policy.state[:, Limits(published).flow_p.start]
    assert np.abs(made).max() == pytest.approx(1.1, abs=0.05)
