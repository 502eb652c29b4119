"""The β that `budget` advises, tried in a run."""

import pytest

import simulator
from simulator import Status
from simulator.report.budget_text import budget_document
from simulator.scenario.study import load_study
from simulator.studies.budget import plan_budget
from tests.findings.cases import flat
from tests.support import scenario

PRIVACY = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.1, "scope": "run"}


@pytest.mark.parametrize(
    "events", [[], [{"kind": "derating", "node": "1", "factor": 0.5, "at": 30}]]
)
def test_the_advised_beta_holds_on_the_scenarios_own_loads_and_more_does_not(simulate, events):
    mechanism = {"on_infeasible": "record"}
    loads = [{"pattern": "household"}]
    data = scenario(privacy=PRIVACY, loads=loads, mechanism=mechanism, events=events)
    plan = plan_budget(load_study(data))
    assert "depends on the scenario's own loads" in flat(budget_document(plan))
    advised = plan.for_horizon.largest_beta_fraction

    def run(fraction):
        return simulate(data, overrides={"privacy.beta_fraction": fraction, "run.measure_steps": 0})

    assert run(advised).privacy()["guaranteed"].all()
    assert (run(1.05 * advised).array("status") == Status.NO_PLAN).any()


def test_a_step_with_no_plan_even_without_privacy_does_not_lower_beta():
    small = PRIVACY | {"beta_fraction": 1e-4}
    events = [{"kind": "derating", "node": "7", "factor": 1e-3, "at": 3, "until": 4}]
    events.append({"kind": "outage", "node": "7", "at": 3, "until": 4})
    data = scenario(steps=8, privacy=small, mechanism={"kind": "masked"}, events=events)
    assert simulator.budget(data)["as_it_is"]["feasible"]
