"""What a three-phase circuit adds to a feeder whose nodes are its customers."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints

Phasors = NDArray[np.complexfloating[Any, Any]]

GROUND = -1  # in place of a wire
_TIE = 1e9  # S


@dataclass(frozen=True)
class Script:
    """Vetted OpenDSS commands that rebuild the circuit with no file of the user's."""

    commands: tuple[str, ...]
    data: dict[str, bytes]  # the files that they read, by name
    loads: tuple[str, ...]  # the OpenDSS load that stands for each node but the first


@dataclass(frozen=True, eq=False)
class Regulators:
    """The tap changers that hold a voltage, as they stand at nominal load.

    A control senses the voltage between two wires, plus `compensation` times the current into
    one conductor. The conductors are those of each regulator's transformer in turn.
    """

    names: tuple[str, ...]

    tap: Floats  # (regulator,), per unit
    tap_step: Floats
    tap_room: Floats  # the steps from `tap` to its lowest and to its highest
    direction: Floats  # 1 if a higher tap raises the sensed voltage, else -1
    set_point: Floats  # kV
    band: Floats  # kV, from edge to edge
    sensed_ends: Ints  # wires
    sensed_conductor: Ints
    compensation: Phasors  # ohms

    conductor_wire: Ints  # (conductor,)
    conductor_regulator: Ints  # whose tap is on its winding, or -1
    conductor_branch: Ints  # the branch that measures it, or -1
    admittance: Phasors  # (entry,), S
    admittance_at: Ints  # a conductor and a conductor

    def __len__(self) -> int:
        return len(self.names)


_NONE: Any = np.zeros(0, dtype=int)
_NO_PAIRS: Any = np.zeros((0, 2), dtype=int)
NO_REGULATORS = Regulators(
    names=(),
    **{
        one.name: _NO_PAIRS if one.name in ("tap_room", "sensed_ends", "admittance_at") else _NONE
        for one in fields(Regulators)[1:]
    },
)


@dataclass(frozen=True, eq=False)
class Network:
    """A circuit, and its solution at nominal load.

    A wire is one conductor of a bus, which OpenDSS calls a node. The first points are the wires,
    each against ground; the rest lie between two phases of an ungrounded bus. A leg is the part of
    a customer between two wires, and a customer's legs share its draw equally.
    """

    points: tuple[str, ...]  # such as 611.3, and 701.1-2
    branches: tuple[str, ...]  # the flows beyond the customers' own, such as line.650632.1
    buses: tuple[str, ...]

    bus_parent: Ints  # (bus,), the next on a shortest way to bus 0, the source; -1 there
    bus_xy: Floats  # (bus, 2), NaN where the circuit gives none

    point_ends: Ints  # (point, 2), wires
    point_bus: Ints
    point_kv: Floats  # what 1 per unit is
    limited: Bools  # (point,): voltage limits apply here

    voltage: Phasors  # (wire,), kV
    admittance: Phasors  # (entry,), S, of everything but the customers
    admittance_at: Ints  # (entry, 2), a wire and a wire

    branch_wire: Ints  # (branch,), where its power is measured
    branch_current: Phasors  # (branch,), kA
    supplies: Bools  # (branch,): it is a phase of the source
    transfer: Phasors  # (term,), S: the change in a branch's current with a wire's voltage
    transfer_at: Ints  # (term, 2), a branch and a wire

    drawn: Phasors  # (node,), MW and Mvar at rated voltage
    leg_ends: Ints  # (leg, 2), wires
    leg_node: Ints
    leg_kv: Floats  # rated
    leg_curve: Floats  # (leg, parameter), as `load_curves.PARAMETERS` lists them

    regulators: Regulators = NO_REGULATORS
    script: Script | None = field(default=None, repr=False)  # a run file holds none

    def own_points(self, node: int) -> Ints:
        """The phases to which a node is connected, and any points between two of them."""
        wires = self.leg_ends[self.leg_node == node].ravel()
        live = wires[(wires != GROUND) & is_live(self.voltage[wires], self.point_kv[wires])]
        own = np.zeros(len(self.voltage) + 1, dtype=bool)
        own[live] = own[GROUND] = True
        return np.flatnonzero(own[self.point_ends[:, 0]] & own[self.point_ends[:, 1]])

    @property
    def node_bus(self) -> Ints:
        bus = np.zeros(len(self.drawn), dtype=int)
        bus[self.leg_node] = self.point_bus[self.leg_ends.max(axis=1)]
        return bus


def is_live(voltage: Phasors, base: Floats) -> Bools:
    """Tells a phase from a neutral, or from a wire that is switched off."""
    return np.abs(voltage) > 0.5 * base


def links(admittance: Phasors, at: Ints, bus: Ints) -> Ints:
    """(link, 2): each pair of buses that an element joins, open switches aside."""
    ends = bus[at[np.abs(admittance) > 1e-9]]
    return np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0)


def ties(admittance: sparse.sparray) -> sparse.sparray:
    """Admittances to ground that hold still each wire which only customers are connected to.

    Such a neutral would otherwise have no single solution when its loads are balanced.
    """
    return sparse.diags_array(np.where(admittance.diagonal() == 0, _TIE, 0.0))


def selection(chosen: Ints, count: int) -> sparse.csr_array:
    """(len(chosen), count): picks the chosen entries of a vector, and 0 for a choice of -1."""
    rows = np.flatnonzero(chosen >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, chosen[rows])), shape=(len(chosen), count))


def across(ends: Ints, wires: int) -> sparse.csr_array:
    """(pair, wire): takes the voltage of each pair's second end from that of its first."""
    return selection(ends[:, 0], wires) - selection(ends[:, 1], wires)
