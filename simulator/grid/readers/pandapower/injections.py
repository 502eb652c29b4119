"""What draws or supplies power in a pandapower net: fixed injections, and dispatchable units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.grid.readers.frozen import VoltageHolder
from simulator.grid.readers.generators import CostCurve, Dispatchable
from simulator.grid.readers.pandapower.buses import Buses
from simulator.grid.readers.pandapower.elements import Elements, Net
from simulator.grid.readers.pandapower.settings import NetSettings


@dataclass(frozen=True)
class Injection:
    """What the rows of one table add to one node array of the feeder."""

    key: str  # "load_p", "load_q", "solar_p", "shunt_p" or "shunt_q"
    elements: Elements
    values: Floats  # at 1 per unit
    impedance: Floats | float = 0.0  # the share that goes with the voltage squared
    current: Floats | float = 0.0  # the share that goes with the voltage

    @property
    def follows_voltage(self) -> Bools:
        return (self.values != 0) & ((self.impedance != 0) | (self.current != 0))

    def at(self, voltage: Floats) -> "Injection":
        """The constant power that each row amounts to at its voltage."""
        factor = 1 + self.impedance * (voltage**2 - 1) + self.current * (voltage - 1)
        return replace(self, values=self.values * factor, impedance=0.0, current=0.0)


def fixed_injections(
    net: Net, buses: Buses, sgens: Elements, gens: Elements, settings: NetSettings, notes: list[str]
) -> list[Injection]:
    """Every injection that is not dispatched. `sgens` and `gens` are the uncontrolled ones."""
    loads, storage, motors, wards, shunts = (
        buses.live(net, kind, notes) for kind in ("load", "storage", "motor", "ward", "shunt")
    )
    if len(sgens):
        notes.append(f"read: {len(sgens):,} static generators as uncontrolled generation")
    if len(storage):
        notes.append(
            f"assumed: {len(storage):,} storage units keep to their set-points or profiles, and "
            "count as uncontrolled generation, which is negative while they charge"
        )
    shunts.refuse(
        shunts.flag("step_dependency_table"),
        "its power comes from a table by step, which is not read. Enter its present power, with "
        "step 1, and set step_dependency_table to False.",
    )
    bus_kv = buses.kv_of(shunts)
    shunt_scale = shunts.number("step", 1.0) * (bus_kv / shunts.number("vn_kv", bus_kv)) ** 2
    shaft = _scaled(motors, "pn_mech_mw") * motors.number("loading_percent", 100.0)
    motor_p = shaft / motors.positive("efficiency_percent", 100.0)
    return [
        Injection("load_p", loads, _scaled(loads, "p_mw"), *_shares(loads, "p", settings)),
        Injection("load_q", loads, _scaled(loads, "q_mvar"), *_shares(loads, "q", settings)),
        Injection("solar_p", sgens, _scaled(sgens, "p_mw", settings.p_limited)),
        Injection("load_q", sgens, -_scaled(sgens, "q_mvar", settings.q_limited)),
        Injection("solar_p", gens, _scaled(gens, "p_mw", settings.p_limited)),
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
        *_by_phase(buses.live(net, "asymmetric_load", notes), "load_p", 1, notes),
        *_by_phase(buses.live(net, "asymmetric_sgen", notes), "solar_p", -1, notes),
    ]


def _scaled(elements: Elements, column: str, limited: bool = False) -> Floats:
    values = elements.number(column)
    if limited:
        low, high = (elements.number(f"{end}_{column}", np.nan) for end in ("min", "max"))
        values = np.fmin(np.fmax(values, low), high)
    return values * elements.number("scaling", 1.0)


def _shares(loads: Elements, axis: str, settings: NetSettings) -> list[Floats]:
    """The constant-impedance and constant-current shares. Older nets have one for p and q."""
    if not settings.loads_follow_voltage:
        return [np.zeros(len(loads))] * 2
    return [
        loads.number(f"const_{kind}_{axis}_percent", loads.number(f"const_{kind}_percent", 0.0))
        * 0.01
        for kind in "zi"
    ]


def _by_phase(elements: Elements, key: str, sign: int, notes: list[str]) -> list[Injection]:
    """The three phases added up, as in pandapower's balanced power flow."""
    power = np.array(
        [_scaled(elements, f"p_{x}_mw") + 1j * _scaled(elements, f"q_{x}_mvar") for x in "abc"]
    )
    if (uneven := ~np.isclose(power, power[0], atol=0).all(axis=0)).any():
        notes.append(
            f"assumed: the unbalanced {elements.names(uneven)} is spread over three phases, as in "
            "runpp, which understates the worst phase; an OpenDSS source keeps phases apart"
        )
    total = power.sum(axis=0)
    return [Injection(key, elements, total.real), Injection("load_q", elements, sign * total.imag)]


def read_units(
    net: Net, buses: Buses, tables: Sequence[Elements], notes: list[str]
) -> list[Dispatchable]:
    """The rows of `tables`, which hold external grids, generators or static generators."""
    prices = _prices(net, tables, buses.table.where, notes)
    units = []
    for table in tables:
        supplies = (table.kind == "ext_grid") | table.flag("slack")
        p_min = table.number("min_p_mw", np.nan)
        if (unset := np.isnan(p_min) & ~supplies).any():
            notes.append(f"assumed: a min_p_mw of 0 for {table.names(unset)}")
        p_min = np.where(unset, 0.0, p_min)
        p_max, q_min, q_max = (
            table.number(column, np.nan) for column in ("max_p_mw", "min_q_mvar", "max_q_mvar")
        )
        power = table.number("p_mw", 0.0) + 1j * table.number("q_mvar", 0.0)
        power = power * table.number("scaling", 1.0)
        found = [prices.get((table.kind, index)) for index in table.frame.index]
        units += [
            Dispatchable(
                table.labels[i], node, p_min[i], p_max[i], q_min[i], q_max[i], power[i], found[i]
            )
            for i, node in enumerate(buses.nodes_of(table).tolist())
        ]
    return units


def read_holders(gens: Elements, buses: Buses, limited: bool) -> list[VoltageHolder]:
    voltage = gens.positive("vm_pu")
    q_min, q_max = gens.number("min_q_mvar", np.nan), gens.number("max_q_mvar", np.nan)
    return [
        VoltageHolder(gens.labels[i], node, voltage[i], q_min[i], q_max[i], limited)
        for i, node in enumerate(buses.nodes_of(gens).tolist())
    ]


def _prices(
    net: Net, tables: Sequence[Elements], where: str, notes: list[str]
) -> dict[tuple[str, float], CostCurve]:
    """The price of each unit that has one, by its table and index."""
    units = {(table.kind, index) for table in tables for index in table.frame.index}
    prices: dict[tuple[str, float], CostCurve] = {}
    for kind, read in (("poly_cost", _polynomials), ("pwl_cost", _segments)):
        costs = Elements.of(net, kind, where)
        owners = list(zip(costs.text("et"), costs.number("element").tolist(), strict=True))
        used = np.array([owner in units for owner in owners], dtype=bool)
        used &= costs.words("power_type") != "q"
        if not used.all():
            notes.append(
                f"ignored: {costs.names(~used)}, for reactive power or for an element that is "
                "not dispatched"
            )
        for row, price in zip(np.flatnonzero(used).tolist(), read(costs.only(used)), strict=True):
            if owners[row] in prices:
                costs.refuse_row(row, "its element has another cost. Keep one.")
            prices[owners[row]] = price
    return prices


def _polynomials(costs: Elements) -> list[CostCurve]:
    terms = np.c_[costs.number("cp1_eur_per_mw", 0.0), costs.number("cp2_eur_per_mw2", 0.0)]
    costs.refuse(~np.isfinite(terms).all(axis=1), "its terms must be finite.")
    return [CostCurve(terms=row) for row in terms.tolist()]


def _segments(costs: Elements) -> list[CostCurve]:
    prices = []
    for row, points in enumerate(costs.cells("points")):
        try:
            start, end, slope = np.array(points, dtype=float).reshape(len(points), 3).T
            ordered = len(start) > 0 and (start < end).all() and (start[1:] == end[:-1]).all()
        except (TypeError, ValueError):
            ordered = False
        if not ordered or not np.isfinite(slope).all():
            costs.refuse_row(row, "points must be [[from, to, price], …], with no gap between.")
        prices.append(CostCurve(steps=slope.tolist(), breaks=start[1:].tolist()))
    return prices
