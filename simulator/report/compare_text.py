"""A comparison of mechanisms in words: for a terminal, and as Markdown."""

import re
from collections import defaultdict

from simulator.errors import plural
from simulator.findings.comparison import ComparedRun, Comparison
from simulator.mechanisms.kinds import CLAIMED, DECLARED, EACH_STEP, ORDER, PROVED
from simulator.report.battery_text import period, share_text
from simulator.report.document import Document, Figure, Figures, Table
from simulator.report.guarantee_text import bound_text
from simulator.report.verdict_text import cautions, headline, shortfall
from simulator.report.words import (
    at_least,
    at_most,
    capital,
    customers,
    joined,
    lasting,
    length,
    money,
    number,
    power,
    printable,
    short,
)

# For a guarantee that is not proved: its mark in a narrow table, and its words.
_UNPROVED = {CLAIMED: ("*", "claimed, not proved"), DECLARED: ("†", DECLARED)}


def compare_document(result: Comparison) -> Document:
    first = result.rows[0]
    sought = [name.removeprefix("days ") for name in _sought(first)]
    header = ["mechanism", "proved to hide", *sought, "bill", "cost", "broken"]
    rows = [
        [row_name(row), _hidden_briefly(row), *_found(row), *_costs(result, row)]
        for row in result.rows
    ]
    if clock := _clock(first):
        rows.append(["clock alone", "", *clock, "", "", ""])
    if not _any_broken(result):
        header, rows = header[:-1], [row[:-1] for row in rows]
    bases = {row.guarantee.basis for row in result.rows if row.guarantee}
    marks = [mark for basis, mark in _UNPROVED.items() if basis in bases]
    return Document(
        verdict=_verdict(result),
        heading=f"{result.name}: {setting(result)}",
        body=[Table(header, rows, f"{_one_home(result)}."), Figures([*marks, *_notes(result)])],
        warnings=_warnings(result),
        details=[Figures([(row_name(row), headline(row.verdict)) for row in result.rows])],
        closing=f"Wrote {joined(result.files)}." if result.files else "",
    )


def markdown(result: Comparison) -> str:
    first = result.rows[0]
    sought = [f"finds {name}" if first.found.scores else name for name in _sought(first)]
    costs = ["yearly bill", "feeder's cost", "broken limits"]
    header = ["mechanism", "proved to hide", *sought, "hardware", *costs]
    rows = []
    for row in result.rows:
        hides = hidden(row)
        if row.guarantee and row.guarantee.basis in _UNPROVED:
            hides += f" ({_UNPROVED[row.guarantee.basis][1]})"
        rows.append([row_name(row), hides, *_found(row), hardware_text(row), *_costs(result, row)])
    if clock := _clock(first):
        rows.append(["clock alone", "", *clock, "", "", "", ""])
    lines = [f"| {' | '.join(map(_escaped, row))} |" for row in (header, *rows)]
    lines.insert(1, f"|---|---|{'--:|' * len(sought)}---|--:|--:|--:|")
    notes = [f"- **{label}:** {_escaped(text)}." for label, text in _notes(result)]
    notes += [f"- **Warning:** {_escaped(text)}" for text in _warnings(result)]
    opening = _escaped(f"{result.name}: {setting(result)}. {_one_home(result)}.")
    return "\n".join([opening, "", *lines, "", *notes, ""])


def setting(result: Comparison) -> str:
    axis = result.axis
    return (
        f"{length(axis.end - axis.start)} of {lasting(axis.step_seconds)} steps, "
        f"{plural(len(result.protected), 'customer')}"
    )


def row_name(row: ComparedRun) -> str:
    if row.summary.kind.dispatch.perturbs_lines:
        return "paper, P only" if row.observer == "own-flow" else "paper, P+Q"
    return row.summary.mechanism if row.acts else "no protection"


def hidden(row: ComparedRun) -> str:
    """What is guaranteed, in a few words that stand alone."""
    if not row.guarantee:
        return "nothing"
    if cover := row.verdict.cover:
        what = "the order of steps" if cover.hides == ORDER else "all but energy"
        return f"{what} on {_whole_share(cover.days_share)} of days"
    assert row.bound
    size = f"{at_least(row.secret_kwh, 3)} kWh"
    what = f"{size} in one step" if row.guarantee.hides == EACH_STEP else f"one use of {size}"
    return f"{what}, ε = {at_most(row.bound.epsilon_within_delta, 2)}"


def hardware_text(row: ComparedRun) -> str:
    if not (needs := row.hardware):
        return "not known" if row.acts else "none"
    if row.summary.batteries:
        return f"{at_most(needs.energy_kwh)} kWh, {at_most(needs.power_kw)} kW battery"
    return f"{at_most(needs.energy_kwh, 3)} kWh, ±{at_most(needs.power_kw, 2)} kW DER"


def bill_text(result: Comparison, row: ComparedRun) -> str:
    bill = result.yearly_bill(row)
    text = money(round(bill) if abs(bill) >= 1 else bill, row.summary.currency)
    return text.removesuffix(".00")


def _any_broken(result: Comparison) -> bool:
    return any(row.summary.violating_steps for row in result.rows)


def _one_home(result: Comparison) -> str:
    return f"The attacker's scores are for one home only, {customers([result.customer])}"


def _hidden_briefly(row: ComparedRun) -> str:
    if not row.guarantee:
        return "nothing"
    if cover := row.verdict.cover:
        return f"{'order' if cover.hides == ORDER else 'shape'} {_whole_share(cover.days_share)}"
    mark, _ = _UNPROVED.get(row.guarantee.basis, ("", ""))
    return f"one {'step' if row.guarantee.hides == EACH_STEP else 'use'}{mark}"


def _whole_share(share: float) -> str:
    return f"{at_least(100 * share, 2)}%"


def _verdict(result: Comparison) -> str:
    with_batteries = [row for row in result.rows if row.summary.batteries]
    sentences = [
        f"{capital(row_name(row))} is proved to hide {hidden(row).partition(', ε')[0]}."
        for row in with_batteries or result.rows
        if row.guarantee and row.guarantee.basis == PROVED
    ]
    if not sentences:
        sentences.append(
            f"Nothing is proved {'with these batteries' if with_batteries else 'here'}."
        )
    if all(row.found.away and row.found.away.finding != "nothing" for row in result.rows):
        sentences.append("No mechanism here hides days away.")
    return " ".join(sentences)


def _sought(row: ComparedRun) -> list[str]:
    return [short(name) for name, _ in row.found.scores] or ["load error, kW"]


def _found(row: ComparedRun) -> list[str]:
    scores = [f"{score.average_precision:.2f}" for _, score in row.found.scores]
    return scores or [f"{row.found.load_error_kw:,.3f}"]


def _clock(row: ComparedRun) -> list[str]:
    return [f"{score.clock_only:.2f}" for _, score in row.found.scores]


def _costs(result: Comparison, row: ComparedRun) -> tuple[str, str, str]:
    """The yearly bill, the feeder's cost and the steps that break a limit."""
    extra = result.extra_cost(row)
    if extra is None:
        more = round(row.summary.net_cost - result.rows[0].summary.net_cost, 2)
        cost = f"{'+' if more > 0 else ''}{money(more, row.summary.currency)}/h"
    elif abs(extra) < 5e-4:
        cost = "0%"
    else:
        cost = f"{extra:+.1%}" if abs(extra) < 0.0995 else f"{extra:+.0%}"
    return bill_text(result, row), cost, number(row.summary.violating_steps)


def _notes(result: Comparison) -> list[Figure]:
    who = customers([result.customer])
    scores = "The load error is the RMS error of its best reconstruction"
    if result.rows[0].found.scores:
        scores = (
            "Scores are average precision, where 1 is perfect, on the half of the run that it did "
            "not learn from"
        )
    notes = {"Attacker": f"reads active (P) and reactive (Q) power on the line to {who}. {scores}"}
    for row in result.rows:
        if row.guarantee:
            label, text = _guarantee_note(result, row)
            notes[label] = text
    notes["Hardware"] = ". ".join(_hardware_notes(result))
    notes["Bill"] = "the mean over the homes, at the run's rate for a year, without the hardware"
    notes["Cost"] = "the feeder's, over that of no protection. Batteries have losses; DERs none"
    steps = "steps in which a" if _any_broken(result) else "no"
    notes["Broken"] = f"{steps} limit of the feeder or of a DER is broken"
    return list(notes.items())


def _guarantee_note(result: Comparison, row: ComparedRun) -> Figure:
    assert row.guarantee
    if cover := row.verdict.cover:
        unit = period(cover)
        shares = (
            f"{share_text(cover.days_share)} of days are covered in full, on average, and "
            f"{share_text(cover.energy_share)} of the energy. The worst off, "
            f"{customers(cover.worst)}, has {share_text(min(cover.shares.values()))} of {unit}s"
        )
        if cover.hides == ORDER:
            what = f"the order of the steps in a covered {unit}, but not a moved appliance"
            return "Order", f"{what}. {shares}"
        return "Shape", f"all but the energy used in a covered {unit}. {shares}"
    assert row.bound
    size = f"{at_least(row.secret_kwh, 3)} kWh"
    limits = f"at {bound_text(row.bound)}. Habits and larger uses are not covered"
    if row.guarantee.hides != EACH_STEP:
        return "One use", f"any one change of up to {size} in the run, {limits}"
    step = power(row.secret_kwh / 1e3 / result.axis.step_hours)
    label = "Declared" if row.guarantee.basis == DECLARED else "One step"
    return label, f"a change of up to {size} ({step}) within any one step, {limits}"


def _hardware_notes(result: Comparison) -> list[str]:
    users = defaultdict(list)
    for row in result.rows:
        if row.hardware:
            users[hardware_text(row)].append(
                "the battery rules" if row.summary.batteries else row_name(row).partition(",")[0]
            )
    each = (f"{text} for {joined(list(dict.fromkeys(names)))}" for text, names in users.items())
    notes = ["; ".join(each) or "none"]
    needs = [(row, row.hardware) for row in result.rows if row.hardware]
    if swings := [one.swing_kwh for _, one in needs if one.swing_kwh]:
        notes.append(
            "A DER's kWh is the storage that its noise outgrows with a chance of at most δ; on "
            f"average it swings by up to {at_most(max(swings), 2)} kWh"
        )
    return notes + [
        f"For {row_name(row)}, {at_most(one.least_kwh, 3)} kWh would do"
        for row, one in needs
        if one.least_kwh
    ]


def _warnings(result: Comparison) -> list[str]:
    concerned, protecting = defaultdict(list), len(result.rows) - 1
    for row in result.rows:
        for text in cautions(row.verdict):
            concerned[text].append(row_name(row))
    lapsed = [
        f"Under {row_name(row)}, there is {shortfall(row.verdict)}."
        for row in result.rows
        if row.verdict.noise and not (row.guarantee or row.recovered or row.verdict.guaranteed)
    ]
    return [
        *lapsed,
        *(f"{kind} is left out. {capital(why)}" for kind, why in result.refused.items()),
        *result.warnings,
        *result.rows[0].found.skipped,
        *(
            f"Under {'; '.join(names)}: {text}" if len(names) < protecting else text
            for text, names in concerned.items()
        ),
    ]


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&$~#!])", r"\\\1", printable(text))
