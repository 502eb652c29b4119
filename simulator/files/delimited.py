"""Finding the table in a file: the sheet, the delimiter and the header row."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from simulator.errors import InputError, listing, suggest
from simulator.files.packed import unpack
from simulator.files.text import as_utf8, read_bytes
from simulator.files.workbook import is_workbook, read_sheets

# Given the first rows that are not blank: which is the header, and how strong the sign of it is.
HeaderFinder = Callable[[list[list[str]]], tuple[int, int]]

_DELIMITERS = "\t;,|"  # a tie goes to the earlier: decimal commas also split every row evenly
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 30_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@dataclass(frozen=True)
class Delimited:
    """A table as delimited UTF-8 text, with its header found."""

    label: str  # the file, and the sheet if it has any
    line_word: str  # "line", or "row" in a workbook
    data: bytes
    delimiter: str
    header: tuple[str, ...]  # trimmed; a column with no name has ""
    header_line: int  # where the header ends, from 1
    sample: list[list[str]]  # the first rows below it
    plain_file: Path | None = None  # a file that holds `data` as ASCII, but for its line ends

    def place(self, line: int) -> str:
        return f"{self.label}, {self.line_word} {line}"

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and trimmed cells of each row below the header that is not blank."""
        for line, cells in _rows(self.data, self.delimiter, self.label):
            if line > self.header_line:
                yield line, cells

    def fitted(self, cells: list[str], line: int) -> list[str]:
        """One cell for each column of the header. Only empty, unnamed cells may differ."""
        width, named = len(self.header), _extent(self.header)
        if len(cells) < named or any(cells[width:]):
            count = len(cells) if len(cells) < named else _extent(cells)
            raise InputError(
                f"{self.place(line)} ends at column {count}, but the header on {self.line_word} "
                f"{self.header_line} ends at column {named}. Give each row one cell a column, and "
                f"put quotes round any cell that holds {self.delimiter!r}."
            )
        return cells[:width] + [""] * (width - len(cells))


def trim(cell: str) -> str:
    """A cell without stray spaces, or the ="007" that keeps a spreadsheet from changing it."""
    cell = cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip()
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def fold(name: str) -> str:
    """The form in which names are compared: letter case and stray spaces do not count."""
    return " ".join(unicodedata.normalize("NFKC", trim(name)).casefold().split())


def missing_column(label: str, name: str, columns: Sequence[str]) -> InputError:
    named = [column for column in columns if column]
    return InputError(
        f"{label} has no column {name!r}. Its columns are {listing(named, 12)}."
        + suggest(name, named)
    )


def open_delimited(
    path: Path,
    find_header: HeaderFinder,
    *,
    limit: int,
    encoding: str | None,
    sheet: str | None,
    decimal: str | None,
    member: str | None = None,
) -> Delimited:
    """Open a CSV, TSV or xlsx file of at most `limit` bytes."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    saved = read_bytes(path, limit)
    data = unpack(saved, path, limit, member)
    narrow = data is saved and encoding is None and b"\0" not in data[:4_096]
    del saved
    if is_workbook(data, path):
        return _best_sheet(read_sheets(data, path, sheet, decimal), path, find_header)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}. Remove `sheet`.")
    data = as_utf8(data, path, encoding)
    stated = re.match(rb'\s*"?sep=([\t -~])"?[\t;, ]*\n', data, re.IGNORECASE)
    if stated:
        data = b"\n" * stated[0].count(b"\n") + data[stated.end() :]
    found, failure = [], InputError(f"{path} is empty. It needs a header row and rows of data.")
    for delimiter in stated[1].decode() if stated else _DELIMITERS:
        try:
            found += _locate(data, delimiter, str(path), "line", find_header)
        except InputError as error:  # quotes make sense only under the right delimiter
            failure = error
    if not found:
        raise failure
    table = max(found, key=lambda candidate: candidate[0])[1]
    return replace(table, plain_file=path) if narrow and data.isascii() else table


def _best_sheet(
    sheets: dict[str, list[list[str]]], path: Path, find_header: HeaderFinder
) -> Delimited:
    signs, tables = {}, {}
    for title, rows in sheets.items():
        width = max(map(len, rows), default=0)
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows(row + [""] * (width - len(row)) if row else row for row in rows)
        label = f"{path}, sheet {title!r}"
        for score, table in _locate(text.getvalue().encode(), "\t", label, "row", find_header):
            signs[title], tables[title] = (score[0], bool(table.sample)), table
    if not tables:
        raise InputError(f"{path} is empty. It needs a header row and rows of data.")
    best = [title for title, sign in signs.items() if sign == max(signs.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has a table on several sheets: {listing(best)}. "
            f'Keep one, or choose it, as in sheet = "{best[0]}".'
        )
    return tables[best[0]]


def _locate(
    data: bytes, delimiter: str, label: str, line_word: str, find_header: HeaderFinder
) -> list[tuple[tuple[int, int], Delimited]]:
    """The table under this delimiter with a score for its fit, or nothing if there are no rows."""
    lines, rows, size = [], [], 0
    for line, cells in islice(_rows(data, delimiter, label), _SAMPLE_ROWS):
        lines.append(line)
        rows.append(cells)
        size += len(cells)
        if size > _SAMPLE_CELLS and len(rows) > 20:
            break
    if not rows:
        return []
    at, sign = find_header(rows)
    header, sample = rows[at], rows[at + 1 :]
    named = _extent(header)
    even = sum(_extent(row) <= len(header) and named <= len(row) for row in rows[at:])
    table = Delimited(label, line_word, data, delimiter, tuple(header), lines[at], sample)
    return [((sign, even if named > 1 else 0), table)]


def _rows(data: bytes, delimiter: str, label: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.decode() for line in io.BytesIO(data))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for raw in reader:
            if raw and raw[-1].endswith("\n") and data.count(b'"') % 2:
                raise csv.Error("a quote is never closed")
            cells = [trim(cell) for cell in raw]
            if any(cells):
                yield reader.line_num, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{label}, line {start} cannot be split into cells ({error}). Check its quotes."
        ) from None


def _extent(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)
