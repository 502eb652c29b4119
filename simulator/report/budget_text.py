"""The answers of `dpopf budget` as a document."""

from collections.abc import Iterable, Iterator

from simulator.errors import plural
from simulator.findings.planning import (
    BatteryBudget,
    BudgetPlan,
    Carried,
    CarriedInPart,
    NotCarried,
)
from simulator.mechanisms.kinds import PROVED, Perturbs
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
    assert plan.kind.guarantee
    entries, guarantee = plan.customers, plan.kind.guarantee
    first = min(entries.values(), key=lambda entry: entry.lasts_draws)
    names = [name for name, entry in entries.items() if entry.lasts_draws == first.lasts_draws]
    horizon = max(entry.horizon_steps for entry in entries.values())
    feasible = plan.as_it_is is None or plan.as_it_is.feasible

    def steps(count: int) -> str:
        return f"{length(count * plan.step_seconds)} ({plural(count, 'step')})"

    terms = f"a budget of ε = {first.epsilon:g}, δ = {first.delta:g}"
    lasts = f"lasts {steps(first.lasts_steps)}"
    if not first.lasts_steps:
        lasts = "does not last one step"
    elif window := first.renews_every:
        lasts += f" of every {length(window * plan.step_seconds)}"
        if first.lasts_steps >= window:
            lasts = f"holds over every {steps(window).removeprefix('1 ')}"
    verdict = f"At the scenario's noise, {terms} {lasts}"
    if len(names) < len(entries):
        verdict += f" for {customers(names)}, the first to run out"
    verdict += "." if feasible else ", but the feeder cannot carry that noise at every step."

    figures = []
    if first.lasts_draws > first.lasts_steps:
        text = f"that allows {plan.draws_per_step} samples of noise a step. With one, it lasts"
        figures.append(("Samples", f"{text} {steps(first.lasts_draws)}"))
    now, later = (_carried(one, plan) for one in (plan.as_it_is, plan.for_horizon))
    if now and now != later:
        figures.append(("As it is", now))
    if needs := [entry.need for entry in entries.values() if entry.need]:
        sigma = spread([need.needed_sigma_mw for need in needs])
        spotted = f"spotted up to {rate(max(need.detection_rate for need in needs))} of the time"
        figures.append(("Horizon", f"to last {steps(horizon)}, it needs noise of σ = {sigma}"))
        if later:
            figures.append(("Feeder", later))
        figures.append(("Meaning", f"a change of β is then {spotted} at 1% false alarms"))
    else:
        figures.append(("Horizon", f"no noise is enough for {steps(horizon)} on a budget of zero"))
    figures.append(("Against", f"{watcher(guarantee.observer)} ({guarantee.basis})"))
    good = first.lasts_steps >= horizon and guarantee.basis == PROVED and not plan.caveats
    return Document(
        verdict,
        "bad" if not feasible else "good" if good else "caution",
        figures=figures,
        warnings=[*_warnings(plan), *_caveats(plan)],
        details=lambda: _details(plan),
        next=list(then) if feasible else [],
    )


def _warnings(plan: BudgetPlan) -> Iterator[str]:
    answers = plan.as_it_is, plan.for_horizon
    if any(isinstance(one, CarriedInPart) and one.depends_on_loads for one in answers):
        yield (
            "That largest β depends on the scenario's own loads: other loads may need a smaller "
            "one. The guarantee takes β as public, so for real customers, choose it on other data."
        )
    in_part = any(isinstance(one, CarriedInPart) for one in answers)
    if in_part and plan.kind.dispatch.perturbs is Perturbs.LOADS:
        yield "Near the largest β, the noise itself can still take a step past a limit of the grid."
    if plan.unchecked_steps:
        yield (
            f"The scenario's last {plural(plan.unchecked_steps, 'step')} were not planned, and may "
            "need a smaller β."
        )
    if plan.needs_cap:
        yield "A run keeps to this budget only if you set it as privacy.cap."
    if any(entry.reserve > entry.scenario_reserve + 1e-9 for entry in plan.customers.values()):
        yield (
            "The cap raises the reserve that DERs keep for the noise. Without it, the δ floor can "
            "pass δ much sooner."
        )


def _caveats(plan: BudgetPlan | BatteryBudget) -> list[str]:
    return [f"For {customers(names)}, {text}." for text, names in plan.caveats.items()]


def _carried(result: Carried | NotCarried | None, plan: BudgetPlan) -> str:
    def cost(expected: float) -> str:
        return (
            f"At nominal load it costs {cost_text(expected, plan.nonprivate_cost, plan.currency)}"
        )

    if result is None:
        return ""
    if isinstance(result, Carried):
        return f"the feeder can carry that noise. {cost(result.expected_cost)}"
    if not isinstance(result, CarriedInPart):
        return f"no β is small enough: {result.why}"
    most = beta_text(list(result.largest_beta_mw.values()))
    asked = beta_text([entry.beta_mw for entry in plan.customers.values()])
    text = f"with that noise the feeder can hide at most {most} of the {asked} that you asked for"
    if fraction := result.largest_beta_fraction:
        text += f" (beta_fraction = {at_least(fraction, 3)})"  # rounded down, to stay feasible
    return f"{text}. {cost(result.cost_at_largest_beta)}"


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
    if plan.caveats:
        verdict += " Whether a run keeps to that depends on the caveats below."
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
