"""One plan at nominal load, and a look at a scenario's inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simulator.loads.axis import duration_text
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.limits import Limits
from simulator.mechanisms.sampling import sample_release
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import load_study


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


def check(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Validate a scenario and read its inputs. The result is what `dpopf check --json` prints."""
    study = load_study(scenario, overrides)
    study.mechanism()
    feeder, axis = study.feeder, study.axis
    energy, peak, least = np.zeros(len(feeder.nodes)), -np.inf, np.inf
    for span in study.blocks():
        load_p = study.loads.block(*span).load_p
        energy += load_p.sum(axis=0) * axis.step_hours
        peak, least = max(peak, load_p.sum(axis=1).max()), min(least, load_p.sum(axis=1).min())
    return {
        "feeder": feeder.name,
        "nodes": len(feeder.nodes),
        "ders": int(feeder.has_der.sum()),
        "nominal_load_mw": float(feeder.load_p.sum()),
        "steps": axis.steps,
        "step": duration_text(axis.step_seconds),
        "start": axis.clock(axis.start),
        "end": axis.clock(axis.end),
        "energy_mwh": float(energy.sum()),
        "energy_mwh_by_node": dict(zip(feeder.nodes, energy.tolist(), strict=True)),
        "peak_load_mw": float(peak),
        "least_load_mw": float(least),
        "mechanism": study.scenario.mechanism.kind,
        "beta_mw": dict(zip(study.customer_names, study.customers.beta.tolist(), strict=True)),
        "events": len(study.changes),
        "notes": list(study.notes),
    }
