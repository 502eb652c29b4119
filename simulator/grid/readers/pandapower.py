"""A pandapower net as a feeder. Only its tables are read, so pandapower need not be installed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.parallel import merge_parallel
from simulator.grid.readers.elements import Buses, Elements, Net
from simulator.grid.readers.pandapower_branches import BranchSettings, read_branches, switches_of
from simulator.grid.readers.pandapower_injections import fixed_injections, read_profiles, units_of
from simulator.grid.readers.units import unit_values
from simulator.grid.tree import Network, build_feeder, root_first

_MODELLED = (
    *("bus", "line", "trafo", "impedance", "switch", "ext_grid", "gen", "sgen"),
    *("load", "storage", "motor", "ward", "shunt", "poly_cost", "pwl_cost"),
)
_INSTEAD = {
    "asymmetric_load": "it is unbalanced. Replace it by a balanced load",
    "asymmetric_sgen": "it is unbalanced. Replace it by a balanced sgen",
    "trafo3w": "it has three windings. Replace it by two-winding transformers",
    "xward": "it holds a voltage. Replace it by a ward",
}


# Values that overflow or have no meaning become NaN or infinite, and `build_feeder` names them.
@np.errstate(all="ignore")
def read_net(
    net: Net, name: str, where: str, *, all_taps: bool = False, idle_storage: bool = False
) -> Feeder:
    """Read a net as pandapower's power flow does, with the limits and costs of its OPF.

    With `idle_storage`, a storage unit's power scales its profile but is 0 at nominal load.
    """
    notes = _check_tables(net, where)
    buses = _fuse_buses(net, where)
    check_size(buses.count, where)
    grids, gens, sgens = (buses.live(net, kind, notes) for kind in ("ext_grid", "gen", "sgen"))
    supplies = [table for table in (grids, gens.only(gens.flag("slack"))) if len(table)]
    if not supplies:
        raise InputError(f"{where}: no ext_grid is in service. Add one at the substation's bus.")
    nodes = _node_names(buses, supplies[0], notes)
    sources = [node for table in supplies for node in buses.nodes_of(table).tolist()]

    branches, shunt = read_branches(net, buses, _settings(net, where, all_taps), notes)
    branches, parallel_notes = merge_parallel(nodes, sources, branches, where)
    limited = gens.flag("controllable") & np.isfinite(gens.number("max_p_mw", np.nan))
    gens.refuse(
        ~gens.flag("slack") & ~limited,
        "it is a second source that holds a voltage, which cannot be modelled. Replace it by an "
        "sgen, or set controllable and its limits to dispatch it as a DER.",
    )
    dispatched = sgens.flag("controllable")
    injections = fixed_injections(net, buses, sgens.only(~dispatched), notes)
    values: dict[str, Floats] = {
        key: np.zeros(buses.count) for key in ("load_p", "load_q", "solar_p")
    }
    values |= {"shunt_p": shunt.real, "shunt_q": shunt.imag}
    for injection in injections:
        if not (idle_storage and injection.elements.kind == "storage"):
            values[injection.key] += buses.total(injection.elements, injection.values)
    demand = complex(
        (values["load_p"] + values["shunt_p"] - values["solar_p"]).sum(),
        (values["load_q"] + values["shunt_q"]).sum(),
    )
    units = [
        u for table in (grids, gens, sgens.only(dispatched)) for u in units_of(net, buses, table)
    ]
    ders, der_notes = unit_values(units, nodes, sources[0], demand, where)
    feeder = build_feeder(
        Network(
            name=name,
            where=where,
            nodes=nodes,
            sources=sources,
            branches=branches,
            values={**values, **_voltage_limits(buses), **ders},
            root_voltage=_root_voltage(supplies),
            notes=[
                f"read: {name}, a net of {len(buses.table):,} buses as {len(nodes):,} nodes",
                *(notes + parallel_notes + der_notes),
            ],
        )
    )
    if not (tables := _profile_tables(net)):
        return feeder
    profiles = read_profiles(tables, injections, buses, root_first(buses.count, sources[0]))
    note = f"read: profiles of {len(profiles.load_p):,} steps of {profiles.step_seconds / 60:g} min"
    return replace(feeder, profiles=profiles, notes=(*feeder.notes, note))


def _check_tables(net: Net, where: str) -> list[str]:
    """Refuse elements that would change the answer, and note the tables that would not."""
    unused = []
    for kind, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or not len(frame):
            continue
        if kind in _MODELLED or str(kind).startswith(("res_", "_")) or "geodata" in str(kind):
            continue
        if "in_service" in frame and any("bus" in str(column) for column in frame):
            elements = Elements.of(net, kind, where)
            cause = _INSTEAD.get(kind, "this kind of element cannot be modelled. Replace it")
            elements.refuse(
                elements.flag("in_service", True), f"{cause}, or take it out of service."
            )
        unused.append(f"net.{kind}")
    return [f"ignored: {listing(unused)}"] if unused else []


def _settings(net: Net, where: str, all_taps: bool) -> BranchSettings:
    options = net.get("user_pf_options")
    options = options if isinstance(options, Mapping) else {}
    for option in ("consider_line_temperature", "tdpf"):
        if options.get(option):
            raise InputError(
                f"{where}: net.user_pf_options sets {option}, and resistance here does not depend "
                "on temperature. Enter the warm resistances, and clear the option."
            )
    frequency, rx_ratio = net.get("f_hz", 50.0), options.get("switch_rx_ratio", 2.0)
    if not all(
        isinstance(value, Real) and 0 <= float(value) < 1e6 for value in (frequency, rx_ratio)
    ):
        raise InputError(f"{where}: net.f_hz and switch_rx_ratio must be numbers, 0 or more.")
    return BranchSettings(frequency, options.get("trafo_model") != "pi", rx_ratio, all_taps)


def _fuse_buses(net: Net, where: str) -> Buses:
    """Buses joined by closed switches with no impedance share a node."""
    table = Elements.of(net, "bus", where)
    live, kv = table.flag("in_service", True), table.positive("vn_kv")
    switches = switches_of(net, "b", where)
    one, other = switches.rows_in("bus", table), switches.rows_in("element", table)
    fusing = switches.flag("closed", True) & (switches.number("z_ohm", 0.0) <= 0)
    fusing &= live[one] & live[other]
    switches.refuse(
        fusing & ~np.isclose(kv[one], kv[other]),
        "it joins buses of different vn_kv. Open it, or correct the buses.",
    )
    links = sparse.coo_array((np.ones(fusing.sum()), (one[fusing], other[fusing])), (len(kv),) * 2)
    _, group = connected_components(links, directed=False)
    node = np.full(len(table), -1)
    node[live], groups = pd.factorize(group[live])
    return Buses(table, node, len(groups))


def _node_names(buses: Buses, supply: Elements, notes: list[str]) -> list[str]:
    """A node takes the name of its first bus, and the substation that of its own."""
    live = np.flatnonzero(buses.node >= 0).tolist()
    names = buses.table.text("name")
    if len({names[row] for row in live} - {""}) < len(live):
        names = [str(index) for index in buses.table.frame.index]
        notes.append("assumed: nodes are named by bus index, as bus names are missing or repeated")
    naming = {int(buses.node[row]): row for row in reversed(live)}
    source = int(supply.rows_in("bus", buses.table)[0])
    naming[int(buses.node[source])] = source
    heads = {row: naming[int(buses.node[row])] for row in live}
    if fused := [f"{names[row]} into {names[head]}" for row, head in heads.items() if row != head]:
        notes.append(f"read: closed switches fuse bus {listing(fused)}")
    if len(live) < len(names):
        notes.append(f"ignored: out of service, {buses.table.names(buses.node < 0)}")
    return [names[naming[node]] for node in range(buses.count)]


def _root_voltage(supplies: Sequence[Elements]) -> float:
    voltage = supplies[0].number("vm_pu")[0]
    for table in supplies:
        table.refuse(
            table.number("vm_pu") != voltage,
            "it is a second source at the substation, with another vm_pu. Keep one source.",
        )
    return float(voltage)


def _voltage_limits(buses: Buses) -> dict[str, Floats]:
    """The tightest limit among each node's buses. pandapower writes 0 and 2 for none."""
    live, limits = buses.node >= 0, {}
    for key, column, unset, tightest in (
        ("v_min", "min_vm_pu", 0.0, np.fmax),
        ("v_max", "max_vm_pu", 2.0, np.fmin),
    ):
        given = buses.table.number(column, unset)
        limits[key] = np.full(buses.count, np.nan)
        tightest.at(limits[key], buses.node[live], np.where(given == unset, np.nan, given)[live])
    return limits


def _profile_tables(net: Net) -> dict[str, pd.DataFrame]:
    tables = net.get("profiles")
    items = tables.items() if isinstance(tables, Mapping) else ()
    return {name: table for name, table in items if isinstance(table, pd.DataFrame) and len(table)}
