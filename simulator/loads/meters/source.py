"""A meter file or DataFrame as a header and a sample of rows, with its body still to be read."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
import pandas as pd

from simulator.errors import InputError, listing
from simulator.files.delimited import fold, missing_column, trim
from simulator.files.faults import FixableError
from simulator.files.stacked import Stacked
from simulator.loads.meters.body import Body, as_text
from simulator.loads.meters.options import MeterOptions


@dataclass(frozen=True)
class Source:
    label: str
    header: tuple[str, ...]
    units: tuple[str, ...]  # from a row of units below the header, or all ""
    sample: list[list[str]]  # the first rows, each as long as the header
    blanks: frozenset[str]
    load: Callable[[Sequence[int], Sequence[int]], Body]  # given the text and the number columns
    # Where the nth row that starts with a digit is, if that is quick to find.
    numbered_row: Callable[[int], str | None] = lambda rank: None
    later_tables: Callable[[], list[Stacked]] = list
    title_unit: str | None = None  # stated above the header
    keys: Mapping[str, object] = field(default_factory=dict)  # that the file's format settles
    notes: tuple[str, ...] = ()

    def position(self, name: str, key: str = "column") -> int:
        """Where a column is: by its exact name, ignoring case and spaces, or as in "#3".

        The fix of a fault gives a better `name`.
        """
        found = self._named(name)
        if not found and re.fullmatch(r"#[1-9]\d{0,5}", name) and int(name[1:]) <= len(self.header):
            return int(name[1:]) - 1
        if not found:
            near = get_close_matches(name, self.header, n=1)
            fault = missing_column(self.label, name, self.header)
            raise FixableError(str(fault), name=near[0]) if near else fault
        if len(found) > 1:
            fullest = f"#{max(found, key=lambda at: len(self.cells(at))) + 1}"
            example = f'"{fullest}" in `{key}`' if "where" in key else f'{key} = "{fullest}"'
            raise FixableError(
                f"{self.label}: the columns {listing(f'#{at + 1}' for at in found)} are all named "
                f"{name!r}. Choose one by its position, as in {example}.",
                name=fullest,
            )
        return found[0]

    def _named(self, name: str) -> list[int]:
        found = [at for at, own in enumerate(self.header) if own == name]
        return found or [at for at, own in enumerate(self.header) if fold(own) == fold(name)]

    def key_for(self, column: int) -> str:
        """What selects a column in a key: its name, or its position if that is not enough."""
        name = self.header[column]
        return name if name and self._named(name) == [column] else f"#{column + 1}"

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"column {column + 1}"

    def cells(self, column: int) -> list[str]:
        """The sample's cells in a column, without the blanks."""
        return [row[column] for row in self.sample if row[column] not in self.blanks]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self.cells(column)
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def open_frame(
    frame: pd.DataFrame,
    options: MeterOptions,
    label: str = "The DataFrame",
    row_word: str = "row",
    row_numbers: pd.Index | None = None,
) -> Source:
    if frame.empty:
        raise InputError(f"{label} is empty. Give it a row for each time, and a column of loads.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{label} has several levels of column names. Keep one.")
    names = as_text(frame.columns)
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        names = [str(name or "") for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    header, blanks = tuple(map(trim, names)), options.blank_cells
    frame = frame.set_axis(range(len(header)), axis="columns")
    head = frame.head(20)
    sample = [list(map(trim, row)) for row in zip(*(as_text(head[at]) for at in head), strict=True)]
    lines = np.arange(len(frame)) if row_numbers is None else row_numbers.to_numpy()
    body = Body(header, frame, lines, f"{label}, {row_word}", options.decimal, ".", blanks)
    return Source(label, header, ("",) * len(header), sample, blanks, lambda texts, numbers: body)
