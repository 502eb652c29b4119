"""AC power flows in OpenDSS, on a circuit rebuilt from a network's own script."""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from simulator.arrays import Floats
from simulator.grid.kirchhoff import SHAKING
from simulator.grid.network import Network, Phasors
from simulator.grid.readers.opendss.circuit import solution_order
from simulator.grid.readers.opendss.engine import LOCK, library, private_engine

_USUAL_TOLERANCE = 1e-4  # OpenDSS's own, for a step that cannot be solved more closely


class _Replay:
    """An engine in which each step starts afresh, so that none depends on an earlier one."""

    def __init__(self, network: Network) -> None:
        script = network.script
        assert script is not None
        with private_engine() as (self.engine, folder):
            for name, content in script.data.items():
                (folder / name).write_bytes(content)
            for command in script.commands:
                self.engine.Text.Command = command
        self.circuit = circuit = self.engine.ActiveCircuit
        self.nominal, self.regulators = network.voltage, network.regulators
        self.tolerance = circuit.Solution.Tolerance
        self.order = solution_order(self.engine, network.points[: len(network.voltage)])
        numbers = {name.lower(): k for k, name in enumerate(circuit.Loads.AllNames, 1)}
        self.loads = [numbers[name] for name in script.loads]
        self.windings = []
        for name in self.regulators.names:
            circuit.RegControls.Name = name
            self.windings.append((circuit.RegControls.Transformer, circuit.RegControls.TapWinding))
        switched = {control.Capacitor.lower() for control in circuit.CapControls}
        self.banks = {c.Name: c.States for c in circuit.Capacitors if c.Name.lower() in switched}

    def solve(self, drawn: Phasors, position: Floats) -> tuple[Phasors, Floats] | None:
        """The kV and the tap positions at rest, from one step's MVA and its starting positions."""
        loads, regulators = self.circuit.Loads, self.regulators
        for number, power in zip(self.loads, (drawn[1:] * 1e3).tolist(), strict=True):
            loads.idx = number
            loads.kW, loads.kvar = power.real, power.imag
        for tolerance in (self.tolerance, _USUAL_TOLERANCE, SHAKING):
            self._reset(regulators.tap + position * regulators.tap_step)
            self.circuit.Solution.Tolerance = tolerance
            # Controls that hunt for ever raise an error, and leave a true power flow behind.
            self.circuit.Solution.Converged = False
            with suppress(library().DSSException):
                self.circuit.Solution.SolveSnap()
            with suppress(library().DSSException):
                if self.circuit.Solution.SystemYChanged:
                    self.circuit.Solution.SolveNoControl()
            if self.circuit.Solution.Converged:
                taps = np.array([self._winding(*winding).Tap for winding in self.windings])
                settled = (taps - regulators.tap) / regulators.tap_step
                return self._volts()[self.order] / 1e3, settled
        return None

    def _reset(self, taps: Floats) -> None:
        circuit = self.circuit
        for winding, tap in zip(self.windings, taps.tolist(), strict=True):
            self._winding(*winding).Tap = tap
        if self.windings or self.banks:
            # Else the admittances would be those of the loads at the last step that moved a tap.
            self.engine.YMatrix.SystemYChanged = True
            circuit.CtrlQueue.ClearQueue()
            self.engine.Text.Command = "reset controls"
        for name, states in self.banks.items():
            circuit.Capacitors.Name = name
            if states.any():
                circuit.Capacitors.Close()
            else:
                circuit.Capacitors.Open()
            circuit.Capacitors.States = states
        self._volts()[self.order] = self.nominal * 1e3

    def _winding(self, name: str, winding: int) -> Any:
        transformers = self.circuit.Transformers
        transformers.Name = name
        transformers.Wdg = winding
        return transformers

    def _volts(self) -> Phasors:
        """OpenDSS's own vector of voltages, less its first entry for ground, to read and write."""
        pointer = self.engine.YMatrix.GetVPointer()
        memory = library().api_util.ffi.buffer(pointer, 16 * (len(self.order) + 1))
        return np.frombuffer(memory, dtype=complex)[1:]


_REPLAYS: WeakKeyDictionary[Network, _Replay] = WeakKeyDictionary()


def solve_in_opendss(network: Network, drawn: Phasors, start: Floats) -> tuple[Phasors, Floats]:
    """Each wire's kV at each step, or NaN, and the tap positions to which `start` settles."""
    voltage = np.full((len(drawn), len(network.voltage)), np.nan, dtype=complex)
    position = start.copy()
    with LOCK:
        if network not in _REPLAYS:
            _REPLAYS[network] = _Replay(network)
        for step in np.flatnonzero(np.isfinite(drawn).all(axis=1)):
            if solved := _REPLAYS[network].solve(drawn[step], start[step]):
                voltage[step], position[step] = solved
    return voltage, position
