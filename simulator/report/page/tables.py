"""The page's tables, as plain cells."""

from dataclasses import dataclass
from typing import Any

from simulator.adversary.exposure import MEASURED, UNMEASURED
from simulator.errors import plural
from simulator.findings.statement import weakness
from simulator.findings.subject import Figures, Subject, grade
from simulator.report.page.verdict import TONES, basis, exposed, percent
from simulator.report.plots.attacks import EVENTS, error_text
from simulator.report.statement_text import guarantee_text
from simulator.report.style import short
from simulator.report.summary_text import summary_lines
from simulator.report.text import number

MOST_CUSTOMERS = 200
_SEES = {
    "own-flow": "active flow into the customer's node",
    "own-voltage": "voltage at that node",
    "own-meter": "active and reactive flow into it",
    "substation": "the substation's flows",
    "all-flows": "every active flow",
    "all-voltages": "every voltage",
    "everything": "every flow and voltage",
}


@dataclass(frozen=True)
class Cell:
    text: str
    tone: str = ""
    note: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: list[list[Cell]]
    note: str = ""


def facts(subject: Subject) -> Table:
    """The lines of the run's summary that the verdict does not cover."""
    kept = ("Run", "Cost", "Steps", "Infeasible", "AC check")
    lines = [pair for pair in summary_lines(subject.summary) if pair[0] in kept]
    return Table("The run", (), [[Cell(label), Cell(text)] for label, text in lines])


def observers(subject: Subject) -> Table | None:
    if not (subject.protected and subject.run.steps):
        return None
    rows, total = [], len(subject.protected)
    for spec in next(iter(subject.statement["customers"].values()))["observers"]:
        ground, count = basis(subject, spec), exposed(subject, spec)
        if count:
            whose = f"for {count:,} of {total:,}" if count < total else ""
            cells = [Cell("no protection", "bad", whose)] * 2
        else:
            cells = [_spotted(subject.worst(window, spec)[1], ground) for window in (1, None)]
        rows.append([Cell(spec, note=_SEES.get(spec, "")), *cells, Cell(ground)])
    note = "How often the best test spots a change of β at 1% false alarms, for the worst off"
    note += " of those who get noise. The others have no protection." if subject.bare else "."
    if any(row[-1].text in (MEASURED, UNMEASURED) for row in rows):
        note += (
            " Measured means by solving at neighbouring loads on "
            f"{plural(subject.statement['measured_steps'], 'step')}, which is not a proof. What "
            "was not measured counts as no protection."
        )
    return Table("By observer", ("observer", "one step", "whole run", "basis"), rows, note)


def _spotted(figures: Figures, ground: str) -> Cell:
    tone = TONES[grade(figures)]
    if not figures["guaranteed"]:
        return Cell("no guarantee", tone)
    return Cell(percent(figures["detection_rate"]), tone * (tone != "good" or ground == "proved"))


def customers(subject: Subject) -> Table | None:
    if not (subject.protected and subject.run.steps):
        return None
    figures = {name: subject.figures(name) for name in subject.protected}
    rows = []
    for name in sorted(figures, key=lambda n: weakness(figures[n]), reverse=True)[:MOST_CUSTOMERS]:
        entry, mine = subject.statement["customers"][name], figures[name]
        mvar = entry["beta_mvar"]
        rows.append(
            [
                Cell(short(name, 60)),
                Cell(number(entry["beta_mw"]), note=f"{number(mvar)} Mvar" if mvar else ""),
                Cell(number(mine["draws"])),
                Cell(guarantee_text(mine), note="; ".join(entry["flags"])),
                _spotted(mine, entry["observers"][subject.covered]["basis"]),
            ]
        )
    note = f"Over the whole run, against {subject.covered}, the worst off first."
    if len(figures) > MOST_CUSTOMERS:
        note += f" The command dpopf privacy lists the other {len(figures) - MOST_CUSTOMERS:,}."
    header = ("customer", "β MW", "draws", "guarantee", "spotted")
    return Table(f"By customer ({len(figures):,})", header, rows, note)


def attack_scores(subject: Subject, observer: str) -> Table:
    scores = subject.attack(observer).scores
    prefixes = ("", "blind_", "nonprivate_")

    def rates(label: str, found: dict[str, Any]) -> list[str]:
        return [label, *(f"{found[f'{prefix}detection_rate']:.1%}" for prefix in prefixes)]

    errors = (error_text(scores["reconstruction"], f"{prefix}rmse_mw") for prefix in prefixes)
    rows = [["RMS error of the load", *errors]]
    if "skipped" not in (found := scores["periodicity"]):
        rows.append(["cycles found", *(number(found[f"{p}lines_found"]) for p in prefixes)])
        for part in found["components"][:5]:
            ours, plain = (part[f"{prefix}steps_survived"] for prefix in ("", "nonprivate_"))
            label = f"steps to find {part['frequency']:g} rad/step"
            rows.append([label, *(number(steps or "not found") for steps in (ours, None, plain))])
    if "skipped" not in (found := scores["events"]):
        rows += [rates(f"{EVENTS.get(kind, kind)} spotted", one) for kind, one in found.items()]
    if "skipped" not in (found := scores["distinguishing"]):
        rows.append(rates("change of β spotted in one step", found))
    note = (
        "Rates are at 1% false alarms. They are estimates from samples, and can pass the ledger's "
        "bound by chance; dpopf audit tests the bound."
    )
    if scores["steps"] < subject.run.steps:
        note += f" Only the first {scores['steps']:,} steps were attacked; more would tell more."
    return Table(
        f"Customer {short(subject.customer, 30)}, seen by {short(observer, 30)}",
        ("", "attack", "blind guess", "non-private"),
        [[Cell(text) for text in row] for row in rows],
        note,
    )
