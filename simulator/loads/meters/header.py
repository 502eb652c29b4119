"""Finding the header of a meter file, below any titles and above any row of units."""

import re
from collections import Counter
from collections.abc import Callable, Collection

from simulator.files.delimited import fold
from simulator.files.numbers import BLANKS, is_number
from simulator.loads.meters.dates import split_stamp
from simulator.loads.meters.units import is_unit

# What a row of units has under a column with no unit.
_NO_UNIT = re.compile(r"|-|[(\[].*|.*(yy|hh:).*", re.IGNORECASE)
_TIME_WITHIN = 50  # columns from the left


def find_header(rows: list[list[str]], names: Collection[str] = ()) -> tuple[int, int]:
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


def is_unit_row(row: list[str]) -> bool:
    if all(map(_NO_UNIT.fullmatch, row)):
        return True
    return any(map(is_unit, row)) and not any(cell[:1].isdigit() for cell in row)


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
    if all(is_unit(cell) or _NO_UNIT.fullmatch(cell) for cell in row):
        return True
    return any(re.search(r"[.,]\d*[1-9]", cell) and is_number(cell) for cell in row)
