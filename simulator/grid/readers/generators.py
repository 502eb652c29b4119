"""Generators as MATPOWER and pandapower describe them, turned into one DER to a node."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.grid.tree import DEFAULT_COST, Branch, RawFeeder

# Files write "no limit" as a very large number.
_NO_LIMIT = 1e8
_LIMITS = ("p_min", "p_max", "q_min", "q_max")


@dataclass(frozen=True)
class CostCurve:
    """A unit's marginal cost in $/MWh: a polynomial in its output, or steps."""

    terms: Sequence[float] = ()  # the cost's coefficients of p, p², …
    steps: Sequence[float] = ()  # the price of each segment, in place of `terms`
    breaks: Sequence[float] = ()  # MW at which one segment gives way to the next


@dataclass(frozen=True)
class Dispatchable:
    """A controllable generator, or the supply at the substation."""

    label: str
    node: int
    p_min: float  # MW; NaN or infinite for no limit
    p_max: float
    q_min: float  # Mvar
    q_max: float
    set_point: complex = 0j  # MVA; gives the power factor
    price: CostCurve | None = None


def with_units(
    network: RawFeeder, units: Sequence[Dispatchable], substation_cost: float | None
) -> RawFeeder:
    """The network with its substation and DERs. The first unit at the source is the supply.

    Units at one node add up if they share a price and a power factor. Any other gets a node of
    its own, behind a line with no impedance, since a node has one price.
    """
    root, where, given = network.sources[0], network.where, network.values
    demand = complex(
        (given["load_p"] + given["shunt_p"] - given["solar_p"]).sum(),
        (given["load_q"] + given["shunt_q"]).sum(),
    )
    units = [_summed([unit]) for unit in units]
    supply, ders = _split_off_supply(units, root, demand.real)
    price = _marginal_cost(supply, demand.real)
    if math.isnan(price) and substation_cost is None:
        raise InputError(
            f"{where}: the cost of {supply.label} is piecewise, and the substation has one price. "
            f"Choose one, such as feeder.substation_cost = {_step_at(supply, demand.real):g}."
        )
    active = [unit for unit in ders if unit.p_min or unit.p_max]
    reactive = {unit.label: _reactive_rule(unit) for unit in ders}
    terms = [(_der_price(unit, where), reactive[unit.label][0]) for unit in active]
    homes, network = _place_units(network, active, terms)

    values = dict(network.values)
    values |= {key: np.zeros(len(network.nodes)) for key in (*_LIMITS, "tan_phi", "cost")}
    for unit, node, term in [(supply, root, (price, 0.0)), *zip(active, homes, terms, strict=True)]:
        values["cost"][node], values["tan_phi"][node] = term
        fixed = reactive.get(unit.label, (0.0, 0.0))[1]
        for key in _LIMITS:
            values[key][node] += getattr(unit, key) - (fixed if key[0] == "q" else 0.0)
    for unit in ders:
        values["shunt_q"][unit.node] -= reactive[unit.label][1]
    if math.isnan(price):
        values["cost"][root] = substation_cost
    notes = [*_notes(supply, ders, reactive), *_free_substation(values, root, demand)]
    return replace(network, values=values, notes=[*network.notes, *notes])


def _limit(value: float, key: str) -> float:
    unlimited = -math.inf if key.endswith("min") else math.inf
    huge = value * math.copysign(1, unlimited) >= _NO_LIMIT
    return unlimited if math.isnan(value) or huge else float(value)


def _summed(units: Sequence[Dispatchable]) -> Dispatchable:
    """The first unit with the limits of them all, in which no limit is an infinite one."""
    p_min, p_max, q_min, q_max = (
        sum(_limit(getattr(unit, key), key) for unit in units) for key in _LIMITS
    )
    label = " with ".join(unit.label for unit in units)
    return replace(units[0], label=label, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max)


def _split_off_supply(
    units: list[Dispatchable], root: int, demand: float
) -> tuple[Dispatchable, list[Dispatchable]]:
    """The units at the source that share the first one's price, as one, and all the others."""
    first = next(unit for unit in units if unit.node == root)
    price = _marginal_cost(first, demand)
    alike = [
        unit is first or (unit.node == root and math.isclose(_marginal_cost(unit, demand), price))
        for unit in units
    ]
    others = [unit for unit, joins in zip(units, alike, strict=True) if not joins]
    return _summed(list(compress(units, alike))), others


def _step_at(unit: Dispatchable, output: float) -> float:
    assert unit.price is not None
    return unit.price.steps[bisect_right(unit.price.breaks, output)]


def _marginal_cost(unit: Dispatchable, output: float) -> float:
    """NaN if the price steps within the unit's range."""
    if (price := unit.price) is None:
        return DEFAULT_COST
    if not price.steps:
        return float(np.polynomial.Polynomial([0.0, *price.terms]).deriv()(output))
    first = bisect_right(price.breaks, unit.p_min)
    reached = price.steps[first : bisect_left(price.breaks, unit.p_max) + 1]
    return price.steps[first] if np.allclose(reached, price.steps[first]) else math.nan


def _der_price(unit: Dispatchable, where: str) -> float:
    if math.isinf(unit.p_min) or math.isinf(unit.p_max):
        raise InputError(
            f"{where}: {unit.label} is controllable but has no limit on its active power. "
            "Give it limits, or make it a fixed injection."
        )
    price = _marginal_cost(unit, (unit.p_min + unit.p_max) / 2)
    if math.isnan(price):
        raise InputError(
            f"{where}: the cost of {unit.label} is piecewise, and a unit has one price. "
            "Give one segment, or a unit for each segment at the same bus."
        )
    return price


def _wanted_tan_phi(unit: Dispatchable) -> float:
    return unit.set_point.imag / unit.set_point.real if unit.set_point.real else 0.0


def _reactive_rule(unit: Dispatchable) -> tuple[float, float]:
    """tan φ and a fixed Mvar that keep q = tan φ·p + fixed within limits at every active output.

    The file lets p and q vary apart, so tying them must not narrow the active range.
    """
    low, high = -math.inf, math.inf
    for output in (unit.p_min, unit.p_max):
        if output and math.isfinite(output):
            one, other = sorted((unit.q_min / output, unit.q_max / output))
            low, high = max(low, one), min(high, other)
        elif not unit.q_min <= 0 <= unit.q_max:
            low, high = math.inf, -math.inf
    if low <= high:
        return min(max(_wanted_tan_phi(unit), low), high), 0.0
    return 0.0, min(max(unit.set_point.imag, unit.q_min), unit.q_max)


def _place_units(
    network: RawFeeder, units: Sequence[Dispatchable], terms: Sequence[tuple[float, float]]
) -> tuple[list[int], RawFeeder]:
    """The node of each unit, and the network with the nodes that had to be added."""
    nodes, branches, taken = list(network.nodes), list(network.branches), set(network.nodes)
    homes: dict[tuple[object, ...], int] = {}
    kinds = Counter(network.sources)
    found, buses, moved = [], list(range(len(nodes))), []
    for unit, term in zip(units, terms, strict=True):
        key = (unit.node, *(f"{value + 0.0:.9g}" for value in term))
        if key not in homes:
            kinds[unit.node] += 1
            homes[key] = unit.node if kinds[unit.node] == 1 else len(nodes)
        if homes[key] == len(nodes):
            while (name := f"{nodes[unit.node]}#{kinds[unit.node]}") in taken:
                kinds[unit.node] += 1
            branches.append(Branch(unit.label, unit.node, len(nodes), 0j))
            nodes.append(name)
            buses.append(unit.node)
        if homes[key] != unit.node:
            moved.append(f"{unit.label} at node {nodes[homes[key]]}")
        found.append(homes[key])

    added = np.arange(len(nodes)) >= len(network.nodes)
    values = {key: np.where(added, 0.0, array[buses]) for key, array in network.values.items()}
    # An added node has the voltage of its bus, and the substation's is not a matter of limits.
    at_source = added & np.isin(buses, network.sources)
    for key_name in ("v_min", "v_max"):
        values[key_name] = np.where(at_source, np.nan, network.values[key_name][buses])
    note = f"read: {listing(moved)}, behind a line of no impedance, to keep its price and limits"
    notes = [*network.notes, note] if moved else network.notes
    return found, replace(network, nodes=nodes, branches=branches, values=values, notes=notes)


def _notes(
    supply: Dispatchable, ders: list[Dispatchable], reactive: dict[str, tuple[float, float]]
) -> list[str]:
    active = [unit for unit in ders if unit.p_min or unit.p_max]
    priced = [supply, *active]
    subjects = {
        "assumed: {} can be dispatched as a DER, from whose set-point only the power factor is "
        "kept (1 if it has none), and holds no voltage": [unit.label for unit in active],
        "assumed: so that its reactive limits allow its whole active range, {}": [
            f"{unit.label} has tan φ {tan_phi:.4g}"
            for unit in active
            if (tan_phi := reactive[unit.label][0]) != _wanted_tan_phi(unit)
        ],
        "assumed: as its reactive limits exclude 0, {} from a fixed shunt": [
            f"{label} gives {fixed:.4g} Mvar" for label, (_, fixed) in reactive.items() if fixed
        ],
        "ignored: the set-point and reactive range of {}, whose active limits are both 0": [
            unit.label for unit in ders if not (unit.p_min or unit.p_max)
        ],
        f"assumed: power from {{}} costs ${DEFAULT_COST:g}/MWh": [
            unit.label for unit in priced if unit.price is None
        ],
        "assumed: the cost curve of {} is a straight line, with its slope at nominal load for the "
        "substation and at mid-range for a DER": [
            unit.label for unit in priced if unit.price and any(unit.price.terms[1:])
        ],
    }
    return [note.format(listing(names)) for note, names in subjects.items() if names]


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
