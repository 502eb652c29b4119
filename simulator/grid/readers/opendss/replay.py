"""AC power flows in OpenDSS, on a circuit rebuilt from a network's own script."""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from simulator.arrays import Ints
from simulator.grid.network import Network, Phasors
from simulator.grid.readers.opendss.circuit import solution_order
from simulator.grid.readers.opendss.engine import LOCK, Engine, library, private_engine

_USUAL_TOLERANCE = 1e-4  # OpenDSS's own, for a step that rounding keeps from the closer one

# Each network's engine, the numbers of its loads there, and where its wires stand.
_ENGINES: WeakKeyDictionary[Network, tuple[Engine, list[int], Ints]] = WeakKeyDictionary()


def solve_in_opendss(network: Network, drawn: Phasors) -> Phasors:
    """Each wire's kV at each step, or NaN. Every solve starts from nominal load's solution."""
    voltage = np.full((len(drawn), len(network.voltage)), np.nan, dtype=complex)
    with LOCK:
        if network not in _ENGINES:
            _ENGINES[network] = _rebuild(network)
        engine, numbers, order = _ENGINES[network]
        loads, solution = engine.ActiveCircuit.Loads, engine.ActiveCircuit.Solution
        tolerance = solution.Tolerance
        for step in np.flatnonzero(np.isfinite(drawn).all(axis=1)):
            for number, power in zip(numbers, (drawn[step, 1:] * 1e3).tolist(), strict=True):
                loads.idx = number
                loads.kW, loads.kvar = power.real, power.imag
            _volts(engine, len(order))[order] = network.voltage * 1e3
            with suppress(library().DSSException):
                if any(_converges(solution, within) for within in (tolerance, _USUAL_TOLERANCE)):
                    voltage[step] = _volts(engine, len(order))[order] / 1e3
        solution.Tolerance = tolerance
    return voltage


def _converges(solution: Any, tolerance: float) -> bool:
    solution.Tolerance = tolerance
    solution.SolveNoControl()
    return bool(solution.Converged)


def _volts(engine: Engine, wires: int) -> Phasors:
    """OpenDSS's own vector of voltages, which begins with ground, to read and to write."""
    memory = library().api_util.ffi.buffer(engine.YMatrix.GetVPointer(), 16 * (wires + 1))
    return np.frombuffer(memory, dtype=complex)[1:]


def _rebuild(network: Network) -> tuple[Engine, list[int], Ints]:
    script = network.script
    assert script is not None
    with private_engine() as (engine, folder):
        for name, content in script.data.items():
            (folder / name).write_bytes(content)
        for command in script.commands:
            engine.Text.Command = command
    numbers = {name.lower(): k for k, name in enumerate(engine.ActiveCircuit.Loads.AllNames, 1)}
    order = solution_order(engine, network.points[: len(network.voltage)])
    return engine, [numbers[name] for name in script.loads], order
