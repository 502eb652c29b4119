"""What `dpopf bills` found, as a document."""

from collections.abc import Iterable
from functools import partial

from simulator.errors import plural
from simulator.findings.bills import Bills
from simulator.loads.axis import DAY
from simulator.report.document import Block, Document, Figure, Figures, Next, Table
from simulator.report.words import energy, joined, length, money, percent

_CENT = 0.01
_ROWS_SHOWN = 40  # of customers, without --details
_BATTERY_COLUMNS = {
    "no_battery": "no battery",
    "self_consumption": "ordinary battery",
    "foresight": "perfect foresight",
}
_DER_COLUMNS = {"with_der": "with own DER", "with_der_unprotected": "the same, no noise"}
_PART_COLUMNS = {"energy_charge": "energy", "demand_charge": "demand", "fixed_charge": "fixed"}
_SIDE_COLUMNS = {"spill_cost": "spill", "wear_cost": "wear", "limits_cost": "limits"}


def bills_document(found: Bills, then: Iterable[Next] = ()) -> Document:
    count = len(found.customers)
    batteries = any(bill.has_battery for bill in found.customers.values())
    columns = {"bill": "bill"} | (_BATTERY_COLUMNS if batteries else _DER_COLUMNS)
    tables: list[Block] = [_table(found, columns), _table(found, _PART_COLUMNS | _SIDE_COLUMNS)]
    shown = 1 if count <= _ROWS_SHOWN else 0
    left_out = Figures([("-", text) for text in found.left_out], "The bills leave out")
    warnings = []
    if batteries and (unplanned := found.tariff.unplanned):
        warnings.append(
            f"The batteries' plans ignore {joined(unplanned)}, so a lower bill than that of "
            "perfect foresight may be possible."
        )
    paid = money(found.total("bill"), found.tariff.currency)
    verdict = (
        f"Over {length(found.days * DAY)}, the bills of {plural(count, 'customer')} come to {paid}."
    )
    if found.kept is not None and found.kept >= 0:
        verdict += f" The batteries keep {percent(found.kept)} of perfect foresight's saving."
    elif batteries and found.total("bill") >= found.total("no_battery") + _CENT:
        verdict += " That is more than with no batteries."
    return Document(
        verdict,
        figures=_figures(found, batteries),
        body=[*tables[:shown], left_out],
        warnings=warnings,
        details=tables[shown:],
        next=list(then),
    )


def _figures(found: Bills, batteries: bool) -> list[Figure]:
    total, tariff = found.total, found.tariff
    amount = partial(money, currency=tariff.currency)

    def against(baseline: float, paid: float = total("bill")) -> str:
        if abs(paid - baseline) < _CENT:
            return f"{amount(baseline)}, the same"
        side = "less" if baseline < paid else "more"
        return f"{amount(baseline)}, or {amount(abs(paid - baseline))} {side}"

    figures = []
    if tariff.rate:
        figures.append(("Rate", f"{tariff.rate.name or 'a record'}, under {tariff.rate.dgrules}"))
    if batteries:
        figures += [
            ("No battery", against(total("no_battery"))),
            ("Unprotected", against(total("self_consumption")) + ", with ordinary batteries"),
        ]
        if all(bill.foresight is not None for bill in found.customers.values()):
            figures.append(("Foresight", against(total("foresight")) + ", knowing the future"))
    if found.dispatch_cost is not None:
        change = "adds {} to" if found.dispatch_cost >= 0 else "takes {} off"
        dispatch = change.format(amount(abs(found.dispatch_cost)))
        figures.append(
            ("Unprotected", f"{against(total('unprotected'))}; noise {dispatch} the feeder's costs")
        )
        if total("with_der") and total("with_der_unprotected"):
            plain = against(total("with_der_unprotected"), total("with_der"))
            text = f"with DERs behind their meters, owners would pay {amount(total('with_der'))}"
            figures.append(("Own DERs", f"{text}, running costs included; with no noise {plain}"))
    if total("spill_kwh"):
        spilled = f"{energy(total('spill_kwh') / 1e3)}, worth {amount(total('spill_cost'))}"
        figures.append(("Spill", f"{spilled} at the prices of the moment; the bills include it"))
    if abs(limits := total("limits_cost")) >= _CENT:
        effect = f"add {amount(limits)} to" if limits > 0 else f"take {amount(-limits)} off"
        figures.append(("Limits", f"the batteries' import and export limits {effect} the bills"))
    if total("wear_cost"):
        figures.append(("Wear", f"{amount(total('wear_cost'))}, on top of the bills"))
    if total("curtailed_kwh"):
        lost = energy(total("curtailed_kwh") / 1e3)
        figures.append(("Curtailed", f"{lost} of solar, which earns nothing"))
    if total("unused_credit_kwh"):
        figures.append(("Unused", f"{energy(total('unused_credit_kwh') / 1e3)} of export credits"))
    return figures


def _table(found: Bills, columns: dict[str, str]) -> Table:
    """The first of these columns, and each other in which some customer has an amount."""
    bills = found.customers
    first, *others = columns
    fields = [first, *(f for f in others if any(getattr(bill, f) for bill in bills.values()))]
    rows = [
        [name, *(_cents(getattr(bill, field)) for field in fields)] for name, bill in bills.items()
    ]
    header = ["customer", *(columns[field] for field in fields)]
    return Table(header, rows, f"By customer, in {found.tariff.currency}")


def _cents(amount: float | None) -> str | None:
    return None if amount is None else f"{round(amount, 2) + 0.0:,.2f}"
