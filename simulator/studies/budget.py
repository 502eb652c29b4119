"""What a budget buys, worked out from closed forms and plans at nominal load."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simulator.errors import InfeasibleError, InputError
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
from simulator.scenario.document import ScenarioSource
from simulator.scenario.problems import Problems
from simulator.scenario.protection import plan_protection
from simulator.scenario.schema import Privacy
from simulator.scenario.study import Study, load_study
from simulator.solving.limits import Limits
from simulator.studies.battery_budget import battery_budget

_SMALLEST_SCALE = 1e-9
_PRECISION = 1.001


def budget(
    scenario: ScenarioSource,
    *,
    epsilon: float | None = None,
    delta: float | None = None,
    horizon: int | str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """How long a budget lasts at the scenario's noise, and what a horizon needs to stay within it.

    The budget defaults to each customer's cap, or else to their (ε, δ). The horizon defaults to
    the budget's window, or else to the run. The result is what `dpopf budget --json` prints.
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
    if kind.meter and kind.hides != ONE_CHANGE:
        why = (
            "its guarantee has no ε and does not wear out"
            if kind.guarantee
            else "it has no guarantee"
        )
        raise InputError(
            f"{study.origin}: {options.kind} has no budget to plan, since {why}. `dpopf run` "
            "shows what it hides, and `dpopf size` finds the batteries for scheduled."
        )
    if privacy is None or not (
        kind.hides == ONE_CHANGE or (kind.dispatch.perturbs and study.customers.beta.any())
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
    needed = (
        _with_terms(study, privacy.model_copy(update={"cap": None}), spread) if allowed else None
    )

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
        needs_cap=added,
        as_it_is=_carry(lasting),
        for_horizon=_carry(needed) if needed else NotCarried("a budget of zero allows nothing"),
        customers=customers,
        caveats=study.caveats_for(study.customers.nodes),
        kind=kind,
    )


def _with_terms(study: Study, privacy: Privacy, terms: dict[str, Any]) -> Study:
    """The study with these per-customer terms, calibrated exactly as a run would be."""
    section = {**privacy.model_dump(exclude_none=True), "per_customer": terms}
    scenario = study.scenario.model_copy(update={"privacy": Privacy.model_validate(section)})
    reactive, problems = study.customers.reactive, Problems(study.origin)
    customers = plan_protection(scenario, study.feeder, study.axis, reactive, problems)
    return replace(study, scenario=scenario, customers=customers)


def _lifetime(study: Study, k: int, chosen: bool) -> tuple[int, int | None]:
    """The draws that a budget allows, and the steps after which it renews.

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


def _carry(study: Study) -> Carried | NotCarried:
    """Whether there is a plan at nominal load. If not, the largest multiple of β that has one."""
    if not (why := _obstacle(study)):
        return Carried(_cost(study))
    low, high = 0.25, 1.0
    while not _fits(_scaled(study, low)):
        low, high = low / 4, low
        if low < _SMALLEST_SCALE:
            return NotCarried(why)
    while high / low > _PRECISION:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _fits(_scaled(study, middle)) else (low, middle)
    largest = _scaled(study, low)
    fraction = study.scenario.privacy.beta_fraction if study.scenario.privacy else None
    return CarriedInPart(
        why=why,
        largest_beta_scale=low,
        largest_beta_fraction=fraction and fraction * low,
        largest_beta_mw=dict(
            zip(study.customer_names, largest.customers.beta.tolist(), strict=True)
        ),
        cost_at_largest_beta=_cost(largest),
    )


def _cost(study: Study) -> float:
    return study.mechanism().moments(*study.feeder.nominal_loads).expected_cost


def _obstacle(study: Study) -> str:
    try:
        study.mechanism().require_plan(*study.feeder.nominal_loads)
    except InfeasibleError as error:
        return str(error).removeprefix(f"{study.origin}: ")
    return ""


def _fits(study: Study) -> bool:
    try:
        return study.mechanism().has_plan(*study.feeder.nominal_loads)
    except InfeasibleError:
        return False


def _scaled(study: Study, factor: float) -> Study:
    return replace(study, customers=replace(study.customers, beta=study.customers.beta * factor))
