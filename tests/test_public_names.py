"""What release 0.1.0 made public. Names and arguments may be added, but none may change."""

import importlib
import inspect
import json
from pathlib import Path

import pytest
from pydantic import BaseModel

from simulator.cli.main import build_parser
from simulator.scenario.problems import _model_in
from simulator.scenario.schema import Scenario

RELEASED = json.loads((Path(__file__).parent / "public_0_1_0.json").read_text(encoding="utf-8"))


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def keys(model: type[BaseModel], prefix=""):
    for name, field in model.model_fields.items():
        yield prefix + name
        if inner := _model_in(field.annotation):
            yield from keys(inner, f"{prefix}{name}.")


def flags():
    commands = next(a for a in build_parser()._actions if isinstance(a.choices, dict)).choices
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.items()
    }


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_still_takes_its_arguments(name):
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        found = getattr(found, part)
    if (old := RELEASED["names"][name]) is not None:
        new = arguments(found)
        in_order = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(in_order)] == in_order
        assert all(argument in new for argument in old)
        assert all(default is not None for *_, default in (a for a in new if a not in old))


def test_every_scenario_key_and_flag_is_still_there():
    assert not set(RELEASED["keys"]) - set(keys(Scenario))
    today = flags()
    assert not {
        (command, flag)
        for command, old in RELEASED["flags"].items()
        for flag in old
        if flag not in today[command]
    }
