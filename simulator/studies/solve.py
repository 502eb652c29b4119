"""One plan at nominal load."""

from collections.abc import Mapping
from typing import Any

from simulator.arrays import Floats
from simulator.findings.planning import NominalPlan, Pricing
from simulator.mechanisms.base import Mechanism
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.sampling import sample_release
from simulator.pricing.nodal import nominal_prices
from simulator.pricing.shares import cost_shares
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import Study, load_study
from simulator.solving.limits import Limits


def solve(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None, prices: bool = False
) -> dict[str, Any]:
    """Plan once, at nominal load, at the substation's mean price and with no ``[[solar]]``.

    Parameters
    ----------
    scenario : str, path-like or dict
        A TOML file, the name of a bundled scenario, or the same keys as a dict.
    overrides : dict, optional
        Values for dotted keys, such as ``{"privacy.epsilon": 0.5}``. None removes a key.
    prices : bool
        Also find the nodal prices, and each customer's share of the cost of privacy.

    Returns
    -------
    dict
        What ``dpopf solve --json`` prints. Costs are per hour. With `prices` it also has
        ``prices``, ``price_parts`` and ``nonprivate_prices``, by node and per MWh, and
        ``privacy_cost_shares``, by customer and per hour.

    Raises
    ------
    InfeasibleError
        If there is no plan. The message names the limits or the customers.
    """
    return plan_once(load_study(scenario, overrides), prices).as_dict()


def plan_once(study: Study, prices: bool = False) -> NominalPlan:
    study = study.with_reuse()
    feeder, options = study.feeder, study.scenario.mechanism
    load_p, load_q = feeder.nominal_loads
    mechanism = study.mechanism()
    with study.named_in_errors():
        moments = mechanism.moments(load_p, load_q)
    nonprivate = Deterministic(Limits(feeder), options)
    plain_cost = float(nonprivate.dispatch(load_p, load_q).expected_cost[0])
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

    pricing = None
    if prices:
        with study.named_in_errors():
            pricing = _pricing(study, mechanism, nonprivate, (plain_cost, moments.expected_cost))
    volts = moments.mean["voltage"][feeder.limited]
    return NominalPlan(
        mechanism=options.kind,
        currency=study.currency,
        expected_cost=moments.expected_cost,
        cost_std=moments.cost_std,
        cvar=moments.cvar,
        nonprivate_cost=plain_cost,
        infeasible_share=infeasible,
        sigma_mw=dict(zip(study.customer_names, sigma.tolist(), strict=True)),
        voltage_range=(float(volts.min()), float(volts.max())),
        mean=by_place(moments.mean),
        std=by_place(moments.std),
        kind=options.parts,
        series_vary=study.scenario.feeder.price_varies or bool(study.scenario.solar),
        pricing=pricing,
    )


def _pricing(
    study: Study, mechanism: Mechanism, nonprivate: Deterministic, costs: tuple[float, float]
) -> Pricing:
    feeder, customers = study.feeder, study.customers

    def by_node(values: Floats) -> dict[str, float]:
        return dict(zip(feeder.nodes, values[0].tolist(), strict=True))

    private, plain = (nominal_prices(one, nonprivate) for one in (mechanism, nonprivate))
    shares = cost_shares(mechanism, feeder, customers.protection(), study.scenario.mechanism, costs)
    return Pricing(
        prices=by_node(private.total),
        price_parts={name: by_node(values) for name, values in vars(private).items()},
        nonprivate_prices=by_node(plain.total),
        privacy_cost_shares=dict(
            zip(study.customer_names, shares.by_node[customers.nodes].tolist(), strict=True)
        ),
        privacy_cost_unexplained=shares.unexplained,
    )
