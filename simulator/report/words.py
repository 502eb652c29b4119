"""Numbers, units and names as a reader wants them."""

import math
import shlex
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from simulator.errors import listing

_PREFIXES = ((1e3, "G"), (1.0, "M"), (1e-3, "k"), (1e-6, ""))  # each one's size in MW
# Control characters, line separators, lone surrogates, and the marks that reorder text.
_UNSAFE_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """Text with whatever would steer a terminal written out, as in \\x1b."""
    if text.isprintable():
        return text
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE_CATEGORIES or c in _REORDERING else c
        for c in text
    )


def number(value: object, digits: int = 4) -> str:
    """A few significant digits, with whole parts kept whole."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "-" if value is None else str(value)
    if isinstance(value, int) or 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def percent(share: float, digits: int = 3) -> str:
    """A share, which reads 100% only if it is all."""
    while share < 1 and float(f"{100 * share:.{digits}g}") >= 100 and digits < 17:
        digits += 1
    return f"{number(100.0 * share, digits)}%"


def money(dollars: float) -> str:
    """To the digits that matter at its size: $0.0312, $41.20, $5,310 or $2.41 million."""
    size = abs(dollars)
    if not math.isfinite(size):
        return number(dollars)
    if size >= 1e6:
        unit, name = (1e9, "billion") if size >= 1e9 else (1e6, "million")
        text = f"{number(size / unit, 3)} {name}"
    else:
        text = f"{size:,.0f}" if size >= 1000 else f"{size:.2f}" if size >= 1 else f"{size:.3g}"
    return f"{'-' * (dollars < 0)}${text}"


@dataclass(frozen=True)
class Unit:
    """One unit for a whole column: `Unit.fitting(peak_mw)` has a `name` and converts from MW."""

    name: str
    size: float  # in MW, or MWh

    @classmethod
    def fitting(cls, mega: float, base: str = "W") -> "Unit":
        known = _PREFIXES if mega and math.isfinite(mega) else _PREFIXES[2:3]
        size, prefix = next((p for p in known if abs(mega) >= 0.9995 * p[0]), known[-1])
        return cls(prefix + base, size)

    def of(self, mega: float) -> float:
        return mega / self.size

    def text(self, mega: float, digits: int = 3) -> str:
        return f"{number(self.of(mega), digits)} {self.name}"


def power(mw: float, digits: int = 3) -> str:
    return Unit.fitting(mw).text(mw, digits)


def energy(mwh: float, digits: int = 3) -> str:
    return Unit.fitting(mwh, "Wh").text(mwh, digits)


def customers(names: Sequence[str], among: int | None = None, most: int = 4) -> str:
    """As in "customer 7", "customers 7, 8 and 9", or "all 14 customers" (of `among`)."""
    if len(names) == 1:
        return f"customer {names[0]}"
    if len(names) == among:
        return "both customers" if among == 2 else f"all {among:,} customers"
    if len(names) > most + 1:
        return f"customers {listing(names, most)}"
    return f"customers {joined(names)}" if names else "no customer"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def capital(text: str) -> str:
    """The start of a sentence. A Greek letter stays as it is, since ε is not Ε."""
    return text[0].upper() + text[1:] if text[:1].isascii() and text else text


def command(*arguments: object) -> str:
    """A `dpopf` command that can be pasted into a shell."""
    return shlex.join(["dpopf", *map(str, arguments)])
