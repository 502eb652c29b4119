"""One run as one row of a sweep's table: cost, violations, privacy and attack error."""

import math
from typing import Any

import numpy as np

from simulator.accounting.run import Run
from simulator.adversary import attack
from simulator.errors import InputError
from simulator.findings.account import NO_PROTECTION
from simulator.findings.bills import find_bills
from simulator.findings.run_ledger import RunLedger
from simulator.findings.summary import summary_of
from simulator.findings.verdict import Verdict, decide
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import FALLBACKS
from simulator.mechanisms.kinds import PROVED
from simulator.report.verdict_text import cautions, shortfall

SEPARATOR = " | "  # between the notes of a row

# With each column's type in pandas.
COLUMNS = {
    "mechanism": "string",
    "steps": "Int64",
    "currency": "string",
    "cost": "float64",
    "nonprivate_cost": "float64",
    "bills": "float64",
    "violating_steps": "Int64",
    "fallback_steps": "Int64",
    "resampled_steps": "Int64",
    "observer": "string",
    "window": "string",
    "guaranteed": "boolean",
    "basis": "string",
    "beta_mw": "float64",
    "epsilon": "float64",
    "delta": "float64",
    "delta_floor": "float64",
    "beta_kwh": "float64",
    "covered_share": "float64",
    "mean_covered_share": "float64",
    "mean_covered_days_share": "float64",
    "covered_energy_share": "float64",
    "hides": "string",
    "unprotected_steps": "Int64",
    "unprotected_customers": "Int64",
    "attacked_customer": "string",
    "attack_rmse_mw": "float64",
    "blind_rmse_mw": "float64",
    "nonprivate_rmse_mw": "float64",
    "note": "string",
}


def score_run(
    run: Run, observer: str, customer: str | None, window: int | str | None
) -> dict[str, Any]:
    summary = summary_of(RunLedger(run), window, [observer])
    verdict = decide(summary.privacy, observer)
    notes = [] if verdict.guaranteed else [shortfall(verdict)]
    notes += [text.replace(str(run.path), "the run").rstrip(".") for text in cautions(verdict)]
    if summary.infeasible:
        notes.append(f"infeasible, first {summary.infeasible}")
    customer = default_target(run.feeder, run.customers) if customer is None else customer
    try:
        found = attack(run, observer, customer, "reconstruction").scores["reconstruction"]
    except InputError as error:
        found = {}
        notes.append(f"no attack: {str(error).replace(str(run.path), 'the run')}")
    return {
        "mechanism": summary.mechanism,
        "steps": run.steps,
        "currency": run.currency,
        "cost": summary.net_cost if run.steps else math.nan,
        "nonprivate_cost": summary.nonprivate_cost if run.steps else math.nan,
        "bills": _bills(run),
        "violating_steps": summary.violating_steps,
        "fallback_steps": summary.count(*FALLBACKS),
        "resampled_steps": summary.resampled_steps,
        "observer": observer,
        "window": "run" if window is None else str(window),
        "hides": run.kind.hides,
        **_privacy(verdict, observer),
        "attacked_customer": customer,
        "attack_rmse_mw": found.get("rmse_mw", math.nan),
        "blind_rmse_mw": found.get("blind_rmse_mw", math.nan),
        "nonprivate_rmse_mw": found.get("nonprivate_rmse_mw", math.nan),
        "note": SEPARATOR.join(notes),
    }


def _bills(run: Run) -> float:
    """Of all customers together, if the scenario has a tariff and the run kept enough to tell."""
    if not (run.settings.get("tariff") or {}).get("stated"):
        return math.nan
    try:
        return find_bills(run, foresight=False).total("bill")
    except InputError:
        return math.nan


def default_target(feeder: Feeder, customers: tuple[str, ...]) -> str:
    """The protected customer with the largest nominal load, or with none protected, the node."""
    names = customers or feeder.nodes[1:]
    return names[int(np.argmax([feeder.load_p[feeder.index(name, "customer")] for name in names]))]


def _privacy(verdict: Verdict, observer: str) -> dict[str, Any]:
    """Each figure is the worst of any protected customer."""
    statement, noise, cover = verdict.statement, verdict.noise, verdict.cover
    accounts = statement.customers.values()
    basis = "no guarantee" if verdict.unproved else NO_PROTECTION
    if noise and observer not in noise.open_to:
        basis = noise.basis
    elif cover:
        basis = PROVED if cover.mean_share else "no guarantee"
    seen = [one.observers[observer].epsilon for one in accounts if one.observers]
    bare = [
        sum(one.cover.exposed_steps.values())
        if cover and one.cover
        else one.ledger.unprotected_steps
        for one in accounts
    ]
    return {
        "guaranteed": verdict.guaranteed,
        "basis": basis,
        "beta_kwh": min((one.terms.beta_kwh or math.nan for one in accounts), default=math.nan),
        "covered_share": min(cover.shares.values()) if cover else math.nan,
        "mean_covered_share": cover.mean_share if cover else math.nan,
        "mean_covered_days_share": cover.days_share if cover else math.nan,
        "covered_energy_share": cover.energy_share if cover else math.nan,
        "beta_mw": min((one.terms.beta_mw for one in accounts), default=0.0),
        "epsilon": max(seen, default=math.inf),
        "delta": statement.delta,
        "delta_floor": max((one.ledger.delta_floor for one in accounts), default=0.0),
        "unprotected_steps": max(bare, default=statement.steps),
        "unprotected_customers": len(statement.unprotected),
    }
