"""The summary of a run as a document."""

from collections.abc import Callable

from simulator.errors import listing, plural
from simulator.findings.ac_errors import AcErrors
from simulator.findings.summary import Summary
from simulator.findings.verdict import Verdict
from simulator.mechanisms.base import Status
from simulator.mechanisms.kinds import Perturbs
from simulator.report.battery_text import battery_figure
from simulator.report.document import Document, Figure, Figures, Next
from simulator.report.statement_text import ledger_blocks
from simulator.report.verdict_text import cautions, headline, remarks
from simulator.report.words import (
    command,
    cost_text,
    energy,
    lasting,
    length,
    money,
    power,
    short,
    spread,
)

_LASTING = Next("For privacy that lasts, try home batteries", command("run", "street"))
_FAILURES = {
    Status.DRAWS_EXHAUSTED: "with no feasible sample, so no noise",
    Status.NO_PLAN: "with no feasible plan, so no noise",
    Status.SHORT_NOISE: "whose plan had too little noise, so none",
    Status.SATURATED: "with a saturated DER (counted in δ)",
    Status.BUDGET_SPENT: "past a budget, so unprotected",
    Status.CANNOT_PROTECT: "with no DER for a customer's noise",
}


def summary_document(
    summary: Summary, verdict: Verdict, again: Callable[[str, str], Next] | None = None
) -> Document:
    """`again(why, name)` is the step of giving the run's scenario to another command."""
    steps = [Next("See it as a page", command("report", summary.path))]
    if summary.batteries:
        steps.append(Next("See what each home pays", command("bills", summary.path)))
    if verdict.unproved:
        target = ("--observer", "own-meter", "--customer", verdict.unproved[0])
        steps.append(Next("See what an attack finds", command("attack", summary.path, *target)))
    short_of_cover = verdict.cover and verdict.cover.tone != "good"
    if again and (short_of_cover or (summary.energy_swing_mwh and verdict.lasts)):
        steps.append(again("Size the batteries for it", "size"))
    if again and verdict.cover:
        steps.append(again("Set every mechanism side by side", "compare"))
    if not (verdict.lasts or summary.kind.meter):
        steps.append(_LASTING)
    return Document(
        headline(verdict),
        verdict.tone,
        heading=f"{summary.name}: {about(summary)}",
        figures=[
            *((remark.label, remark.text) for remark in remarks(verdict)),
            *operation(summary),
        ],
        warnings=[*cautions(verdict), *grid_cautions(summary)],
        details=lambda: [Figures(particulars(summary), "The run"), *ledger_blocks(verdict)],
        closing=f"Wrote {summary.path}.",
        next=steps,
    )


def about(summary: Summary) -> str:
    seconds = summary.privacy.step_seconds
    return (
        f"{summary.mechanism} on {short(summary.feeder, 40)}, "
        f"{length(summary.steps * seconds)} in {lasting(seconds)} steps"
    )


def operation(summary: Summary) -> list[Figure]:
    """What privacy did to the grid."""
    if not summary.steps:
        return []
    broken = f"broken in {summary.violating_steps:,} of {plural(summary.steps, 'step')}"
    against = "without privacy"
    if use := summary.batteries:
        waste = "losses and spill" if any(use.spilled_kwh.values()) else "losses"
        against = f"without batteries (at the substation's price, {waste} included)"
    lines = [
        ("Cost", cost_text(summary.net_cost, summary.nonprivate_cost, summary.currency, against))
    ]
    if summary.batteries:
        lines.append(battery_figure(summary.batteries))
    if swings := summary.energy_swing_mwh:
        swing = spread(list(swings.values()), "Wh")
        lines.append(("Energy", f"a battery that gave this noise would swing by about {swing}"))
    lines.append(("Limits", broken if summary.violating_steps else "none broken"))
    if summary.ac:
        lines.append(("In AC", _ac_text(summary.ac)))
    if failures := _failures(summary):
        lines.append(("Failed", failures))
    if summary.infeasible:
        lines.append(("Infeasible", f"for example {summary.infeasible}"))
    return lines


def grid_cautions(summary: Summary) -> list[str]:
    if not summary.taps_at_end_steps:
        return []
    return [
        f"In {plural(summary.taps_at_end_steps, 'step')} a regulator's tap is at its end. Plans "
        "assume that it holds its voltage, so the stored voltages may break limits that they kept."
    ]


def particulars(summary: Summary) -> list[Figure]:
    if not summary.steps:
        return []
    lines = [
        ("Size", f"{plural(summary.nodes, 'node')}, {plural(summary.steps, 'step')}"),
        (
            "Mean cost",
            f"{money(summary.cost, summary.currency)}/h paid, "
            f"{money(summary.expected_cost, summary.currency)}/h planned, "
            f"{money(summary.nonprivate_cost, summary.currency)}/h without privacy",
        ),
    ]
    if use := summary.batteries:
        worth = money(abs(use.gained_worth), summary.currency)
        way = "fuller" if use.gained_mwh >= 0 else "emptier"
        text = f"batteries end {energy(abs(use.gained_mwh))} {way} than they began"
        lines.append(("Charge", f"{text}; the cost above counts that as {worth}"))
    elif summary.draws:
        again = f"{plural(summary.resampled_steps, 'step')} sampled again"
        lines.append(("Samples", f"{summary.draws:,} in all, with {again}"))
    if summary.uncertified_steps:
        doubt = (
            f"{plural(summary.uncertified_steps, 'step')} solved directly, which the solver's "
            f"precision proves only to within {summary.largest_gap:.2g} of the cost"
        )
        lines.append(("Gap", doubt))
    if ac := summary.ac:
        error = f"{ac.largest_voltage_error_pu:.2g} pu and {power(ac.largest_flow_p_error_mw, 2)}"
        text = f"the linear model is off by up to {error}; lines lose {energy(ac.losses_mwh)}"
        lines.append(("AC check", text))
    return lines


def _failures(summary: Summary) -> str:
    if not summary.kind.dispatch.perturbs:
        count = summary.count(Status.NO_PLAN)
        return f"{plural(count, 'step')} with no feasible plan" if count else ""
    text = "; ".join(
        f"{plural(summary.count(status), 'step')} {words}"
        for status, words in _FAILURES.items()
        if summary.count(status)
    )
    if summary.count(Status.DRAWS_EXHAUSTED) and summary.kind.dispatch.perturbs is Perturbs.POLICY:
        text += ". To make most samples feasible, set mechanism.eta_joint to 0.05 or less"
    return text


def _ac_text(ac: AcErrors) -> str:
    places = [
        f"{what} {listing((short(name, 40) for name in names), 3)}"
        for what, names in (
            ("the voltage at", ac.voltage_breaches),
            ("the rating of line", ac.rating_breaches),
        )
        if names
    ]
    text = "no further limit broken"
    if count := ac.steps_broken_in_ac_only:
        text = f"further limits broken in {plural(count, 'step')}: {'; '.join(places)}"
    if ac.diverged_steps:
        text += f"; no solution in {plural(ac.diverged_steps, 'step')}"
    return text
