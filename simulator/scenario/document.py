"""Reading a scenario from a file, a bundled name or a dict, with overrides."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simulator.errors import InputError, suggest
from simulator.files.text import read_text
from simulator.scenario.bundled import bundled_scenarios
from simulator.scenario.problems import LISTS, validate
from simulator.scenario.schema import Scenario

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any]

_TOML_VALUES = (str, int, float, list)
_PATH_KEYS = ("source", "file", "urdb")

# Limits on the shape of TOML, checked before a parser spends time or memory on it.
_MAX_BYTES = 10_000_000
_MAX_DEPTH = 16  # parts of a dotted key, and brackets within brackets
_MAX_WORD = 100  # characters of a number, or of a key without quotes
_MAX_MARKS = 500_000  # dots, commas, equals signs and opening brackets
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)'
    r'|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*',
    re.DOTALL,
)
_TOO_DEEP = f"a scenario nests at most {_MAX_DEPTH} deep; remove the extra levels"
_FAULTS = (
    (rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MAX_DEPTH}}}", f"a key has too many parts: {_TOO_DEEP}"),
    (
        rf"(?<!\w)\w{{{_MAX_WORD + 1}}}",
        f"a number or bare word is over the limit of {_MAX_WORD} characters; shorten or quote it",
    ),
)


@dataclass(frozen=True)
class ScenarioDocument:
    scenario: Scenario
    name: str
    origin: str  # what messages call it
    folder: Path  # what its paths are relative to
    feeder_object: object | None  # given from Python in place of a source


def read_document(
    source: ScenarioSource, overrides: Mapping[str, Any] | None = None
) -> ScenarioDocument:
    """`overrides` maps dotted keys such as "privacy.epsilon" or "loads.0.scale" to values."""
    if isinstance(source, Mapping):
        data, name, origin, folder = _copy(source), "scenario", "the scenario", Path()
    else:
        path, bundled = Path(source), bundled_scenarios()
        name, origin, folder = path.stem, str(path), path.parent
        if not path.is_file() and str(source) in bundled:
            path = bundled[str(source)]
        elif not path.exists():
            near = [*bundled, *(str(other) for other in path.parent.glob("*.toml"))]
            raise InputError(
                f"{path} is neither a file nor a bundled scenario.{suggest(str(path), near)} "
                "`dpopf scenarios` lists the bundled ones."
            )
        data = _parse(path)
    for key, value in (overrides or {}).items():
        _override(data, key, _copy(value))
    given = None
    feeder = data.get("feeder")
    if isinstance(feeder, dict) and not isinstance(feeder.get("source", ""), _TOML_VALUES):
        given, feeder["source"] = feeder["source"], "an object from Python"
    return ScenarioDocument(validate(data, origin), name, origin, folder, given)


def parse_overrides(settings: list[str]) -> dict[str, Any]:
    """Read `--set` arguments."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write section.key=value, as in privacy.epsilon=0.5")
        overrides[key.strip()] = parse_value(text)
    return overrides


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    check_shape(text, f"the value {text[:30]}…")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _parse(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a scenario. Give the .toml file that names it.")
    check_shape(text := read_text(path), str(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()[:100]
        if re.search("[“”‘’]", line):
            fix = 'Replace the curly quotes with straight ones (").'
        elif "\\" in line:
            fix = "Write paths with / or in single quotes, since \\ starts an escape."
        elif re.search(r"=\s*-?\d+,\d", line):
            fix = "Write numbers with a decimal point."
        elif "\xa0" in line:
            fix = "Replace the no-break space with a plain one."
        else:
            fix = 'Write each key once, as key = value, with text in "quotes".'
        raise InputError(f"{path} is not valid TOML: {error}: `{line}`. {fix}") from None


def _copy(value: Any, depth: int = 0) -> Any:
    """Copy the containers, so that overrides leave the caller's alone."""
    if depth > _MAX_DEPTH or (isinstance(value, int) and abs(value) >= 10**_MAX_WORD):
        raise InputError(
            f"a scenario nests at most {_MAX_DEPTH} deep, and its numbers have at most {_MAX_WORD} "
            "digits. Remove the value that does not."
        )
    if type(value) is dict:
        return {key: _copy(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. A value of None removes it."""
    check_shape(key, f"the key {key[:30]}…")
    parts = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^."\[\]]+)', key)]
    if not 0 < len(parts) <= _MAX_DEPTH:
        raise InputError(f"cannot set {key[:200]!r}: write section.key, as in privacy.epsilon")
    # A path in an override is looked for in the working folder before the scenario's.
    if parts[-1] in _PATH_KEYS and isinstance(value, str) and os.path.exists(value):  # noqa: PTH110
        value = str(Path(value).resolve())
    holder: Any = data
    for depth, part in enumerate(parts):
        slot: str | int = part
        if isinstance(holder, list):
            if not part.isdecimal() or float(part) > len(holder):
                raise InputError(
                    f"cannot set {key}: {parts[depth - 1]} is a list of {len(holder)}. Put the "
                    f"entry's number, from 0, after it, as in {parts[depth - 1]}.0.{parts[-1]}"
                )
            slot = int(part)
            if slot == len(holder):
                holder.append({})
        elif not isinstance(holder, dict):
            raise InputError(f"cannot set {key}: {parts[depth - 1]} is a value, not a section")
        elif part not in holder:
            holder[part] = [] if depth == 0 and part in LISTS else {}
        if depth < len(parts) - 1:
            holder = holder[slot]
        elif value is None:
            del holder[slot]
        else:
            holder[slot] = value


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
    if sum(map(bare.count, ".,=[{")) > _MAX_MARKS:
        raise InputError(
            f"{where} has over {_MAX_MARKS:,} keys and values, the limit for a scenario. Put long "
            "tables in CSV files, and name those."
        )
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth = max(depth + (1 if bracket[0] in "[{" else -1), 0)
        if depth > _MAX_DEPTH:
            raise refuse(bracket.start(), f"there are too many brackets: {_TOO_DEEP}")


def _blanked(found: re.Match[str]) -> str:
    """A comment becomes nothing, and a string one letter and its line ends."""
    return "" if found[0].startswith("#") else "s" + "\n" * found[0].count("\n")
