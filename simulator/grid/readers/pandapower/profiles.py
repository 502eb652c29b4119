"""The relative profiles that SimBench attaches to a net."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.grid.profiles import ProfileAxis, ProfileTable, constant_table
from simulator.grid.readers.pandapower.buses import Buses
from simulator.grid.readers.pandapower.elements import Elements, Net
from simulator.grid.readers.pandapower.injections import Injection

_PROFILE_TABLES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("powerplants",),
    "storage": ("storage",),
}
_PROFILE_ZONE = "Europe/Berlin"
_MAX_PROFILE_CELLS = 50_000_000  # steps times nodes


@dataclass(frozen=True, eq=False)
class NetProfiles:
    """The `Profiles` of a pandapower net. Each series is (step, node), the mean over the step."""

    own_steps: ProfileAxis
    load_p: Floats  # MW consumed
    load_q: Floats  # Mvar consumed, net of any uncontrolled generation
    solar_p: Floats  # MW of uncontrolled generation
    profiled: Bools  # (node,), where an element names a profile
    timezone = _PROFILE_ZONE
    repeats = False

    def scaled(self, factor: float) -> Self:
        return replace(self, load_p=self.load_p * factor, load_q=self.load_q * factor)

    def tables(self, run: ProfileAxis, notes: list[str]) -> list[ProfileTable]:
        nodes, rest = np.flatnonzero(self.profiled), np.flatnonzero(~self.profiled)
        net, own, one = self.load_p - self.solar_p, self.own_steps, np.ones(len(nodes))
        return [
            ProfileTable(nodes, own.start, own.step_seconds, net, self.load_q, nodes, one, one),
            constant_table(rest, net[0, rest], self.load_q[0, rest], run),
        ]


def profile_tables(net: Net) -> dict[str, pd.DataFrame]:
    tables = net.get("profiles")
    items = tables.items() if isinstance(tables, Mapping) else ()
    return {name: table for name, table in items if isinstance(table, pd.DataFrame) and len(table)}


def read_profiles(
    tables: Mapping[str, pd.DataFrame], injections: list[Injection], buses: Buses, order: Ints
) -> NetProfiles:
    """Nominal powers times their relative profiles, for the nodes in `order`."""
    where = buses.table.where
    seconds = _instants(tables, where)
    if len(seconds) * len(order) > _MAX_PROFILE_CELLS:
        raise InputError(
            f"{where}: profiles of {len(seconds):,} steps on {len(order):,} nodes are more than "
            f"the limit of {_MAX_PROFILE_CELLS:,} values. Shorten or delete net.profiles."
        )
    column_of = np.argsort(order)
    series = {key: np.zeros((len(order), len(seconds))) for key in ("load_p", "load_q", "solar_p")}
    profiled = np.zeros(len(order), dtype=bool)
    for injection in injections:
        if injection.key in series:
            rows = column_of[buses.nodes_of(injection.elements)]
            shapes = _shapes(tables, injection)
            for row, value, shape in zip(rows, injection.values, shapes, strict=True):
                series[injection.key][row] += value * shape
                profiled[row] |= value != 0 and isinstance(shape, np.ndarray)
    return NetProfiles(
        ProfileAxis(int(seconds[0]), int(seconds[1] - seconds[0]), len(seconds)),
        profiled=profiled,
        **{key: np.ascontiguousarray(array.T) for key, array in series.items()},
    )


def _shapes(tables: Mapping[str, pd.DataFrame], injection: Injection) -> list[Floats | float]:
    """Each element's relative profile, or 1 if it has none.

    As in SimBench, only loads have a profile for reactive power.
    """
    elements, reactive = injection.elements, injection.key == "load_q"
    if reactive and elements.kind != "load":
        return [1.0] * len(elements)
    wanted = elements.text("profile")
    if elements.kind == "load":
        suffix = "_qload" if reactive else "_pload"
        wanted = [name + suffix if name else "" for name in wanted]
    found: dict[str, Floats | float] = {"": 1.0}
    for name in _PROFILE_TABLES.get(elements.kind, ()):
        table = Elements.of(tables, name, elements.where)
        table = Elements(f"profiles[{name!r}] row", table.frame, elements.where)
        found |= {key: table.number(key) for key in set(wanted) if key in table.frame}
    elements.refuse(
        np.array([name not in found for name in wanted], dtype=bool),
        "its profile is not in net.profiles. Add the profile, or clear its name.",
    )
    return [found[name] for name in wanted]


def _instants(tables: Mapping[str, pd.DataFrame], where: str) -> Ints:
    """Seconds since 1970 of each step. The clock is German, and lists the repeated hour twice."""
    clocks = [table.get("time") for table in tables.values()]
    first = clocks[0]
    if first is not None and all(clock is not None and first.equals(clock) for clock in clocks):
        local = pd.to_datetime(first.iloc[:2], format="%d.%m.%Y %H:%M", errors="coerce")
        stamps = local.dt.tz_localize(_PROFILE_ZONE, ambiguous="NaT", nonexistent="NaT")
        if len(stamps) == 2 and stamps.iloc[0] < stamps.iloc[1]:
            start, second = (int(stamp.timestamp()) for stamp in stamps)
            seconds = start + (second - start) * np.arange(len(first))
            expected = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(_PROFILE_ZONE)
            written = pd.to_datetime(first, format="%d.%m.%Y %H:%M", errors="coerce")
            if (expected.tz_localize(None) == pd.DatetimeIndex(written)).all():
                return seconds
    raise InputError(
        f"{where}: the tables of net.profiles must share one time column of evenly spaced German "
        'clock times, written as in SimBench ("01.01.2016 00:15"). Correct or delete them.'
    )
