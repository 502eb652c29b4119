"""Units of power, energy and price, and where a file states them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

from simulator.errors import InputError, listing
from simulator.files.faults import FixableError

_POWER = r"(?:k ?|[mg])?(?:w|var|va)(?:[ ·*.-]?h(?:/h)?)?"
_ALONE = re.compile(rf"[(\[]?\s*({_POWER}|k?v|a|m3|m³|%)\s*[)\]]?", re.IGNORECASE)
BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")
_WORD = re.compile(rf"(?<![^\W_])({_POWER})(?![^\W_])", re.IGNORECASE)
_SPELLED = re.compile(r"\b(kilo|mega)?watts?([ -]?hours?)?\b", re.IGNORECASE)
# Beside a number, or after "per", a unit is that of a rating, a sum or a price.
_OF_A_FIGURE = re.compile(
    rf"(?:\d|/|\bper)[ (\[]*{_POWER}\b(?! (?:readings|values|data))"
    rf"|{_POWER}\b[\s)\]:=]*\d[\d.,]*\s*$",
    re.IGNORECASE,
)
_NO_FIGURE = re.compile(r"\b\d+\.\d+\.\d+\b|\b20\d\d\s*$")  # a register's code, a date or a year
_CODES = (
    "EUR GBP USD AUD NZD CAD SGD CHF SEK NOK DKK PLN CZK HUF RON BGN TRY UAH JPY CNY KRW INR ZAR "
    "BRL MXN CLP"
)
_WHOLE = {code.lower(): code for code in _CODES.split()} | {"€": "EUR", "euro": "EUR", "£": "GBP"}
_WHOLE |= {"$": "$", "us$": "USD", "a$": "AUD", "r$": "BRL", "kr": "kr", "zł": "PLN", "¥": "¥"}
_HUNDREDTHS = dict.fromkeys(("ct", "€ct", "ct€", "c€", "€c", "eurocent", "snt"), "EUR")
_HUNDREDTHS |= {"p": "GBP", "pence": "GBP", "¢": "$", "öre": "SEK", "øre": "kr", "rp": "CHF"}
_HUNDREDTHS |= {"c": "", "cent": "", "cents": ""}
_SIGNS = {  # that several currencies share
    "$": ("USD", "AUD", "NZD", "CAD", "SGD", "MXN", "CLP"),
    "kr": ("SEK", "NOK", "DKK"),
    "¥": ("JPY", "CNY"),
}
PRICE_NAME = re.compile(r"pri[cjs]|preis|prix|prezzo|precio|rrp|lb?mp|rate|cost|currency", re.I)
_MONEY = re.compile(r"(?:[^\W\d_]|[€£$¢¥])+")
_PRICE_UNIT = re.compile(
    rf"({_MONEY.pattern})??\.?[ _(\[]*(/|(?<![a-z])per[ _-]|_| ) *([km])wh[re]?(?![a-z])", re.I
)
# Accountants write a negative amount in brackets.
_PRICE_CELL = re.compile(r"([-−(]?)([^\d.,()+−-]*)([-−]?[\d.,'\s]*\d)([^\d()]*)\)?")
_CAMEL = re.compile(r"(?<=[a-z])([Kk]Wh?|KWH|Kwh?|MWh?)$")


@dataclass(frozen=True)
class LoadUnit:
    name: str
    mega: float  # its size in MW, Mvar, MWh or Mvarh

    @property
    def energy(self) -> bool:
        return self.name.endswith("h")


_SIZES = {"": 1e-6, "k": 1e-3, "M": 1.0}
UNITS = {  # by the key that sets them
    key: {
        f"{p}{base}{h}".lower(): LoadUnit(p + base + h, _SIZES[p])
        for h in ("", "h")
        for p in _SIZES
    }
    for key, base in (("unit", "W"), ("reactive_unit", "var"))
}


def parse_unit(text: str, key: str) -> LoadUnit:
    """Read a unit in any letter case. Raises ValueError."""
    plain = re.sub(r"[ ·*.-]|h/h$", "", text.strip())
    if plain.startswith("mW"):
        raise ValueError(f'{text!r} would be milliwatts; for megawatts write "M{plain[1:]}"')
    if plain.lower() not in UNITS[key]:
        raise ValueError(f"{text!r} is not one of the units {_choices(key)}")
    return UNITS[key][plain.lower()]


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit of any quantity, and nothing else."""
    return bool(_ALONE.fullmatch(cell))


def split_unit(header: str) -> tuple[str, str | None]:
    """A header without its unit, and the unit: "7 (kW)" and "7_kW" give ("7", "kW")."""
    header = unicodedata.normalize("NFKC", header)  # full-width brackets and letters
    for brackets in BRACKETED.finditer(header):
        inner = _ALONE.fullmatch(brackets[0])
        if inner and inner[1].upper() != "A":  # more often a label or a phase than amperes
            return header.replace(brackets[0], "").strip(), inner[1]
    for word in reversed(list(_WORD.finditer(header))):
        # These are also ordinary words and initials, unless they end the header.
        if word[1].lower() in ("w", "va", "var") and word.end() < len(header):
            continue
        return (header[: word.start()] + header[word.end() :]).strip(" _-/,()[]"), word[1]
    if spelled := _SPELLED.search(header):
        prefix = {"kilo": "k", "mega": "M", "": ""}[(spelled[1] or "").lower()]
        return header, f"{prefix}W{'h' if spelled[2] else ''}"
    camel = _CAMEL.search(header)
    return (header[: camel.start()], camel[1]) if camel else (header, None)


def units_in_text(text: str) -> set[str]:
    """The units of power and energy that a title or a description gives for the readings."""
    found, rest = set(), _OF_A_FIGURE.sub(" ", _NO_FIGURE.sub("", text)).strip()
    while True:
        shorter, unit = split_unit(rest)
        plain = re.sub(r"[ ·*.-]", "", unit or "").lower()
        if plain in UNITS["unit"] and (
            plain != "w" or re.search(r"(\(|\[|in |: ?)W|[Ww]att", rest)
        ):
            found.add(UNITS["unit"][plain].name)
        if shorter == rest:
            return found
        rest = shorter


def settle_unit(
    stated: str | None, given: str | None, key: str, place: str, totals: bool
) -> LoadUnit:
    """The unit of the readings at `place`, as the file and the user agree on it."""
    base = "kW" if key == "unit" else "kvar"
    if stated is None and given is None:
        power = "" if totals else f'{key} = "{base}" for mean power, '
        raise FixableError(
            f'{place}: the unit is not stated. Set {power}{key} = "{base}h" for energy, or another '
            f"of {_choices(key)}.",
            **{key: f"{base}h"},
        )
    try:
        unit = parse_unit(stated or given or "", key)
    except ValueError as error:
        raise InputError(
            f"{place}: {error}. Choose other readings with `column` or `where`. If the file is "
            f"wrong, give `{key}` and set trust_unit = true."
        ) from None
    if given is not None and unit.name != given:
        raise FixableError(
            f"{place}: the file says {stated}, but `{key}` is {given}. Set "
            f'{key} = "{unit.name}", or if the file is wrong, trust_unit = true.',
            **{key: unit.name},
        )
    return unit


def _choices(key: str) -> str:
    return ", ".join(unit.name for unit in UNITS[key].values())


@dataclass(frozen=True)
class PriceUnit:
    """What some text says of a price. None stands for what it leaves open."""

    currency: str | None = None
    hundredths: bool | None = None  # as are cents and pence
    energy: str | None = None  # "kWh" or "MWh"


def price_unit_in(text: str) -> PriceUnit | None:
    """The unit in "Price (p/kWh)" or "price_eur_mwh", or the currency alone in "Price (€)"."""
    if match := _PRICE_UNIT.search(text):
        money, energy = (match[1] or "").lower(), "kWh" if match[3] in "kK" else "MWh"
        if money in _WHOLE:
            return PriceUnit(_WHOLE[money], False, energy)
        if money in _HUNDREDTHS:
            return PriceUnit(_HUNDREDTHS[money] or None, True, energy)
        # A word that is not known may be a hundredth of a currency, so it settles nothing.
        if PRICE_NAME.search(money) or not (money or match[2] in "_ "):
            return PriceUnit(energy=energy)
    named = [_WHOLE[word] for word in _MONEY.findall(text.lower()) if word in _WHOLE]
    return PriceUnit(named[0]) if named else None


def split_price(cell: str) -> tuple[str, PriceUnit | None]:
    """The number and the unit in "$0.50" or "12 p/kWh". Any other cell stays as it is."""
    if match := _PRICE_CELL.fullmatch(cell):
        sign, before, number, after = (part.strip() for part in match.groups())
        text = before + after
        unit = price_unit_in(text) if is_price_unit(text) else None
        if text.lower() in _WHOLE or text.lower() in _HUNDREDTHS:
            unit = replace(parse_price_unit(f"{text}/kWh"), energy=None)
        if unit:
            return f"-{number}" if sign else number, unit
    return cell, None


def is_price_unit(cell: str) -> bool:
    """Whether a cell holds the unit of a price, or a currency, and nothing else."""
    text = cell.strip("()[] ")
    return text.lower() in _WHOLE or bool(_PRICE_UNIT.fullmatch(text) and price_unit_in(text))


def parse_price_unit(text: str) -> PriceUnit:
    """Read the `unit` of a price file, in any currency. Raises ValueError."""
    unit = price_unit_in(text) if is_price_unit(text) else None
    if unit is None and (other := re.fullmatch(r"([A-Z]{3})/([kM]Wh)", text)):
        return PriceUnit(other[1], False, other[2])
    if unit is None or unit.energy is None:
        raise ValueError(
            f'{text!r} is not the unit of a price; write one such as "EUR/MWh", "$/kWh" or "p/kWh"'
        )
    return unit


def common_currency(currencies: Iterable[str]) -> str:
    """The one currency that several prices are in.

    Parameters
    ----------
    currencies : iterable of str
        Each as in `Prices.currency`. "" fits any other, and "$" fits any dollar.

    Returns
    -------
    str
        The most exact of them, or "" if none is stated. A mix raises InputError.
    """
    stated = set(currencies) - {""}
    stated -= {sign for sign, codes in _SIGNS.items() if stated.intersection(codes)}
    if len(stated) > 1:
        raise InputError(
            f"the prices mix currencies ({listing(sorted(stated))}). Convert them to one."
        )
    return stated.pop() if stated else ""
