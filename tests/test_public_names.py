"""What each release added to the public interface. None of it may change."""

import importlib
import inspect
import json
from pathlib import Path

import pytest
from pydantic import BaseModel

from simulator.cli.main import build_parser
from simulator.scenario.problems import _models_in
from simulator.scenario.schema import Scenario

RELEASES = [
    json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("public_*.json"))
]
NAMES = [pair for release in RELEASES for pair in release["names"].items()]


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def keys(model: type[BaseModel], prefix=""):
    for name, field in model.model_fields.items():
        yield prefix + name
        for inner in _models_in(field.annotation):
            yield from keys(inner, f"{prefix}{name}.")


def flags():
    commands = next(a for a in build_parser()._actions if isinstance(a.choices, dict)).choices
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.items()
    }


def look_up(name):
    """The object, or None for a field of a dataclass, which only its instances have."""
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        found = None if part in getattr(found, "__dataclass_fields__", ()) else getattr(found, part)
    return found


@pytest.mark.parametrize(("name", "old"), NAMES, ids=[name for name, _ in NAMES])
def test_a_name_still_takes_its_arguments(name, old):
    found = look_up(name)
    if old is not None:
        new = arguments(found)
        in_order = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(in_order)] == in_order
        assert all(argument in new for argument in old)
        assert all(default is not None for *_, default in (a for a in new if a not in old))


@pytest.mark.parametrize("release", RELEASES)
def test_every_scenario_key_and_flag_is_still_there(release):
    assert not set(release["keys"]) - set(keys(Scenario))
    today = flags()
    assert not {
        (command, flag)
        for command, old in release["flags"].items()
        for flag in old
        if flag not in today[command]
    }


@pytest.mark.parametrize("name", ["simulator", "simulator.adversary", "simulator.report"])
def test_dir_lists_every_export(name):
    module = importlib.import_module(name)
    assert set(module.__all__) <= set(dir(module))
