import math

import pytest

from simulator import privacy_statement
from simulator.accounting.spending import spending
from simulator.findings.run_ledger import RunLedger
from tests.findings.cases import said, stated
from tests.support import scenario

MASKED = {"epsilon": 1.0, "delta": 1e-6, "beta_fraction": 0.01}


def masked(seed, steps=20, **privacy):
    return scenario(steps=steps, seed=seed, privacy=MASKED | privacy, mechanism={"kind": "masked"})


def test_two_runs_compose_like_one_of_their_joint_length(simulate):
    both = privacy_statement([simulate(masked(1)), simulate(masked(2, 30))], 1e-5)
    one = privacy_statement(simulate(masked(3, 50)), 1e-5)
    assert not both["warnings"]
    for key in ("epsilon", "epsilon_linear", "draws", "delta_floor", "guaranteed"):
        assert both["customers"]["7"][key] == pytest.approx(one["customers"]["7"][key])


def test_shared_noise_is_warned_of_and_voids_the_guarantee(simulate, caplog):
    runs = simulate(masked(1)), simulate(masked(1, epsilon=0.5))
    statement = privacy_statement(runs)
    assert "share noise" in caplog.text
    assert not statement["customers"]["7"]["guaranteed"]
    assert "no guarantee for anyone: the runs share noise" in stated(*runs)


def test_a_run_that_leaves_a_customer_bare_voids_their_other_runs(simulate):
    found = privacy_statement([simulate(masked(1)), simulate(masked(2, customers=["7"]))])[
        "customers"
    ]
    assert found["7"]["guaranteed"]
    assert found["3"]["epsilon"] == math.inf
    assert found["3"]["observers"]["own-flow"]["verdict"] == "no protection"


def test_the_weakest_run_sets_the_verdict(simulate):
    runs = [simulate(masked(1)), simulate(scenario(steps=2, seed=2))]
    against = privacy_statement(runs)["customers"]["6"]["observers"]
    assert against["own-flow"]["basis"] == "claimed by the paper"
    assert against["own-meter"]["epsilon"] == math.inf


@pytest.mark.parametrize(
    ("data", "phrases"),
    [
        (scenario(), ["own active flow (claimed by the paper", "no protection", "no guarantee"]),
        (masked(1), ["any sensors on the grid", "(proved)", "more than without privacy"]),
        (scenario(privacy=None), ["No protection"]),
        (scenario(mechanism={"kind": "deterministic"}), ["No protection"]),
        (masked(1, cap={"epsilon": 0, "delta": 0}), ["after 0 of 20 steps"]),
    ],
)
def test_the_summary_says_against_whom_privacy_holds(simulate, data, phrases):
    text = said(simulate(data))
    assert all(phrase in text for phrase in phrases), text


@pytest.mark.parametrize(
    "name", ["mixed", "outage", "floor", "empty", "scheduled", "battery-noise"]
)
def test_one_pass_over_the_ledger_gives_the_plain_totals_to_the_bit(case, name):
    books = RunLedger(case(name))
    assert [books.spending(w) for w in (None, 1)] == [spending(case(name), w) for w in (None, 1)]
