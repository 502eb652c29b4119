"""A radial feeder, in the units that users meet."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing, suggest
from simulator.grid.network import Network
from simulator.grid.profiles import Profiles
from simulator.grid.subtrees import depths, lies_below, subtree_ranges

MAX_NODES = 10_000


@dataclass(frozen=True, eq=False)
class Feeder:
    """A tree whose node 0 is the substation. Line `i` feeds node `i + 1` and bears its name.

    Parents need not come before their children. A missing limit is infinite.

    With a `network` it is a star: each node is a customer, and its line is its own connection.
    The network's branches are further lines, and no line's impedance or tap means anything.
    """

    name: str
    nodes: tuple[str, ...]
    parent: Ints  # (node,), -1 at the substation
    root_voltage: float  # per unit

    # (line,). Impedances are per unit on 1 MVA, so that r times MW is a per-unit drop.
    resistance: Floats
    reactance: Floats
    rating: Floats  # MVA
    tap: Floats  # an ideal transformer divides the parent's voltage by this, before the impedance

    # (node,), at nominal load.
    load_p: Floats  # MW consumed; β is a fraction of this
    load_q: Floats  # Mvar consumed, net of any uncontrolled generation
    solar_p: Floats  # MW of uncontrolled generation
    shunt_p: Floats  # MW drawn at 1 per unit by shunts and transformer iron
    shunt_q: Floats  # Mvar drawn at 1 per unit; cables and capacitors are negative
    v_min: Floats  # (point,), per-unit magnitude
    v_max: Floats

    # (node,). Entry 0 is the substation, whose reactive power is free of `tan_phi`.
    # A node with no DER has zero for all of these.
    p_min: Floats  # MW
    p_max: Floats
    q_min: Floats  # Mvar
    q_max: Floats
    tan_phi: Floats
    cost: Floats  # $/MWh

    # The nodes whose `[[solar]]` the dispatch may turn down, at no cost and no reactive power.
    curtailable: tuple[int, ...] = ()

    notes: tuple[str, ...] = ()  # each starts "read: ", "assumed: ", "ignored: " or "warning: "
    files: tuple[Path, ...] = ()  # the files that were read
    profiles: Profiles | None = field(default=None, repr=False)
    network: Network | None = field(default=None, repr=False)

    @property
    def lines(self) -> tuple[str, ...]:
        return self.flows[1:]

    @property
    def flows(self) -> tuple[str, ...]:
        """What the substation supplies, and then each line. Flow k, for a node k, is its own."""
        return self.nodes + self.network.branches if self.network else self.nodes

    @property
    def points(self) -> tuple[str, ...]:
        """Where voltages are. The first is at the substation, and has no limits."""
        return self.network.points if self.network else self.nodes

    @property
    def limited(self) -> Bools:
        """The points at which voltage limits apply: no source, neutral or floating phase."""
        return self.network.limited if self.network else np.arange(len(self.nodes)) > 0

    @property
    def heads(self) -> Bools:
        """The lines whose flows add up to what the substation sends out."""
        if self.network:
            return np.r_[np.zeros(len(self.nodes) - 1, dtype=bool), self.network.supplies]
        return self.parent[1:] == 0

    def own_points(self, node: int) -> Ints:
        """Where a node's own voltages are, as positions in `points`."""
        return self.network.own_points(node) if self.network else np.array([node])

    @property
    def net_load_p(self) -> Floats:
        """Nominal load less uncontrolled generation, (node,) in MW."""
        return self.load_p - self.solar_p

    @property
    def nominal_loads(self) -> tuple[Floats, Floats]:
        """Net active and reactive load as a batch of one step, each (1, node)."""
        return self.net_load_p[None], self.load_q[None]

    @property
    def has_der(self) -> Bools:
        """Which nodes, the substation aside, have a controllable DER."""
        present = (self.p_min != 0) | (self.p_max != 0)
        present[0] = False
        return present

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.nodes)}

    def index(self, node: str, where: str) -> int:
        """The position of a node. `where` opens the error for a name that the feeder lacks."""
        if node not in self._positions:
            raise InputError(
                f"{where}: feeder {self.name} has no node {node!r}.{suggest(node, self.nodes)} "
                f"Its nodes are {listing(self.nodes)}."
            )
        return self._positions[node]

    def flow_index(self, line: str, where: str) -> int:
        """The position in `flows` of a line, which a node's name also stands for."""
        return self._find("line", line, self.flows, where)

    def flow_indices(self, line: str, where: str) -> list[int]:
        """The same, or every phase of an element such as line.650632."""
        branches = enumerate(self.network.branches if self.network else (), len(self.nodes))
        phases = [at for at, name in branches if name.rpartition(".")[0] == line]
        return phases or [self.flow_index(line, where)]

    def point_index(self, point: str, where: str) -> int:
        return self._find("voltage", point, self.points, where)

    def _find(self, noun: str, name: str, names: tuple[str, ...], where: str) -> int:
        if not self.network:
            return self.index(name, where)
        if name not in names:
            phases = [other for other in names if other.rpartition(".")[0] == name.lower()]
            hint = f" Name a phase: {listing(phases)}." if phases else suggest(name, names)
            raise InputError(
                f"{where}: feeder {self.name} has no {noun} {name!r}."
                + (hint or f" It has {listing(names[::-1])}.")
            )
        return names.index(name)

    @cached_property
    def depth(self) -> Ints:
        """The number of lines between each node and the substation."""
        return depths(self.parent)

    @cached_property
    def _subtree_ranges(self) -> tuple[Ints, Ints]:
        return subtree_ranges(self.parent)

    def below(self, above: Ints, nodes: Ints) -> Floats:
        """(above, node): 1 where the node's power passes through that node's own line."""
        return lies_below(self._subtree_ranges, above, nodes)


LINE_ARRAYS = {"resistance": "pu on 1 MVA", "reactance": "pu on 1 MVA", "rating": "MVA", "tap": "1"}
POINT_ARRAYS = ("v_min", "v_max")  # those of the following that go by point
NODE_ARRAYS = {
    "parent": "index into node",
    "load_p": "MW",
    "load_q": "Mvar",
    "solar_p": "MW",
    "shunt_p": "MW",
    "shunt_q": "Mvar",
    "v_min": "pu",
    "v_max": "pu",
    "p_min": "MW",
    "p_max": "MW",
    "q_min": "Mvar",
    "q_max": "Mvar",
    "tan_phi": "1",
    "cost": "$/MWh",
}
