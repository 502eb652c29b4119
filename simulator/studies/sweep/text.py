"""A sweep's table as a document."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from simulator.errors import listing, plural
from simulator.mechanisms.kinds import CLAIMED, ORDER
from simulator.report.battery_text import share_text
from simulator.report.document import Document, Table
from simulator.report.guarantee_text import pair_text, sees
from simulator.report.words import Unit, capital, money
from simulator.studies.sweep.scores import SEPARATOR
from simulator.studies.sweep.table import PLOT, TABLE, records, varied

Record = dict[str, Any]


def sweep_document(frame: pd.DataFrame, folder: Path) -> Document:
    rows = records(frame)
    failed, held = (
        int((frame["status"] == "failed").sum()),
        int((frame["guaranteed"] | (frame["covered_share"] > 0)).sum()),
    )
    verdict = f"{len(frame) - failed:,} of {plural(len(frame), 'point')} done"
    if failed:
        verdict += f", {failed:,} failed"
    figures = []
    if failed < len(frame):
        verdict += f"; {held or 'none'} {'have' if held > 1 else 'has'} a guarantee"
        figures.append(("Scope", f"{scope_text(frame)}; δ includes the floor"))
    repeat = "seed" if "seed" in frame else "replicate"
    keys = ["setting", *varied(frame)]
    if frame[repeat].nunique() > 1:
        keys.append(repeat)
    prices = {"cost": _cost, "bills": _bills} if frame["bills"].notna().any() else {"cost": _cost}
    results = [
        [*(row[key] for key in keys), *(text(row) for text in prices.values()), _guarantee(row)]
        for row in rows
    ]
    warnings = _notes(rows)
    if (frame["guaranteed"] & (frame["basis"] == CLAIMED)).any():
        warnings.append("What the paper claims covers the customer's own active flow only.")
    if frame["beta_kwh"].notna().any():
        warnings.append("Battery noise hides one use more or less, not a moved one or a habit.")
    if frame["covered_share"].notna().any():
        warnings.append("A covered period still shows its energy, and so time away from home.")
    if (frame["hides"] == ORDER).any():
        warnings.append("A flat draw hides the order of steps, but not a moved appliance.")
    return Document(
        f"{verdict}.",
        "bad" if failed else "plain",
        figures=figures,
        body=[Table([*keys, *prices, "guarantee"], results)],
        warnings=warnings,
        details=lambda: [_measures(rows, repeat)],
        closing=f"Wrote {folder / TABLE} and {folder / PLOT}.",
    )


def scope_text(frame: pd.DataFrame) -> str:
    """What the privacy figures cover. The frame has at least one finished point."""
    first = frame[frame["status"] == "done"].iloc[0]
    window = first["window"]
    if window.isdecimal():
        window = plural(int(window), "step")
    span = "the whole run" if window == "run" else f"any {window}"
    return (
        f"the worst protected customer over {span}, against someone who sees "
        f"{sees(first['observer'])}"
    )


def limits_of(row: Record) -> list[str]:
    """A finished point's notes, but for the one that says why it has no guarantee."""
    notes = row["note"].split(SEPARATOR) if row["status"] == "done" and row["note"] else []
    return notes if row["guaranteed"] else notes[1:]


def _cost(row: Record) -> str | None:
    return None if row["cost"] is None else f"{money(row['cost'], row['currency'])}/h"


def _bills(row: Record) -> str | None:
    return None if row["bills"] is None else money(row["bills"], row["currency"])


def _guarantee(row: Record) -> str:
    if row["status"] == "failed":
        return "failed"
    if row["covered_share"] == 0:
        return "no guarantee: a customer has no covered period"
    if row["covered_share"] is not None:
        return f"{share_text(row['covered_share'])} of periods covered, {row['basis']}"
    if not row["guaranteed"]:
        return str(row["note"]).partition(SEPARATOR)[0]
    pair = pair_text(row["epsilon"], row["delta"] + row["delta_floor"])
    return f"{pair}{' for one use' if row['beta_kwh'] else ''}, {row['basis']}"


def _notes(rows: list[Record]) -> list[str]:
    """Each note once, with the settings that it concerns."""
    settings: dict[str, dict[int, None]] = defaultdict(dict)
    for row in rows:
        for note in limits_of(row):
            settings[note][row["setting"]] = None
    every = len({row["setting"] for row in rows})
    found = []
    for note, own in settings.items():
        which = f"{'Settings' if len(own) > 1 else 'Setting'} {listing(own)}: "
        found.append(f"{which if len(own) < every else ''}{capital(note).rstrip('.')}.")
    return found


def _measures(rows: list[Record], repeat: str) -> Table:
    unit = Unit.fitting(max(row["blind_rmse_mw"] or 0 for row in rows))
    counts = ["setting", repeat, "steps", "violating_steps", "fallback_steps"]
    errors = ["attack_rmse_mw", "blind_rmse_mw"]
    header = [key.replace("_", " ") for key in counts]
    return Table(
        [*header, f"attack's error {unit.name}", f"blind guess's {unit.name}"],
        [
            [*(row[key] for key in counts), *(row[key] and unit.of(row[key]) for key in errors)]
            for row in rows
        ],
    )
