"""The dispatchable units of a pandapower net, with their limits and costs."""

from collections.abc import Sequence

import numpy as np

from simulator.grid.readers.frozen import Holder
from simulator.grid.readers.pandapower.elements import Buses, Elements, Net
from simulator.grid.readers.units import Price, Unit


def read_units(net: Net, buses: Buses, tables: Sequence[Elements], notes: list[str]) -> list[Unit]:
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
            Unit(table.labels[i], node, p_min[i], p_max[i], q_min[i], q_max[i], power[i], found[i])
            for i, node in enumerate(buses.nodes_of(table).tolist())
        ]
    return units


def read_holders(gens: Elements, buses: Buses, limited: bool) -> list[Holder]:
    voltage = gens.positive("vm_pu")
    q_min, q_max = gens.number("min_q_mvar", np.nan), gens.number("max_q_mvar", np.nan)
    return [
        Holder(gens.labels[i], node, voltage[i], q_min[i], q_max[i], limited)
        for i, node in enumerate(buses.nodes_of(gens).tolist())
    ]


def _prices(
    net: Net, tables: Sequence[Elements], where: str, notes: list[str]
) -> dict[tuple[str, float], Price]:
    """The price of each unit that has one, by its table and index."""
    units = {(table.kind, index) for table in tables for index in table.frame.index}
    prices: dict[tuple[str, float], Price] = {}
    for kind, read in (("poly_cost", _polynomials), ("pwl_cost", _segments)):
        costs = Elements.of(net, kind, where)
        owners = list(zip(costs.text("et"), costs.number("element").tolist(), strict=True))
        used = np.array([owner in units for owner in owners], dtype=bool)
        used &= np.array(costs.text("power_type"), dtype=str) != "q"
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


def _polynomials(costs: Elements) -> list[Price]:
    terms = np.c_[costs.number("cp1_eur_per_mw", 0.0), costs.number("cp2_eur_per_mw2", 0.0)]
    costs.refuse(~np.isfinite(terms).all(axis=1), "its terms must be finite.")
    return [Price(terms=row) for row in terms.tolist()]


def _segments(costs: Elements) -> list[Price]:
    prices = []
    for row, points in enumerate(costs.cells("points")):
        try:
            start, end, slope = np.array(points, dtype=float).reshape(len(points), 3).T
            ordered = len(start) > 0 and (start < end).all() and (start[1:] == end[:-1]).all()
        except (TypeError, ValueError):
            ordered = False
        if not ordered or not np.isfinite(slope).all():
            costs.refuse_row(row, "points must be [[from, to, price], …], with no gap between.")
        prices.append(Price(steps=slope.tolist(), breaks=start[1:].tolist()))
    return prices
