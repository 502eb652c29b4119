"""Checks on the text files of shapes, in which OpenDSS reads a missing value as 0 and 0,5 as 0."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from simulator.errors import InputError, plural
from simulator.grid.readers.opendss.syntax import Word

_PLAIN = b"0123456789.\n"
_GAP = r"(?>[ \t]*,[ \t]*|[ \t]+)"
_CELL = r"""(?>"[^"\n]*"|[^\s,;]*)"""
_DIGITS = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBER = rf"""(?>{_DIGITS}|"{_DIGITS}")(?![^\s,!])"""


@dataclass(frozen=True)
class ShapeColumns:
    """The part of a file that a script asks for."""

    last: int  # counted from 1
    rows: int | None  # all of them, if None
    chosen: bool = False  # the script names that column alone. Else all up to it are read
    header: bool = False


@dataclass(frozen=True)
class ShapeSize:
    """What a script has said so far of a shape, which decides how its files are read."""

    points: int | None = None
    lists_times: bool = False  # its interval is 0, so a csvfile's first column is the hour

    def after(self, word: Word) -> "ShapeSize":
        if word.name == "npts":
            return replace(self, points=int(word.value) if word.value.isdecimal() else None)
        if word.name.endswith("interval"):
            return replace(self, lists_times=not word.value.strip("0. "))
        return self

    def csv_columns(self, key: str) -> ShapeColumns:
        values = 2 if key == "pqcsvfile" else 1
        return ShapeColumns(values + 1 if self.lists_times else values, self.points)

    def array_columns(self, options: list[Word]) -> ShapeColumns:
        """For the options of mult=(file=a.csv column=2 header=yes), which may be cut short."""
        given = {option.name[:1]: option.value.lower() for option in options}
        header = given.get("h", "").startswith(("y", "t"))
        if given.get("c", "").isdecimal():
            column = max(int(given["c"][:9]), 1)
            return ShapeColumns(column, self.points, chosen=True, header=header)
        return ShapeColumns(1, self.points, header=header)


def check_shape_file(path: Path, text: str, columns: ShapeColumns) -> list[str]:
    """Refuse a line that OpenDSS would misread, and return a warning if the file is short."""
    first = 1 if columns.header else 0
    lines = text.rstrip().split("\n")[first:][: columns.rows]
    table = "\n".join(["", *lines])
    before = rf"[ \t]*+(?:{_CELL if columns.chosen else _NUMBER}{_GAP}){{{columns.last - 1}}}"

    def refuse(found: re.Match[str], problem: str) -> None:
        row = table.count("\n", 0, found.start())
        content = repr(lines[row][:40]) if lines[row].strip() else "an empty line"
        raise InputError(f"{path}, line {first + row + 1}: {content} {problem}")

    # A town has thousands of files with one plain number on each line, and the search is slow.
    plain = columns.last == 1 and all(lines) and not table.encode().translate(None, _PLAIN)
    if not plain and (missing := re.search(rf"\n(?!{before}{_NUMBER})", table)):
        refuse(
            missing,
            f"does not give the number that OpenDSS reads from column {columns.last}. Put one on "
            "every line, with a decimal point, and with commas between any columns. To skip a "
            "heading, write mult=(file=NAME header=yes).",
        )
    if split := _split_number(table, before, columns.chosen):
        refuse(
            split,
            "seems to have a decimal comma or a thousands separator, at which OpenDSS would cut "
            "the number. Write it as in 1234.5. If these are columns, choose one with "
            "mult=(file=NAME col=1).",
        )
    if columns.rows in (None, len(lines)):
        return []
    return [
        f"warning: {path.name} has only {plural(len(lines), 'line')} for npts={columns.rows}, so "
        "its shape repeats that much sooner. OpenDSS reads one point from each line"
    ]


def _split_number(table: str, before: str, chosen: bool) -> re.Match[str] | None:
    """The first line on which what OpenDSS takes for two columns may be one number."""
    if "\t" in table and (among_tabs := re.search(r"\n(?=.*\t).*\d,\d", table)):
        return among_tabs
    if chosen or not ("," in table or " " in table):
        return None
    split = list(re.finditer(rf"\n{before}[-+]?\d+[, ]\d", table))
    if not split:
        return None
    # They are columns if every line has a further one, and not only after whole numbers.
    wider = re.findall(rf"\n{before}{_NUMBER}{_GAP}{_NUMBER}", table)
    return None if len(split) < len(wider) == table.count("\n") else split[0]
