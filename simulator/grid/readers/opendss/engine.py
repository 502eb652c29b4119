"""A private OpenDSS engine, with its shell, editor, windows and changes of folder switched off."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from simulator.errors import InputError, require
from simulator.grid.network import Phasors

Engine = Any  # one context of DSS-Python

_SWITCHES = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")
LOCK = threading.RLock()  # the switches are the whole process's, and an engine is not thread-safe


def library() -> Any:
    return require("dss", "opendss", "An OpenDSS circuit")


@contextmanager
def private_engine() -> Iterator[tuple[Engine, Path]]:
    """A new engine, and the only folder that it knows. The engine outlasts the folder."""
    shared = library().DSS
    with LOCK, TemporaryDirectory(prefix="dpopf-") as folder:
        before = {name: getattr(shared, name) for name in _SWITCHES}
        try:
            for name in _SWITCHES:
                setattr(shared, name, False)
            engine = shared.NewContext()
            engine.AdvancedTypes = False
            engine.DataPath = folder
            yield engine, Path(folder)
        finally:
            for name, value in before.items():
                setattr(shared, name, value)


@contextmanager
def as_input_error(place: str) -> Iterator[None]:
    """Report OpenDSS's own errors as bad input at this place."""
    try:
        yield
    except library().DSSException as error:
        cause = str(error.args[-1]).split("Error Description:")[-1].split("Probable Cause:")[0]
        words = " ".join(cause.split()).rstrip(".")
        raise InputError(f"{place}: OpenDSS says: {words}. Correct the circuit there.") from None


@cache
def vocabulary() -> dict[str, tuple[str, ...]]:
    """In OpenDSS's own order: its commands, options and classes, and each class's properties."""
    with private_engine() as (engine, _):
        run = engine.Executive
        engine.Text.Command = "new circuit.probe"
        words = {
            "command": [run.Command(k + 1) for k in range(run.NumCommands)],
            "option": [run.Option(k + 1) for k in range(run.NumOptions)],
            "class": engine.Classes,
        }
        for kind in engine.Classes:
            with suppress(library().DSSException):  # a control complains that it controls nothing
                engine.Text.Command = f"new {kind}.probe"
            engine.SetActiveClass(kind)
            engine.ActiveClass.Name = "probe"
            words[kind.lower()] = engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames
    return {key: tuple(word.lower() for word in found) for key, found in words.items()}


def phasors(parts: Any) -> Phasors:
    return np.ascontiguousarray(parts, dtype=float).view(complex)


def stated(engine: Engine, name: str) -> str:
    """A property of the active element, in lower case."""
    return str(engine.ActiveCircuit.ActiveCktElement.Properties(name).Val).lower()


def is_delta(engine: Engine) -> bool:
    return stated(engine, "conn") in ("delta", "ll")


def elements(engine: Engine, *kinds: str) -> Iterator[tuple[str, Any]]:
    """Each enabled element of these classes, with its name, made active in turn."""
    circuit = engine.ActiveCircuit
    for name in map(str.lower, circuit.AllElementNames):
        if name.partition(".")[0] in kinds:
            circuit.SetActiveElement(name)
            if circuit.ActiveCktElement.Enabled:
                yield name, circuit.ActiveCktElement
