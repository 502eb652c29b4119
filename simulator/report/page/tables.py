"""The page's tables, as plain cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.findings.bound import PrivacyBound
from simulator.findings.reported_run import ReportedRun
from simulator.findings.run_ledger import STRONGEST
from simulator.findings.verdict import decide, tone_of
from simulator.mechanisms.kinds import PROVED
from simulator.report.attack_text import EVENTS, error_text
from simulator.report.document import Tone
from simulator.report.guarantee_text import SEES
from simulator.report.habit_text import habits, precision_cells
from simulator.report.statement_text import (
    COVER_HEADER,
    NOISE_HEADER,
    cover_by_customer,
    measured_note,
    results_by_customer,
)
from simulator.report.summary_text import particulars
from simulator.report.words import number, rate, short, sign

MOST_ROWS = 200


@dataclass(frozen=True)
class Cell:
    text: str
    tone: Tone = "plain"
    note: str = ""


@dataclass(frozen=True)
class CellTable:
    title: str
    header: tuple[str, ...]
    rows: list[list[Cell]]
    note: str = ""


def facts(reported: ReportedRun) -> CellTable | None:
    rows = [[Cell(label), Cell(text)] for label, text in particulars(reported.summary)]
    return CellTable("The run", (), rows) if rows else None


def observers(reported: ReportedRun) -> CellTable | None:
    statement = reported.summary.privacy
    if not (found := reported.verdict.noise) or found.observer == STRONGEST:
        return None  # the verdict says it for every observer
    rows, total = [], len(reported.protected)
    for spec in next(iter(reported.accounts.values())).observers:
        noise = decide(statement, spec).noise
        assert noise
        if count := noise.open_to.get(spec):
            whom = f"for {count:,} of {total:,}" if count < total else ""
            cells = [Cell("no protection", "bad", whom)] * 2
        else:
            cells = [_spotted(worst.bound, noise.basis) for worst in (noise.step, noise.worst)]
        rows.append([Cell(short(spec, 60), note=SEES.get(spec, "")), *cells, Cell(noise.basis)])
    note = "How often the best test spots a change of β at 1% false alarms, for the worst off"
    note += " of those who get noise. The others have no protection." if reported.bare else "."
    header = ("observer", "one step", "whole run", "basis")
    return CellTable("By observer", header, rows, f"{note} {measured_note(statement)}")


def _spotted(bound: PrivacyBound, basis: str) -> Cell:
    text = rate(bound.detection_rate) if bound.guaranteed else "no guarantee"
    return Cell(text, tone_of(bound, basis))


def customers(reported: ReportedRun) -> CellTable | None:
    basis = reported.verdict.noise.basis if reported.verdict.noise else ""
    return _by_customer("By customer", NOISE_HEADER, results_by_customer(reported.verdict), basis)


def covers(reported: ReportedRun) -> CellTable | None:
    return _by_customer("Covered, by customer", COVER_HEADER, cover_by_customer(reported.verdict))


def _by_customer(
    title: str, header: tuple[str, ...], results: Sequence[Sequence[str]], basis: str = ""
) -> CellTable | None:
    """If all have the same result, the verdict has said it."""
    if len(results) < 2:
        return None
    note = "Over the whole run, the worst off first."
    if basis not in ("", PROVED):
        note += f" All of it is {basis}."
    if len(results) > MOST_ROWS:
        note += " The command dpopf privacy --json gives the rest."
    rows = [[Cell(text) for text in row] for row in results[:MOST_ROWS]]
    return CellTable(title, header, rows, note)


def prices(reported: ReportedRun) -> CellTable | None:
    """Left out if all nodes have one price."""
    run, means = reported.run, reported.mean_prices
    if np.allclose(np.nanmin(means[0]), np.nanmax(means[0]), rtol=1e-4):
        return None
    rows = [
        [Cell(short(run.nodes[node], 30)), *(Cell(f"{part:z,.2f}") for part in means[:, node])]
        for node in np.argsort(-means[0], kind="stable")[:MOST_ROWS]
    ]
    header = ("node", "price", "energy", "congestion", "voltage")
    return CellTable(
        f"Mean nodal prices, {sign(run.currency)}/MWh", header, rows, "The dearest first."
    )


def bills(reported: ReportedRun) -> CellTable:
    run, found = reported.run, reported.bills
    columns = {"bill": "bill"}
    if run.kind.meter:
        columns |= {"no_battery": "no battery", "self_consumption": "ordinary battery"}
    if found.total("spill_cost"):
        columns["spill_cost"] = "of the bill, spill"
    ranked = sorted(found.customers.items(), key=lambda item: -item[1].bill)[:MOST_ROWS]
    rows = [
        [Cell(short(name, 30)), *(Cell(f"{getattr(own, key):z,.2f}") for key in columns)]
        for name, own in ranked
    ]
    note = f"Left out: {' '.join(found.left_out)}" if found.left_out else ""
    return CellTable(
        f"Bills by customer, {sign(run.currency)}", ("customer", *columns.values()), rows, note
    )


def attack_scores(reported: ReportedRun, observer: str) -> CellTable:
    scores = reported.attack(observer).scores
    prefixes = ("", "blind_", "nonprivate_")

    def rates(label: str, found: dict[str, Any]) -> list[str]:
        return [label, *(f"{found[f'{prefix}detection_rate']:.1%}" for prefix in prefixes)]

    errors = (error_text(scores["reconstruction"], f"{prefix}rmse_mw") for prefix in prefixes)
    rows = [["RMS error of the load", *errors]]
    rows += [
        [f"{one.label}: average precision", *precision_cells(one.score)]
        for one in habits(scores)
        if one.score
    ]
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
    if scores["steps"] < reported.run.steps:
        note += f" Only the first {scores['steps']:,} steps were attacked; more would tell more."
    return CellTable(
        f"Customer {short(reported.customer, 30)}, seen by {short(observer, 30)}",
        ("", "attack", "blind guess", "non-private"),
        [[Cell(text) for text in row] for row in rows],
        note,
    )
