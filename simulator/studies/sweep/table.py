"""A sweep's outcomes as one tidy table, and that table as CSV."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from simulator.files.formulas import defused
from simulator.studies.sweep.grid import value_text
from simulator.studies.sweep.outcomes import PointResult
from simulator.studies.sweep.scores import COLUMNS

TABLE, PLOT = "sweep.csv", "sweep.png"

# Text that a spreadsheet would turn into another value: 007, 1e5, 1-2, 3/4, 12:30, true.
_CONVERTED = re.compile(r"(?![1-9]\d{0,14}$|0$)[\d\s.,:/%eE+\-]*\d[\d\s.,:/%]*|(?i:true|false)")


def sweep_frame(outcomes: Sequence[PointResult], folder: Path) -> pd.DataFrame:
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
