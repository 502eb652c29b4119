"""The cells of a meter file or DataFrame: a header and a sample first, then whole columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.files.bulk import numbered_row, read_columns
from simulator.files.delimited import Delimited, fold, missing_column, open_delimited, trim
from simulator.files.numbers import BLANKS, decimal_mark, to_numbers, usual_mark
from simulator.loads.meters.dates import split_stamp
from simulator.loads.meters.header import find_header, is_unit_row
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.units import is_unit

MAX_FILE_BYTES = 2_000_000_000
MAX_COLUMNS = 100_000


@dataclass(frozen=True)
class Labels:
    """A column of text that repeats: row `i` holds `values[codes[i]]`."""

    codes: Ints
    values: list[str]

    def __getitem__(self, row: int) -> str:
        return self.values[self.codes[row]]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


@dataclass(frozen=True)
class Body:
    """Some columns of some rows. Columns go by their position in the header."""

    header: tuple[str, ...]
    frame: pd.DataFrame
    lines: Ints
    prefix: str  # what stands before a line number in a message
    decimal: str | None
    usual: str | None  # the decimal mark of the file at large
    notes: tuple[str, ...] = ()
    _labels: dict[int, Labels] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int, column: int | None = None) -> str:
        name = "" if column is None else f", column {self.header[column] or column + 1!r}"
        return f"{self.prefix} {self.lines[row]}{name}"

    def labels(self, column: int) -> Labels:
        """The column as trimmed text. Every value occurs, and none is listed twice."""
        if column not in self._labels:
            self._labels[column] = self._label(column)
        return self._labels[column]

    def _label(self, column: int) -> Labels:
        cells = self.frame[column]
        if isinstance(cells.dtype, pd.CategoricalDtype) and not cells.hasnans:
            codes, found = cells.array.codes, cells.array.categories
            used = np.zeros(len(found), dtype=bool)
            used[codes] = True
            if not used.all():
                codes, found = (np.cumsum(used) - 1)[codes], found[used]
        else:
            try:
                codes, found = pd.factorize(cells)
            except TypeError:  # a DataFrame can hold lists and the like
                codes, found = pd.factorize(cells.map(str))
        texts = [trim(text) for text in _as_text(found)]
        if codes.min(initial=0) < 0:
            texts.append("")
        merged, values = pd.factorize(np.array(texts, dtype=object))
        if len(values) < len(texts) or len(found) < len(texts):
            codes = merged.astype(np.int32)[codes]
        return Labels(codes.astype(np.int32, copy=False), list(values))

    def numbers(self, columns: Sequence[int]) -> Floats:
        """The values as (row, column), with NaN for the blanks."""
        values = np.empty((len(self), len(columns)), order="F")
        for at, column in enumerate(columns):
            cells = self.frame[column]
            if cells.dtype.kind in "fiu":
                values[:, at] = cells.to_numpy(dtype=float, na_value=np.nan)
            else:
                values[:, at] = self._parse(column)
            infinite = np.isinf(values[:, at])
            if infinite.any():
                raise InputError(
                    f"{self.place(int(infinite.argmax()), column)}: the reading is infinite. "
                    "Correct it, or leave it blank and set `blanks`."
                )
        return values

    def _parse(self, column: int) -> Floats:
        labels = self.labels(column)
        values = to_numbers(
            ["" if text in BLANKS else text for text in labels.values],
            lambda code: self.place(labels.first_row(code), column),
            decimal=self.decimal,
            usual=self.usual,
        )
        return values[labels.codes]


@dataclass(frozen=True)
class Source:
    """A table whose rows are still to be read."""

    label: str
    header: tuple[str, ...]
    units: tuple[str, ...]  # from a row of units below the header, or all ""
    sample: list[list[str]]  # the first rows, each as long as the header
    load: Callable[[Sequence[int], Sequence[int]], Body]  # given the text and the number columns
    # Where the nth row that starts with a digit is, if that is quick to find.
    numbered_row: Callable[[int], str | None] = lambda rank: None

    def position(self, name: str) -> int:
        """Where the column is: by its exact name, or else ignoring case and spaces."""
        found = [at for at, own in enumerate(self.header) if own == name]
        found = found or [at for at, own in enumerate(self.header) if fold(own) == fold(name)]
        if not found:
            raise missing_column(self.label, name, self.header)
        if len(found) > 1:
            raise InputError(
                f"{self.label}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{name!r}. Rename or remove one."
            )
        return found[0]

    def cells(self, column: int) -> list[str]:
        """The sample's cells in a column, without the blanks."""
        return [row[column] for row in self.sample if row[column] not in BLANKS]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self.cells(column)
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def open_file(path: Path, options: MeterOptions) -> Source:
    table = open_delimited(
        path,
        find_header,
        limit=MAX_FILE_BYTES,
        encoding=options.encoding,
        sheet=options.sheet,
        decimal=options.decimal,
        member=options.member,
    )
    width = len(table.header)
    if width > MAX_COLUMNS:
        raise InputError(
            f"{table.label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Split it."
        )
    if any(map(split_stamp, table.header)):
        raise InputError(
            f"{table.place(table.header_line)} holds a date, but should name the columns. Add a "
            'header row, such as "time,load", and keep time running down the rows.'
        )
    sample = [(row + [""] * width)[:width] for row in table.sample]
    units, after = ("",) * width, table.header_line
    if sample and is_unit_row(sample[0]):
        units = tuple(cell.strip("()[] ") if is_unit(cell) else "" for cell in sample.pop(0))
        after = next(table.rows())[0]
    if not sample:
        raise InputError(f"{table.label} has no rows below its header. Export the readings again.")
    load = partial(_load_file, table, after, options.decimal)
    return Source(
        table.label, table.header, units, sample, load, partial(numbered_row, table, after)
    )


def open_frame(frame: pd.DataFrame, options: MeterOptions) -> Source:
    label = "The DataFrame"
    if frame.empty:
        raise InputError(f"{label} is empty. Give it a row for each time, and a column of loads.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{label} has several levels of column names. Keep one.")
    names = _as_text(frame.columns)
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        names = [str(name or "") for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    header = tuple(map(trim, names))
    frame = frame.set_axis(range(len(header)), axis="columns")
    head = frame.head(20)
    sample = [list(row) for row in zip(*(_as_text(head[at]) for at in head), strict=True)]
    body = Body(header, frame, np.arange(len(frame)), f"{label}, row", options.decimal, ".")
    return Source(label, header, ("",) * len(header), sample, lambda texts, numbers: body)


def _as_text(cells: pd.Index | pd.Series) -> list[str]:
    index = pd.Index(cells)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type == "string" and not index.hasnans:
        return index.tolist()
    return [
        "" if absent else str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
        for cell, absent in zip(index.tolist(), index.isna(), strict=True)
    ]


def _load_file(
    table: Delimited, after: int, decimal: str | None, texts: Sequence[int], numbers: Sequence[int]
) -> Body:
    sample = [row[at] for at in numbers[:100] for row in table.sample if at < len(row)]
    mark = decimal or usual_mark(sample, table.delimiter)
    frame, lines, remarks = read_columns(table, after, texts, numbers, mark, BLANKS)
    if mark is None:
        cells = (trim(cell) for at in numbers for cell in frame[at].cat.categories)
        mark = decimal_mark(islice(cells, 100_000))
    notes = [f"ignored: the remark on {table.line_word} {line}" for line in remarks[:5]]
    if mark == ",":
        notes.append("read: decimal commas")
    prefix = f"{table.label}, {table.line_word}"
    return Body(table.header, frame, lines, prefix, decimal, mark, tuple(notes))
