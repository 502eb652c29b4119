"""From the `[batteries]` section to where batteries stand and how large they are."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.options import LARGEST, LEAST_ROUND_TRIP, SMALLEST, BatteryOptions
from simulator.batteries.physics import Batteries
from simulator.errors import InputError, listing
from simulator.files.table import InputTable, read_table
from simulator.files.text import locate
from simulator.grid.feeder import Feeder
from simulator.grid.placement import chosen_nodes, listed_nodes
from simulator.grid.readers import columns

# The keys that a table can give too, each with its range.
_KEYS = {
    "capacity_kwh": (SMALLEST, LARGEST),
    "power_kw": (SMALLEST, LARGEST),
    "charge_kw": (SMALLEST, LARGEST),
    "discharge_kw": (SMALLEST, LARGEST),
    "reactive_kvar": (0, LARGEST),
    "round_trip": (LEAST_ROUND_TRIP, 1),
}


@dataclass(frozen=True, eq=False)
class Sites:
    nodes: Ints  # (home,), ascending
    batteries: Batteries  # a size that nothing gave is NaN
    own_reactive: Bools  # the reactive limit was stated, and is not just the power limit
    outranked: list[str]  # stated keys that give no battery its value
    notes: list[str]
    files: list[Path]

    def unused(self, feeder: Feeder, metered: Bools) -> list[str]:
        """Each stated key that has no effect, and why."""
        notes, idle = [], self.nodes[self.own_reactive & ~metered[self.nodes]]
        if len(idle):
            notes.append(
                f"batteries.reactive_kvar at {listing(feeder.nodes[node] for node in idle)}, whose "
                "reactive load is not metered; their inverters are taken to have no reactive limit"
            )
        why = "since the table or a narrower key gives that for every battery"
        return notes + [f"batteries.{key}, {why}" for key in self.outranked]

    def require_sizes(self, feeder: Feeder) -> None:
        power = self.batteries.charge_power + self.batteries.discharge_power
        sizes = {"capacity_kwh": self.batteries.capacity, "power_kw": power}
        for key, size in sizes.items():
            if names := listing(feeder.nodes[node] for node in self.nodes[np.isnan(size)]):
                raise InputError(
                    f"batteries.{key}: is required for {names}; add it. `dpopf size` finds the "
                    "sizes that the scenario needs."
                )


def place_batteries(
    options: BatteryOptions, feeder: Feeder, loaded: Bools, step_hours: float, folder: Path
) -> Sites:
    """By default each `loaded` node gets a battery. That array must not rest on any reading."""
    table, notes = None, []
    if options.file is None:
        nodes = chosen_nodes(feeder, options.nodes, loaded, "batteries", "battery")
    else:
        path, expected = locate(folder, options.file), ("node", *_KEYS)
        table = columns.without_units(read_table(path, expect=expected, encoding=options.encoding))
        notes += columns.check_columns(table, str(path), ("node",), tuple(_KEYS))
        nodes = listed_nodes(feeder, table, "battery")

    outranked = options.model_fields_set & set(_KEYS)

    def keyed(key: str) -> Floats:
        value = getattr(options, key)
        return np.full(len(nodes), np.nan if value is None else value / _divisor(key))

    def listed(key: str) -> Floats:
        return np.full(len(nodes), np.nan) if table is None else _column(table, key)

    def size(key: str, general: str) -> Floats:
        """A row's own figures come before the section's, and then the narrower key first."""
        own = listed(key)
        found = np.where(np.isnan(own), listed(general), own)
        for name in (key, general):
            if np.isnan(found).any():
                found = np.where(np.isnan(found), keyed(name), found)
                outranked.discard(name)
        return found

    charge, discharge = size("charge_kw", "power_kw"), size("discharge_kw", "power_kw")
    reactive = size("reactive_kvar", "reactive_kvar")
    batteries = Batteries(
        size("capacity_kwh", "capacity_kwh"),
        charge,
        discharge,
        np.where(np.isnan(reactive), np.minimum(charge, discharge), reactive),
        np.sqrt(size("round_trip", "round_trip")),
        feeder.net_load_p[nodes],
        step_hours,
    )
    notes.append(_summary(batteries, "[batteries]" if table is None else table.path.name))
    order = np.argsort(nodes)
    files = [] if table is None else [table.path]
    own_reactive = ~np.isnan(reactive[order])
    return Sites(nodes[order], batteries.pick(order), own_reactive, sorted(outranked), notes, files)


def _divisor(key: str) -> float:
    return 1.0 if key == "round_trip" else 1e3


def _column(table: InputTable, key: str) -> Floats:
    (least, most), values = _KEYS[key], columns.quantity(table, key)
    wrong = (values < least) | (values > most)
    fix = "as a share, such as 0.9" if key == "round_trip" else "or leave the node's row out"
    columns.refuse_rows(table, wrong, f"{key} is out of range. Give {least:g} to {most:g}, {fix}.")
    return values / _divisor(key)


def _summary(batteries: Batteries, origin: str) -> str:
    def extent(values: Floats, scale: float = 1e3) -> str:
        return " to ".join(dict.fromkeys(f"{scale * v:.4g}" for v in (values.min(), values.max())))

    count = len(batteries.capacity)
    return (
        f"read: in {origin}, {count:,} batter{'y' if count == 1 else 'ies'} of "
        f"{extent(batteries.capacity)} kWh, charging at {extent(batteries.charge_power)} kW and "
        f"discharging at {extent(batteries.discharge_power)} kW, with a round trip of "
        f"{extent(batteries.efficiency**2, 100)}%"
    )
