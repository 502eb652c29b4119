"""MATPOWER case files, format version 2."""

from collections import Counter
from pathlib import Path

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.text import read_text
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.parallel import merge_parallel
from simulator.grid.readers.matlab import INDEX, assignments
from simulator.grid.readers.units import Unit, unit_values
from simulator.grid.tree import Branch, Network, build_feeder

Columns = dict[str, Floats]

_COLUMNS = {
    "bus": list(INDEX["idx_bus"])[4:17],
    "gen": list(INDEX["idx_gen"])[:10],
    "branch": list(INDEX["idx_brch"])[:11],
}
_MAY_BE_INFINITE = ("RATE_A", "RATE_B", "RATE_C", "PMAX", "PMIN", "QMAX", "QMIN", "VMAX")
_UNSUPPORTED = {
    "dcline": "DC lines",
    **dict.fromkeys(
        ("bus3p", "buslink", "line3p", "load3p", "gen3p", "xfmr3p"), "unbalanced parts"
    ),
    **dict.fromkeys(("A", "if", "reserves"), "added constraints"),
    "N": "added costs",
}
_REFERENCE, _ISOLATED = 3, 4


# Values that overflow become infinite, and `build_feeder` names them.
@np.errstate(all="ignore")
def read_matpower(path: Path, encoding: str | None = None) -> Feeder:
    """Read a case, with the unit conversions that follow its matrices."""
    where = str(path)
    fields, notes = _read_fields(path, encoding)
    base = _base_mva(fields, where)
    bus, gen, branch = (_columns(fields, name, where) for name in _COLUMNS)
    numbers = _bus_numbers(bus, where)
    live = bus["BUS_TYPE"] != _ISOLATED
    # Isolated buses, and whatever is attached to them, get the position -1.
    position = dict(zip(numbers, np.where(live, np.cumsum(live) - 1, -1).tolist(), strict=True))
    if isolated := [number for number in numbers if position[number] < 0]:
        notes.append(f"ignored: bus {listing(isolated)}, marked as isolated")
    bus = {name: column[live] for name, column in bus.items()}
    nodes = [str(number) for number in numbers if position[number] >= 0]
    sources = np.flatnonzero(bus["BUS_TYPE"] == _REFERENCE).tolist()
    if not sources:
        raise InputError(f"{where}: no bus has type 3. Give the substation's bus that type.")

    branches, charging, branch_notes = _branches(branch, position, base, where)
    branches, parallel_notes = merge_parallel(nodes, sources, branches, where)
    units, set_voltage, unit_notes = _units(gen, fields.get("gencost"), position, where)
    root = sources[0]
    if root not in set_voltage:
        raise InputError(
            f"{where}: no generator in service is at bus {nodes[root]}, the substation. "
            "Add one to mpc.gen."
        )
    pinned = (bus["VMIN"] == bus["VMAX"]) & (bus["BUS_TYPE"] != _REFERENCE)
    if pinned.any():
        names = listing(np.array(nodes)[pinned])
        notes.append(f"ignored: the voltage limits of bus {names}, where Vmin equals Vmax")
    shunt_q = charging - bus["BS"]
    demand = complex((bus["PD"] + bus["GS"]).sum(), (bus["QD"] + shunt_q).sum())
    ders, der_notes = unit_values(units, nodes, root, demand, where)
    return build_feeder(
        Network(
            name=path.stem,
            where=where,
            nodes=nodes,
            sources=sources,
            branches=branches,
            values={
                "load_p": bus["PD"],
                "load_q": bus["QD"],
                "shunt_p": bus["GS"],
                "shunt_q": shunt_q,
                "v_min": np.where(pinned, np.nan, bus["VMIN"]),
                "v_max": np.where(pinned, np.nan, bus["VMAX"]),
                **ders,
            },
            root_voltage=set_voltage[root],
            notes=[
                f"read: {path.name}, a MATPOWER case of {len(nodes):,} buses on {base:g} MVA",
                *(notes + branch_notes + parallel_notes + unit_notes + der_notes),
            ],
            files=(path,),
        )
    )


def _read_fields(path: Path, encoding: str | None) -> tuple[dict[str, Floats | str], list[str]]:
    fields: dict[str, Floats | str] = {}
    edited: list[str] = []
    for name, value, edit in assignments(read_text(path, encoding=encoding), str(path)):
        fields[name] = value
        edited += [f"mpc.{name}"] * edit
        if name == "bus" and not isinstance(value, str):
            check_size(len(value), str(path))
    for name, value in fields.items():
        if (kind := _UNSUPPORTED.get(name.partition(".")[0])) and len(value):
            raise InputError(
                f"{path}: mpc.{name} holds {kind}, which cannot be modelled. Remove it."
            )
    if isinstance(version := fields.get("version"), str) and version != "2":
        raise InputError(f"{path}: the case format is version {version}. Save it as version 2.")
    notes = []
    if edited:
        notes.append(f"read: statements that convert {listing(dict.fromkeys(edited))}")
    if unused := [
        name for name in fields if name not in ("version", "baseMVA", "gencost", *_COLUMNS)
    ]:
        notes.append(f"ignored: {listing(f'mpc.{name}' for name in unused)}")
    return fields, notes


def _base_mva(fields: dict[str, Floats | str], where: str) -> float:
    base = fields.get("baseMVA", "")
    if isinstance(base, str) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{where}: a MATPOWER case must set mpc.baseMVA to a number above 0.")
    return base.item()


def _columns(fields: dict[str, Floats | str], field: str, where: str) -> Columns:
    matrix, names = fields.get(field, ""), _COLUMNS[field]
    if isinstance(matrix, str) or matrix.shape[1] < len(names):
        raise InputError(
            f"{where}: a MATPOWER case must set mpc.{field} to a matrix whose first "
            f"{len(names)} columns are {', '.join(names)}."
        )
    columns = dict(zip(names, matrix.T, strict=False))
    for name, column in columns.items():
        wrong = np.isnan(column) if name in _MAY_BE_INFINITE else ~(np.abs(column) < 1e15)
        if wrong.any():
            raise InputError(
                f"{where}: row {wrong.argmax() + 1} of mpc.{field} has {column[wrong][0]:g} for "
                f"{name}. Give a finite number, and check any statement that converts it."
            )
    return columns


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


def _units(
    gen: Columns, costs: Floats | str | None, position: dict[int, int], where: str
) -> tuple[list[Unit], dict[int, float], list[str]]:
    """The generators in service, the voltage that they set at each node, and notes."""
    at = _look_up(gen["GEN_BUS"], position, "gen", where)
    costs = np.empty((0, 0)) if costs is None else costs
    if isinstance(costs, str) or len(costs) not in (0, len(at), 2 * len(at)):
        raise InputError(f"{where}: mpc.gencost must be a matrix with a row for each generator.")
    units, voltage, idle = [], {}, []
    for row, node in enumerate(at.tolist()):
        label = f"generator {row + 1} (bus {gen['GEN_BUS'][row]:.0f})"
        if node < 0 or gen["GEN_STATUS"][row] <= 0:
            idle.append(label)
            continue
        p_min, p_max, q_min, q_max = (gen[key][row] for key in ("PMIN", "PMAX", "QMIN", "QMAX"))
        price = _price(costs[row], f"{where}: the cost of {label}") if len(costs) else []
        set_point = complex(gen["PG"][row], gen["QG"][row])
        units.append(Unit(label, node, p_min, p_max, q_min, q_max, set_point, price))
        voltage[node] = float(gen["VG"][row])
    notes = [f"ignored: out of service, {listing(idle)}"] if idle else []
    if len(costs) > len(at):
        notes.append("ignored: the costs of reactive power")
    return units, voltage, notes


def _price(row: Floats, subject: str) -> list[float]:
    """The coefficients of p, p², … from a row of mpc.gencost."""
    model, terms = (row[0], row[3]) if len(row) > 4 else (0, 0)
    width = terms * (2 if model == 1 else 1)
    if model not in (1, 2) or width not in range(1, len(row) - 3) or not np.isfinite(row).all():
        raise InputError(f"{subject} must be model 1 or 2, with as many numbers as NCOST says.")
    data = row[4 : 4 + int(width)]
    if model == 2:
        return data[::-1][1:].tolist() or [0.0]
    slopes = np.diff(data[1::2]) / np.diff(data[: len(data) // 2 * 2 : 2])
    if not len(slopes) or not np.allclose(slopes, slopes[0]):
        raise InputError(f"{subject} is piecewise, and a unit has one price. Give one segment.")
    return [float(slopes[0])]
