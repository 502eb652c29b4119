"""A comparison of mechanisms in words: for a terminal, and as Markdown."""

import re
from collections import defaultdict

from simulator.errors import plural
from simulator.findings.comparison import ComparedRun, Comparison
from simulator.mechanisms.kinds import PROVED
from simulator.report.battery_text import period, share_text
from simulator.report.document import Document, Figure, Figures, Table
from simulator.report.guarantee_text import bound_text
from simulator.report.verdict_text import cautions, headline
from simulator.report.words import (
    at_least,
    at_most,
    capital,
    customers,
    joined,
    lasting,
    length,
    number,
    power,
    printable,
    short,
)


def compare_document(result: Comparison) -> Document:
    first = result.rows[0]
    sought = [name.removeprefix("days ") for name in _sought(first)]
    header = ["mechanism", "proved to hide", *sought, "kWh", "kW", "cost", "broken"]
    rows: list[list[object]] = [
        [
            _name(row),
            _hidden_briefly(row),
            *_found(row),
            *(_sizes(row) or (None, None)),
            _cost(result, row),
            row.summary.violating_steps,
        ]
        for row in result.rows
    ]
    if clock := _clock(first):
        rows.append(["clock alone", "", *clock, "", "", "", ""])
    return Document(
        verdict=_verdict(result),
        heading=f"{result.name}: {setting(result)}",
        body=[Table(header, rows), Figures(_notes(result))],
        warnings=_warnings(result),
        details=[Figures([(_name(row), headline(row.verdict)) for row in result.rows])],
        closing=f"Wrote {joined(result.files)}." * bool(result.files),
    )


def markdown(result: Comparison) -> str:
    first = result.rows[0]
    sought = [f"finds {name}" if first.found.scores else name for name in _sought(first)]
    header = ["mechanism", "proved to hide", *sought, "hardware", "cost", "broken limits"]
    rows = [
        [
            _name(row),
            hidden(result, row) + " (claimed, not proved)" * _is_claim(row),
            *_found(row),
            hardware_text(row),
            _cost(result, row),
            number(row.summary.violating_steps),
        ]
        for row in result.rows
    ]
    if clock := _clock(first):
        rows.append(["clock alone", "", *clock, "", "", ""])
    lines = [f"| {' | '.join(map(_escaped, row))} |" for row in (header, *rows)]
    lines.insert(1, f"|---|---|{'--:|' * len(sought)}---|--:|--:|")
    notes = [f"- **{label}:** {_escaped(text)}." for label, text in _notes(result, starred=False)]
    notes += [f"- **Warning:** {_escaped(text)}" for text in _warnings(result)]
    return "\n".join([_escaped(f"{result.name}: {setting(result)}."), "", *lines, "", *notes, ""])


def setting(result: Comparison) -> str:
    axis = result.axis
    return (
        f"{length(axis.end - axis.start)} of {lasting(axis.step_seconds)} steps, "
        f"{plural(len(result.protected), 'customer')}"
    )


def hidden(result: Comparison, row: ComparedRun) -> str:
    """What is guaranteed, in a few words that stand alone."""
    if row.guarantee and (cover := row.verdict.cover):
        return f"load order on {_whole_share(cover.mean_share)} of {period(cover)}s"
    if not (row.guarantee and row.bound):
        return "nothing"
    size = f"{result.secret.beta_kwh:g} kWh"
    what = f"{size} in one step" if row.summary.kind.dispatch.perturbs else f"one use of {size}"
    return f"{what}, ε = {at_most(row.bound.epsilon_within_delta, 2)}"


def hardware_text(row: ComparedRun) -> str:
    if not (sizes := _sizes(row)):
        return "none"
    if row.summary.kind.dispatch.perturbs:
        return f"{sizes[0]} kWh, ±{sizes[1]} kW DER"
    return f"{sizes[0]} kWh, {sizes[1]} kW battery"


def _name(row: ComparedRun) -> str:
    if row.summary.kind.dispatch.perturbs_lines:
        return "paper, P only" if row.observer == "own-flow" else "paper, P+Q"
    return row.summary.mechanism if row.hardware else "no protection"


def _is_claim(row: ComparedRun) -> bool:
    return bool(row.guarantee and row.guarantee.basis != PROVED)


def _hidden_briefly(row: ComparedRun) -> str:
    if not row.guarantee:
        return "nothing"
    if cover := row.verdict.cover:
        return f"order {_whole_share(cover.mean_share)}"
    return ("one step" if row.summary.kind.dispatch.perturbs else "one use") + "*" * _is_claim(row)


def _whole_share(share: float) -> str:
    return f"{at_least(100 * share, 2)}%"


def _verdict(result: Comparison) -> str:
    proved = [
        f"{_name(row)} is proved to hide {hidden(result, row).partition(', ε')[0]}"
        for row in result.rows
        if row.guarantee and row.summary.batteries
    ]
    text = (
        f"With these batteries, {', and '.join(proved)}."
        if proved
        else "With these batteries, nothing is proved."
    )
    away = all(row.found.away and row.found.away.finding != "nothing" for row in result.rows)
    return text + " No mechanism here hides days away." * away


def _sought(row: ComparedRun) -> list[str]:
    return [short(name) for name, _ in row.found.scores] or ["load error, kW"]


def _found(row: ComparedRun) -> list[str]:
    scores = [f"{score.average_precision:.2f}" for _, score in row.found.scores]
    return scores or [f"{row.found.load_error_kw:,.3f}"]


def _clock(row: ComparedRun) -> list[str]:
    return [f"{score.clock_only:.2f}" for _, score in row.found.scores]


def _sizes(row: ComparedRun) -> tuple[str, str] | None:
    if not (needs := row.hardware):
        return None
    digits = (3, 2) if row.summary.kind.dispatch.perturbs else (4, 4)
    return at_most(needs.energy_kwh, digits[0]), at_most(needs.power_kw, digits[1])


def _cost(result: Comparison, row: ComparedRun) -> str:
    if (extra := result.extra_cost(row)) is None:
        return f"{number(row.summary.net_cost, 3)} $/h"
    return f"{extra:+.{int(abs(extra) < 0.0995)}%}" if abs(extra) >= 5e-4 else "0%"


def _notes(result: Comparison, starred: bool = True) -> list[Figure]:
    who, size = customers([result.customer]), f"{result.secret.beta_kwh:g} kWh"
    attacker = f"reads active (P) and reactive (Q) power on the line to {who}. " + (
        "Scores are average precision, where 1 is perfect, on the half of the run that it did not "
        "learn from"
        if result.rows[0].found.scores
        else "The load error is the RMS error of its best reconstruction"
    )
    held = [row for row in result.rows if row.guarantee]
    notes = {"Attacker": attacker}
    for row in held:
        if cover := row.verdict.cover:
            notes["Order"] = (
                f"the load's order within each {period(cover)} that the battery covers: "
                f"{share_text(cover.mean_share)} of them on average, "
                f"{share_text(cover.shares[result.customer])} for {who}, and "
                f"{share_text(min(cover.shares.values()))} for the worst off, "
                f"{customers(cover.worst)}. Each {period(cover)}'s energy shows, with its losses"
            )
        elif row.bound and row.summary.kind.dispatch.perturbs:
            step = power(result.secret.beta_kwh / 1e3 / result.axis.step_hours)
            notes["One step"] = (
                f"a change of up to {size} ({step}) within any one step, at {bound_text(row.bound)}"
                ". Habits and larger uses are not covered"
            ) + ". * is the paper's claim, not a proof" * (starred and any(map(_is_claim, held)))
        elif row.bound:
            notes["One use"] = (
                f"any one change of up to {size} in the run, at {bound_text(row.bound)}. Habits "
                "and larger uses are not covered"
            )
    notes["Hardware"] = ". ".join(_hardware_notes(result))
    notes["Cost"] = "the feeder's, against no protection. Batteries have losses; DERs have none"
    notes["Broken"] = "steps in which a limit of the feeder or of a DER is broken"
    return list(notes.items())


def _hardware_notes(result: Comparison) -> list[str]:
    needs = [(row, row.hardware) for row in result.rows if row.hardware]
    notes = ["what each customer has or needs"]
    if swings := [one.swing_kwh for _, one in needs if one.swing_kwh]:
        notes.append(
            "A DER's kWh is the storage that its noise outgrows with a chance of at most δ; on "
            f"average it swings by up to {at_most(max(swings), 2)} kWh"
        )
    return notes + [
        f"For {_name(row)}, {at_most(one.least_kwh, 3)} kWh would do"
        for row, one in needs
        if one.least_kwh
    ]


def _warnings(result: Comparison) -> list[str]:
    concerned, protecting = defaultdict(list), len(result.rows) - 1
    for row in result.rows:
        for text in cautions(row.verdict):
            concerned[text].append(_name(row))
    return [
        *(f"{kind} is left out. {capital(why)}" for kind, why in result.refused.items()),
        *result.warnings,
        *result.rows[0].found.skipped,
        *(
            f"Under {'; '.join(names)}: " * (len(names) < protecting) + text
            for text, names in concerned.items()
        ),
    ]


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&$~#!])", r"\\\1", printable(text))
