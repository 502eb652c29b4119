"""A table or a DataFrame as a header and a sample of rows, with its body still to be read."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from simulator.errors import InputError, listing
from simulator.files.bulk import read_columns
from simulator.files.delimited import (
    Delimited,
    Dialect,
    Stacked,
    find_table,
    fold,
    later_tables,
    missing_column,
    only_table,
    trim,
)
from simulator.files.faults import FixableError
from simulator.files.numbers import BLANKS, decimal_mark, is_number, usual_mark
from simulator.loads.meters.body import Body, as_text
from simulator.loads.meters.options import Request, as_tuple
from simulator.loads.meters.stamps import split_stamp
from simulator.loads.meters.units import (
    BRACKETED,
    is_price_unit,
    is_unit,
    split_unit,
    units_in_text,
)

MAX_COLUMNS = 100_000
# What a row of units has under a column with no unit.
_NO_UNIT = re.compile(r"|-|[(\[].*|.*(yy|hh:).*", re.IGNORECASE)
_TIME_WITHIN = 50  # columns from the left


@dataclass(frozen=True)
class MeterSource:
    label: str
    header: tuple[str, ...]
    units: tuple[str, ...]  # from a row of units below the header, or all ""
    sample: list[list[str]]  # the first rows, each as long as the header
    blanks: frozenset[str]
    load: Callable[[Sequence[int], Sequence[int]], Body]  # given the text and the number columns
    later_tables: Callable[[], list[Stacked]] = list
    titles: tuple[str, ...] = ()  # the lines above the header
    keys: Mapping[str, object] = field(default_factory=dict)  # that the file's format settles

    @cached_property
    def title_unit(self) -> str | None:
        found = {unit for title in self.titles for unit in units_in_text(title)}
        return found.pop() if len(found) == 1 else None

    def position(self, name: str, key: str = "column") -> int:
        """Where a column is: by its name, ignoring case, spaces and a unit, or as in "#3".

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
        for form in (str, fold, lambda own: fold(split_unit(own)[0]), _before_unit):
            sought = name if form is str else fold(name)
            if found := [at for at, own in enumerate(self.header) if form(own) == sought]:
                return found
        return []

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


def _before_unit(name: str) -> str:
    """A column's name up to its unit, as in "Belgium [€/MWh] original resolution"."""
    for brackets in BRACKETED.finditer(name):
        if _is_any_unit(brackets[0]):
            return fold(name[: brackets.start()])
    return fold(name)


def _is_any_unit(cell: str) -> bool:
    return is_unit(cell) or is_price_unit(cell)


def open_frame(
    frame: pd.DataFrame,
    request: Request,
    label: str,
    row_word: str = "row",
    row_numbers: pd.Index | None = None,
) -> MeterSource:
    if frame.empty:
        raise InputError(f"{label} is empty. Give it a row for each time, and a column of values.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{label} has several levels of column names. Keep one.")
    names = as_text(frame.columns)
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        names = [str(name or "") for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    header, blanks = tuple(map(trim, names)), request.blank_cells
    frame = frame.set_axis(range(len(header)), axis="columns")
    head = frame.head(20)
    sample = [list(map(trim, row)) for row in zip(*(as_text(head[at]) for at in head), strict=True)]
    lines = np.arange(len(frame)) if row_numbers is None else row_numbers.to_numpy()
    body = Body(header, frame, lines, f"{label}, {row_word}", request.decimal, ".", blanks)
    return MeterSource(
        label, header, ("",) * len(header), sample, blanks, lambda texts, numbers: body
    )


def open_table(data: bytes, path: Path, request: Request) -> MeterSource:
    """`data` is a workbook, or UTF-8 text."""
    table = _chosen_table(data, path, request)
    width = len(table.header)
    if width > MAX_COLUMNS:
        raise InputError(
            f"{table.label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Split it."
        )
    _refuse_stray_header(table, request)
    sample = [(row + [""] * width)[:width] for row in table.sample]
    units, skipped = [""] * width, 0
    while sample and (_is_unit_row(sample[0]) or _is_worded(sample[0], request)):
        for at, cell in enumerate(sample.pop(0)):
            units[at] = cell.strip("()[] ") if _is_any_unit(cell) else units[at]
        skipped += 1
    if not sample:
        raise InputError(f"{table.label} has no rows below its header. Export the readings again.")
    after = [table.header_line, *(line for line, _ in islice(table.rows(), skipped))][-1]
    load = partial(_load, table, after, request)
    later = partial(later_tables, table) if request.table is None else list
    titles = tuple(" ".join(row) for row in table.titles)
    blanks = request.blank_cells
    return MeterSource(table.label, table.header, tuple(units), sample, blanks, load, later, titles)


def _chosen_table(data: bytes, path: Path, request: Request) -> Delimited:
    finder = partial(_find_header, names=as_tuple(request.column))
    dialect = Dialect(request.sheet, request.decimal, request.delimiter, request.header_row)
    if request.table is None:
        return find_table(data, path, finder, dialect)
    whole = find_table(data, path, _find_header, replace(dialect, header_row=None))
    later = later_tables(whole)
    if request.table > len(later) + 1:
        raise InputError(
            f"{whole.label} has no table {request.table}, as it holds {len(later) + 1}. Lower "
            "`table`."
        )
    dialect = replace(dialect, sheet=None, delimiter=whole.delimiter)
    table = find_table(only_table(whole, later, request.table), path, finder, dialect)
    return replace(table, label=whole.label, line_word=whole.line_word)


def _refuse_stray_header(table: Delimited, request: Request) -> None:
    """Refuse a header that is a row of readings, or that the delimiter does not split."""
    header, place = table.header, table.place(table.header_line)
    if len(header) == 1 and request.delimiter is None and table.sample:
        line = table.sample[-1][0]
        marks = [m for m in "~^!@ :" if m in header[0] and m in line]
        if marks:
            raise FixableError(
                f"{place}: no comma, semicolon, tab or bar splits {header[0][:60]!r} into "
                f'columns. Set what does, as in delimiter = "{marks[0]}".',
                delimiter=marks[0],
            )
    dates = [cell for cell in header if split_stamp(cell)]
    if len(dates) > 3:
        raise InputError(
            f"{place} names its columns by dates ({listing(dates, 3)}), but time must run down the "
            "rows. Transpose the table, or from Python pass it as `data`."
        )
    if request.header_row is None and (dates or all(map(is_number, header))):
        raise FixableError(
            f"{place} holds readings, but should name the columns. If the file has no header row, "
            'set header_row = 0; its columns are then "#1", "#2" and so on.',
            header_row=0,
        )


def _is_worded(row: list[str], request: Request) -> bool:
    """Whether a row below a header that the user chose holds no reading, but more names."""
    chosen = request.header_row is not None or request.column is not None
    return chosen and not any(is_number(cell) or split_stamp(cell) for cell in row)


def _load(
    table: Delimited,
    after: int,
    request: Request,
    texts: Sequence[int],
    numbers: Sequence[int],
) -> Body:
    sample = [row[at] for at in numbers[:100] for row in table.sample if at < len(row)]
    mark = request.decimal or usual_mark(sample, table.delimiter)
    # A row may leave out the last columns if they are unused and hold no numbers. If they do hold
    # numbers, the cell that it lacks could be any.
    counted = (at for row in table.sample for at, cell in enumerate(row) if cell[:1].isdigit())
    needed = min(max(*texts, *numbers, *counted, 0) + 1, len(table.header))
    blanks, skip = request.blank_cells, request.bad_rows == "skip"
    frame, lines, left_out = read_columns(
        replace(table, needed=needed), after, texts, numbers, mark, blanks, skip_misfits=skip
    )
    if mark is None:
        cells = (trim(cell) for at in numbers for cell in frame[at].cat.categories)
        mark = decimal_mark(islice(cells, 100_000))
    for what, found in left_out.items():
        if found:
            request.note(f"ignored: {what}, on {table.line_word} {listing(found, 5)}")
    if mark == "," and numbers:
        request.note("read: decimal commas")
    prefix = f"{table.label}, {table.line_word}"
    return Body(table.header, frame, lines, prefix, request.decimal, mark, blanks)


def _find_header(rows: list[list[str]], names: Collection[str] = ()) -> tuple[int, int]:
    """The header's row, and how sure that is: 2, 1 or 0.

    It is the last above the readings that has all the `names`, or else that is not of units.
    """
    # Times that are numbers, or that need `time_format`, are at least likely to come first.
    for sign, first in (
        (2, _first_reading(rows, lambda at, cell: split_stamp(cell) is not None)),
        (1, _first_reading(rows, lambda at, cell: at == 0 and cell[:1].isdigit())),
    ):
        if first is None:
            continue
        above = [at for at in range(first) if not rows[at][0].startswith("# ")]
        named = [at for at in above if set(map(fold, names)) <= set(map(fold, rows[at]))]
        if names and named and len(rows[named[-1]]) > 1:
            return named[-1], sign
        while len(above) > 1 and _is_below_header(rows[above[-1]], rows[above[-2]]):
            above.pop()
        return (above[-1] if above else max(first - 1, 0)), sign
    return 0, 0


def _is_unit_row(row: list[str]) -> bool:
    if all(map(_NO_UNIT.fullmatch, row)):
        return True
    return any(map(_is_any_unit, row)) and not any(cell[:1].isdigit() for cell in row)


def _first_reading(rows: list[list[str]], is_time: Callable[[int, str], bool]) -> int | None:
    """The first row with a time in the column where the later rows have theirs."""
    times = [[at for at, c in enumerate(row[:_TIME_WITHIN]) if is_time(at, c)] for row in rows]
    counts = Counter(at for found in times[len(rows) // 2 :] for at in found)
    if not counts:
        return None
    column = counts.most_common(1)[0][0]
    dated = [at for at, found in enumerate(times) if column in found]
    # A title can hold a date too, but then it opens the file alone or has no number.
    if len(dated) > 1 and dated[0] == 0 and dated[1] > 1 and not any(map(is_number, rows[1])):
        del dated[0]
    for at in dated:
        if any(is_number(cell) for c, cell in enumerate(rows[at]) if c != column):
            titled = at - 1 not in dated and _has_words_over_numbers(rows[at - 1], rows[at])
            return at if titled else dated[0]
    return dated[0]


def _has_words_over_numbers(row: list[str], below: list[str]) -> bool:
    pairs = zip(row, below, strict=False)
    return any(a not in BLANKS and is_number(b) for a, b in pairs)


def _is_below_header(row: list[str], above: list[str]) -> bool:
    """Whether `row`, just over the readings, gives units, or is a reading with a faulty time."""
    if len(above) < len(row) or not all(a for a, b in zip(above[1:], row[1:], strict=False) if b):
        return False
    if all(_is_any_unit(cell) or _NO_UNIT.fullmatch(cell) for cell in row):
        return True
    return any(re.search(r"[.,]\d*[1-9]", cell) and is_number(cell) for cell in row)
