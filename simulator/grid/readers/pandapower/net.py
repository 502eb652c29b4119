"""A pandapower net as a feeder."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.grid.readers.frozen import freeze
from simulator.grid.readers.generators import with_units
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.pandapower.branches import read_branches, star_points
from simulator.grid.readers.pandapower.buses import Buses, fuse_buses, node_names, voltage_limits
from simulator.grid.readers.pandapower.columns import account_for_tables
from simulator.grid.readers.pandapower.elements import Elements, Net
from simulator.grid.readers.pandapower.injections import (
    Injection,
    fixed_injections,
    read_holders,
    read_units,
)
from simulator.grid.readers.pandapower.profiles import profile_tables, read_profiles
from simulator.grid.readers.pandapower.settings import NetSettings, read_settings
from simulator.grid.readers.supply import merged_part
from simulator.grid.tree import RawFeeder, build_feeder, root_first

_POWERS = ("load_p", "load_q", "solar_p")


# Values that overflow or have no meaning become NaN or infinite, and `build_feeder` names them.
@np.errstate(all="ignore")
def read_net(
    net: Net, name: str, where: str, options: FeederOptions, *, idle_storage: bool = False
) -> Feeder:
    """Read a net as pandapower's power flow does, with the limits and costs of its OPF.

    With `idle_storage`, a storage unit's power scales its profile but is 0 at nominal load.
    """
    notes = account_for_tables(net, where)
    settings = read_settings(net, where, options.all_taps, notes)
    raw, buses = _wiring(net, name, where, settings, options, notes)
    notes = [f"read: {name}, a net of {len(net['bus']):,} buses as {buses.count:,} nodes"]
    notes += raw.notes

    grids, gens, sgens = (buses.live(net, kind, notes) for kind in ("ext_grid", "gen", "sgen"))
    slack, controllable = gens.flag("slack"), sgens.flag("controllable")
    bounded = gens.flag("controllable", True) & np.isfinite(gens.number("max_p_mw", np.nan))
    supplies, holding = [grids, gens.only(slack)], gens.only(~slack & ~bounded)
    injections = fixed_injections(net, buses, sgens.only(~controllable), holding, settings, notes)
    ders = [gens.only(~slack & bounded), sgens.only(controllable)]
    units = read_units(net, buses, [*supplies, *ders], notes)
    responsive = _check_consent(injections, holding, options, notes)

    def at_voltage(voltage: Floats) -> list[Injection]:
        return [part.at(voltage[buses.nodes_of(part.elements)]) for part in injections]

    def totals(parts: list[Injection], keys: Sequence[str] = _POWERS) -> dict[str, Floats]:
        running = [part for part in parts if not (idle_storage and part.elements.kind == "storage")]
        return _totals(running, buses, {key: before_injections[key] for key in keys})

    before_injections = {**raw.values, **{key: np.zeros(buses.count) for key in _POWERS}}
    raw = replace(
        raw,
        values=totals(injections, list(before_injections)) | voltage_limits(buses, gens),
        root_voltage=_root_voltage([table for table in supplies if len(table)]),
        notes=notes,
    )
    if responsive or len(holding):
        holders = read_holders(holding, buses, settings.q_limited)
        raw, voltage = freeze(raw, units, holders, lambda v: totals(at_voltage(v)))
        injections = at_voltage(voltage)
    raw = with_units(raw, units, options.substation_cost)
    feeder = build_feeder(replace(raw, notes=list(dict.fromkeys(raw.notes))))
    if not (tables := profile_tables(net)):
        return feeder
    order = root_first(len(raw.nodes), raw.sources[0])
    profiles = read_profiles(tables, injections, buses, order)
    own = profiles.own_steps
    note = f"read: profiles of {own.steps:,} steps of {own.step_seconds / 60:g} min"
    return replace(feeder, profiles=profiles, notes=(*feeder.notes, note))


def _wiring(
    net: Net, name: str, where: str, settings: NetSettings, options: FeederOptions, notes: list[str]
) -> tuple[RawFeeder, Buses]:
    """The tree of the chosen substation, with the shunts of its branches, and its buses."""
    table, windings = star_points(net, where, settings, notes)
    buses = fuse_buses(net, table)
    # What stands at the buses is read here for the whole net, and noted later for the feeder.
    grids, gens, sgens = (buses.live(net, kind, []) for kind in ("ext_grid", "gen", "sgen"))
    supplies = [grids, gens.only(gens.flag("slack"))]
    if not (sources := [node for table in supplies for node in buses.nodes_of(table).tolist()]):
        raise InputError(f"{where}: no ext_grid is in service. Add one at the substation's bus.")
    fixed = sgens.only(~sgens.flag("controllable")), gens.only(np.zeros(len(gens), dtype=bool))
    zeros = {key: np.zeros(buses.count) for key in _POWERS}
    values = _totals(fixed_injections(net, buses, *fixed, settings, []), buses, zeros)
    nodes = node_names(buses, supplies, notes)
    branches, shunt = read_branches(net, buses, windings, settings, notes)
    values |= {"shunt_p": shunt.real, "shunt_q": shunt.imag}
    whole = RawFeeder(name, where, nodes, sources, branches, values, notes=notes)
    raw, kept = merged_part(whole, options)
    return raw, buses.only(kept)


def _totals(parts: list[Injection], buses: Buses, start: Mapping[str, Floats]) -> dict[str, Floats]:
    """The arrays of `start`, with what these injections add to them."""
    totals = dict(start)
    for part in parts:
        if part.key in totals:
            totals[part.key] = totals[part.key] + buses.total(part.elements, part.values)
    return totals


def _check_consent(
    injections: list[Injection], holding: Elements, options: FeederOptions, notes: list[str]
) -> bool:
    """Refuse what responds to voltage, unless a key freezes it. Returns whether any load does."""
    loads = next(part.elements for part in injections if part.elements.kind == "load")
    varying = np.any([part.follows_voltage for part in injections if part.elements is loads], 0)
    problems = []
    if varying.any() and not options.freeze_loads:
        problems.append(
            f"{loads.names(varying)}: its power depends on voltage, and loads here have constant "
            "power. feeder.freeze_loads = true holds it at what it draws in the net's power flow."
        )
    if len(holding) and not options.freeze_generators:
        problems.append(
            f"{listing(holding.labels)}: it is a second source that holds "
            "a voltage. feeder.freeze_generators = true holds it at what it gives in the net's "
            "power flow. Or make it controllable, with max_p_mw, to dispatch it as a DER."
        )
    if problems:
        raise InputError(f"{loads.where}: {' And '.join(problems)}")
    if varying.any():
        notes.append(
            f"assumed: {loads.names(varying)} has constant power, at what it draws in the net's "
            "own power flow, and follows no change in voltage"
        )
    return bool(varying.any())


def _root_voltage(supplies: Sequence[Elements]) -> float:
    voltage = supplies[0].number("vm_pu")[0]
    for table in supplies:
        table.refuse(
            table.number("vm_pu") != voltage,
            "it is a second source at the substation, with another vm_pu. Keep one source.",
        )
    return float(voltage)
