"""Numbers and tables as plain text."""

import math
import textwrap
from collections.abc import Iterable, Sequence


def number(value: object, digits: int = 4) -> str:
    """A few significant digits, with whole parts kept whole."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "-" if value is None else str(value)
    if isinstance(value, int) or (math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e12):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.1f}".removesuffix(".0")
    return f"{value:.{digits}g}"


def money(value: float) -> str:
    """Dollars and cents, or more digits for the cents of a small feeder."""
    size = f"{abs(value):,.2f}" if abs(value) >= 1 else f"{abs(value):.4g}"
    return f"{'-' * (value < 0)}${size}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns: numbers to the right, text to the left."""
    body = [list(row) for row in rows]
    cells = [list(header), *([number(value) for value in row] for row in body)]
    widths = [max(len(row[k]) for row in cells) for k in range(len(header))]
    right = [any(isinstance(row[k], int | float) for row in body) for k in range(len(header))]
    lines = (
        "  ".join(
            c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, right, strict=True)
        )
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def labelled(pairs: Iterable[tuple[str, str]]) -> str:
    """Short labels with wrapped text beside them."""
    items = list(pairs)
    width = max(len(label) for label, _ in items) + 2
    return "\n".join(
        textwrap.fill(
            text,
            100,
            initial_indent=label.ljust(width),
            subsequent_indent=" " * width,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, text in items
    )


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)
