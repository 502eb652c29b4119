"""What draws or supplies power in a pandapower net, and the profiles that SimBench attaches."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.grid.feeder import Profiles
from simulator.grid.readers.elements import Buses, Elements, Net
from simulator.grid.readers.units import Unit

_PROFILE_TABLES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "storage": ("storage",),
}
_PROFILE_ZONE = "Europe/Berlin"
_MAX_PROFILE_CELLS = 50_000_000  # steps times nodes


@dataclass(frozen=True)
class Injection:
    """What the rows of one table add to one node array of the feeder."""

    key: str  # "load_p", "load_q", "solar_p", "shunt_p" or "shunt_q"
    elements: Elements
    values: Floats


def fixed_injections(net: Net, buses: Buses, sgens: Elements, notes: list[str]) -> list[Injection]:
    """Every injection that is not dispatched. `sgens` are the uncontrolled static generators."""
    loads, storage, motors, wards, shunts = (
        buses.live(net, kind, notes) for kind in ("load", "storage", "motor", "ward", "shunt")
    )
    for column in loads.frame.filter(regex=r"^const_[zi]_"):
        loads.refuse(
            loads.number(str(column), 0.0) != 0,
            f"its power depends on voltage, and loads here have constant power. Set {column} to 0.",
        )
    if (flexible := loads.flag("controllable")).any():
        notes.append(f"assumed: a fixed demand for the controllable {loads.names(flexible)}")
    if len(sgens):
        notes.append(f"read: {len(sgens):,} static generators as uncontrolled generation")
    if len(storage):
        notes.append(
            f"assumed: {len(storage):,} storage units keep to their set-points or profiles, and "
            "count as uncontrolled generation, which is negative while they charge"
        )
    shunts.refuse(
        shunts.flag("step_dependency_table"),
        "its power comes from a table by step, which is not read. Enter its present power.",
    )
    bus_kv = buses.kv_of(shunts)
    shunt_scale = shunts.number("step", 1.0) * (bus_kv / shunts.number("vn_kv", bus_kv)) ** 2
    shaft = _scaled(motors, "pn_mech_mw") * motors.number("loading_percent", 100.0)
    motor_p = shaft / motors.positive("efficiency_percent", 100.0)
    return [
        Injection("load_p", loads, _scaled(loads, "p_mw")),
        Injection("load_q", loads, _scaled(loads, "q_mvar")),
        Injection("solar_p", sgens, _scaled(sgens, "p_mw")),
        Injection("load_q", sgens, -_scaled(sgens, "q_mvar")),
        Injection("solar_p", storage, -_scaled(storage, "p_mw")),
        Injection("load_q", storage, _scaled(storage, "q_mvar")),
        Injection("load_p", motors, motor_p),
        Injection("load_q", motors, motor_p * np.tan(np.arccos(motors.positive("cos_phi")))),
        Injection("load_p", wards, wards.number("ps_mw")),
        Injection("load_q", wards, wards.number("qs_mvar")),
        Injection("shunt_p", wards, wards.number("pz_mw")),
        Injection("shunt_q", wards, wards.number("qz_mvar")),
        Injection("shunt_p", shunts, shunts.number("p_mw") * shunt_scale),
        Injection("shunt_q", shunts, shunts.number("q_mvar") * shunt_scale),
    ]


def _scaled(elements: Elements, column: str) -> Floats:
    return elements.number(column) * elements.number("scaling", 1.0)


def units_of(net: Net, buses: Buses, elements: Elements) -> list[Unit]:
    """External grids, generators or static generators as dispatchable units."""

    def costs_in(table: str) -> Elements:
        costs = Elements.of(net, table, elements.where)
        ours = np.array(costs.text("et"), dtype=str) == elements.kind
        return costs.only(ours & np.isin(costs.number("element"), elements.frame.index))

    piecewise, costs = costs_in("pwl_cost"), costs_in("poly_cost")
    piecewise.refuse(
        np.ones(len(piecewise), dtype=bool),
        "the cost is piecewise, and a unit has one price. Give a poly_cost instead.",
    )
    terms = np.c_[costs.number("cp1_eur_per_mw", 0.0), costs.number("cp2_eur_per_mw2", 0.0)]
    prices = dict(zip(costs.rows_in("element", elements).tolist(), terms.tolist(), strict=True))
    supplies = (elements.kind == "ext_grid") | elements.flag("slack")
    p_min = elements.number("min_p_mw", np.where(supplies, np.nan, 0.0))
    p_max, q_min, q_max = (
        elements.number(column, np.nan) for column in ("max_p_mw", "min_q_mvar", "max_q_mvar")
    )
    power = elements.number("p_mw", 0.0) + 1j * elements.number("q_mvar", 0.0)
    return [
        Unit(
            elements.labels[i],
            node,
            p_min[i],
            p_max[i],
            q_min[i],
            q_max[i],
            power[i],
            prices.get(i, ()),
        )
        for i, node in enumerate(buses.nodes_of(elements).tolist())
    ]


def read_profiles(
    tables: Mapping[str, pd.DataFrame], injections: list[Injection], buses: Buses, order: Ints
) -> Profiles:
    """Nominal powers times their relative profiles, for the nodes in `order`."""
    where = buses.table.where
    seconds = _instants(tables, where)
    if len(seconds) * buses.count > _MAX_PROFILE_CELLS:
        raise InputError(
            f"{where}: profiles of {len(seconds):,} steps on {buses.count:,} nodes are more than "
            f"the limit of {_MAX_PROFILE_CELLS:,} values. Shorten or delete net.profiles."
        )
    column_of = np.argsort(order)
    series = {key: np.zeros((buses.count, len(seconds))) for key in ("load_p", "load_q", "solar_p")}
    for injection in injections:
        if injection.key in series:
            rows = column_of[buses.nodes_of(injection.elements)]
            shapes = _shapes(tables, injection)
            for row, value, shape in zip(rows, injection.values, shapes, strict=True):
                series[injection.key][row] += value * shape
    return Profiles(
        start=int(seconds[0]),
        step_seconds=int(seconds[1] - seconds[0]),
        timezone=_PROFILE_ZONE,
        **{key: np.ascontiguousarray(array.T) for key, array in series.items()},
    )


def _shapes(tables: Mapping[str, pd.DataFrame], injection: Injection) -> list[Floats | float]:
    """Each element's relative profile, or 1 if it has none.

    As in SimBench, only loads have a profile for reactive power.
    """
    elements, reactive = injection.elements, injection.key == "load_q"
    if reactive and elements.kind != "load":
        return [1.0] * len(elements)
    suffix = "" if elements.kind != "load" else "_qload" if reactive else "_pload"
    wanted = [name and name + suffix for name in elements.text("profile")]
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
    clocks = [table.get("time") for table in tables.values() if len(table)]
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
