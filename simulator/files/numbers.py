"""Numbers as people type them: decimal points or commas, and grouped thousands."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.files.faults import FixableError

# How exports and spreadsheets spell a reading that they do not have.
BLANKS = frozenset(
    spelling
    for word in ("", "-", "--", "–", "?", "NA", "N/A", "#N/A", "NaN", "Null", "None")
    for spelling in (word, word.lower(), word.upper())
)

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)


def _form(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} ']\d{{3}})+|\d+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)",
        re.ASCII | re.IGNORECASE,
    )


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}


def to_number(text: str, mark: str) -> float:
    """The value of `text` with `mark` as its decimal mark, or NaN if it is no such number."""
    text = text.translate(_TYPOGRAPHY)
    return float(text.translate(_PLAIN[mark])) if _FORMS[mark].fullmatch(text) else np.nan


def is_number(text: str) -> bool:
    return not (np.isnan(to_number(text, ".")) and np.isnan(to_number(text, ",")))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells settle, if any. "0,5" settles it; "1,234" and "12" do not."""
    votes = dict.fromkeys(_FORMS, 0)
    for cell in cells:
        text = cell.translate(_TYPOGRAPHY)
        fits = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(fits) == 1:
            votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def to_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    *,
    decimal: str | None,
    usual: str | None,
) -> Floats:
    """The values of one column's trimmed cells, with NaN for the empty ones.

    The mark is `decimal` if the user gave one, else the one that these cells settle, else the
    `usual` one in their file. `place` words where a cell is.
    """
    mark = decimal or decimal_mark(cells) or usual
    doubtful = not decimal and (mark is None or usual not in (None, mark))
    values = np.array([to_number(cell, mark or ".") for cell in cells], dtype=float)
    for index, cell in enumerate(cells):
        if cell and np.isnan(values[index]):
            other = "." if mark == "," else ","
            if np.isnan(to_number(cell, other)):
                raise InputError(
                    f"{place(index)}: {cell!r} is not a number. Write digits only, with no unit."
                )
            fault = f"{place(index)}: {cell!r} does not fit the decimal mark {mark!r}."
            if any(text and np.isnan(to_number(text, other)) for text in cells):
                raise InputError(f"{fault} Use one mark throughout.")
            raise FixableError(f'{fault} Set decimal = "{other}".', decimal=other)
        if doubtful and abs((point := to_number(cell, ".")) - (comma := to_number(cell, ","))) > 0:
            raise FixableError(
                f"{place(index)}: {cell!r} could be {point:g} or {comma:g}, and the other numbers "
                'do not settle it. Set decimal = "." or decimal = ",".',
                decimal=".",
            )
    return values


def usual_mark(cells: Sequence[str], delimiter: str) -> str | None:
    """The mark for columns that do not settle their own, from a sample of the whole file.

    "1.234" alone reads as a fraction, except between semicolons: those come from countries
    where it is a thousand.
    """
    settled = decimal_mark(cells)
    if settled or delimiter == ";":
        return settled
    commas = any("," in cell and _FORMS[","].fullmatch(cell) for cell in cells)
    return None if commas else "."
