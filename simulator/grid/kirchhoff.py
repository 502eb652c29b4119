"""A three-phase circuit's AC equations, and their solution without OpenDSS."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from simulator.arrays import Floats
from simulator.grid.load_curves import power_factors
from simulator.grid.network import Network, Phasors, across, selection, ties
from simulator.grid.regulators import TapEquations

_TOLERANCE, _ITERATIONS = 1e-8, 100  # per unit
# Per unit: how far a solution may go on shaking. Rounding shakes an ungrounded part, and so does a
# load whose model jumps at the edge of its voltage band.
SHAKING = 2e-3
_MOST_TAP_MOVES = 40


class Kirchhoff:
    """The current law at each wire, in kV, kA and MVA, as changes from nominal load.

    Tap positions count steps from the nominal taps.
    """

    def __init__(self, network: Network) -> None:
        self.voltage, self.drawn, self.kv = network.voltage, network.drawn, network.point_kv
        self.curve, self.leg_kv = network.leg_curve, network.leg_kv
        self.wire, self.current = network.branch_wire, network.branch_current
        self.supplies, self.taps = network.supplies, TapEquations(network)
        wires = len(self.voltage)
        self.legs, self.points = across(network.leg_ends, wires), across(network.point_ends, wires)
        self.admittance = sparse.csr_array(
            (network.admittance, tuple(network.admittance_at.T)), (wires, wires)
        )
        self.transfer = sparse.csr_array(
            (network.transfer, tuple(network.transfer_at.T)), (len(self.wire), wires)
        )
        self.owner = selection(network.leg_node, len(self.drawn))
        self.share = scaled(1 / np.bincount(network.leg_node)[network.leg_node], self.owner)
        self.leg_voltage = self.legs @ self.voltage
        self.leg_current = np.conj(self.leg_power(self.leg_voltage, self.drawn) / self.leg_voltage)

    @cached_property
    def _factors(self) -> SuperLU:
        """Of the admittances of the network and of the nominal loads."""
        loads = self.legs.T @ scaled(self.leg_current / self.leg_voltage, self.legs)
        return factorised(self.admittance + ties(self.admittance) + loads)

    def solve(self, drawn: Phasors, start: Floats) -> tuple[Phasors, Floats]:
        """The voltages, (step, wire) or NaN, and the tap positions to which `start` settles."""
        voltage, position = self._solve_at(drawn, start), start.copy()
        for _ in range(_MOST_TAP_MOVES):
            moved = self.taps.next_position(voltage, position)
            moving = (np.abs(moved - position) > 0).any(axis=1)
            if not moving.any():
                break
            position[moving] = moved[moving]
            voltage[moving] = self._solve_at(drawn[moving], position[moving])
        return voltage, position

    def _solve_at(self, drawn: Phasors, position: Floats) -> Phasors:
        """By OpenDSS's own method, in which each load injects what its admittance does not draw.

        A winding's current is taken from the last linear solve. Worked out afresh, it would
        magnify the voltage's error by a regulator's very large admittance.
        """
        wires, taps = len(self.voltage), self.taps
        change = np.zeros((len(drawn), wires), dtype=complex)
        offset = taps.offset(position) @ taps.tapped_by.T
        winding = np.tile(taps.admittance @ taps.at @ self.voltage, (len(drawn), 1))
        pending, recent = np.arange(len(drawn)), np.full((len(drawn), 3), np.inf)
        for iteration in range(_ITERATIONS):
            voltage = self.voltage + change[pending]
            w = voltage @ self.legs.T
            more = np.conj(self.leg_power(w, drawn[pending]) / w) - self.leg_current
            added = (offset[pending] * (voltage @ taps.at.T)) @ taps.admittance.T
            excess = change[pending] @ self.admittance.T + more @ self.legs
            excess += (added + offset[pending] * winding[pending]) @ taps.at
            step = self._factors.solve(excess.T).T
            change[pending] -= step
            winding[pending] = (voltage - step) @ taps.at.T @ taps.admittance.T + added
            size = (np.abs(step) / self.kv[:wires]).max(axis=1)
            stalled = (size < SHAKING) & (size >= recent[pending].max(axis=1))
            recent[pending, iteration % 3] = size
            pending = pending[(size > _TOLERANCE) & ~stalled]
            if not len(pending):
                break
        change[pending[recent[pending].max(axis=1) > SHAKING]] = np.nan
        return self.voltage + change

    def measure(self, voltage: Phasors, drawn: Phasors, position: Floats) -> tuple[Phasors, Floats]:
        """The true flows, (step, flow), and per-unit voltages, (step, point), of AC solutions."""
        current = self.current + (voltage - self.voltage) @ self.transfer.T
        current += self.taps.extra_current(voltage, position) @ self.taps.in_branch
        branch = voltage[:, self.wire] * np.conj(current)
        own = self.leg_power(voltage @ self.legs.T, drawn) @ self.owner
        own[:, 0] = branch[:, self.supplies].sum(axis=1) + drawn[:, 0]
        return np.hstack([own, branch]), np.abs(voltage @ self.points.T) / self.kv

    def leg_power(self, w: Phasors, drawn: Phasors) -> Phasors:
        """The MVA that each leg takes with `w` kV across it."""
        per_p, per_q = power_factors(self.curve, np.abs(w) / self.leg_kv)
        rated = drawn @ self.share.T
        return rated.real * per_p + 1j * rated.imag * per_q


def scaled(rows: Phasors | Floats, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.diags_array(rows) @ matrix


def factorised(matrix: sparse.sparray) -> SuperLU:
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
