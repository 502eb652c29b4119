"""How the taps of a circuit's regulators change its currents, and what their controls sense.

A tap is an ideal transformer at the terminal of one winding. Its *stretch* is the nominal tap over
the actual one, less 1. The transformer behind it sees 1 + stretch times the terminal's voltage,
and the terminal carries 1 + stretch times the winding's current.
"""

import numpy as np
from scipy import sparse

from simulator.arrays import Floats
from simulator.grid.network import Network, Phasors, across, selection


class TapEquations:
    """Sparse maps between wires, the conductors of regulated transformers, and regulators."""

    def __init__(self, network: Network) -> None:
        self.regulators = regulators = network.regulators
        wires, count = len(network.voltage), len(regulators.names)
        self.at = selection(regulators.conductor_wire, wires)  # (conductor, wire)
        self.in_branch = selection(regulators.conductor_branch, len(network.branches))
        self.tapped_by = selection(regulators.conductor_regulator, count)
        conductors = self.at.shape[0]
        self.admittance = sparse.csr_array(
            (regulators.admittance, tuple(regulators.admittance_at.T)), (conductors, conductors)
        )
        self.sensed_voltage = across(regulators.sensed_ends, wires)
        compensation = sparse.diags_array(regulators.compensation, dtype=complex)
        self.sensed_current = compensation @ selection(regulators.sensed_conductor, conductors)

    def stretch(self, position: Floats) -> Floats:
        """For taps that stand this many steps from their nominal ones."""
        regulators = self.regulators
        return regulators.tap / (regulators.tap + position * regulators.tap_step) - 1

    def extra_current(self, voltage: Phasors, position: Floats) -> Phasors:
        """The kA, (step, conductor), that flow in beyond what the nominal taps would pass."""
        factor, terminal = self.stretch(position) @ self.tapped_by.T, voltage @ self.at.T
        added = (factor * terminal) @ self.admittance.T
        return added + factor * (added + terminal @ self.admittance.T)

    def current_per_stretch(self, voltage: Phasors) -> sparse.csr_array:
        """(conductor, regulator): the slope of that current at the nominal taps."""
        terminal = self.at @ voltage
        behind = self.admittance @ sparse.diags_array(terminal)
        return (behind + sparse.diags_array(self.admittance @ terminal)) @ self.tapped_by

    def shortfall(self, voltage: Phasors, position: Floats) -> Floats:
        """The kV, (step, regulator), by which what each control senses is below its set-point."""
        current = voltage @ self.at.T @ self.admittance.T + self.extra_current(voltage, position)
        sensed = voltage @ self.sensed_voltage.T + current @ self.sensed_current.T
        return self.regulators.set_point - np.abs(sensed)

    def next_position(self, voltage: Phasors, position: Floats) -> Floats:
        """Each tap after one move towards its set-point, unless it is in its band or at its end."""
        regulators, shortfall = self.regulators, self.shortfall(voltage, position)
        move = np.where(np.abs(shortfall) > regulators.band / 2, np.sign(shortfall), 0)
        return np.clip(position + move * regulators.direction, *regulators.tap_room.T)
