"""Generators as MATPOWER and pandapower describe them, turned into one DER to a node."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.grid.tree import DEFAULT_COST

# Files write "no limit" as a very large number.
_NO_LIMIT = 1e8
_LIMITS = ("p_min", "p_max", "q_min", "q_max")


@dataclass(frozen=True)
class Unit:
    """A controllable generator, or the supply at the substation."""

    label: str
    node: int
    p_min: float  # MW; NaN or infinite for no limit
    p_max: float
    q_min: float  # Mvar
    q_max: float
    set_point: complex = 0j  # MVA; gives the power factor
    price: Sequence[float] = ()  # the cost's coefficients of p, p², …; empty if there is none


def unit_values(
    units: Sequence[Unit], nodes: Sequence[str], root: int, demand: complex, where: str
) -> tuple[dict[str, Floats], list[str]]:
    """The DER arrays of a feeder whose nominal net load is `demand`, and notes on them."""
    values: dict[str, Floats] = {key: np.zeros(len(nodes)) for key in (*_LIMITS, "tan_phi", "cost")}
    first_at: dict[int, Unit] = {}
    for unit in units:
        limits = {key: _limit(getattr(unit, key), key) for key in _LIMITS}
        at_root = unit.node == root
        if not at_root and np.isinf([limits["p_min"], limits["p_max"]]).any():
            raise InputError(
                f"{where}: {unit.label} is controllable but has no limit on its active power. "
                "Give it limits, or make it a fixed injection."
            )
        output = demand.real if at_root else (limits["p_min"] + limits["p_max"]) / 2
        power = unit.set_point
        terms = {
            "cost": _marginal_cost(unit.price, output),
            "tan_phi": power.imag / power.real if power.real and not at_root else 0.0,
        }
        first = first_at.setdefault(unit.node, unit)
        if first is not unit and not all(np.isclose(values[k][unit.node], terms[k]) for k in terms):
            raise InputError(
                f"{where}: {first.label} and {unit.label} are both at node {nodes[unit.node]}, and "
                "differ in cost or power factor. A node holds one unit: merge them, or move one."
            )
        for key, term in terms.items():
            values[key][unit.node] = term
        for key, limit in limits.items():
            values[key][unit.node] += limit
    return values, [*_notes(units, root), *_free_substation(values, root, demand)]


def _limit(value: float, key: str) -> float:
    unlimited = -np.inf if key.endswith("min") else np.inf
    return unlimited if np.isnan(value) or value * np.sign(unlimited) >= _NO_LIMIT else value


def _marginal_cost(price: Sequence[float], output: float) -> float:
    if not len(price):
        return DEFAULT_COST
    return float(np.polynomial.Polynomial([0.0, *price]).deriv()(output))


def _notes(units: Sequence[Unit], root: int) -> list[str]:
    notes = []
    if ders := [unit.label for unit in units if unit.node != root]:
        notes.append(
            f"assumed: {listing(ders)} can be dispatched as a DER, at the power factor of its "
            "set-point (1 if it has none), and holds no voltage"
        )
    if free := [unit.label for unit in units if not len(unit.price)]:
        notes.append(f"assumed: power from {listing(free)} costs ${DEFAULT_COST:g}/MWh")
    if curved := [unit.label for unit in units if any(unit.price[1:])]:
        notes.append(
            f"assumed: the cost curve of {listing(curved)} is a straight line, with its slope at "
            "nominal load for the substation and at mid-range for a DER"
        )
    return notes


def _free_substation(values: dict[str, Floats], root: int, demand: complex) -> list[str]:
    """Lift, in place, the substation's limits that the file's own load would break.

    A power flow never enforces them, so files often hold placeholders.
    """
    ders = np.arange(len(values["cost"])) != root
    notes = []
    if (floor := values["p_min"][root]) > 0:
        values["p_min"][root] = 0.0
        notes.append(f"ignored: the substation's least supply of {floor:g} MW; it is taken as 0")
    for axis, needed, unit in (("p", demand.real, "MW"), ("q", demand.imag, "Mvar")):
        for key, sign, word in ((f"{axis}_max", 1, "upper"), (f"{axis}_min", -1, "lower")):
            limit = values[key][root]
            relief = values[key][ders].sum() if axis == "p" else 0.0
            if sign * needed > sign * (limit + relief):
                values[key][root] = sign * np.inf
                notes.append(
                    f"ignored: the substation's {word} limit of {limit:g} {unit}, which the "
                    f"nominal net load of {needed:.4g} {unit} would break"
                )
    can = "can" if values["p_min"][root] < 0 else "cannot"
    return [*notes, f"read: the substation {can} export"]
