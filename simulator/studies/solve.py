"""One plan at nominal load."""

from collections.abc import Mapping
from typing import Any

from simulator.arrays import Floats
from simulator.findings.planning import Plan
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.sampling import sample_release
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import Study, load_study
from simulator.solving.limits import Limits


def solve(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Plan once, at nominal load. The result is what `dpopf solve --json` prints."""
    return plan_once(load_study(scenario, overrides)).as_dict()


def plan_once(study: Study) -> Plan:
    study = study.with_reuse()
    feeder, options = study.feeder, study.scenario.mechanism
    load_p, load_q = feeder.nominal_loads
    mechanism = study.mechanism()
    with study.named_in_errors():
        moments = mechanism.moments(load_p, load_q)
    plain = Deterministic(Limits(feeder), options).dispatch(load_p, load_q)
    sigma = study.customers.protection().sigma[study.customers.nodes]
    infeasible = moments.infeasible
    # A draw conserves power, so none shows the published rule.
    if infeasible is None and options.balance == "conserving":
        infeasible = sample_release(mechanism, load_p, load_q).infeasible_share

    def by_place(quantities: dict[str, Floats]) -> dict[str, dict[str, float]]:
        places = {"generation_p": feeder.nodes, "voltage": feeder.points}
        found = {}
        for name, values in quantities.items():
            names = places.get(name, feeder.lines)  # flows start with the substation's supply
            found[name] = dict(zip(names, values[-len(names) :].tolist(), strict=True))
        return found

    volts = moments.mean["voltage"][feeder.limited]
    return Plan(
        mechanism=options.kind,
        currency=study.currency,
        expected_cost=moments.expected_cost,
        cost_std=moments.cost_std,
        cvar=moments.cvar,
        nonprivate_cost=float(plain.expected_cost[0]),
        infeasible_share=infeasible,
        sigma_mw=dict(zip(study.customer_names, sigma.tolist(), strict=True)),
        voltage_range=(float(volts.min()), float(volts.max())),
        mean=by_place(moments.mean),
        std=by_place(moments.std),
        kind=options.parts,
        series_vary=study.scenario.feeder.price_varies or bool(study.scenario.solar),
    )
