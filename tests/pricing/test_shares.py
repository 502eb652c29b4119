"""Shares of the cost of privacy, against a prototype's table and differences of plain solves."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import simulator
from benchmarks.baselines import PlainProgram
from simulator.cli import main
from simulator.grid.synthetic import random_feeder
from simulator.mechanisms import sampling
from simulator.mechanisms.options import MechanismOptions, build_mechanism
from simulator.pricing.shares import cost_shares
from simulator.solving.conic import ConicSolver
from simulator.solving.outcome import Outcome
from tests.mechanisms.test_masked import masking
from tests.support import mechanism, protection, scenario


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE", 64)


def test_the_papers_feeder_matches_the_design(shared):
    rows = [line for line in (shared / "DESIGN.md").read_text().splitlines() if line[:2] == "| "]
    table = rows[1 + next(k for k, row in enumerate(rows) if row.endswith("| 14 | all |"))]
    *expected, total = map(float, table.strip("| ").split("|"))
    found = simulator.solve(scenario(shared / "feeder15"), prices=True)
    shares = list(found["privacy_cost_shares"].values())
    assert shares == pytest.approx(expected, abs=0.006)
    assert sum(shares) == pytest.approx(total, abs=0.006)
    assert list(found["prices"].values()) == pytest.approx([20] * 15)


def shared_out(feeder, noise, **keys):
    """The shares, and the cost of privacy."""
    options = MechanismOptions(**keys)
    chosen, plain = build_mechanism(feeder, noise, options), mechanism(feeder, kind="deterministic")
    ends = tuple(one.moments(*feeder.nominal_loads).expected_cost for one in (plain, chosen))
    return cost_shares(chosen, feeder, noise, options, ends), ends[1] - ends[0]


def by_differences(cost, nodes, count, points):
    """The midpoint rule, with nothing done to make the shares add up."""
    shares = np.zeros(count)
    for t in (np.arange(points) + 0.5) / points:
        for node in nodes:
            change = 2e-3 * np.eye(count)[node]
            shares[node] += (cost(t + change) - cost(t - change)) / 4e-3 / points
    return shares


NODES = [2, 3, 5]
FEEDER = random_feeder(6, 4, congested=True, der_size=1.5)


@pytest.mark.parametrize(
    ("keys", "weights"), [({}, {}), ({"kind": "total-variance", "psi": 3}, {"psi": 3})]
)
def test_shares_on_a_congested_feeder_match_plain_solves(keys, weights):
    noise = protection(FEEDER, 2.0, nodes=NODES)

    plain = PlainProgram(FEEDER, noise.sigma, **weights)
    sigma, objective = cp.Parameter(len(NODES)), plain.problem.objective
    constraints = plain.problem.constraints
    carries = next(
        one for one in constraints if np.array_equal(one.args[1].value, noise.sigma[NODES])
    )
    others = [one for one in constraints if one is not carries]
    plain.problem = cp.Problem(objective, [*others, carries.args[0] == sigma])

    def cost(scale):
        sigma.value = (noise.sigma * scale)[NODES]
        plain.solve(FEEDER.load_p, FEEDER.load_q)
        return float((objective.expr.args[0] if weights else objective.expr).value)

    shares, total = shared_out(FEEDER, noise, **keys)
    assert shares.by_node.sum() == pytest.approx(total) and shares.unexplained < 0.02 * total
    assert shares.by_node == pytest.approx(by_differences(cost, NODES, 6, 16), abs=0.02 * total)


def test_masking_shares_match_differences_of_its_cost(small_sample):
    feeder, noise = FEEDER, masking(FEEDER, "follow")

    def cost(scale):
        scaled = replace(noise, sigma=noise.sigma * scale)
        return mechanism(feeder, scaled, kind="masked").moments(*feeder.nominal_loads).expected_cost

    shares, total = shared_out(feeder, noise, kind="masked")
    assert shares.by_node.sum() == pytest.approx(total) and shares.unexplained < 0.01 * total
    assert shares.by_node == pytest.approx(by_differences(cost, range(1, 6), 6, 8), abs=total / 100)


def test_a_cost_with_a_kink_and_a_jump_has_its_closed_form(small_sample):
    """A user's function turns a DER down by a known amount, whose cost is then known too."""
    feeder = random_feeder(3, 0, export=True)
    noise, price = protection(feeder), 20 - feeder.cost[1]

    def function(batch):
        one, two = batch.sigma[1:] / noise.sigma[1:]
        lost = max(one - 0.3, 0) + 0.5 * two**2 + 0.2 * (two > 0.55)
        plan = batch.dispatch(batch.load_p)
        return simulator.Draws(plan.p + np.array([0, lost, 0]), plan.q)

    shares, total = shared_out(feeder, noise, kind="custom", function=function)
    assert total == pytest.approx(1.4 * price)
    assert shares.by_node == pytest.approx([0, 0.7 * price, 0.7 * price], abs=0.01 * total)


@pytest.mark.parametrize("kind", ["cvar", "target-variance", "output-perturbation"])
def test_the_other_kinds_add_up_and_charge_only_the_protected(kind, small_sample):
    shares, total = shared_out(FEEDER, protection(FEEDER, nodes=NODES), kind=kind)
    assert abs(total) > 0.01 and shares.by_node.sum() == pytest.approx(total)
    assert shares.unexplained < 0.1 * abs(total) and not np.delete(shares.by_node, NODES).any()


def test_solves_that_fail_leave_the_sum_and_are_owned_up_to(monkeypatch):
    solve = ConicSolver.solve_many

    def failing(self, *given):
        outcomes = solve(self, *given)
        little = self.space.sigma.max() < 0.4 * noise.sigma.max()
        return [Outcome(one.rows, one.responding, None) if little else one for one in outcomes]

    noise = protection(FEEDER, nodes=NODES)
    monkeypatch.setattr(ConicSolver, "solve_many", failing)
    shares, total = shared_out(FEEDER, noise)
    assert shares.by_node.sum() == pytest.approx(total) and shares.unexplained > 0.2 * total


def test_the_command_gives_prices_only_when_asked(capsys):
    keys = ["solve", "masked", "--set", "mechanism.kind=deterministic"]
    assert main([*keys, "--json"]) == 0
    assert "prices" not in json.loads(capsys.readouterr().out)
    assert main([*keys, "--prices", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["prices"] == found["nonprivate_prices"] and len(found["prices"]) == 15
    assert not any(found["privacy_cost_shares"].values())
    assert main(["solve", "masked", "--prices"]) == 0
    assert "for each customer" in capsys.readouterr().out
