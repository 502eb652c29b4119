"""MATPOWER case files, format version 2.

A column is used, inert or ignored. An inert one changes neither MATPOWER's power flow nor its OPF:
labels, starting values and results. An ignored one is named in a note wherever it is set.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.text import read_text
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.readers.frozen import VoltageHolder, freeze
from simulator.grid.readers.generators import CostCurve, Dispatchable, with_units
from simulator.grid.readers.matlab import INDEX, assignments
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.supply import kept_positions, merged_part
from simulator.grid.tree import Branch, RawFeeder, build_feeder

_PV, _REFERENCE, _ISOLATED = 2, 3, 4  # types of bus
_PIECEWISE, _POLYNOMIAL = 1, 2  # models of cost
_NamedColumns = dict[str, Floats]

USED = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS",
}
INERT = {
    "bus": "BUS_AREA VM VA BASE_KV ZONE LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "MBASE APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
}
IGNORED = {
    "gen": {
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX": "Qmin and Qmax stand for the capability curve",
        "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q": "each step is dispatched on its own",
    },
    "branch": {
        "RATE_B RATE_C": "RATE_A is the limit",
        "ANGMIN ANGMAX": "voltage angles are not modelled",
    },
}
_REFUSED = {
    "dcline": "DC lines",
    **dict.fromkeys(
        ("bus3p", "buslink", "line3p", "load3p", "gen3p", "xfmr3p", "shunt3p"), "unbalanced parts"
    ),
    **dict.fromkeys(("A", "if", "reserves"), "added constraints"),
    "N": "added costs",
}
# The function that numbers each matrix's columns, and how many of them a case must have.
_LAYOUT = {"bus": ("idx_bus", 13), "gen": ("idx_gen", 10), "branch": ("idx_brch", 11)}
_BUS_TYPES = ("PQ", "PV", "REF", "NONE")
_MAY_BE_INFINITE = ("RATE_A", "PMAX", "PMIN", "QMAX", "QMIN", "VMAX")
_DC_STATUS = 2  # the column of mpc.dcline, from 0


# Values that overflow become infinite, and `build_feeder` names them.
@np.errstate(all="ignore")
def read_matpower(path: Path, options: FeederOptions) -> Feeder:
    """Read a case, with the unit conversions that follow its matrices."""
    where = str(path)
    fields, notes = _read_fields(path, options)
    base = _base_mva(fields, where)
    bus, gen, branch = (_read_columns(fields, name, where) for name in ("bus", "gen", "branch"))
    numbers = _bus_numbers(bus, where)
    live = bus["BUS_TYPE"] != _ISOLATED
    # Isolated buses, and whatever is attached to them, get the position -1.
    position = dict(zip(numbers, kept_positions(live).tolist(), strict=False))
    if isolated := [number for number in numbers if position[number] < 0]:
        notes.append(f"ignored: bus {listing(isolated)}, marked as isolated")
    bus = {name: column[live] for name, column in bus.items()}
    nodes = [str(number) for number in numbers if position[number] >= 0]
    at = np.where(gen["GEN_STATUS"] > 0, _look_up(gen["GEN_BUS"], position, "gen", where), -1)
    if names := listing(compress(_generator_labels(gen), at < 0)):
        notes.append(f"ignored: out of service, {names}")
    sources = _sources(bus, at, where)
    branches, charging, branch_notes = _branches(branch, position, base, where)
    notes += [*branch_notes, *_ignored_columns(gen, "gen", at >= 0)]
    notes += _ignored_columns(branch, "branch", branch["BR_STATUS"] > 0)

    pinned = (bus["VMIN"] == bus["VMAX"]) & ~np.isin(np.arange(len(nodes)), sources)
    if names := listing(compress(nodes, pinned)):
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
    whole = RawFeeder(
        path.stem, where, nodes, sources, branches, values, notes=notes, files=(path,)
    )
    raw, kept = merged_part(whole, options)
    root = raw.sources[0]
    if raw.values["v_min"][root] < raw.values["v_max"][root]:
        note = "assumed: the substation holds its Vg, which MATPOWER's OPF would vary"
        raw = replace(raw, notes=[*raw.notes, note])
    at_pv_bus = bus["BUS_TYPE"][at] == _PV
    costs = fields.get("gencost", np.empty((0, 0)))
    raw = _with_generators(raw, gen, kept_positions(kept)[at], at_pv_bus, costs, options)
    return build_feeder(raw)


def _sources(bus: _NamedColumns, generators_at: Ints, where: str) -> list[int]:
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
        if edit:
            edited.append(f"mpc.{name}")
        if name == "bus" and not isinstance(value, str) and options.substation is None:
            check_size(len(value), str(path))
    notes = [f"read: statements that convert {listing(dict.fromkeys(edited))}"] if edited else []
    return fields, notes + _check_fields(fields, str(path))


def _base_mva(fields: dict[str, Floats | str], where: str) -> float:
    base = fields.get("baseMVA", "")
    if isinstance(base, str) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{where}: a MATPOWER case must set mpc.baseMVA to a number above 0.")
    return base.item()


def _bus_numbers(bus: _NamedColumns, where: str) -> list[int]:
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
    branch: _NamedColumns, position: dict[int, int], base: float, where: str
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
    if names := listing(compress(labels, ~live)):
        notes.append(f"ignored: out of service, {names}")
    return branches, charging, notes


def _check_fields(fields: Mapping[str, Floats | str], where: str) -> list[str]:
    """Refuse the fields that would change the answer, and note the others that are not read."""
    for name, value in fields.items():
        present = len(value) > 0
        if name == "dcline" and not isinstance(value, str) and value.shape[1] > _DC_STATUS:
            present = bool((value[:, _DC_STATUS] > 0).any())
        if (kind := _REFUSED.get(name.partition(".")[0])) and present:
            raise InputError(
                f"{where}: mpc.{name} holds {kind}, which cannot be modelled. Remove it."
            )
    if isinstance(version := fields.get("version"), str) and version != "2":
        raise InputError(f"{where}: the case format is version {version}. Save it as version 2.")
    unused = [name for name in fields if name not in ("version", "baseMVA", "gencost", *USED)]
    return [f"ignored: {listing(f'mpc.{name}' for name in unused)}"] if unused else []


def _read_columns(fields: Mapping[str, Floats | str], field: str, where: str) -> _NamedColumns:
    """The columns of mpc.bus, mpc.gen or mpc.branch that are used or ignored, by name."""
    function, needed = _LAYOUT[field]
    numbered = {name: at for name, at in INDEX[function].items() if name not in _BUS_TYPES}
    matrix, names = fields.get(field, ""), sorted(numbered, key=numbered.__getitem__)
    if isinstance(matrix, str) or not len(matrix) or matrix.shape[1] < needed:
        raise InputError(
            f"{where}: a MATPOWER case must set mpc.{field} to a matrix whose first "
            f"{needed} columns are {', '.join(names[:needed])}."
        )
    columns = dict(zip(names, matrix.T, strict=False))
    for name in USED[field].split():
        column = columns[name]
        wrong = np.isnan(column) if name in _MAY_BE_INFINITE else ~(np.abs(column) < 1e15)
        if wrong.any():
            raise InputError(
                f"{where}: row {wrong.argmax() + 1} of mpc.{field} has {column[wrong][0]:g} for "
                f"{name}. Give a finite number, and check any statement that converts it."
            )
    return {name: column for name, column in columns.items() if name not in INERT[field].split()}


def _ignored_columns(columns: _NamedColumns, field: str, in_service: Bools) -> list[str]:
    """Notes on the ignored columns that are set in any of these rows."""

    def is_set(name: str) -> bool:
        size = np.abs(columns[name][in_service])
        return bool(((size > 0) & (size < (360 if name.startswith("ANG") else np.inf))).any())

    notes = []
    for names, reason in IGNORED[field].items():
        if found := [name for name in names.split() if name in columns and is_set(name)]:
            notes.append(f"ignored: {listing(found)} of mpc.{field}, as {reason}")
    return notes


def _with_generators(
    raw: RawFeeder,
    gen: _NamedColumns,
    at: Ints,
    at_pv_bus: Bools,
    costs: Floats | str,
    options: FeederOptions,
) -> RawFeeder:
    """`at` is each generator's node, or -1 if it is out of service or not on this feeder."""
    where, root = raw.where, raw.sources[0]
    if isinstance(costs, str) or len(costs) not in (0, len(at), 2 * len(at)):
        raise InputError(f"{where}: mpc.gencost must be a matrix with a row for each generator.")
    labels = _generator_labels(gen)
    power = gen["PG"] + 1j * gen["QG"]
    consumes = (gen["PMIN"] < 0) & (gen["PMAX"] == 0)
    could_hold = (at >= 0) & at_pv_bus & ~consumes
    holds = could_hold & options.freeze_generators
    # A power flow never reads the limits, so its files leave them at 0.
    fixed = (at >= 0) & (at != root) & (gen["PMIN"] == 0) & (gen["PMAX"] == 0) & ~holds
    rows = np.flatnonzero((at >= 0) & ~holds & ~fixed)
    supply = max(rows[at[rows] == root], key=lambda row: gen["PMAX"][row])

    units = []
    for row in sorted(rows.tolist(), key=lambda row: row != supply):
        p_min, p_max, q_min, q_max = (gen[key][row] for key in ("PMIN", "PMAX", "QMIN", "QMAX"))
        price = _price(costs[row], f"{where}: the cost of {labels[row]}") if len(costs) else None
        # A dispatchable load has the power factor of Pmin and its one reactive limit.
        by_limits = consumes[row] and not (q_min and q_max)
        set_point = complex(p_min, q_min + q_max) if by_limits else power[row]
        units.append(
            Dispatchable(labels[row], int(at[row]), p_min, p_max, q_min, q_max, set_point, price)
        )

    notes = _cost_notes(costs, rows, len(at))
    if names := listing(compress(labels, fixed)):
        notes.append(f"read: {names} at a fixed Pg and Qg, as Pmin and Pmax are both 0")
    if names := listing(compress(labels, could_hold & ~holds)):
        notes.append(
            f"ignored: the Vg of {names}; feeder.freeze_generators = true fixes the output that "
            "gives it"
        )
    count, undispatched = len(raw.nodes), fixed | holds
    raw = replace(
        raw,
        values={
            **raw.values,
            "solar_p": np.bincount(at[undispatched], gen["PG"][undispatched], count).astype(float),
            "load_q": raw.values["load_q"] - np.bincount(at[fixed], gen["QG"][fixed], count),
        },
        root_voltage=float(gen["VG"][at == root][-1]),
        notes=[*raw.notes, *notes],
    )
    if holds.any():
        holders = [
            VoltageHolder(
                labels[row], int(at[row]), gen["VG"][row], gen["QMIN"][row], gen["QMAX"][row]
            )
            for row in np.flatnonzero(holds)
        ]
        stated = {label: complex(value) for label, value in zip(labels, power, strict=True)}
        as_stated = [replace(unit, set_point=stated[unit.label]) for unit in units]
        raw, _ = freeze(raw, as_stated, holders, None)
    return with_units(raw, units, options.substation_cost)


def _generator_labels(gen: _NamedColumns) -> list[str]:
    return [f"generator {row} (bus {bus:.0f})" for row, bus in enumerate(gen["GEN_BUS"], start=1)]


def _price(row: Floats, what: str) -> CostCurve:
    """A row of mpc.gencost: MODEL, STARTUP, SHUTDOWN, NCOST, and then points or coefficients."""
    model, terms = (row[0], row[3]) if len(row) > 4 else (0, 0)
    width = 2 * terms if model == _PIECEWISE else terms
    fits = terms % 1 == 0 and width in range(1, len(row) - 3)
    if model not in (_PIECEWISE, _POLYNOMIAL) or not fits or not np.isfinite(row).all():
        raise InputError(f"{what} must be model 1 or 2, with as many numbers as NCOST says.")
    data = row[4 : 4 + int(width)]
    if model == _POLYNOMIAL:
        return CostCurve(terms=data[::-1][1:].tolist() or [0.0])
    output, cost = data[::2], data[1::2]
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise InputError(f"{what} is piecewise. Give two points or more, at rising outputs.")
    return CostCurve(steps=(np.diff(cost) / np.diff(output)).tolist(), breaks=output[1:-1].tolist())


def _cost_notes(costs: Floats, rows: Ints, generators: int) -> list[str]:
    """The parts of mpc.gencost that a price per MWh leaves out."""
    if not len(costs):
        return []

    def has_constant_term(row: Floats) -> bool:
        if row[0] == _POLYNOMIAL:
            return bool(row[3 + int(row[3])])
        output, cost, next_output, next_cost = row[4:8]
        return not np.isclose(cost * next_output, next_cost * output)

    left_out = {
        "STARTUP and SHUTDOWN": costs[rows, 1:3].any(),
        "the constant terms": any(map(has_constant_term, costs[rows])),
        "the costs of reactive power": len(costs) > generators,
    }
    found = [name for name, present in left_out.items() if present]
    return [f"ignored: in mpc.gencost, {listing(found)}"] if found else []
