"""Numbers, units and names as a reader wants them."""

import math
import shlex
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from simulator.errors import plural

_TIMES = ((31_536_000, "year"), (86_400, "day"), (3_600, "hour"), (60, "minute"), (1, "second"))
_PREFIXES = ((1e3, "G"), (1.0, "M"), (1e-3, "k"), (1e-6, ""))  # each one's size in MW
_SIGNS = {"USD": "$", "EUR": "€", "GBP": "£"}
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


def short(name: str, most: int = 20) -> str:
    """A user's name on one line, cut in the middle to about `most` Latin letters' width."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    if any(unicodedata.east_asian_width(letter) in "WF" for letter in text):
        most = max(most // 2, 3)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def number(value: object, digits: int = 4) -> str:
    """A few significant digits, with whole parts kept whole."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "-" if value is None else str(value)
    if isinstance(value, int) or 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def at_most(value: float, digits: int = 4) -> str:
    """Rounded up, so that a leak is never understated."""
    return _rounded(value, digits, ROUND_CEILING)


def at_least(value: float, digits: int = 4) -> str:
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, way: str) -> str:
    if not math.isfinite(value):
        return number(value)
    # Digits past the ninth are a solver's or a sum's rounding.
    return number(float(Context(prec=digits, rounding=way).create_decimal(f"{value:.9g}")), digits)


def rate(share: float) -> str:
    """How often a secret is spotted, rounded up."""
    return f"{math.ceil(round(share * 1000, 6)) / 10:g}%"


def percent(share: float, digits: int = 3) -> str:
    """A share, which reads 100% only if it is all."""
    while share < 1 and float(f"{100 * share:.{digits}g}") >= 100 and digits < 17:
        digits += 1
    return f"{number(100.0 * share, digits)}%"


def sign(currency: str) -> str:
    """What stands for a currency in a unit: "€" for "EUR", and the code itself for most."""
    return _SIGNS.get(currency, currency)


def money(amount: float, currency: str = "$") -> str:
    """To the digits that matter at its size: $0.0312, €41.20, £5,310 or CHF 2.41 million."""
    size = abs(amount)
    if not math.isfinite(size):
        return number(amount)
    if size >= 1e6:
        unit, name = (1e9, "billion") if size >= 1e9 else (1e6, "million")
        digits = f"{number(size / unit, 3)} {name}"
    else:
        digits = f"{size:,.0f}" if size >= 1000 else f"{size:.2f}" if size >= 0.1 else f"{size:.3g}"
    mark = sign(currency)
    text = f"{mark} {digits}" if mark[-1:].isalpha() else f"{mark}{digits}"
    return f"-{text}" if amount < 0 else text


def cost_text(
    cost: float, plain: float, currency: str = "$", against: str = "without privacy"
) -> str:
    """A cost per hour, beside that of the same feeder with no privacy."""
    hourly = f"{money(cost, currency)}/h"
    if math.isclose(cost, plain, rel_tol=1e-6, abs_tol=1e-12):
        return f"{hourly}, the same as {against}"
    gap = abs(cost - plain)
    # With solar the plain cost can be near zero, and a share of it would mean little.
    size = percent(gap / plain, 2) if gap < plain else f"{money(gap, currency)}/h"
    return f"{hourly}, {size} {'more' if cost > plain else 'less'} than {against}"


def length(seconds: float) -> str:
    """A time in the largest unit of which it holds two, or exactly one."""
    size, unit = next((t for t in _TIMES if seconds >= 2 * t[0] or seconds == t[0]), _TIMES[-1])
    return f"1 {unit}" if seconds == size else f"{number(seconds / size, 3)} {unit}s"


def lasting(seconds: float) -> str:
    """A time before a noun, as in "15-minute"."""
    return length(seconds).removesuffix("s").replace(" ", "-")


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


def spread(
    megas: Sequence[float], base: str = "W", words: Callable[[float, int], str] = number
) -> str:
    """From the least to the most, as in "132 to 291 kW"."""
    unit = Unit.fitting(max(map(abs, megas)), base)
    ends = dict.fromkeys(words(unit.of(end), 3) for end in (min(megas), max(megas)))
    return f"{' to '.join(ends)} {unit.name}"


def beta_text(megas: Sequence[float], base: str = "W") -> str:
    """The sizes of change that are hidden, rounded down."""
    return spread(megas, base, at_least)


def customers(names: Sequence[str], among: int | None = None, most: int = 4) -> str:
    """As in "customer 7", "customers 7, 8 and 9", or "all 14 customers" (of `among`)."""
    if len(names) == among and among > 1:
        return "both customers" if among == 2 else f"all {plural(among, 'customer')}"
    shown = [short(name, 40) for name in names[: most + 1]]
    if len(names) > len(shown):
        shown[-1] = f"{len(names) - most:,} more"
    if len(names) > 1:
        return f"customers {joined(shown)}"
    return f"customer {shown[0]}" if names else "no customer"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def capital(text: str) -> str:
    """The start of a sentence. A Greek letter stays as it is, since ε is not Ε."""
    return text[0].upper() + text[1:] if text[:1].isascii() and text else text


def command(*arguments: object) -> str:
    """A `dpopf` command that can be pasted into a shell."""
    return shlex.join(["dpopf", *map(str, arguments)])
