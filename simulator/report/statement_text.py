"""The privacy statement as a document: the verdict, and the ledger behind it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import TypeVar

from simulator.accounting.cover import Cover
from simulator.adversary.exposure import MEASURED, UNMEASURED
from simulator.errors import plural
from simulator.findings.account import NO_PROTECTION, PrivacyAccount
from simulator.findings.statement import Statement
from simulator.findings.verdict import Verdict
from simulator.report.battery_text import causes_text, share_text
from simulator.report.document import Block, Document, Figures, Next, Table
from simulator.report.guarantee_text import bound_text, scope_phrase
from simulator.report.verdict_text import cautions, headline, remarks
from simulator.report.words import at_most, beta_text, command, customers, joined, number, rate

Result = TypeVar("Result", bound=Hashable)

_MOST_RESULTS = 8  # rows by customer, before --details
NOISE_HEADER = ("who", "guarantee", "spotted")
COVER_HEADER = ("who", "periods", "days", "energy", "exposed steps")
_TERMS = [
    ("δ floor", "the chance of a release that no ε covers; a guarantee's δ includes it"),
    ("ε within δ", "the ε that holds with the floor taken out of δ, not added to it"),
    ("linear", "the paper's rule, which adds up the ε and δ of every sample of noise"),
    ("spotted", "how often the best test detects a change of β, at 1% false alarms"),
]


def statement_document(verdict: Verdict, chose_terms: bool = False) -> Document:
    """`chose_terms`: a δ, a window or observers were asked for."""
    statement = verdict.statement
    body: list[Block] = [
        Table(header, rows[:_MOST_RESULTS], _title(title, len(rows)))
        for title, header, rows in (
            ("By customer", NOISE_HEADER, results_by_customer(verdict)),
            ("Covered, by customer", COVER_HEADER, cover_by_customer(verdict)),
        )
        if len(rows) > 1
    ]
    if chose_terms and not verdict.noise:
        body.append("There is no ε here, so δ, windows and observers change nothing.")
    if len(statement.runs) > 1 and verdict.cover:
        body.append(
            "A period counts as covered only if no other of the runs shows its time. None does if "
            "a run may repeat readings, or has no /truth to tell."
        )
    page = Next("See it as a page", command("report", *statement.runs))
    return Document(
        headline(verdict),
        verdict.tone,
        heading=f"{joined(statement.runs)}: {plural(statement.steps, 'step')} of "
        f"{joined(statement.mechanisms)}",
        figures=[(remark.label, remark.text) for remark in remarks(verdict)],
        body=body,
        warnings=cautions(verdict),
        details=lambda: ledger_blocks(verdict),
        next=[page] if statement.complete else [],
    )


def _title(title: str, results: int) -> str:
    if results > _MOST_RESULTS:
        return f"{title}: the {_MOST_RESULTS} worst results (--details gives all)"
    return title


def alike(results: Iterable[tuple[str, Result]]) -> dict[Result, list[str]]:
    """Each distinct result, with the names that have it."""
    groups = defaultdict(list)
    for name, result in results:
        groups[result].append(name)
    return groups


def results_by_customer(verdict: Verdict) -> list[tuple[str, str, str]]:
    """(who, guarantee, spotted), the worst off first."""
    if not verdict.noise:
        return []
    ranked = sorted(verdict.noise.bounds.items(), key=lambda item: item[1].weakness, reverse=True)
    groups = alike((name, (bound_text(one), rate(one.detection_rate))) for name, one in ranked)
    return [(customers(names, verdict.everyone), *result) for result, names in groups.items()]


def cover_by_customer(verdict: Verdict) -> list[tuple[str, ...]]:
    """Rows for `COVER_HEADER`, the worst off first."""
    if not (summary := verdict.cover):
        return []

    def result(cover: Cover) -> tuple[str, ...]:
        shares = cover.covered_share, cover.covered_days_share, cover.covered_energy_share
        return *map(share_text, shares), causes_text(cover.exposed_steps) or "none"

    ranked = sorted(summary.shares, key=summary.shares.__getitem__)
    groups = alike((name, result(summary.homes[name])) for name in ranked)
    return [(customers(names, verdict.everyone), *result) for result, names in groups.items()]


def ledger_blocks(verdict: Verdict) -> list[Block]:
    statement = verdict.statement
    covers = Table(COVER_HEADER, cover_by_customer(verdict), "Every customer's cover")
    if not verdict.noise:
        return [covers]
    accounts = {name: statement.customers[name] for name in verdict.noise.bounds}
    header = (
        "who",
        "β",
        "samples",
        "ε",
        "δ floor",
        "ε within δ",
        "ε linear",
        "δ linear",
        "spotted",
    )
    ledger = [
        (customers(names, verdict.everyone), _betas([accounts[name] for name in names]), *row)
        for row, names in alike((name, _ledger(one)) for name, one in accounts.items()).items()
    ]
    leaks: list[tuple[str, tuple[str, str | None, str]]] = []
    for spec in next(iter(accounts.values())).observers:
        seen = ((name, one.observers[spec]) for name, one in accounts.items())
        groups = alike(
            (name, to.leak.basis if to.protected else NO_PROTECTION) for name, to in seen
        )
        for basis, names in groups.items():
            mus = sorted(accounts[name].observers[spec].as_dict()["mu"] for name in names)
            ends = dict.fromkeys(number(mu, 3) for mu in (mus[0], mus[-1]))
            leak = " to ".join(ends) if mus[0] < math.inf else None
            leaks.append((spec, (basis, leak, customers(names, verdict.everyone))))
    by_observer = [(", ".join(specs), *row) for row, specs in alike(leaks).items()]
    title = f"Spent over {scope_phrase(statement, statement.window)}, at δ = {statement.delta:g}"
    return [
        covers,
        Table(header, ledger, f"{title} plus the floor"),
        Figures(_TERMS),
        Table(
            ("observer", "basis", "μ", "for"), by_observer, "Leak of one release (lower is safer)"
        ),
        measured_note(statement),
        Table(
            ("who", "flag"),
            [(customers(names, verdict.everyone), text) for text, names in verdict.flags.items()],
            "Where the paper's assumptions fail",
        ),
    ]


def measured_note(statement: Statement) -> str:
    seen = (to for one in statement.customers.values() for to in one.observers.values())
    if not any(to.leak.basis in (MEASURED, UNMEASURED) for to in seen):
        return ""
    note = (
        f"Measured means by solving at neighbouring loads on "
        f"{plural(statement.measured_steps, 'step')}, which is not a proof. What was not measured "
        "counts as no protection."
    )
    if statement.has_regulators:
        note += " The model's regulators move smoothly, so a real voltage sensor may show more."
    return note


def _ledger(account: PrivacyAccount) -> tuple[object, ...]:
    one = account.ledger
    figures = (one.epsilon, one.delta_floor, one.epsilon_within_delta, one.epsilon_linear)
    return one.draws, *map(at_most, (*figures, one.delta_linear)), rate(one.detection_rate)


def _betas(accounts: list[PrivacyAccount]) -> str:
    if energies := [one.terms.beta_kwh / 1e3 for one in accounts if one.terms.beta_kwh]:
        return beta_text(energies, "Wh")
    reactive = [one.terms.beta_mvar for one in accounts if one.terms.beta_mvar]
    active = beta_text([one.terms.beta_mw for one in accounts])
    return f"{active}, {beta_text(reactive, 'var')}" if reactive else active
