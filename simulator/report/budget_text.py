"""The answers of `dpopf budget`, in words."""

from decimal import ROUND_DOWN, Context
from typing import Any

from simulator.report.text import labelled, money, number, table


def budget_text(answer: dict[str, Any]) -> str:
    customers, hours = answer["customers"], answer["step_seconds"] / 3_600
    first = min(customers.values(), key=lambda entry: entry["lasts_draws"])
    lasts = f"{first['lasts_steps']:,} steps ({_duration(first['lasts_steps'] * hours)})"
    if answer["draws_per_step"] > 1:
        lasts += (
            f" if each takes {answer['draws_per_step']} draws, and {first['lasts_draws']:,} if "
            "none is re-sampled"
        )
    if first["renews_every"]:
        lasts += f", out of any {first['renews_every']:,}"
    lasts += ", at the scenario's noise"
    if answer["needs_cap"]:
        lasts += ", if you set that budget as privacy.cap"
    if any(entry["reserve"] > entry["scenario_reserve"] + 1e-9 for entry in customers.values()):
        lasts += (
            ". The cap raises the reserve z to the figure below; without it, the δ floor can pass "
            "δ much sooner"
        )
    horizon = max(entry["horizon_steps"] for entry in customers.values())
    rate = max(entry.get("detection_rate", 0.01) for entry in customers.values())
    plain = answer["nonprivate_cost"]
    lines = [
        ("Lasts", f"{lasts}. {_carried(answer['as_it_is'], plain)}"),
        (
            "Horizon",
            f"{horizon:,} steps ({_duration(horizon * hours)}) need the σ and z below. "
            + _carried(answer["for_horizon"], plain),
        ),
        (
            "Meaning",
            f"over that horizon, the best test spots a change of β {rate:.1%} of the time at 1% "
            "false alarms; guessing manages 1%.",
        ),
        (
            "Against",
            "every grid observer (proved)"
            if answer["mechanism"] == "masked"
            else "the customer's own active flow only (claimed by the paper)",
        ),
    ]
    keys = {
        "ε": "epsilon",
        "δ": "delta",
        "β MW": "beta_mw",
        "σ MW now": "sigma_mw",
        "z capped": "reserve",
        "lasts steps": "lasts_steps",
        "σ MW needed": "needed_sigma_mw",
        "z needed": "needed_reserve",
    }
    rows = [[name, *map(entry.get, keys.values())] for name, entry in customers.items()]
    note = "z is the reserve, in standard deviations, that keeps the δ floor inside the budget."
    return "\n\n".join([labelled(lines), table(["customer", *keys], rows), note])


def _carried(result: dict[str, Any], plain: float) -> str:
    against = f"against {money(plain)}/h without privacy."
    if result["feasible"]:
        cost = money(result["expected_cost"])
        return f"At nominal load the feeder carries that for {cost}/h, {against}"
    if not result["largest_beta_scale"]:
        return f"No β is small enough: {result['why']}"
    fraction = result["largest_beta_fraction"]
    key = f" (beta_fraction = {_rounded_down(fraction)})" if fraction else ""
    return (
        "At nominal load the feeder cannot carry that. The largest β that it can is "
        f"{_rounded_down(result['largest_beta_scale'])} times the scenario's{key}, for "
        f"{money(result['cost_at_largest_beta'])}/h {against}"
    )


def _rounded_down(value: float) -> str:
    """So that the figure, typed into a scenario, is still feasible."""
    return str(Context(prec=3, rounding=ROUND_DOWN).create_decimal_from_float(value))


def _duration(hours: float) -> str:
    for unit, length in (("years", 8_760), ("days", 24)):
        if hours >= 2 * length:
            return f"{number(hours / length, 3)} {unit}"
    return f"{number(hours, 3)} hours"
