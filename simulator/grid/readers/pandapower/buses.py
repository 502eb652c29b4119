"""The nodes of a pandapower net: which buses share one, their names, and their voltage limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import listing
from simulator.grid.readers.pandapower.elements import Elements, Net, switches_of
from simulator.grid.readers.supply import joined_groups, kept_positions


@dataclass(frozen=True)
class Buses:
    """How the buses of a net map to the nodes of a feeder."""

    table: Elements
    node: Ints  # (bus,), -1 for a bus out of service or left out
    count: int  # of nodes

    def only(self, kept: Bools) -> "Buses":
        """The same buses, with only these nodes."""
        return Buses(self.table, kept_positions(kept)[self.node], int(kept.sum()))

    def nodes_of(self, elements: Elements, column: str = "bus") -> Ints:
        return self.node[elements.rows_in(column, self.table)]

    def kv_of(self, elements: Elements, column: str = "bus") -> Floats:
        return self.table.positive("vn_kv")[elements.rows_in(column, self.table)]

    def live(self, net: Net, kind: str, notes: list[str]) -> Elements:
        """The elements that are in service at a node. Those out of service are noted."""
        elements = Elements.of(net, kind, self.table.where)
        at_live_bus = self.table.flag("in_service", True)[elements.rows_in("bus", self.table)]
        elements = elements.in_service(notes, at_live_bus)
        return elements.only(self.nodes_of(elements) >= 0)

    def total(self, elements: Elements, values: Floats) -> Floats:
        """The sum of `values` at each node."""
        return np.bincount(self.nodes_of(elements), values, minlength=self.count).astype(float)


def fuse_buses(net: Net, table: Elements) -> Buses:
    """Buses joined by closed switches with no impedance share a node."""
    live, kv = table.flag("in_service", True), table.positive("vn_kv")
    switches = switches_of(net, "b", table.where)
    one, other = switches.rows_in("bus", table), switches.rows_in("element", table)
    fusing = switches.flag("closed", True) & (switches.number("z_ohm", 0.0) <= 0)
    fusing &= live[one] & live[other]
    switches.refuse(
        fusing & ~np.isclose(kv[one], kv[other]),
        "it joins buses of different vn_kv. Open it, or correct the buses.",
    )
    group = joined_groups(len(table), one[fusing], other[fusing])
    node = np.full(len(table), -1)
    node[live], groups = pd.factorize(group[live])
    return Buses(table, node, len(groups))


def node_names(buses: Buses, supplies: Sequence[Elements], notes: list[str]) -> list[str]:
    """A node takes the name of its first bus, and a substation that of its own."""
    live = np.flatnonzero(buses.node >= 0).tolist()
    names = buses.table.text("name")
    if len({names[row] for row in live} - {""}) < len(live):
        names = [str(index) for index in buses.table.frame.index]
        notes.append("assumed: nodes are named by bus index, as bus names are missing or repeated")
    naming = {int(buses.node[row]): row for row in reversed(live)}
    sources = [row for table in supplies for row in table.rows_in("bus", buses.table).tolist()]
    naming |= {int(buses.node[row]): row for row in reversed(sources)}
    heads = {row: naming[int(buses.node[row])] for row in live}
    if fused := [f"{names[row]} into {names[head]}" for row, head in heads.items() if row != head]:
        notes.append(f"read: closed switches fuse bus {listing(fused)}")
    if len(live) < len(names):
        notes.append(f"ignored: out of service, {buses.table.names(buses.node < 0)}")
    return [names[naming[node]] for node in range(buses.count)]


def voltage_limits(buses: Buses, gens: Elements) -> dict[str, Floats]:
    """The tightest limit among a node's buses and generators. pandapower has 0 and 2 for none."""
    nodes, limits = np.r_[buses.node, buses.nodes_of(gens)], {}
    for key, column, unset, tightest in (
        ("v_min", "min_vm_pu", 0.0, np.fmax),
        ("v_max", "max_vm_pu", 2.0, np.fmin),
    ):
        given = np.r_[buses.table.number(column, unset), gens.number(column, unset)]
        limiting = (nodes >= 0) & (given != unset)
        limits[key] = np.full(buses.count, np.nan)
        tightest.at(limits[key], nodes[limiting], given[limiting])
    return limits
