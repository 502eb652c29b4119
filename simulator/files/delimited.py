"""Finding the table in a file: the sheet, the delimiter, the header row and any later tables."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from statistics import median_high

from simulator.errors import InputError, listing, suggest
from simulator.files.faults import FixableError, RowError, toml
from simulator.files.workbook import is_workbook, read_sheets

# Given the first rows that are not blank: which is the header, and how strong the sign of it is.
HeaderFinder = Callable[[list[list[str]]], tuple[int, int]]

_DELIMITERS = "\t;,|"  # a tie goes to the earlier: decimal commas also split every row evenly
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 30_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_DATED = rb"\d[-/.]\d\d?[-/.]\d|\d:\d\d|\d{8}"
# Lines with no date or time, or with one after a single word, as in "From,2024-01-15".
_BETWEEN = re.compile(
    rb"^(?:(?:(?![^\n]*(?:%s))[^\n]*|[A-Za-z][A-Za-z :]*[,;\t|][-/.: \d]+[,;\t|]*)\n)+" % _DATED,
    re.MULTILINE,
)


@dataclass(frozen=True)
class Dialect:
    """What the user says of a table. The rest is worked out."""

    sheet: str | None = None
    decimal: str | None = None
    delimiter: str | None = None  # a space stands for any run of spaces and tabs
    header_row: int | None = None  # its line, or 0 if there is none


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
    titles: list[list[str]]  # the rows above it
    needed: int | None = None  # the cells that a row must have, if not one for each name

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
        least = min(named, self.needed or named)
        if len(cells) < least or any(cells[width:]):
            count = len(cells) if len(cells) < least else _extent(cells)
            raise RowError(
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


def spaced(name: str) -> str:
    """A name with the words apart that only capitals divide, as in "HourUTC" or "UTCTime"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name)


def missing_column(label: str, name: str, columns: Sequence[str]) -> InputError:
    named = [column for column in columns if column]
    return InputError(
        f"{label} has no column {name!r}. Its columns are {listing(named, 12)}."
        + suggest(name, named)
    )


def find_table(data: bytes, path: Path, find_header: HeaderFinder, dialect: Dialect) -> Delimited:
    """The table in a workbook, or in UTF-8 text."""
    sheet, decimal, given, header_row = astuple(dialect)
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    if is_workbook(data):
        return _best_sheet(read_sheets(data, path, sheet, decimal), path, find_header, header_row)
    if sheet is not None:
        raise FixableError(
            f"{path} is not a workbook, so it has no sheet {sheet!r}. Remove `sheet`.", sheet=None
        )
    stated = re.match(rb'\s*"?sep=([\t -~])"?[\t;, ]*\n', data, re.IGNORECASE)
    if stated:
        data = b"\n" * stated[0].count(b"\n") + data[stated.end() :]
        given = given or stated[1].decode()
    if given == " ":
        data, given = _tabbed(data), "\t"
    found, failure = [], _empty(path, header_row)
    for delimiter in given or _DELIMITERS:
        try:
            found += _locate(data, delimiter, str(path), "line", find_header, header_row)
        except InputError as error:  # quotes make sense only under the right delimiter
            failure = error
    if not found:
        raise failure
    return max(found, key=lambda candidate: candidate[0])[1]


def _tabbed(data: bytes) -> bytes:
    """Text with one tab for each run of spaces between cells."""
    data = data.replace(b" ", b"\t")
    while b"\t\t" in data:
        data = data.replace(b"\t\t", b"\t")
    return data.replace(b"\n\t", b"\n").replace(b"\t\n", b"\n").strip(b"\t")


def _empty(path: Path, header_row: int | None) -> InputError:
    if header_row:
        return InputError(f"{path} has nothing on line {header_row}. Correct `header_row`.")
    return InputError(f"{path} is empty. It needs a header row and rows of data.")


def _best_sheet(
    sheets: dict[str, list[list[str]]],
    path: Path,
    find_header: HeaderFinder,
    header_row: int | None,
) -> Delimited:
    signs, tables = {}, {}
    for title, rows in sheets.items():
        width = max(map(len, rows), default=0)
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows(row + [""] * (width - len(row)) if row else row for row in rows)
        label = f"{path}, sheet {title!r}"
        data = text.getvalue().encode()
        for score, table in _locate(data, "\t", label, "row", find_header, header_row):
            signs[title], tables[title] = (score[0], bool(table.sample)), table
    if not tables:
        raise _empty(path, header_row)
    best = [title for title, sign in signs.items() if sign == max(signs.values())]
    if len(best) > 1:
        raise FixableError(
            f"{path} has a table on several sheets: {listing(best)}. "
            f"Keep one, or choose it, as in sheet = {toml(best[0])}.",
            sheet=best[0],
        )
    return tables[best[0]]


def _locate(
    data: bytes,
    delimiter: str,
    label: str,
    line_word: str,
    find_header: HeaderFinder,
    header_row: int | None,
) -> list[tuple[tuple[int, int, int], Delimited]]:
    """The table under this delimiter with a score for its fit, or nothing if there are no rows."""
    lines, rows, size, above = [], [], 0, 0
    for line, cells in _rows(data, delimiter, label):
        lines.append(line)
        rows.append(cells)
        if header_row and line < header_row:
            above += 1
        size += len(cells)
        if len(rows) - above >= (_SAMPLE_ROWS if size <= _SAMPLE_CELLS else 21):
            break
    if not rows or (header_row and header_row not in lines):
        return []
    if header_row == 0:
        width = median_high(map(len, rows))
        lines, rows = [0, *lines], [[f"#{at + 1}" for at in range(width)], *rows]
    at, sign = find_header(rows) if header_row is None else (above, 0)
    header, sample = rows[at], rows[at + 1 :]
    named = _extent(header)
    fitting = [len(row) for row in rows[at:] if _extent(row) <= len(header)] if named > 1 else []
    score = (sign, sum(count >= named for count in fitting), sum(count > 1 for count in fitting))
    table = Delimited(
        label, line_word, data, delimiter, tuple(header), lines[at], sample, rows[:at]
    )
    return [(score, table)]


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


@dataclass(frozen=True)
class Stacked:
    """A table after the first."""

    offset: int  # where its titles start
    line: int
    same_header: bool


def later_tables(table: Delimited) -> list[Stacked]:
    """A table starts where undated lines, one of them a header, come between dated ones."""
    data, found = table.data, []
    line, counted = 1, 0
    for run in _BETWEEN.finditer(data):
        line, counted = line + data.count(b"\n", counted, run.start()), run.start()
        if line <= table.header_line + 1 or run.end() == len(data):
            continue
        rows = [_words(text, table.delimiter) for text in run[0].decode().splitlines()]
        if any(len(row) > 1 and not row[0][0].isdigit() and row[0][0] != "#" for row in rows):
            same = [fold(name) for name in table.header if name] in rows
            found.append(Stacked(run.start(), line, same))
    return found


def only_table(table: Delimited, later: list[Stacked], number: int) -> bytes:
    """The text of one table, counted from 1, on the lines that it has in the file."""
    starts = [Stacked(0, 1, True), *later]
    stop = later[number - 1].offset if number <= len(later) else len(table.data)
    return b"\n" * (starts[number - 1].line - 1) + table.data[starts[number - 1].offset : stop]


def _words(text: str, delimiter: str) -> list[str]:
    return [word for cell in text.split(delimiter) if (word := fold(cell.strip('" ')))]
