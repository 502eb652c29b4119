"""The answers of `dpopf budget` as a document."""

from collections.abc import Iterable

from simulator.errors import plural
from simulator.findings.planning import (
    BatteryBudget,
    BudgetPlan,
    Carried,
    CarriedInPart,
    NotCarried,
)
from simulator.mechanisms.kinds import PROVED
from simulator.report.document import Block, Document, Next, Table
from simulator.report.guarantee_text import watcher
from simulator.report.words import (
    Unit,
    at_least,
    beta_text,
    cost_text,
    customers,
    length,
    rate,
    spread,
)


def budget_document(plan: BudgetPlan | BatteryBudget, then: Iterable[Next] = ()) -> Document:
    if isinstance(plan, BatteryBudget):
        return _battery_document(plan, then)
    entries = plan.customers
    first = min(entries.values(), key=lambda entry: entry.lasts_draws)
    names = [name for name, entry in entries.items() if entry.lasts_draws == first.lasts_draws]
    horizon = max(entry.horizon_steps for entry in entries.values())

    def steps(count: int) -> str:
        return f"{plural(count, 'step')} ({length(count * plan.step_seconds)})"

    verdict = (
        f"At the scenario's noise, a budget of ε = {first.epsilon:g}, δ = {first.delta:g} lasts "
        f"{steps(first.lasts_steps)}"
    )
    verdict += f" out of any {first.renews_every or 0:,}" * bool(first.renews_every)
    verdict += f" for {customers(names)}, the first to run out" * (len(names) < len(entries))
    figures = []
    if plan.draws_per_step > 1:
        text = f"that allows {plan.draws_per_step} a step; with one each, it lasts"
        figures.append(("Draws", f"{text} {steps(first.lasts_draws)}"))
    now, later = (_carried(one, plan.nonprivate_cost) for one in (plan.as_it_is, plan.for_horizon))
    figures += [("As it is", now)] * (now != later)
    verdict += ", but the feeder cannot carry that noise" * (not plan.as_it_is.feasible)
    if needs := [entry.need for entry in entries.values() if entry.need]:
        sigma = spread([need.needed_sigma_mw for need in needs])
        spotted = rate(max(need.detection_rate for need in needs))
        alarms = " at 1% false alarms"
        figures += [
            ("Horizon", f"to last {steps(horizon)}, it needs noise of σ = {sigma}"),
            ("Feeder", later),
            ("Meaning", f"a change of β is then spotted up to {spotted} of the time{alarms}"),
        ]
    else:
        figures.append(("Horizon", f"no noise is enough for {steps(horizon)} on a budget of zero"))
    assert plan.kind.guarantee
    basis = plan.kind.guarantee.basis
    figures.append(("Against", f"{watcher(plan.kind.guarantee.observer)} ({basis})"))
    warnings = ["A run keeps to this budget only if you set it as privacy.cap."] * plan.needs_cap
    if any(entry.reserve > entry.scenario_reserve + 1e-9 for entry in entries.values()):
        warnings.append(
            "The cap raises the reserve that DERs keep for the noise. Without it, the δ floor can "
            "pass δ much sooner."
        )
    lasts = first.lasts_steps >= horizon
    return Document(
        f"{verdict}.",
        "bad"
        if not plan.as_it_is.feasible
        else "good"
        if lasts and basis == PROVED and not plan.caveats
        else "caution",
        figures=figures,
        warnings=[*warnings, *_caveats(plan)],
        details=lambda: _details(plan),
        next=list(then) * plan.as_it_is.feasible,
    )


def _caveats(plan: BudgetPlan | BatteryBudget) -> list[str]:
    return [f"For {customers(names)}, {text}." for text, names in plan.caveats.items()]


def _carried(result: Carried | NotCarried, plain: float) -> str:
    if isinstance(result, Carried):
        return (
            f"at nominal load the feeder carries that for {cost_text(result.expected_cost, plain)}"
        )
    if not isinstance(result, CarriedInPart):
        return f"no β is small enough: {result.why}"
    # Rounded down, so that the figure, typed into a scenario, is still feasible.
    fraction = result.largest_beta_fraction
    key = f" (beta_fraction = {at_least(fraction, 3)})" if fraction else ""
    return (
        "at nominal load the feeder cannot carry that; the largest β that it can is "
        f"{at_least(result.largest_beta_scale, 3)} times the scenario's{key}, for "
        f"{cost_text(result.cost_at_largest_beta, plain)}"
    )


def _battery_document(plan: BatteryBudget, then: Iterable[Next]) -> Document:
    needs = plan.customers
    small = [name for name, need in needs.items() if not need.fits]
    first = needs[small[0]] if small else next(iter(needs.values()))

    def sizes(key: str, base: str) -> str:
        return (beta_text if "beta" in key else spread)(
            [getattr(need, key) / 1e3 for need in needs.values()], base
        )

    terms = f"ε = {first.epsilon:g}, δ = {first.delta:g}"
    if len({(need.epsilon, need.delta) for need in needs.values()}) > 1:
        terms = "each customer's budget"
    span = length(first.horizon_steps * plan.step_seconds)
    verdict = f"The batteries are large enough for {terms} over {span}."
    verdict += " Whether a run keeps to that depends on the caveats below." * bool(plan.caveats)
    if small:
        verdict = (
            f"To keep {terms} for {span}, {customers(small, len(needs))} would need more battery."
        )
    keys = ("capacity_kwh", "power_kw", "needed_capacity_kwh", "needed_power_kw")
    rows = [
        (name, at_least(need.beta_kwh), *(getattr(need, key) for key in keys))
        for name, need in needs.items()
    ]
    return Document(
        verdict,
        "bad" if small else "caution" if plan.caveats else "good",
        figures=[
            ("Secret", f"adding or removing one use of up to β = {sizes('beta_kwh', 'Wh')}"),
            ("Needs", f"{sizes('needed_capacity_kwh', 'Wh')} and {sizes('needed_power_kw', 'W')}"),
            ("Has", f"{sizes('capacity_kwh', 'Wh')} and {sizes('power_kw', 'W')}"),
            ("Could hide", f"one use of up to {sizes('largest_beta_kwh', 'Wh')}"),
            ("Lasts", "the whole run that the noise is set for; it is not spent step by step"),
        ],
        warnings=[
            "A repeated habit is not covered, and moving a use counts as two.",
            *_caveats(plan),
        ],
        details=[Table(("customer", "β kWh", "kWh", "kW", "kWh needed", "kW needed"), rows)],
        next=list(then),
    )


def _details(plan: BudgetPlan) -> list[Block]:
    unit = Unit.fitting(max(entry.beta_mw for entry in plan.customers.values()))
    beta, sigma = f"β {unit.name}", f"σ {unit.name}"
    header = (
        "customer",
        "ε",
        "δ",
        beta,
        sigma,
        "z capped",
        "lasts steps",
        f"{sigma} needed",
        "z needed",
    )
    rows = [
        (
            *(name, one.epsilon, one.delta, at_least(unit.of(one.beta_mw)), unit.of(one.sigma_mw)),
            *(one.reserve, one.lasts_steps),
            one.need and unit.of(one.need.needed_sigma_mw),
            one.need and one.need.needed_reserve,
        )
        for name, one in plan.customers.items()
    ]
    note = "z is the reserve, in standard deviations, that keeps the δ floor inside the budget."
    return [Table(header, rows), note]
