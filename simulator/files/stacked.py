"""Files that hold several tables of dated rows, one below another."""

import re
from dataclasses import dataclass

from simulator.files.delimited import Delimited, fold

_DATED = rb"\d[-/.]\d\d?[-/.]\d|\d:\d\d|\d{8}"
# Lines with no date or time, or with one after a single word, as in "From,2024-01-15".
_BETWEEN = re.compile(
    rb"^(?:(?:(?![^\n]*(?:%s))[^\n]*|[A-Za-z][A-Za-z :]*[,;\t|][-/.: \d]+[,;\t|]*)\n)+" % _DATED,
    re.MULTILINE,
)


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
