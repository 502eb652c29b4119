"""How the taps of a circuit's regulators change its currents, and what their controls sense.

A tap is an ideal transformer at the terminal of one winding. Its *offset* is the nominal tap over
the actual one, less 1. The transformer behind it sees 1 + offset times the terminal's voltage,
and the terminal carries 1 + offset times the winding's current.
"""

import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats
from simulator.grid.network import Network, Phasors, Regulators, across, selection

_SWEEPS = 12  # over the regulators, each of which answers the others' latest taps
# Taps whose move of 1 pu shifts what their controls sense by less than this cannot hold it.
_LEAST_AUTHORITY = 0.05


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

    def offset(self, position: Floats) -> Floats:
        """For taps that stand this many steps from their nominal ones."""
        regulators = self.regulators
        return regulators.tap / (regulators.tap + position * regulators.tap_step) - 1

    def extra_current(self, voltage: Phasors, position: Floats) -> Phasors:
        """The kA, (step, conductor), that flow in beyond what the nominal taps would pass."""
        factor, terminal = self.offset(position) @ self.tapped_by.T, voltage @ self.at.T
        added = (factor * terminal) @ self.admittance.T
        return added + factor * (added + terminal @ self.admittance.T)

    def current_per_offset(self, voltage: Phasors) -> sparse.csr_array:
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


class LinearTaps:
    """The offsets that hold what each control senses, as linear functions of the inputs.

    What it senses is held as in OpenDSS's solution at nominal load, and at the set-point at no
    load. Regulators in parallel that sense one voltage share the work.

    Parameters
    ----------
    sensed : ndarray, (regulator,)
        The kV that each control senses at nominal load.
    per_input, authority : ndarray, (regulator, input) and (regulator, regulator)
        The relative rise in that for a MW or Mvar of each input, and for each tap's offset.
    load_share : ndarray, (input,)
        Times a change in the inputs from nominal load, it is -1 at no load.
    """

    def __init__(
        self,
        regulators: Regulators,
        sensed: Floats,
        per_input: Floats,
        authority: Floats,
        load_share: Floats,
    ) -> None:
        self.regulators, self.authority, self.load_share = regulators, authority, load_share
        shortfall, half_band = regulators.set_point / sensed - 1, regulators.band / 2 / sensed
        self.out_of_band = shortfall - np.clip(shortfall, -half_band, half_band)
        wanted = -np.outer(shortfall, load_share) - per_input
        left, gain, right = np.linalg.svd(authority)
        held = gain > _LEAST_AUTHORITY
        self.offset_per_input = (right[held].T / gain[held]) @ left[:, held].T @ wanted

    def correction(self, change: Floats) -> tuple[Floats, Bools]:
        """What keeps the offsets in range, and which taps are then at an end.

        Both are (step, regulator). The other taps make up for those, and a regulator that is out
        of its band at nominal load gets back into it where it can.
        """
        regulators, offset = self.regulators, change @ self.offset_per_input.T
        most, least = -regulators.tap_room.T * regulators.tap_step / regulators.tap
        wanted = np.outer(1 + change @ self.load_share, self.out_of_band)
        correction, at_end = np.zeros(offset.shape), np.zeros(offset.shape, dtype=bool)
        if (offset >= least).all() and (offset <= most).all() and not wanted.any():
            return correction, at_end
        for _ in range(_SWEEPS):
            for k, row in enumerate(self.authority):
                free = offset[:, k] + correction[:, k]
                if abs(row[k]) > _LEAST_AUTHORITY:
                    free += (wanted[:, k] - correction @ row) / row[k]
                correction[:, k] = np.clip(free, least[k], most[k]) - offset[:, k]
                at_end[:, k] = (free < least[k] - 1e-9) | (free > most[k] + 1e-9)
        return correction, at_end

    def corrected_slopes(self, at_end: Bools) -> Floats:
        """How the corrected offsets move, (regulator, input), while these taps are at an end."""
        slopes = np.where(at_end[:, None], 0.0, self.offset_per_input)
        free = ~at_end & (np.abs(self.authority.diagonal()) > _LEAST_AUTHORITY)
        wanted = np.outer(self.out_of_band, self.load_share)
        wanted -= self.authority @ (slopes - self.offset_per_input)
        slopes[free] += np.linalg.lstsq(self.authority[free][:, free], wanted[free])[0]
        return slopes

    def nearest_positions(self, change: Floats) -> Floats:
        """The positions, (step, regulator), from which the controls start in an AC flow."""
        regulators = self.regulators
        offset = change @ self.offset_per_input.T + self.correction(change)[0]
        position = np.rint(-offset * regulators.tap / regulators.tap_step)
        return np.clip(position, *regulators.tap_room.T)
