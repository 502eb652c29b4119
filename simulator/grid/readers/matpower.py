"""MATPOWER case files, format version 2."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.text import read_text
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.parallel import merge_parallel
from simulator.grid.readers.matlab import assignments
from simulator.grid.readers.matpower_columns import Columns, check_fields, left_out, read_columns
from simulator.grid.readers.matpower_generators import generator_labels, with_generators
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.supply import supplied_part
from simulator.grid.tree import Branch, Network, build_feeder

_HELD, _REFERENCE, _ISOLATED = 2, 3, 4


# Values that overflow become infinite, and `build_feeder` names them.
@np.errstate(all="ignore")
def read_matpower(path: Path, options: FeederOptions) -> Feeder:
    """Read a case, with the unit conversions that follow its matrices."""
    where = str(path)
    fields, notes = _read_fields(path, options)
    base = _base_mva(fields, where)
    bus, gen, branch = (read_columns(fields, name, where) for name in ("bus", "gen", "branch"))
    numbers = _bus_numbers(bus, where)
    live = bus["BUS_TYPE"] != _ISOLATED
    # Isolated buses, and whatever is attached to them, get the position -1.
    position = dict(zip(numbers, _positions(live).tolist(), strict=False))
    if isolated := [number for number in numbers if position[number] < 0]:
        notes.append(f"ignored: bus {listing(isolated)}, marked as isolated")
    bus = {name: column[live] for name, column in bus.items()}
    nodes = [str(number) for number in numbers if position[number] >= 0]
    at = np.where(gen["GEN_STATUS"] > 0, _look_up(gen["GEN_BUS"], position, "gen", where), -1)
    if (at < 0).any():
        notes.append(f"ignored: out of service, {listing(np.array(generator_labels(gen))[at < 0])}")
    sources = _sources(bus, at, where)
    branches, charging, branch_notes = _branches(branch, position, base, where)
    notes += [*branch_notes, *left_out(gen, "gen", at >= 0)]
    notes += left_out(branch, "branch", branch["BR_STATUS"] > 0)

    pinned = (bus["VMIN"] == bus["VMAX"]) & ~np.isin(np.arange(len(nodes)), sources)
    if pinned.any():
        names = listing(np.array(nodes)[pinned])
        notes.append(f"ignored: the voltage limits of bus {names}, where Vmin equals Vmax")
    values = {
        "load_p": bus["PD"],
        "load_q": bus["QD"],
        "shunt_p": bus["GS"],
        "shunt_q": charging - bus["BS"],
        "v_min": np.where(pinned, np.nan, bus["VMIN"]),
        "v_max": np.where(pinned, np.nan, bus["VMAX"]),
    }
    notes.insert(0, f"read: {path.name}, a MATPOWER case of {len(nodes):,} buses on {base:g} MVA")
    whole = Network(path.stem, where, nodes, sources, branches, values, notes=notes, files=(path,))
    network, kept = supplied_part(whole, options)
    branches, notes = merge_parallel(network.nodes, network.sources, network.branches, where)
    root = network.sources[0]
    if network.values["v_min"][root] < network.values["v_max"][root]:
        notes.append("assumed: the substation holds its Vg, which MATPOWER's OPF would vary")
    network = replace(network, branches=branches, notes=[*network.notes, *notes])
    held = bus["BUS_TYPE"][at] == _HELD
    costs = fields.get("gencost")
    return build_feeder(with_generators(network, gen, _positions(kept)[at], held, costs, options))


def _positions(kept: Bools) -> Ints:
    """Where each entry stands among those kept, or -1. A last entry maps -1 to itself."""
    return np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1]


def _sources(bus: Columns, generators_at: Ints, where: str) -> list[int]:
    """As in MATPOWER, a reference bus with no generator in service is an ordinary one."""
    references = np.flatnonzero(bus["BUS_TYPE"] == _REFERENCE)
    if not len(references):
        raise InputError(f"{where}: no bus has type 3. Give the substation's bus that type.")
    sources: list[int] = references[np.isin(references, generators_at)].tolist()
    if not sources:
        raise InputError(
            f"{where}: no generator in service is at bus {bus['BUS_I'][references[0]]:.0f}, the "
            "substation. Add one to mpc.gen."
        )
    return sources


def _read_fields(path: Path, options: FeederOptions) -> tuple[dict[str, Floats | str], list[str]]:
    fields: dict[str, Floats | str] = {}
    edited: list[str] = []
    for name, value, edit in assignments(read_text(path, encoding=options.encoding), str(path)):
        fields[name] = value
        edited += [f"mpc.{name}"] * edit
        if name == "bus" and not isinstance(value, str) and options.substation is None:
            check_size(len(value), str(path))
    notes = [f"read: statements that convert {listing(dict.fromkeys(edited))}"] if edited else []
    return fields, notes + check_fields(fields, str(path))


def _base_mva(fields: dict[str, Floats | str], where: str) -> float:
    base = fields.get("baseMVA", "")
    if isinstance(base, str) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{where}: a MATPOWER case must set mpc.baseMVA to a number above 0.")
    return base.item()


def _bus_numbers(bus: Columns, where: str) -> list[int]:
    if (wrong := (bus["BUS_I"] % 1 != 0) | ~np.isin(bus["BUS_TYPE"], (1, 2, 3, 4))).any():
        raise InputError(
            f"{where}: row {wrong.argmax() + 1} of mpc.bus must start with a whole bus number "
            "and a type from 1 to 4."
        )
    numbers: list[int] = bus["BUS_I"].astype(int).tolist()
    if repeated := [number for number, times in Counter(numbers).items() if times > 1]:
        raise InputError(f"{where}: mpc.bus lists bus {listing(repeated)} twice. Keep one row.")
    return numbers


def _look_up(buses: Floats, position: dict[int, int], field: str, where: str) -> Ints:
    if (unknown := ~np.isin(buses, list(position))).any():
        raise InputError(
            f"{where}: row {unknown.argmax() + 1} of mpc.{field} names bus {buses[unknown][0]:g}, "
            "which mpc.bus does not list. Add the bus, or correct the number."
        )
    return np.array([position[int(number)] for number in buses])


def _branches(
    branch: Columns, position: dict[int, int], base: float, where: str
) -> tuple[list[Branch], Floats, list[str]]:
    """The branches in service, the Mvar that their charging draws at each node, and notes."""
    start, end = (_look_up(branch[key], position, "branch", where) for key in ("F_BUS", "T_BUS"))
    live = (branch["BR_STATUS"] > 0) & (start >= 0) & (end >= 0)
    tap = np.where(branch["TAP"] == 0, 1.0, branch["TAP"])
    rating = np.where(branch["RATE_A"] == 0, np.inf, branch["RATE_A"])
    impedance = (branch["BR_R"] + 1j * branch["BR_X"]) / base
    labels = [
        f"branch {one:.0f}–{other:.0f}"
        for one, other in zip(branch["F_BUS"], branch["T_BUS"], strict=True)
    ]
    branches = [
        Branch(labels[i], start[i], end[i], impedance[i], rating[i], tap[i], branch["SHIFT"][i])
        for i in np.flatnonzero(live).tolist()
    ]
    notes = []
    charging = np.zeros(max(position.values()) + 1)
    half = branch["BR_B"][live] * base / 2
    np.subtract.at(charging, start[live], half / tap[live] ** 2)
    np.subtract.at(charging, end[live], half)
    if unrated := int(np.isinf(rating[live]).sum()):
        notes.append(f"read: {unrated:,} branches with a rating of 0, which means no limit")
    if not live.all():
        notes.append(f"ignored: out of service, {listing(np.array(labels)[~live])}")
    return branches, charging, notes
