"""Units of power and energy, and where a file states them."""

import re
from dataclasses import dataclass

from simulator.errors import InputError


@dataclass(frozen=True)
class Unit:
    name: str
    mega: float  # its size in MW, Mvar, MWh or Mvarh

    @property
    def energy(self) -> bool:
        return self.name.endswith("h")

    def to_power(self, step_seconds: int) -> float:
        """The factor from one step's reading to mean MW or Mvar."""
        return self.mega * 3_600 / step_seconds if self.energy else self.mega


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
    camel = _CAMEL.search(header)
    return (header[: camel.start()], camel[1]) if camel else (header, None)


def settle_unit(stated: str | None, given: str | None, key: str, place: str) -> Unit:
    """The unit of the readings at `place`, as the file and the user agree on it."""
    if stated is None and given is None:
        example = "kW" if key == "unit" else "kvar"
        raise InputError(
            f'{place}: the unit is not stated. Set {key} = "{example}" for mean power, '
            f'{key} = "{example}h" for energy in each interval, or another of {_choices(key)}.'
        )
    try:
        unit = parse_unit(stated or given or "", key)
    except ValueError as error:
        raise InputError(
            f"{place}: {error}. Choose other readings with `column` or `where`, or correct the "
            "unit in the file."
        ) from None
    if given is not None and unit.name != given:
        raise InputError(
            f'{place}: the file says {stated}, but {key} = "{given}". Remove `{key}`, or set '
            f'{key} = "{unit.name}".'
        )
    return unit


def _choices(key: str) -> str:
    return ", ".join(unit.name for unit in UNITS[key].values())
