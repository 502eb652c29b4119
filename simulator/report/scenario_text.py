"""What `dpopf check` and `dpopf solve` found, as documents."""

from collections.abc import Iterable
from dataclasses import astuple

from simulator.errors import plural
from simulator.findings.planning import CheckedInputs, NominalPlan, Pricing
from simulator.mechanisms.kinds import Perturbs
from simulator.report.document import Block, Document, Figure, Figures, Next, Table
from simulator.report.words import (
    Unit,
    at_least,
    beta_text,
    capital,
    cost_text,
    customers,
    energy,
    money,
    number,
    percent,
    power,
    sign,
    spread,
)
from simulator.tariffs.prices import Range

_IDLE = "One plan leaves the batteries idle. What they hide and cost shows only in a run."
_NO_PROGRAM = "This mechanism has no program of its own to price, so these prices ignore its noise."
_STEADY = "One plan takes the substation's mean price, and no [[solar]]. A run follows both."


def inputs_document(found: CheckedInputs, then: Iterable[Next] = ()) -> Document:
    stuck = " and ".join(name for name, step in found.extremes.items() if not step.feasible)
    warnings = [capital(text).rstrip(".") + "." for text in found.noted("warning")]
    verdict = "The scenario is valid, and its lightest and heaviest loads have a plan."
    if stuck:
        verdict = f"The scenario is valid, but has no plan at its {stuck} load."
    loads = f"{power(found.least_load_mw)} and {power(found.peak_load_mw)}"
    if found.net_of_generation:
        loads += ", net of solar"
    mechanism = found.mechanism
    if found.events:
        mechanism += f", with {plural(found.events, 'event')}"
    figures = [
        (
            "Feeder",
            f"{found.feeder}: {plural(found.nodes, 'node')}, {plural(found.ders, 'DER')}, "
            f"{power(found.nominal_load_mw, 4)} nominal load",
        ),
        ("Time", f"{plural(found.steps, 'step')} of {found.step}, {found.start} to {found.end}"),
        ("Load", f"{energy(found.energy_mwh, 6)} in all, between {loads}"),
        *_public_figures(found),
        ("Mechanism", mechanism),
    ]
    if any(found.beta_mw.values()):
        beta = beta_text(list(found.beta_mw.values()))
        figures.append(("Noise", f"for {customers(list(found.beta_mw))}, with β = {beta}"))
    notes = [
        (label.capitalize() if k == 0 else "", text)
        for label in ("read", "assumed", "ignored")
        for k, text in enumerate(found.noted(label))
    ]
    return Document(
        verdict,
        "bad" if stuck else "caution" if warnings else "good",
        figures=figures,
        body=[Figures(notes)],
        warnings=warnings,
        details=lambda: [_by_node(found)],
        next=[] if stuck else list(then),
    )


def _public_figures(found: CheckedInputs) -> list[Figure]:
    public, per_kwh = found.public, Unit(f"{found.currency}/kWh", 1e3)
    price = _range_text(public["price"], Unit(f"{found.currency}/MWh", 1.0))
    figures = [("Price", f"{price}, at the substation")]
    if not public["price"] == public["buy"] == public["sell"]:
        figures.append(("Homes pay", _range_text(public["buy"], per_kwh)))
        figures.append(("Homes earn", _range_text(public["sell"], per_kwh)))
    if found.standing_charge:
        figures.append(("Standing", f"{money(found.standing_charge, found.currency)} a day"))
    if solar := public.get("solar_p"):
        figures.append(("Solar", f"{_range_text(solar, Unit.fitting(solar.most))}, in all"))
    return figures


def _range_text(values: Range, unit: Unit) -> str:
    least, mean, most = (number(unit.of(value), 5) for value in astuple(values))
    if least == most:
        return f"{mean} {unit.name} throughout"
    return f"{least} to {most} {unit.name}, mean {mean}"


def _by_node(found: CheckedInputs) -> Table:
    used = Unit.fitting(max(map(abs, found.energy_mwh_by_node.values())), "Wh")
    unit = Unit.fitting(max(found.beta_mw.values(), default=0))
    betas = {name: at_least(unit.of(beta)) for name, beta in found.beta_mw.items()}
    rows = [(name, used.of(mwh), betas.get(name)) for name, mwh in found.energy_mwh_by_node.items()]
    return Table(("node", f"energy {used.name}", f"β {unit.name}"), rows)


def plan_document(plan: NominalPlan, then: Iterable[Next] = ()) -> Document:
    figures = []
    if noise := [
        sigma for sigma in plan.sigma_mw.values() if sigma and plan.kind.dispatch.perturbs
    ]:
        figures += [
            ("Noise", f"σ = {spread(noise)}, for {plural(len(noise), 'customer')}"),
            ("Risk", f"{money(plan.cvar, plan.currency)}/h in the dearest outcomes (CVaR)"),
            (
                "Flows",
                f"their standard deviations add up to {power(sum(plan.std['flow_p'].values()), 4)}",
            ),
        ]
    low, high = plan.voltage_range
    figures.append(("Voltages", f"{low:.4f} to {high:.4f} pu on average"))
    if plan.infeasible_share is not None and plan.kind.dispatch.perturbs:
        figures.append(("Limits", f"broken in {percent(plan.infeasible_share, 2)} of samples"))
    cost = cost_text(plan.expected_cost, plan.nonprivate_cost, currency=plan.currency)
    warnings = [_IDLE] if plan.kind.meter else []
    if plan.series_vary:
        warnings.append(_STEADY)
    if plan.pricing:
        figures += _price_figures(plan.pricing, plan.currency)
        warnings += _price_warnings(plan, plan.pricing)
    return Document(
        f"At nominal load, the {plan.mechanism} plan costs {cost}.",
        figures=figures,
        body=[_price_table(plan.pricing, plan.currency)] if plan.pricing else [],
        warnings=warnings,
        details=lambda: _plan_tables(plan),
        next=list(then),
    )


def _price_figures(pricing: Pricing, currency: str) -> list[Figure]:
    def ends(amounts: dict[str, float]) -> str:
        both = (money(end(amounts.values()), currency) for end in (min, max))
        return " to ".join(dict.fromkeys(both))

    private, plain = ends(pricing.prices), ends(pricing.nonprivate_prices)
    figures = [("Prices", f"{private} per MWh, and {plain} without privacy")]
    if any((shares := pricing.privacy_cost_shares).values()):
        total = money(sum(shares.values()), currency)
        figures.append(("Shares", f"{ends(shares)} per hour for each customer, and {total} in all"))
    return figures


def _price_warnings(plan: NominalPlan, pricing: Pricing) -> list[str]:
    warnings = []
    if plan.kind.dispatch.perturbs in (Perturbs.OUTPUT, Perturbs.UNKNOWN):
        warnings.append(_NO_PROGRAM)
    missed, cost = pricing.privacy_cost_unexplained, plan.expected_cost - plan.nonprivate_cost
    if missed > max(0.05 * abs(cost), 1e-6 * abs(plan.expected_cost)):
        warnings.append(
            f"The shares are rough. The cost's slopes leave {money(missed, plan.currency)}/h "
            "unexplained, which is divided in proportion to them."
        )
    return warnings


def _price_table(pricing: Pricing, currency: str) -> Table:
    columns = {
        "no privacy": pricing.nonprivate_prices,
        "price": pricing.prices,
        **pricing.price_parts,
    }
    rows = [
        [
            node,
            *(f"{values[node]:z,.2f}" for values in columns.values()),
            _to_cents(pricing.privacy_cost_shares.get(node)),
        ]
        for node in pricing.prices
    ]
    title = f"Nodal prices in {sign(currency)}/MWh, and shares of the cost of privacy"
    return Table(("node", *columns, f"share {sign(currency)}/h"), rows, title)


def _plan_tables(plan: NominalPlan) -> list[Block]:
    unit = Unit.fitting(max(map(abs, plan.mean["flow_p"].values())))
    columns = {
        f"σ {unit.name}": (plan.sigma_mw, unit.size),
        f"output {unit.name}": (plan.mean["generation_p"], unit.size),
        f"flow {unit.name}": (plan.mean["flow_p"], unit.size),
        "flow std": (plan.std["flow_p"], unit.size),
        "voltage pu": (plan.mean["voltage"], 1.0),
        "voltage std": (plan.std["voltage"], 1.0),
    }
    places = dict.fromkeys(place for name in plan.mean for place in plan.mean[name])
    rows = [
        [
            place,
            *(round(v[place] / size, 7) if place in v else None for v, size in columns.values()),
        ]
        for place in places
    ]
    return [Table(("place", *columns), rows)]


def _to_cents(share: float | None) -> str | None:
    return None if share is None else f"{share:z.2f}"
