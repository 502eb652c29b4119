"""`dpopf size` in words."""

import math
from collections.abc import Sequence

from simulator.errors import plural
from simulator.findings.sizes import Size, Sizes
from simulator.loads.axis import duration_text
from simulator.mechanisms.kinds import ONE_CHANGE
from simulator.report import words
from simulator.report.document import Document, Figure, Next, Table

_MOST_ROWS = 10


def size_text(sizes: Sizes, scenario: Sequence[str], closing: str = "") -> Document:
    """`scenario` holds the arguments that named it, for the next command."""
    ranked = sorted(sizes.customers.items(), key=lambda item: -item[1].capacity_kwh)
    served = [own for _, own in ranked if own.capacity_kwh < math.inf]
    unserved = [name for name, own in ranked if own.capacity_kwh == math.inf]
    purpose, figures = _purpose(sizes, ranked[0][1])
    verdict, warnings, following = f"No battery is enough {purpose}.", [*sizes.notes], []
    if served:
        capacity = _span([own.capacity_kwh for own in served], "Wh")
        power = _span([own.power_kw for own in served], "W")
        verdict = f"{words.capital(purpose)}, a customer needs {capacity} and {power}."
        if kvar := max(own.reactive_kvar or 0 for own in served):
            figures.append(("Inverter", f"up to {kvar:g} kvar, for this data's reactive load"))
        keys = ['mechanism.kind="battery-noise"', "privacy.beta_kwh=0.1"]
        step = "size", "Size noise that fits a battery"
        if sizes.kind.meter:
            keys = [f"batteries.capacity_kwh={served[0].capacity_kwh:g}"]
            most = max(own.power_kw for own in served)
            keys += [f"batteries.{key}={most:g}" for key in sizes.power_keys]
            if kvar:
                keys.append(f"batteries.reactive_kvar={kvar:g}")
            step = "run", "Run it with the largest of these"
        settings = (part for key in keys for part in ("--set", key.replace('"', "")))
        following = [Next(step[1], words.command(step[0], *scenario, *settings))]
        if sizes.table and sizes.kind.meter:
            why = f"Put these sizes in {sizes.table}, and run it"
            following = [Next(why, words.command("run", *scenario))]
    if unserved:
        warnings.append(
            f"No capacity or power is enough for {words.customers(unserved)}. Where reactive load "
            "is metered, raise batteries.reactive_kvar. Under stand-in, check "
            "batteries.import_limit_kw."
        )
    alike = len({(own.capacity_kwh, own.power_kw) for _, own in ranked}) == 1
    cut = len(ranked) > _MOST_ROWS
    title = f"The largest {_MOST_ROWS} of {len(ranked):,}; --details lists all" if cut else ""
    tables = [] if alike else [_table(sizes, ranked[:_MOST_ROWS], title)]
    if sizes.trade_offs:
        tables.append(_trade_off_table(sizes))
    return Document(
        verdict,
        "caution" if warnings or not sizes.kind.meter else "plain",
        f"{sizes.name}: {sizes.mechanism}, {plural(sizes.steps, 'step')} of "
        f"{duration_text(sizes.step_seconds)}, {plural(len(ranked), 'customer')}",
        figures,
        tables,
        warnings,
        [_table(sizes, list(sizes.customers.items()), "Every customer")] if alike or cut else [],
        closing,
        following,
    )


def _purpose(sizes: Sizes, worst: Size) -> tuple[str, list[Figure]]:
    if sizes.cover is not None and sizes.period_steps:
        period = duration_text(sizes.period_steps * sizes.step_seconds)
        return f"to cover {words.percent(sizes.cover)} of {period} periods", [
            (
                "Beware",
                "These sizes are fitted to this data. Other loads may need more, and a size "
                "chosen this way tells something of the load to whoever learns it.",
            )
        ]
    if sizes.kind.hides == ONE_CHANGE:
        promises = {(own.beta_kwh, own.epsilon, own.delta) for own in sizes.customers.values()}
        promise = f"{worst.beta_kwh:g} kWh at ε = {worst.epsilon:g} and δ = {worst.delta:g}"
        return f"to hide {promise if len(promises) == 1 else 'their β'}", [
            ("Holds", "for any active load, and one change of that energy in the whole run"),
            ("Not hidden", "a repeated habit: k uses need a battery k times the size"),
        ]
    return "to carry this noise with a battery", [
        ("Capacity", "the noise's mean energy swing; about four runs in ten swing further"),
        ("Growth", "with the square root of the run's length, at the same noise"),
    ]


def _span(kilo: list[float], base: str) -> str:
    unit = words.Unit.fitting(max(kilo) / 1e3, base)
    ends = (words.number(unit.of(value / 1e3), 3) for value in (min(kilo), max(kilo)))
    return f"{' to '.join(dict.fromkeys(ends))} {unit.name}"


def _table(sizes: Sizes, customers: list[tuple[str, Size]], title: str) -> Table:
    header = ["customer", "capacity, kWh", "power, kW"]
    if sizes.kind.has_periods:
        header.append("covered")
    rows = [
        [name, own.capacity_kwh, own.power_kw, words.percent(own.covered_share or 0)][: len(header)]
        for name, own in customers
    ]
    return Table(header, rows, title)


def _trade_off_table(sizes: Sizes) -> Table:
    rows = [
        [f"{point.caution:g}", words.percent(point.covered_share), f"{100 * point.kept:.0f}%"]
        for point in sizes.trade_offs
    ]
    header = ["mechanism.caution", "covered", "kept of perfect foresight's saving"]
    return Table(header, rows, "Money against cover, with these sizes")
