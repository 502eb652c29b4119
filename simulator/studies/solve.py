"""One plan at nominal load."""

from collections.abc import Mapping
from typing import Any

from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.sampling import sample_release
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import load_study
from simulator.solving.limits import Limits


def solve(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Plan once, at nominal load. The result is what `dpopf solve --json` prints."""
    study = load_study(scenario, overrides).with_reuse()
    feeder, options = study.feeder, study.scenario.mechanism
    load_p, load_q = feeder.nominal_loads
    mechanism = study.mechanism()
    with study.blamed():
        moments = mechanism.moments(load_p, load_q)
    plain = Deterministic(Limits(feeder), options).dispatch(load_p, load_q)
    sigma = study.customers.protection().sigma[study.customers.nodes]
    infeasible = moments.infeasible
    # A draw conserves power, so none shows the published rule.
    if infeasible is None and options.balance == "conserving":
        infeasible = sample_release(mechanism, load_p, load_q).infeasible_share
    result: dict[str, Any] = {
        "mechanism": options.kind,
        "expected_cost": moments.expected_cost,
        "cost_std": moments.cost_std,
        "cvar": moments.cvar,
        "nonprivate_cost": float(plain.expected_cost[0]),
        "infeasible_share": infeasible,
        "sigma_mw": dict(zip(study.customer_names, sigma.tolist(), strict=True)),
    }
    for name in moments.mean:
        first = int(name.startswith("flow"))
        for moment, values in (("mean", moments.mean[name]), ("std", moments.std[name])):
            pairs = zip(feeder.nodes[first:], values[first:].tolist(), strict=True)
            result[f"{name}_{moment}"] = dict(pairs)
    return result
