"""Digests of a run's inputs, by what to call them. Moving the files changes none."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from simulator.errors import function_name
from simulator.grid.feeder import LINE_ARRAYS, NODE_ARRAYS, Feeder
from simulator.scenario.behaviour import behaviour_of
from simulator.scenario.load_plan import LoadPlan
from simulator.scenario.public_plan import PublicPlan
from simulator.scenario.schema import Scenario


def fingerprint(
    scenario: Scenario, feeder: Feeder, plan: LoadPlan, public: PublicPlan, files: tuple[Path, ...]
) -> dict[str, str]:
    found = section_digests(scenario)
    for number, path in enumerate(files, start=1):
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found[f"input file {number}, {path.name}"] = digest
    if rule := scenario.mechanism.rule:
        found["the custom rule's name"] = _digest(function_name(rule))
    if function := scenario.mechanism.rule or scenario.mechanism.function:
        found["the code or values of your function"] = _digest(*behaviour_of(function))
    arrays = (getattr(feeder, name) for name in (*LINE_ARRAYS, *NODE_ARRAYS))
    found["the feeder"] = _digest(feeder.nodes, feeder.root_voltage, *arrays)
    found["the load data"] = plan.digest
    if public.data:
        found["the price or solar data"] = _digest(*public.data)
    return found


def section_digests(scenario: Scenario) -> dict[str, str]:
    """These cover every key, so they differ between releases that have different keys."""
    left_out: Any = {
        "description": True,
        "feeder": {"source": True, "substation_cost": {"file"}},
        "tariff": {"buy": {"file"}, "sell": {"file"}, "urdb": True},
        "ders": {"file"},
        "batteries": {"file"},
        "loads": {"__all__": {"file"}},
        "solar": {"__all__": {"file"}},
    }
    sections = scenario.model_dump(mode="json", exclude=left_out)
    return {f"the scenario's {name}": _digest(section) for name, section in sections.items()}


def _digest(*parts: Any) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        hasher.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
    return hasher.hexdigest()
