"""From a solved and frozen engine to a `Network`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from simulator.arrays import Bools, Floats, Ints
from simulator.grid.network import GROUND, Network, Phasors, is_live, links, ties
from simulator.grid.readers.opendss.controls import read_regulators
from simulator.grid.readers.opendss.customers import Customer
from simulator.grid.readers.opendss.engine import Engine, elements, phasors
from simulator.grid.readers.opendss.rules import SERIES

# Where zero-sequence impedance is this many times the positive-sequence one, nothing holds the
# phases to ground. A four-wire cable has about 4, and a delta system hundreds.
_FLOATING = 10.0
# Per unit, from the centre of three phases to ground. An open delta has 0.25, and a high leg 0.5.
_OFF_CENTRE = 0.2


@dataclass(frozen=True)
class _Element:
    name: str
    wires: Ints  # (conductor,), terminal after terminal
    admittance: Phasors  # (conductor, conductor), S
    current: Phasors  # (conductor of the first terminal,), kA into it
    amps: float


def solution_order(engine: Engine, wires: tuple[str, ...]) -> Ints:
    """Where each of these wires stands in OpenDSS's vector of voltages."""
    order = {name.lower(): k for k, name in enumerate(engine.ActiveCircuit.YNodeOrder)}
    return np.array([order[name] for name in wires])


def read_network(engine: Engine, customers: list[Customer]) -> tuple[Network, Floats]:
    """The network, and each branch's normal rating in amperes."""
    circuit = engine.ActiveCircuit
    wires, buses = (tuple(map(str.lower, x)) for x in (circuit.AllNodeNames, circuit.AllBusNames))
    order, bus_at = solution_order(engine, wires), {name: k for k, name in enumerate(buses)}
    bus = np.array([bus_at[name.rpartition(".")[0]] for name in wires])
    about = np.array([_bus(circuit.Buses(k)) for k in range(len(buses))])
    voltage, kv = phasors(circuit.YNodeVarray)[order] / 1e3, about[bus, 0]
    live = is_live(voltage, kv)

    wire_of = np.r_[GROUND, np.argsort(order)]  # by OpenDSS's own number
    parts = [_element(name, element, wire_of) for name, element in elements(engine, *SERIES)]
    rows = [row for part in parts for row in zip(part.wires, part.admittance, strict=True)]
    admittance = _matrix(rows, [part.wires for part in parts for _ in part.wires], len(wires))
    # A wire that is switched off may be tied to nothing, which would leave no solution.
    admittance = (admittance + sparse.diags_array(np.where(voltage == 0, 1.0, 0.0))).tocoo()
    entries = np.column_stack(admittance.coords)

    measured = [
        (part, k)
        for part in parts
        if part.name.startswith("vsource.") or len(set(bus[part.wires[part.wires >= 0]])) > 1
        for k, wire in enumerate(part.wires[: len(part.current)])
        if wire != GROUND and live[wire]
    ]
    branch_wire = np.array([part.wires[k] for part, k in measured])
    supplies = np.array([part.name.startswith("vsource.") for part, _ in measured])
    sign = np.where(supplies, -1, 1)
    rows = [(row, sign[row] * part.admittance[k]) for row, (part, k) in enumerate(measured)]
    transfer = _matrix(rows, [part.wires for part, _ in measured], len(wires)).tocoo()

    beyond_source = ~np.isin(bus, bus[branch_wire[supplies]])
    inner = live & beyond_source
    floating = live & _floating(admittance, np.where(live, voltage, 0), kv, bus)
    off_centre = _off_centre(three_phases(wires, buses), voltage / kv)
    pairs = _pairs(beyond_source & (floating | off_centre), bus)
    phase = [name.rpartition(".")[2] for name in wires]
    opposed = np.cos(np.angle(voltage[pairs[:, 0]] * voltage[pairs[:, 1]].conj())) < -0.95
    split_phase = opposed & ~off_centre[pairs[:, 0]]
    wire_at = {name: k for k, name in enumerate(wires)}
    legs = [(node, one, leg) for node, one in enumerate(customers, 1) for leg in one.legs]
    network = Network(
        points=wires + tuple(f"{wires[a]}-{phase[b]}" for a, b in pairs),
        branches=_lettered([f"{part.name}.{phase[part.wires[k]]}" for part, k in measured]),
        buses=buses,
        bus_parent=_spanning_tree(links(admittance.data, entries, bus), len(buses)),
        bus_xy=about[:, 1:],
        point_ends=np.vstack([np.c_[np.arange(len(wires)), np.full(len(wires), GROUND)], pairs]),
        point_bus=np.r_[bus, bus[pairs[:, 0]]],
        point_kv=np.r_[kv, kv[pairs[:, 0]] * np.where(split_phase, 2, np.sqrt(3))],
        limited=np.r_[inner & ~np.isin(bus, bus[pairs]), np.ones(len(pairs), dtype=bool)],
        voltage=voltage,
        admittance=admittance.data,
        admittance_at=entries,
        branch_wire=branch_wire,
        branch_current=sign * np.array([part.current[k] for part, k in measured]),
        supplies=supplies,
        transfer=transfer.data,
        transfer_at=np.column_stack(transfer.coords),
        drawn=np.array([0, *(one.drawn for one in customers)]) / 1e3,
        leg_ends=np.array(
            [
                [wire_at.get(f"{one.bus}.{one.conductors[end]}", GROUND) for end in leg]
                for _, one, leg in legs
            ]
        ),
        leg_node=np.array([node for node, _, _ in legs]),
        leg_kv=np.array([one.leg_kv for _, one, _ in legs]),
        leg_curve=np.array([one.curve for _, one, _ in legs], dtype=float),
    )
    network = replace(network, regulators=read_regulators(engine, network, wire_of))
    return network, np.array([part.amps for part, _ in measured])


def _lettered(names: list[str]) -> tuple[str, ...]:
    """A second conductor that leaves one node, as on a double circuit, is 1b after 1."""
    seen: Counter[str] = Counter()
    lettered = []
    for name in names:
        lettered.append(name + chr(ord("a") + seen[name]) if seen[name] else name)
        seen[name] += 1
    return tuple(lettered)


def _bus(bus: Any) -> tuple[float, ...]:
    """A bus that is switched off has no voltage base, and any will do."""
    return bus.kVBase or 1.0, *((bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan))


def _element(name: str, element: Any, wire_of: Ints) -> _Element:
    wires = wire_of[element.NodeRef]
    admittance = phasors(element.Yprim).reshape(len(wires), -1).T
    current = phasors(element.Currents)[: element.NumConductors] / 1e3
    rated = name.startswith(("line.", "transformer.", "autotrans."))
    amps = element.NormalAmps if rated else 0
    return _Element(name, wires, admittance, current, amps if amps > 0 else np.inf)


def _matrix(rows: list[tuple[Any, Phasors]], columns: list[Ints], wires: int) -> sparse.csr_array:
    """The sum of pieces of rows, each with its number and its columns, less ground's."""
    row = np.repeat([number for number, _ in rows], [len(piece) for piece in columns])
    column, values = np.concatenate(columns), np.concatenate([piece for _, piece in rows])
    kept = (row != GROUND) & (column != GROUND)
    shape = (max(row.max() + 1, wires), wires)
    return sparse.csr_array((values[kept], (row[kept], column[kept])), shape=shape)


def _floating(admittance: sparse.sparray, voltage: Phasors, kv: Floats, bus: Ints) -> Bools:
    """Compares the voltages raised by currents that are all in step, and by balanced ones."""
    in_step = np.where(voltage == 0, 0.0, 1.0)
    currents = np.column_stack([in_step, voltage / kv]) / kv[:, None]
    tied = admittance + sparse.diags_array(1e-14 * np.abs(admittance.diagonal())) + ties(admittance)
    raised = np.abs(splu(tied.tocsc()).solve(currents)) * in_step[:, None]
    common, balanced = (np.bincount(bus, part) for part in raised.T)
    return np.asarray(common > _FLOATING * balanced)[bus]


def three_phases(wires: Sequence[str], buses: Sequence[str]) -> Ints:
    """(bus, 3): where its phases 1, 2 and 3 stand among the wires, or -1 for one that it lacks."""
    at = {name: k for k, name in enumerate(wires)}
    return np.array([[at.get(f"{bus}.{phase}", -1) for phase in "123"] for bus in buses])


def sides(corners: Phasors) -> Floats:
    """The line-to-line voltages, (bus, 3), of three phases' voltages to ground."""
    return np.asarray(np.abs(corners - np.roll(corners, 1, axis=1)))


def _off_centre(phases: Ints, per_unit: Phasors) -> Bools:
    """The phases of each delta that is open, or is grounded at a corner or along one side."""
    phases, found = phases[(phases >= 0).all(axis=1)], np.zeros(len(per_unit), dtype=bool)
    lengths, centre = sides(per_unit[phases]), per_unit[phases].mean(axis=1)
    even = lengths.min(axis=1) > 0.8 * lengths.max(axis=1)
    found[phases[even & (np.abs(centre) > _OFF_CENTRE)]] = True
    return found


def _pairs(floating: Bools, bus: Ints) -> Ints:
    """(pair, 2): every two floating wires that share a bus, whose wires are listed together."""
    wires = np.flatnonzero(floating)
    groups = np.split(wires, np.flatnonzero(np.diff(bus[wires])) + 1)
    pairs = [pair for group in groups for pair in combinations(group, 2)]
    return np.array(pairs, dtype=int).reshape(-1, 2)


def _spanning_tree(joined: Ints, count: int) -> Ints:
    """A bus that nothing joins to the source is hung from it."""
    graph = sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), shape=(count, count))
    return np.r_[-1, np.maximum(breadth_first_order(graph, 0, directed=False)[1][1:], 0)]
