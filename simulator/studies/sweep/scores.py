"""One run as one row of a sweep's table: cost, violations, privacy and attack error."""

import math
from typing import Any

import numpy as np

from simulator.adversary import attack
from simulator.adversary.exposure import least_sure
from simulator.errors import InputError, listing
from simulator.findings.statement import caveats, privacy_statement
from simulator.findings.summary import summarise
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import FALLBACKS
from simulator.mechanisms.kinds import CLAIMED, PROVED
from simulator.report.statement_text import guarantee_text
from simulator.store.accounts import stated_delta
from simulator.store.reader import Run

DOUBT = "the paper's assumptions fail"
CAVEAT = "a caveat"

# With each column's type in pandas.
COLUMNS = {
    "mechanism": "string",
    "steps": "Int64",
    "cost": "float64",
    "nonprivate_cost": "float64",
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
    summary = summarise(run)
    privacy, notes = _privacy(run, observer, window)
    if run.stopped:
        notes.append(f"stopped after {run.steps:,} steps: {run.stopped}")
    if summary["infeasible"]:
        notes.append(f"infeasible, first {summary['infeasible']}")
    customer = default_target(run.feeder, run.customers) if customer is None else customer
    try:
        found = attack(run, observer, customer, "reconstruction").scores["reconstruction"]
    except InputError as error:
        found = {}
        notes.append(f"no attack: {str(error).replace(str(run.path), 'the run')}")
    return {
        "mechanism": summary["mechanism"],
        "steps": run.steps,
        "cost": summary["cost"] if run.steps else math.nan,
        "nonprivate_cost": summary["nonprivate_cost"] if run.steps else math.nan,
        "violating_steps": summary["violating_steps"],
        "fallback_steps": sum(summary["statuses"][status.name.lower()] for status in FALLBACKS),
        "resampled_steps": summary["resampled_steps"],
        "observer": observer,
        "window": "run" if window is None else str(window),
        **privacy,
        "attacked_customer": customer,
        "attack_rmse_mw": found.get("rmse_mw", math.nan),
        "blind_rmse_mw": found.get("blind_rmse_mw", math.nan),
        "nonprivate_rmse_mw": found.get("nonprivate_rmse_mw", math.nan),
        "note": "; ".join(notes),
    }


def default_target(feeder: Feeder, customers: tuple[str, ...]) -> str:
    """The protected customer with the largest nominal load, or with none protected, the node."""
    names = customers or feeder.lines
    return names[int(np.argmax([feeder.load_p[feeder.nodes.index(name)] for name in names]))]


def _privacy(run: Run, observer: str, window: int | str | None) -> tuple[dict[str, Any], list[str]]:
    """Each figure is the worst of any protected customer. A measurement guarantees nothing."""
    statement = privacy_statement(run, window=window, observers=[observer])
    entries = statement["customers"]
    against = [entry["observers"][observer] for entry in entries.values()]
    bases = {seen["basis"] if seen["protected"] else "" for seen in against}
    basis = least_sure(bases) if bases and "" not in bases else "no protection"

    notes = [guarantee_text(entry) for entry in entries.values() if not entry["guaranteed"]][:1]
    if not entries or run.settings["mechanism"]["kind"] == "deterministic":
        notes = ["nothing is guaranteed: nobody gets noise"]
    elif not notes and basis not in (PROVED, CLAIMED):
        cause = "no protection against" if "" in bases else "the leak is only measured for"
        notes = [f"nothing is guaranteed: {cause} {observer}"]
    guaranteed = not notes
    if flagged := [name for name, entry in entries.items() if entry["flags"]]:
        notes.append(f"{DOUBT} for {listing(flagged)}")
    notes += [f"{CAVEAT} for {listing(who)}: {text}" for text, who in caveats(statement).items()]
    return {
        "guaranteed": guaranteed,
        "basis": basis,
        "beta_mw": min((entry["beta_mw"] for entry in entries.values()), default=0.0),
        "epsilon": max((seen["epsilon"] for seen in against), default=math.inf),
        "delta": stated_delta(run),
        "delta_floor": max((entry["delta_floor"] for entry in entries.values()), default=0.0),
        "unprotected_steps": max(
            (entry["unprotected_steps"] for entry in entries.values()), default=run.steps
        ),
        "unprotected_customers": len(statement["unprotected"]),
    }, notes
