"""A document laid out in 80 columns: in colour on a terminal, and otherwise as plain text."""

import io
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from typing import TextIO

import rich.table
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from simulator.report.document import Block, Document, Figure, Figures, Next, Table
from simulator.report.words import number, printable

WIDTH = 80
MOST_ROWS = 500  # of a table; laying out more takes seconds, and nobody reads them
_INDENT, _GAP = 2, 2
_LONG_CELL, _LONG_HEADING = 32, 10  # a longer one may wrap
_TONES = {"plain": "bold", "good": "bold green", "caution": "bold yellow", "bad": "bold red"}
# A line may break at any space but those in "ε = 4", "5 kW" and "customer 7".
_BREAK = re.compile(r"(?<![=≥≤])(?<!\b[Cc]ustomer) (?![=≥≤] |[kMG]?(?:Wh?|var|VA)\b|pu\b)")
_NUMERIC = re.compile(r"[-+±<>≥≤]? ?\$?(\d|inf$)")


def print_document(document: Document, details: bool = False, file: TextIO | None = None) -> None:
    file = file or sys.stdout
    terminal = file.isatty()
    width = max(40, min(WIDTH, shutil.get_terminal_size().columns)) if terminal else WIDTH
    colour = terminal and not os.environ.get("NO_COLOR")
    console = Console(
        file=file,
        width=width,
        force_terminal=colour,
        force_jupyter=False,
        color_system="auto" if colour else None,
    )
    parts = (Text("\n").join(part) for part in _parts(document, details, console) if part)
    with console.capture() as captured:
        console.print(Text("\n\n").join(parts), soft_wrap=True)
    file.write(captured.get())


def plain_text(document: Document, details: bool = False) -> str:
    file = io.StringIO()
    print_document(document, details, file)
    return file.getvalue()


def wrap(text: str, width: int = WIDTH) -> list[str]:
    """Lines of at most `width` cells. A longer word, such as a path, stays whole."""
    lines: list[str] = []
    for word in _BREAK.split(printable(text)):
        if lines and cell_len(lines[-1]) + 1 + cell_len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _parts(document: Document, details: bool, console: Console) -> Iterator[list[Text]]:
    width = console.width
    yield _paragraph(document.heading, width, "dim")
    yield _paragraph(document.verdict, width, _TONES[document.tone])
    yield _figures(document.figures, width)
    yield from (_block(block, console) for block in document.body)
    yield _figures([("!", text) for text in dict.fromkeys(document.warnings)], width, "bold yellow")
    if details:
        blocks = document.details() if callable(document.details) else document.details
        yield from (_block(block, console) for block in blocks)
    steps = [line for step in document.next for line in _next(step, width)]
    yield _paragraph(document.closing, width) + steps


def _paragraph(text: str, width: int, style: str = "") -> list[Text]:
    return [Text(line, style) for line in wrap(text, width) if line]


def _block(block: Block, console: Console) -> list[Text]:
    if isinstance(block, str):
        return _paragraph(block, console.width)
    if not block.rows:
        return []
    title = _paragraph(block.title, console.width, "bold")
    if isinstance(block, Figures):
        return title + _figures(block.rows, console.width)
    return title + _table(block, console)


def _figures(rows: Sequence[Figure], width: int, style: str = "cyan") -> list[Text]:
    labels = [printable(label) for label, _ in rows]
    column = max(map(cell_len, labels), default=0)
    margin = _INDENT + column + (_GAP if column > 1 else 1)
    lines = []
    for label, (_, text) in zip(labels, rows, strict=True):
        first, *rest = wrap(text, max(width - margin, 20))
        space = " " * (margin - _INDENT - cell_len(label))
        lines.append(Text.assemble(" " * _INDENT, (label, style), space, first))
        lines += [Text(" " * margin + line) for line in rest]
    return lines


def _next(step: Next, width: int) -> list[Text]:
    why, command = f"{step.why}:", Text(printable(step.command), "bold cyan")
    if cell_len(why) + 1 + command.cell_len <= width:
        return [Text.assemble(printable(why), " ", command)]
    return [*_paragraph(why, width), Text.assemble(" " * _INDENT, command)]


def _table(table: Table, console: Console) -> list[Text]:
    """Columns that do not fit go on below, beside the first column again."""
    rows = [[printable(number(cell)) for cell in row] for row in table.rows[:MOST_ROWS]]
    columns = list(zip(map(printable, table.header), *rows, strict=True))
    room = console.width - _INDENT
    groups = [columns[:1]]
    for column in columns[1:]:
        needed = sum(_narrowest(one) + _GAP for one in (*groups[-1], column)) - _GAP
        if needed > room and len(groups[-1]) > 1:
            groups.append(columns[:1])
        groups[-1].append(column)
    lines = [line for group in groups for line in (Text(), *_columns(group, console, room))][1:]
    if (left := len(table.rows) - MOST_ROWS) > 0:
        lines.append(Text(f"{' ' * _INDENT}and {left:,} more rows, which --json gives", "dim"))
    return lines


def _narrowest(column: Sequence[str]) -> int:
    heading, *cells = column
    widest = max(map(cell_len, cells))
    short = min(cell_len(heading), _LONG_HEADING)
    return max(min(widest, _LONG_CELL), short, *map(cell_len, heading.split()), 1)


def _columns(columns: list[tuple[str, ...]], console: Console, room: int) -> Iterator[Text]:
    widths = [_narrowest(column) for column in columns]
    for first_row in (1, 0):  # spare room goes to long cells, and then to headings
        for k, column in enumerate(columns):
            spare = room - sum(widths) - _GAP * (len(columns) - 1)
            widths[k] += max(0, min(spare, max(map(cell_len, column[first_row:])) - widths[k]))
    grid = rich.table.Table(
        box=None, padding=(0, _GAP, 0, 0), pad_edge=False, header_style="cyan", highlight=False
    )
    for k, (heading, *cells) in enumerate(columns):
        numeric = k > 0 and any(_NUMERIC.match(cell) and cell.count(" ") < 3 for cell in cells)
        grid.add_column(
            Text(heading), width=widths[k], overflow="fold", justify="right" if numeric else "left"
        )
    for row in list(zip(*columns, strict=True))[1:]:
        grid.add_row(*map(Text, row))
    for segments in console.render_lines(grid, pad=False):
        line = Text.assemble(" " * _INDENT, *((one.text, one.style or "") for one in segments))
        line.rstrip()
        yield line
