"""A sweep's outcomes as one tidy table, and that table as CSV and as text."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from simulator.files.formulas import defused
from simulator.mechanisms.kinds import CLAIMED
from simulator.report.text import number, paragraph, table
from simulator.studies.sweep.grid import value_text
from simulator.studies.sweep.outcomes import Outcome
from simulator.studies.sweep.scores import CAVEAT, COLUMNS, DOUBT

TABLE, PLOT = "sweep.csv", "sweep.png"

# Text that a spreadsheet would turn into another value: 007, 1e5, 1-2, 3/4, 12:30, true.
_CONVERTED = re.compile(r"(?![1-9]\d{0,14}$|0$)[\d\s.,:/%eE+\-]*\d[\d\s.,:/%]*|(?i:true|false)")


def sweep_frame(outcomes: Sequence[Outcome], folder: Path) -> pd.DataFrame:
    """One row a point. A varied key that is also a column's name is written with "vary."."""
    rows = []
    for outcome in outcomes:
        point = outcome.point
        row: dict[str, Any] = {"setting": point.setting}
        for key, value in point.values.items():
            plain = isinstance(value, str | int | float)
            row[f"vary.{key}" if key in COLUMNS else key] = value if plain else value_text(value)
        row["replicate"] = point.replicate
        if point.seed is not None:
            row["seed"] = point.seed
        row["status"] = "failed" if outcome.error else "done"
        row |= dict.fromkeys(COLUMNS) | outcome.scores
        if outcome.error:
            row |= {"guaranteed": False, "note": outcome.error}
        row["file"] = outcome.run and outcome.run.relative_to(folder).as_posix()
        rows.append(row)
    return pd.DataFrame(rows).astype(COLUMNS | {"file": "string"})


def varied(frame: pd.DataFrame) -> list[str]:
    columns = list(frame.columns)
    return columns[1 : columns.index("replicate")]


def sweep_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8 with the mark that makes spreadsheets read it as such."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, frame.columns))
    for record in records(frame):
        if record.get("seed", 0) >= 10**15:  # more digits than a spreadsheet keeps
            record["seed"] = str(record["seed"])
        writer.writerow(map(_cell, record.values()))
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as Python values, with None for what is missing."""
    return [
        {str(key): None if pd.isna(value) else value for key, value in row.items()}
        for row in frame.to_dict("records")
    ]


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    guarded = defused(value)
    return f"'{value}" if guarded == value and _CONVERTED.fullmatch(value) else guarded


def scope_text(frame: pd.DataFrame) -> str:
    """What the privacy figures cover. The frame has at least one finished point."""
    first = frame[frame["status"] == "done"].iloc[0]
    window = first["window"]
    if window.isdecimal():
        window = f"{window} step{'s' * (window != '1')}"
    span = "the whole run" if window == "run" else f"any {window}"
    return f"the worst protected customer over {span}, against the observer {first['observer']}"


def sweep_text(frame: pd.DataFrame, folder: Path) -> str:
    keys = ["setting", *varied(frame), "seed" if "seed" in frame else "replicate"]
    measures = {"cost $/h": "cost", "steps": "steps", "violating": "violating_steps"}
    measures["attack MW"] = "attack_rmse_mw"
    rows = [
        [*(row[key] for key in (*keys, *measures.values())), _guarantee(row)]
        for row in records(frame)
    ]
    failed = int((frame["status"] == "failed").sum())
    notes = []
    if failed < len(frame):
        notes.append(f"Guarantees are for {scope_text(frame)}. δ includes the floor.")
    if (frame["guaranteed"] & (frame["basis"] == CLAIMED)).any():
        notes.append("What the paper claims covers the customer's own active flow only.")
    if frame["unprotected_customers"].any():
        notes.append("Some customers get no noise, and no protection.")
    counts = f"{len(frame) - failed:,} of {len(frame):,} points done" + (
        f", {failed:,} failed" * bool(failed)
    )
    return "\n\n".join(
        [
            table([*keys, *measures, "guarantee"], rows),
            *([paragraph(" ".join(notes))] if notes else []),
            f"{counts}. Table: {folder / TABLE}  Plot: {folder / PLOT}",
        ]
    )


def _guarantee(row: dict[str, Any]) -> str:
    if row["status"] == "failed":
        return "failed"
    if not row["guaranteed"]:
        return str(row["note"]).partition("; ")[0]
    total = number(row["delta"] + row["delta_floor"])
    doubt = ", whose assumptions fail" * (DOUBT in row["note"])
    doubt += f", with {CAVEAT}" * (CAVEAT in row["note"])
    return f"(ε, δ) = ({number(row['epsilon'])}, {total}), {row['basis']}{doubt}"
