"""The summary of a run, in words."""

from collections import defaultdict
from typing import Any

import numpy as np

from simulator.errors import listing, plural
from simulator.findings.statement import (
    caveats,
    weakness,
)
from simulator.mechanisms.base import Status
from simulator.report.statement_text import coverage, guarantee_text, reach_text
from simulator.report.text import labelled, money, number

STATUS_WORDS = {
    Status.RELEASED: "feasible",
    Status.VIOLATED: "infeasible but released with their noise",
    Status.DRAWS_EXHAUSTED: "with no feasible draw (unprotected)",
    Status.NO_PLAN: "with no feasible plan (unprotected)",
    Status.SHORT_NOISE: "whose plan had too little noise (unprotected)",
    Status.SATURATED: "with a saturated DER (counted in δ)",
    Status.BUDGET_SPENT: "past a budget (unprotected)",
    Status.CANNOT_PROTECT: "with no DER for a customer's noise (unprotected)",
}


def summary_lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The summary as (label, sentence) pairs."""
    cost, plain = summary["cost"], summary["nonprivate_cost"]
    share = f" ({(cost - plain) / abs(plain):+.2%})" if plain else ""
    counts = [
        f"{count:,} {STATUS_WORDS[Status[name.upper()]]}"
        for name, count in summary["statuses"].items()
        if count
    ]
    lines = [
        (
            "Run",
            f"{summary['name']}: {summary['mechanism']} on {summary['feeder']} "
            f"({summary['nodes']:,} nodes), "
            f"{plural(summary['steps'], 'step')} of {summary['step']}",
        )
    ]
    if summary["stopped"]:
        lines.append(("Stopped", f"after {plural(summary['steps'], 'step')}: {summary['stopped']}"))
    if summary["steps"]:
        lines += [
            ("Cost", f"{money(cost)}/h against {money(plain)}/h for non-private dispatch{share}"),
            (
                "Steps",
                f"{', '.join(counts)}; {summary['violating_steps']:,} break a limit; "
                f"{summary['resampled_steps']:,} re-sampled, "
                f"{plural(summary['draws'], 'draw')} in all",
            ),
        ]
    if summary["uncertified_steps"]:
        doubt = (
            f"{summary['uncertified_steps']:,} steps were solved directly, but the solver's "
            f"precision proves them only to within {summary['largest_gap']:.2g} of their cost"
        )
        lines.append(("Gap", doubt))
    if summary["infeasible"]:
        lines.append(("Infeasible", f"for example {summary['infeasible']}"))
    lines += _privacy_lines(summary)
    if summary["ac"]:
        lines.append(("AC check", _ac_text(summary["ac"])))
    return [*lines, ("File", summary["path"])]


def _privacy_lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    statement = summary["privacy"]
    customers = statement["customers"]
    if not customers or summary["mechanism"] == "deterministic":
        return [("Privacy", "no protection: nobody gets noise")]
    name, worst = max(customers.items(), key=lambda item: weakness(item[1]))
    text = (
        f"whole run, worst of {plural(len(customers), 'customer')} ({name}): "
        f"ε = {number(worst['epsilon'], 5)} at δ = {statement['delta']:g} "
        f"(linear rule: {number(worst['epsilon_linear'], 5)}), "
        f"δ floor {number(worst['delta_floor'])}; "
    )
    if worst["guaranteed"]:
        text += (
            f"a change of β is spotted {worst['detection_rate']:.1%} of the time at 1% false alarms"
        )
    else:
        text += guarantee_text(worst)
    lines = [("Privacy", text), ("Covers", f"a {reach_text(statement)}")]
    for budget in summary["budgets"]:
        span = f"any {plural(budget['window'], 'step')}" if budget["window"] else "the whole run"
        spent = budget["spent_epsilon"]
        outcome = f"spent ε = {number(spent)}, floor included" if spent < np.inf else "not kept"
        lines.append(
            (
                "Budget",
                f"({budget['epsilon']:g}, {budget['delta']:g}) over {span} for "
                f"{listing(budget['customers'], 4)}: {outcome}",
            )
        )
    groups = defaultdict(list)
    for observer, phrase in coverage(statement).items():
        groups[phrase].append(observer)
    against = "; ".join(f"{', '.join(names)}: {phrase}" for phrase, names in groups.items())
    if statement["measured_steps"]:
        against += f" (one release; measured on {plural(statement['measured_steps'], 'step')})"
    if set(groups) != {"no protection"} and any(e["unprotected_steps"] for e in customers.values()):
        against += "; no protection in a step without noise"
    lines.append(("Against", against))
    lines += [("Caveat", f"for {listing(who)}, {text}") for text, who in caveats(statement).items()]
    if flagged := [name for name, entry in customers.items() if entry["flags"]]:
        doubt = f"the paper's assumptions fail for {listing(flagged)}; `dpopf privacy` says how"
        lines.append(("Flags", doubt))
    if statement["unprotected"]:
        lines.append(("No noise", f"no protection for {listing(statement['unprotected'])}"))
    return lines


def _ac_text(ac: dict[str, Any]) -> str:
    text = (
        f"LinDistFlow is off by up to {ac['largest_voltage_error_pu']:.2g} pu and "
        f"{ac['largest_flow_p_error_mw']:.2g} MW; losses {number(ac['losses_mwh'])} MWh; "
        f"{ac['steps_broken_in_ac_only']:,} steps break a limit in AC only"
    )
    for key, what in (("voltage_breaches", "voltage at"), ("rating_breaches", "rating of")):
        if ac[key]:
            text += f"; {what} {listing(ac[key], 5)}"
    return text + (
        f"; {ac['diverged_steps']:,} steps have no AC solution" * bool(ac["diverged_steps"])
    )


def summary_text(summary: dict[str, Any]) -> str:
    return labelled(summary_lines(summary))
