"""The points of a sweep, and the scenario and seed of each."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from itertools import product
from typing import Any

from simulator._version import __version__
from simulator.errors import InputError, Option
from simulator.scenario.document import ScenarioSource, parse_value, read_document
from simulator.scenario.study import Study, build_study

REPLICATES, _SEEDS = Option("--replicates", "`replicates`"), Option("--seeds", "`seeds`")
_VARY = Option("--vary", "`vary`")
_MOST_POINTS = 100_000
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class SweepPoint:
    setting: int  # the number of its combination of values, from 1
    values: dict[str, Any]  # by dotted key
    replicate: int  # from 1
    seed: int | None  # if the user chose it

    def __str__(self) -> str:
        last = f"replicate {self.replicate}" if self.seed is None else f"seed {self.seed}"
        return ", ".join([*(f"{key} = {value_text(v)}" for key, v in self.values.items()), last])


@dataclass(frozen=True)
class Grid:
    scenario: ScenarioSource
    overrides: Mapping[str, Any]
    points: tuple[SweepPoint, ...]

    def study(self, point: SweepPoint, kept_seed: int) -> Study:
        """Read the point's inputs. `kept_seed` stands in for a seed that the scenario lacks."""
        overrides = {**self.overrides, **point.values}
        if point.seed is not None:
            return build_study(read_document(self.scenario, overrides | {"seed": point.seed}))
        scenario = read_document(self.scenario, overrides).scenario
        base = kept_seed if scenario.seed is None else scenario.seed
        for number, entry in enumerate(scenario.loads):
            if entry.pattern in ("household", "home") and entry.seed is None:
                overrides[f"loads.{number}.seed"] = base
        overrides["seed"] = int(_digest(base, point.values, point.replicate)[:16], 16) >> 1
        study = build_study(read_document(self.scenario, overrides))
        return replace(study, typed_seed=scenario.seed is not None)

    def first_study(self) -> Study:
        """That of the first point that can be read. If none can, the mistake is not one point's."""
        errors = []
        for point in self.points:
            try:
                if point.replicate == 1:
                    return self.study(point, 0)
            except InputError as error:
                errors.append(error)
        raise errors[0]


def build_grid(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any],
    vary: Mapping[str, Iterable[Any]],
    replicates: int | None,
    seeds: Iterable[int] | None,
) -> Grid:
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError('`vary` maps keys to values, as in {"privacy.epsilon": [0.5, 1]}.')
    if "seed" in vary:
        raise InputError(f"{_VARY} seed: give the seeds with {_SEEDS} instead.")
    if both := [key for key in vary if key in overrides]:
        raise InputError(f"{both[0]} is both set and varied. Remove one of the two.")
    axes = {key: _distinct(f"{_VARY} {key}", values) for key, values in vary.items()}
    if seeds is None:
        repeats = 1 if replicates is None else count_of(REPLICATES, replicates)
    elif replicates is not None:
        raise InputError(f"give {REPLICATES} or {_SEEDS}, not both.")
    else:
        seeds = _distinct(str(_SEEDS), seeds)
        if wrong := [seed for seed in seeds if type(seed) is not int or not 0 <= seed < 2**63]:
            raise InputError(f"{_SEEDS}: {wrong[0]!r} is no seed. Give whole numbers, 0 or more.")
        repeats = len(seeds)
    if (size := math.prod(map(len, axes.values())) * repeats) > _MOST_POINTS:
        raise InputError(f"the sweep has {size:,} points. Split it into {_MOST_POINTS:,} at most.")
    chosen: list[int | None] = [None] * repeats if seeds is None else list(seeds)
    points = (
        SweepPoint(setting, dict(zip(axes, values, strict=True)), replicate, seed)
        for setting, values in enumerate(product(*axes.values()), start=1)
        for replicate, seed in enumerate(chosen, start=1)
    )
    return Grid(scenario, overrides, tuple(points))


def count_of(option: Option, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise InputError(f"{option} is {value!r}. Give a whole number, 1 or more.")
    return int(value)


def file_name(point: SweepPoint, study: Study) -> str:
    """The values, for people, and a digest of everything that the result depends on."""
    words = [f"{k.rpartition('.')[2]}={value_text(v)}" for k, v in sorted(point.values.items())]
    label = re.sub(r"[^A-Za-z0-9.=_]+", "-", "_".join(words))[:80].strip("-.")
    last = f"r{point.replicate}" if point.seed is None else f"s{point.seed}"
    digest = _digest(study.fingerprint, __version__)[:16]
    return f"{label}_{last}_{digest}.h5".removeprefix("_")


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def parse_vary(arguments: list[str]) -> dict[str, list[Any]]:
    """Read `--vary` arguments."""
    vary: dict[str, list[Any]] = {}
    for argument in arguments:
        key, equals, text = argument.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--vary {argument}: write KEY=A,B, as in privacy.epsilon=0.5,1")
        if key.strip() in vary:
            raise InputError(f"--vary {key} is given twice. Give all its values at once.")
        vary[key.strip()] = parse_values(f"--vary {argument}", text)
    return vary


def parse_values(place: str, text: str) -> list[Any]:
    """Split at the commas outside quotes and brackets. Each value is TOML, or else text."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token, 0)
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    if depth or not all(part.strip() for part in parts):
        cause = "a bracket has no partner" if depth else "a value is empty"
        raise InputError(f"{place}: {cause}. Write the values with commas between, as in 1,2")
    return [parse_value(part) for part in parts]


def _distinct(place: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{place}: give a list of values, not {values!r}.")
    found: dict[str, Any] = {}
    for given in values:
        value = _plain(place, given)
        if (digest := _digest(value)) in found:
            raise InputError(f"{place} has {value_text(value)} twice. Remove one.")
        found[digest] = value
        if len(found) > _MOST_POINTS:
            raise InputError(f"{place} has over {_MOST_POINTS:,} values. Give fewer.")
    if not found:
        raise InputError(f"{place} has no values. Give at least one.")
    return list(found.values())


def _plain(place: str, value: Any) -> Any:
    """The value as JSON can hold it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(place, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(place, item) for item in value]
    if isinstance(value, date | os.PathLike):
        return value.isoformat() if isinstance(value, date) else os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"{place}: a {type(value).__name__} cannot be varied. Give numbers or text.")


def _digest(*parts: Any) -> str:
    """Neither the order of keys nor writing 1.0 for 1 changes it."""

    def number(text: str) -> float:
        return int(value) if (value := float(text)).is_integer() else value

    canonical = json.loads(json.dumps(parts), parse_float=number)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()
