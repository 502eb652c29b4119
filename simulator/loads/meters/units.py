"""Units of power and energy, and where a file states them."""

import re
from dataclasses import dataclass

from simulator.errors import InputError
from simulator.files.faults import FixableError


@dataclass(frozen=True)
class Unit:
    name: str
    mega: float  # its size in MW, Mvar, MWh or Mvarh

    @property
    def energy(self) -> bool:
        return self.name.endswith("h")


def _family(base: str) -> dict[str, Unit]:
    sizes = {"": 1e-6, "k": 1e-3, "M": 1.0}
    units = [Unit(f"{p}{base}{h}", size) for h in ("", "h") for p, size in sizes.items()]
    return {unit.name.lower(): unit for unit in units}


# By the key that sets them.
UNITS = {"unit": _family("W"), "reactive_unit": _family("var")}

_POWER = r"(?:k ?|[mg])?(?:w|var|va)(?:[ ·*.-]?h(?:/h)?)?"
_ALONE = re.compile(rf"[(\[]?\s*({_POWER}|k?v|a|m3|m³|%)\s*[)\]]?", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")
_WORD = re.compile(rf"(?<![^\W_])({_POWER})(?![^\W_])", re.IGNORECASE)
_SPELLED = re.compile(r"\b(kilo|mega)?watts?([ -]?hours?)?\b", re.IGNORECASE)
# Beside a number, or after "per", a unit is that of a rating, a sum or a price.
_OF_A_FIGURE = re.compile(
    rf"(?:\d|/|\bper)[ (\[]*{_POWER}\b(?! (?:readings|values|data))"
    rf"|{_POWER}\b[\s)\]:=]*\d[\d.,]*\s*$",
    re.IGNORECASE,
)
_NO_FIGURE = re.compile(r"\b\d+\.\d+\.\d+\b|\b20\d\d\s*$")  # a register's code, a date or a year
_CAMEL = re.compile(r"(?<=[a-z])([Kk]Wh?|KWH|Kwh?|MWh?)$")


def parse_unit(text: str, key: str) -> Unit:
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
    for brackets in _BRACKETED.finditer(header):
        inner = _ALONE.fullmatch(brackets[0])
        if inner and inner[1].upper() != "A":  # more often a label or a phase than amperes
            return header.replace(brackets[0], "").strip(), inner[1]
    for word in reversed(list(_WORD.finditer(header))):
        # These are also ordinary words and initials, unless they end the header.
        if word[1].lower() in ("w", "va", "var") and word.end() < len(header):
            continue
        return (header[: word.start()] + header[word.end() :]).strip(" _-/,()[]"), word[1]
    if spelled := _SPELLED.search(header):
        prefix = {"k": "k", "m": "M"}.get((spelled[1] or " ")[0].lower(), "")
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


def settle_unit(stated: str | None, given: str | None, key: str, place: str, totals: bool) -> Unit:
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
