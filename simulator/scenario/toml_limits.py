"""Limits on the shape of TOML, checked before a parser spends time or memory on it."""

import re

from simulator.errors import InputError

MAX_DEPTH = 16  # parts of a dotted key, and brackets within brackets
MAX_WORD = 100  # characters of a number, or of a key without quotes
MAX_MARKS = 500_000  # dots, commas, equals signs and opening brackets

_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)'
    r'|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*',
    re.DOTALL,
)
_TOO_DEEP = f"a scenario nests at most {MAX_DEPTH} deep; remove the extra levels"
_FAULTS = (
    (rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", f"a key has too many parts: {_TOO_DEEP}"),
    (
        rf"(?<!\w)\w{{{MAX_WORD + 1}}}",
        f"a number or bare word is over the limit of {MAX_WORD} characters; shorten or quote it",
    ),
)


def check_shape(text: str, where: str) -> None:
    """Refuse TOML that is nested too deeply, or has too long a number or too many values."""
    bare = _STRING_OR_COMMENT.sub(_blanked, text)

    def refuse(position: int, cause: str) -> InputError:
        line = bare.count("\n", 0, position) + 1
        place = f"{where}, line {line}" if "\n" in text else where
        return InputError(f"{place}: {cause}.")

    for pattern, cause in _FAULTS:
        if found := re.search(pattern, bare):
            raise refuse(found.start(), cause)
    if sum(map(bare.count, ".,=[{")) > MAX_MARKS:
        raise InputError(
            f"{where} has over {MAX_MARKS:,} keys and values, the limit for a scenario. Put long "
            "tables in CSV files, and name those."
        )
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth = max(depth + (1 if bracket[0] in "[{" else -1), 0)
        if depth > MAX_DEPTH:
            raise refuse(bracket.start(), f"there are too many brackets: {_TOO_DEEP}")


def _blanked(found: re.Match[str]) -> str:
    """A comment becomes nothing, and a string one letter and its line ends."""
    return "" if found[0].startswith("#") else "s" + "\n" * found[0].count("\n")
