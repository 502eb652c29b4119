"""A run in a few lines: what it cost, what went wrong, and what it protects."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from simulator.findings.statement import (
    privacy_statement,
)
from simulator.loads.axis import duration_text
from simulator.mechanisms.base import Status
from simulator.store.accounts import spending
from simulator.store.reader import Run


def summarise(run: Run) -> dict[str, Any]:
    """The result is what `dpopf run --json` prints."""
    statuses: Counter[int] = Counter()
    sums: dict[str, float] = defaultdict(float)
    gap = 0.0
    for span in run.blocks():
        status, draws = run.array("steps/status", *span), run.array("steps/draws", *span)
        statuses.update(dict(enumerate(np.bincount(status).tolist())))
        for name in ("cost", "expected_cost", "nonprivate_cost", "draws"):
            sums[name] += float(run.array(f"steps/{name}", *span).sum())
        sums["resampled"] += int((draws > 1).sum())
        sums["violating"] += int((run.array("steps/violation", *span) > 0).sum())
        gaps = run.array("steps/gap", *span)
        sums["uncertified"] += int((gaps > run.settings["mechanism"]["gap"]).sum())
        gap = max(gap, float(gaps.max()))
    steps, statement = max(run.steps, 1), privacy_statement(run)
    return {
        "name": run.name,
        "path": str(run.path),
        "mechanism": run.settings["mechanism"]["kind"],
        "feeder": run.feeder.name,
        "nodes": len(run.nodes),
        "steps": run.steps,
        "step": duration_text(run.axis.step_seconds),
        "stopped": run.stopped,
        "cost": sums["cost"] / steps,
        "expected_cost": sums["expected_cost"] / steps,
        "nonprivate_cost": sums["nonprivate_cost"] / steps,
        "largest_gap": gap,
        "uncertified_steps": int(sums["uncertified"]),
        "statuses": {status.name.lower(): statuses[status] for status in Status},
        "violating_steps": int(sums["violating"]),
        "resampled_steps": int(sums["resampled"]),
        "draws": int(sums["draws"]),
        "infeasible": run.hdf5["truth"].attrs["infeasible"] if "truth" in run else "",
        "privacy": statement,
        "budgets": _budgets(run, statement["customers"]),
        "ac": _ac_errors(run) if "ac" in run and run.steps else None,
    }


def _budgets(run: Run, customers: dict[str, Any]) -> list[dict[str, Any]]:
    """Each distinct budget, with the most that any of its customers spent against it."""
    holders = defaultdict(list)
    for name, budgets in run.settings["budgets"].items():
        for budget in budgets:
            holders[budget["epsilon"], budget["delta"], budget["window"]].append(name)
    spent = {window: spending(run, window) for window in {key[2] for key in holders}}
    found = []
    for (epsilon, delta, window), names in holders.items():
        entries = [spent[window][n].statement(delta, customers[n]["claim_refuted"]) for n in names]
        found.append(
            {
                "epsilon": epsilon,
                "delta": delta,
                "window": window,
                "customers": names,
                "spent_epsilon": max(entry["epsilon_within_delta"] for entry in entries),
                "detection_rate": max(entry["detection_rate"] for entry in entries),
            }
        )
    return found


def _ac_errors(run: Run) -> dict[str, Any]:
    worst: dict[str, float] = defaultdict(float)
    broken = {"voltage": np.zeros(len(run.nodes), int), "rating": np.zeros(len(run.lines), int)}
    losses, diverged, steps = 0.0, 0, 0
    for span in run.blocks():
        for name in ("voltage", "flow_p", "flow_q"):
            error = np.abs(run.array(f"ac/{name}", *span) - run.array(f"observed/{name}", *span))
            worst[name] = max(worst[name], float(np.nan_to_num(error).max()))
        lost = run.array("ac/losses", *span)
        losses, diverged = losses + float(np.nansum(lost)), diverged + int(np.isnan(lost).sum())
        breaches = {kind: run.array(f"ac/{kind}_breach", *span) > 0 for kind in broken}
        for kind, breach in breaches.items():
            broken[kind] += breach.sum(axis=0)
        steps += int(np.hstack(list(breaches.values())).any(axis=1).sum())
    return {
        "largest_voltage_error_pu": worst["voltage"],
        "largest_flow_p_error_mw": worst["flow_p"],
        "largest_flow_q_error_mvar": worst["flow_q"],
        "losses_mwh": losses * run.axis.step_hours,
        "diverged_steps": diverged,
        "steps_broken_in_ac_only": steps,
        "voltage_breaches": _counts(run.nodes, broken["voltage"]),
        "rating_breaches": _counts(run.lines, broken["rating"]),
    }


def _counts(names: tuple[str, ...], counts: Any) -> dict[str, int]:
    return {names[k]: int(counts[k]) for k in np.argsort(-counts, kind="stable") if counts[k]}
