"""What a budget buys, and whether the feeder can carry the noise that it needs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simulator.errors import InputError
from simulator.findings.planning import (
    BatteryBudget,
    BudgetPlan,
    Carried,
    CarriedInPart,
    Lifetime,
    Need,
    NotCarried,
)
from simulator.loads.axis import span_steps
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.kinds import ONE_CHANGE
from simulator.privacy.gaussian import detection_rate
from simulator.report.repeated_warnings import each_warning_once
from simulator.scenario.document import ScenarioSource
from simulator.scenario.problems import Problems
from simulator.scenario.protection import plan_protection
from simulator.scenario.schema import Privacy
from simulator.scenario.study import Study, load_study
from simulator.solving.limits import Limits
from simulator.studies.battery_budget import battery_budget
from simulator.studies.feeder_budget import MOST_STEPS, largest_beta, scaled


def budget(
    scenario: ScenarioSource,
    *,
    epsilon: float | None = None,
    delta: float | None = None,
    horizon: int | str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Work out how long a privacy budget lasts, and what noise would make it last longer.

    Parameters
    ----------
    scenario : str, path or dict
        As for `run`. Its mechanism must have an ε.
    epsilon, delta : float, optional
        The budget. The default is each customer's cap, or else their own ε and δ.
    horizon : int or str, optional
        How long the budget should last, in steps or as a duration such as "1y". The default is
        the budget's window, or else the run.
    overrides : dict, optional
        Values for the scenario's keys, such as ``{"privacy.beta_fraction": 0.05}``.

    Returns
    -------
    dict
        What ``dpopf budget --json`` prints. ``lasts_steps`` is at the scenario's noise, and
        ``customers.<name>.needed_sigma_mw`` is the noise for the horizon. For each of the two,
        ``as_it_is`` and ``for_horizon`` say whether every step has a plan, and if not, give the
        ``largest_beta_mw`` that has. That β depends on the scenario's loads, so it is no more
        public than they are. Under battery noise, ``customers`` has the batteries needed instead.
    """
    return plan_budget(load_study(scenario, overrides), epsilon, delta, horizon).as_dict()


def plan_budget(
    study: Study,
    epsilon: float | None = None,
    delta: float | None = None,
    horizon: int | str | None = None,
) -> BudgetPlan | BatteryBudget:
    study = study.with_reuse()
    privacy, options = study.scenario.privacy, study.scenario.mechanism
    kind = options.parts
    if kind.has_periods:
        raise InputError(
            f"{study.origin}: {options.kind} has no budget to plan, since its guarantee has no ε "
            "and does not wear out. Run it to see what it hides, or size its batteries."
        )
    if not kind.guarantee and (kind.meter or kind.dispatch.perturbs):
        raise InputError(
            f"{study.origin}: {options.kind} has no budget to plan, since it has no guarantee. A "
            "mechanism of your own can declare one, with mechanism.mu."
        )
    if not (privacy and kind.guarantee) or not (
        kind.hides == ONE_CHANGE or study.customers.beta.any()
    ):
        raise InputError(
            f"{study.origin}: nobody is protected, so there is no budget to plan. Add a [privacy] "
            "section with a β, and a mechanism other than deterministic."
        )
    if epsilon is not None and not (epsilon == 0 or 1e-9 <= epsilon <= 1e9):
        raise InputError(f"the budget's ε is {epsilon}; give 0, or a number from 1e-9 to 1e9.")
    if delta is not None and not (delta == 0 or 1e-100 <= delta < 1):
        raise InputError(f"the budget's δ is {delta}; give a probability below 1, such as 1e-5.")
    try:
        steps = None if horizon is None else span_steps(horizon, study.axis.step_seconds)
    except ValueError as error:
        raise InputError(f"the horizon: {error}.") from None

    if kind.hides == ONE_CHANGE:
        return battery_budget(
            study, epsilon, delta, steps, study.caveats_for(study.customers.nodes)
        )

    spread: dict[str, dict[str, Any]] = {}
    capped, asked, added = {}, {}, False
    for name, promise in zip(study.customer_names, study.customers.promises, strict=True):
        stated = promise.cap or promise.target
        asked[name] = {
            "epsilon": stated.epsilon if epsilon is None else epsilon,
            "delta": stated.delta if delta is None else delta,
        }
        own = privacy.per_customer.get(name)
        capped[name] = own.model_dump(exclude_none=True) if own else {}
        if not promise.budgets or (epsilon, delta) != (None, None):
            capped[name]["cap"], added = asked[name], True
        span = steps or stated.window or study.axis.steps
        spread[name] = {**asked[name], "scope": "window", "window": span}
    lasting = _with_terms(study, privacy, capped)
    allowed = all(terms["epsilon"] and terms["delta"] for terms in asked.values())
    uncapped = privacy.model_copy(update={"cap": None})
    needed = _with_terms(_with_free_mu(study), uncapped, spread) if allowed else None

    customers = {}
    for k, name in enumerate(study.customer_names):
        draws, window = _lifetime(lasting, k, chosen=(epsilon, delta) != (None, None))
        customers[name] = Lifetime(
            epsilon=asked[name]["epsilon"],
            delta=asked[name]["delta"],
            beta_mw=float(study.customers.beta[k]),
            sigma_mw=_sigma(lasting, k),
            reserve=float(lasting.customers.reserve[k]),
            lasts_draws=draws,
            lasts_steps=draws // lasting.customers.promises[k].draws_per_step,
            renews_every=window,
            scenario_reserve=float(study.customers.reserve[k]),
            horizon_steps=spread[name]["window"],
            need=_need(needed, k) if needed else None,
        )
    plain = Deterministic(Limits(study.feeder), options)
    return BudgetPlan(
        mechanism=options.kind,
        step_seconds=study.axis.step_seconds,
        draws_per_step=study.customers.promises[0].draws_per_step,
        nonprivate_cost=float(plain.dispatch(*study.feeder.nominal_loads).expected_cost[0]),
        lasts_steps=min(entry.lasts_steps for entry in customers.values()),
        unchecked_steps=0 if kind.meter else max(study.axis.steps - MOST_STEPS, 0),
        needs_cap=added,
        as_it_is=_carry(lasting),
        for_horizon=_carry(needed) if needed else NotCarried("a budget of zero allows nothing"),
        customers=customers,
        caveats=study.caveats_for(study.customers.nodes),
        currency=study.currency,
        kind=kind,
    )


def _with_terms(study: Study, privacy: Privacy, terms: dict[str, Any]) -> Study:
    """The study with these per-customer terms, calibrated exactly as a run would be."""
    section = {**privacy.model_dump(exclude_none=True), "per_customer": terms}
    scenario = study.scenario.model_copy(update={"privacy": Privacy.model_validate(section)})
    reactive, problems = study.customers.reactive, Problems(study.origin)
    customers = plan_protection(scenario, study.feeder, study.axis, reactive, problems)
    return replace(study, scenario=scenario, customers=customers)


def _with_free_mu(study: Study) -> Study:
    """A μ that a user declares as a number would not follow the budget."""
    options = study.scenario.mechanism
    if options.mu is None:
        return study
    changes = {"mechanism": options.model_copy(update={"mu": "privacy"})}
    return replace(study, scenario=study.scenario.model_copy(update=changes))


def _lifetime(study: Study, k: int, chosen: bool) -> tuple[int, int | None]:
    """The samples of noise that a budget allows, and the steps after which it renews.

    The cap is the last allowance. Unless one was `chosen`, the first to run out counts.
    """
    terms = study.customers.calibrations[k]
    allowances = terms.allowances[-1:] if chosen else terms.allowances
    first = min(allowances, key=lambda allowance: allowance.draws(terms.mu**2, terms.floor))
    return first.draws(terms.mu**2, terms.floor), first.window


def _sigma(study: Study, k: int) -> float:
    return float(study.customers.beta[k] * study.customers.calibrations[k].sigma_per_beta)


def _need(study: Study, k: int) -> Need:
    terms, draws = study.customers.calibrations[k], study.customers.promises[k].draws
    rate = detection_rate(terms.mu * math.sqrt(draws), floor=terms.floor * draws)
    return Need(_sigma(study, k), float(study.customers.reserve[k]), rate)


def _carry(study: Study) -> Carried | NotCarried | None:
    """Whether the scenario's steps have plans, and if not, for which β. None under batteries."""
    if study.kind.meter:
        return None
    with each_warning_once():
        found = largest_beta(study)
    if not found.scale:
        return NotCarried(found.why)
    largest = scaled(study, found.scale)
    cost = largest.mechanism().moments(*study.feeder.nominal_loads).expected_cost
    if found.scale == 1:
        return Carried(cost)
    fraction = study.scenario.privacy.beta_fraction if study.scenario.privacy else None
    return CarriedInPart(
        why=found.why,
        largest_beta_scale=found.scale,
        largest_beta_fraction=fraction and fraction * found.scale,
        largest_beta_mw=dict(
            zip(study.customer_names, largest.customers.beta.tolist(), strict=True)
        ),
        cost_at_largest_beta=cost,
        depends_on_loads=bool(study.has_data.any()),
    )
