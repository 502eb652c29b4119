"""Finding the header of a meter file, below any titles and above any row of units."""

import re
from collections import Counter

from simulator.files.numbers import BLANKS, is_number
from simulator.loads.meters.dates import split_stamp
from simulator.loads.meters.units import is_unit

_NO_NAME = re.compile(r"|-|[(\[].*|.*(yy|hh:).*", re.IGNORECASE)  # beside units, under the time


def is_unit_row(row: list[str]) -> bool:
    return any(map(is_unit, row)) and not any(cell[:1].isdigit() for cell in row)


def find_header(rows: list[list[str]]) -> tuple[int, int]:
    """The row above the first reading. Readings are rows with a date where the later rows have."""
    shapes = [[at for at, cell in enumerate(row[:50]) if _is_stamp(cell)] for row in rows]
    for sign in (2, 1):
        counts = Counter(at for shape in shapes[len(rows) // 2 :] for at in shape)
        if counts:
            column = counts.most_common(1)[0][0]
            dated = [column in shape for shape in shapes]
            # A title can hold a date too, but then the header follows before the readings do.
            first = dated.index(True)
            for at in range(first + 1, len(rows) - 1):
                wordy = not dated[at] and dated[at + 1] and _is_header(rows[at], rows[at + 1])
                if wordy and sum(dated[:at]) <= 3 and rows[at] not in rows[:first]:
                    first = at + 1
            above = [at for at in range(first) if not rows[at][0].startswith("# ")] or [first - 1]
            if len(above) > 1 and is_unit_row(rows[above[-1]]) and _names(rows, above[-2:]):
                above.pop()
            return max(above[-1], 0), sign
        # Times in a form that needs `time_format`, or as numbers: look for any rows of numbers.
        shapes = [[at for at, cell in enumerate(row[:1]) if cell[:1].isdigit()] for row in rows]
    return 0, 0


def _is_stamp(cell: str) -> bool:
    return len(cell) > 5 and split_stamp(cell) is not None


def _is_header(row: list[str], below: list[str]) -> bool:
    """Whether `row` has a word over a number of the row below."""
    pairs = zip(row, below, strict=False)
    return any(a not in BLANKS and not is_number(a) and is_number(b) for a, b in pairs)


def _names(rows: list[list[str]], pair: list[int]) -> bool:
    """Whether the first of two rows names the columns for which the second gives units."""
    names, units = (rows[at] for at in pair)
    named = all(at < len(names) and names[at] for at, cell in enumerate(units) if is_unit(cell))
    return named and all(is_unit(cell) or _NO_NAME.fullmatch(cell) for cell in units)
