"""Small CSV, TSV and xlsx tables, read as text so that nothing is changed on the way in."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median_low

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.files.delimited import Delimited, Dialect, find_table, fold, missing_column
from simulator.files.numbers import to_numbers, usual_mark
from simulator.files.packed import unpack
from simulator.files.text import as_utf8, read_bytes
from simulator.files.workbook import is_workbook

MAX_TABLE_BYTES = 64_000_000


@dataclass(frozen=True)
class InputTable:
    """Named columns of cells. Look-ups ignore letter case and stray spaces."""

    path: Path
    columns: tuple[str, ...]  # trimmed and case-folded
    _cells: tuple[tuple[str, ...], ...]  # by column
    _lines: tuple[int, ...]
    _source: Delimited
    _decimal: str | None
    _usual_mark: str | None

    def __len__(self) -> int:
        return len(self._lines)

    def has(self, name: str) -> bool:
        return fold(name) in self.columns

    def from_row(self, first: int) -> "InputTable":
        """The table without the rows before this one."""
        cells = tuple(column[first:] for column in self._cells)
        return replace(self, _cells=cells, _lines=self._lines[first:])

    def place(self, row: int) -> str:
        """Where a row is, counting rows from 0: "file, line 12"."""
        return self._source.place(self._lines[row])

    def text(self, name: str) -> list[str]:
        """A column's cells, trimmed and otherwise as typed."""
        if not self.has(name):
            raise missing_column(self._source.label, name, self.columns)
        return list(self._cells[self.columns.index(fold(name))])

    def numbers(self, name: str, blank: float | None = None) -> Floats:
        """A column's values. An empty cell reads as `blank`, and is refused if that is None."""

        def place(row: int) -> str:
            return f"{self.place(row)}, column {name!r}"

        values = to_numbers(self.text(name), place, decimal=self._decimal, usual=self._usual_mark)
        empty = np.isnan(values)
        if blank is None and empty.any():
            raise InputError(f"{place(int(empty.argmax()))}: the cell is blank. Give a number.")
        values[empty] = blank
        return values


def read_table(
    path: Path,
    *,
    expect: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> InputTable:
    """Read a table. The names in `expect` help to find its header; none of them is required."""
    data = unpack(read_bytes(path, MAX_TABLE_BYTES), path, MAX_TABLE_BYTES)
    data = data if is_workbook(data) else as_utf8(data, path, encoding)
    finder = partial(_find_header, {fold(name) for name in expect})
    source = find_table(data, path, finder, Dialect(sheet, decimal))
    rows = {
        line: source.fitted(cells, line) for line, cells in source.rows() if not _is_comment(cells)
    }
    last = max(rows, default=None)
    if last and len(rows) > 1 and fold(rows[last][0]).rstrip(":") in ("total", "totals"):
        logging.getLogger("simulator").warning(
            "%s was left out as a row of totals. If it is data, move it up.", source.place(last)
        )
        del rows[last]
    columns: dict[str, tuple[str, ...]] = {}
    for at, name in enumerate(map(fold, source.header)):
        cells = tuple(row[at] for row in rows.values())
        if not name and not any(cells):
            continue
        if not name and any(source.header[:at]):  # a leading one is a saved row index
            line = next(line for line, row in rows.items() if row[at])
            raise InputError(
                f"{source.place(line)} has {rows[line][at]!r} in column {at + 1}, which has no "
                "header. Name the column, or remove the cell."
            )
        if name and name in columns:
            raise InputError(
                f"{source.place(source.header_line)}: two columns are named {name!r}. "
                "Rename or remove one."
            )
        if name:
            columns[name] = cells
    usual = usual_mark([cell for row in source.sample for cell in row], source.delimiter)
    return InputTable(
        path, tuple(columns), tuple(columns.values()), tuple(rows), source, decimal, usual
    )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def _find_header(expect: set[str], rows: list[list[str]]) -> tuple[int, int]:
    """The row with most of the expected names, or else the first that is as full as the data."""
    filled = [sum(map(bool, row)) for row in rows]
    hits = [len(expect.intersection(map(fold, row))) for row in rows]
    usual = median_low(filled[len(rows) // 2 :])
    full = [count >= max(usual - 1, min(usual, 2)) for count in filled]
    at = max(range(len(rows)), key=lambda at: (hits[at], full[at]))
    return at, hits[at]
