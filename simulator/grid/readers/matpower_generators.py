"""The rows of mpc.gen and mpc.gencost: the supply, DERs, and generators at a fixed output."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.grid.readers.frozen import Holder, freeze
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.units import Price, Unit, with_units
from simulator.grid.tree import Network


def with_generators(
    network: Network,
    gen: Mapping[str, Floats],
    at: Ints,
    at_pv_bus: Bools,
    costs: Floats | str | None,
    options: FeederOptions,
) -> Network:
    """`at` is each generator's node, or -1 if it is out of service or not on this feeder."""
    where, root = network.where, network.sources[0]
    costs = np.empty((0, 0)) if costs is None else costs
    if isinstance(costs, str) or len(costs) not in (0, len(at), 2 * len(at)):
        raise InputError(f"{where}: mpc.gencost must be a matrix with a row for each generator.")
    labels = generator_labels(gen)
    power = gen["PG"] + 1j * gen["QG"]
    consumes = (gen["PMIN"] < 0) & (gen["PMAX"] == 0)
    holds = (at >= 0) & at_pv_bus & ~consumes & options.freeze_generators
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
        units.append(Unit(labels[row], int(at[row]), p_min, p_max, q_min, q_max, set_point, price))

    notes = _cost_notes(costs, rows, len(at))
    for chosen, note in (
        (fixed, "read: {} at a fixed Pg and Qg, as Pmin and Pmax are both 0"),
        (
            (at >= 0) & at_pv_bus & ~consumes & ~holds,
            "ignored: the Vg of {}; feeder.freeze_generators = true fixes the output that gives it",
        ),
    ):
        if chosen.any():
            notes.append(note.format(listing(labels[row] for row in np.flatnonzero(chosen))))
    count, steady = len(network.nodes), fixed | holds
    network = replace(
        network,
        values={
            **network.values,
            "solar_p": np.bincount(at[steady], gen["PG"][steady], count).astype(float),
            "load_q": network.values["load_q"] - np.bincount(at[fixed], gen["QG"][fixed], count),
        },
        root_voltage=float(gen["VG"][at == root][-1]),
        notes=[*network.notes, *notes],
    )
    if holds.any():
        holders = [
            Holder(labels[row], int(at[row]), gen["VG"][row], gen["QMIN"][row], gen["QMAX"][row])
            for row in np.flatnonzero(holds)
        ]
        stated = {label: complex(value) for label, value in zip(labels, power, strict=True)}
        as_stated = [replace(unit, set_point=stated[unit.label]) for unit in units]
        network, _ = freeze(network, as_stated, holders, None)
    return with_units(network, units, options.substation_cost)


def generator_labels(gen: Mapping[str, Floats]) -> list[str]:
    return [f"generator {row} (bus {bus:.0f})" for row, bus in enumerate(gen["GEN_BUS"], start=1)]


def _price(row: Floats, subject: str) -> Price:
    model, terms = (row[0], row[3]) if len(row) > 4 else (0, 0)
    width = terms * (2 if model == 1 else 1)
    fits = terms % 1 == 0 and width in range(1, len(row) - 3)
    if model not in (1, 2) or not fits or not np.isfinite(row).all():
        raise InputError(f"{subject} must be model 1 or 2, with as many numbers as NCOST says.")
    data = row[4 : 4 + int(width)]
    if model == 2:
        return Price(terms=data[::-1][1:].tolist() or [0.0])
    output, cost = data[::2], data[1::2]
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise InputError(f"{subject} is piecewise. Give two points or more, at rising outputs.")
    return Price(steps=(np.diff(cost) / np.diff(output)).tolist(), breaks=output[1:-1].tolist())


def _cost_notes(costs: Floats, rows: Ints, generators: int) -> list[str]:
    """The parts of mpc.gencost that a price per MWh leaves out."""
    if not len(costs):
        return []

    def at_no_output(row: Floats) -> bool:
        if row[0] == 2:
            return bool(row[3 + int(row[3])])
        output, cost, next_output, next_cost = row[4:8]
        return not np.isclose(cost * next_output, next_cost * output)

    left_out = {
        "STARTUP and SHUTDOWN": costs[rows, 1:3].any(),
        "the constant terms": any(map(at_no_output, costs[rows])),
        "the costs of reactive power": len(costs) > generators,
    }
    found = [name for name, present in left_out.items() if present]
    return [f"ignored: in mpc.gencost, {listing(found)}"] if found else []
