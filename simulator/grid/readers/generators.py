"""Generators as MATPOWER and pandapower describe them, turned into one DER to a node."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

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

    @property
    def has_range(self) -> bool:
        return bool(self.p_min or self.p_max)


@dataclass(frozen=True)
class _Der:
    """A unit as a feeder holds it: with one price, and with q = `tan_phi`·p + `fixed_q`."""

    unit: Dispatchable
    price: float
    tan_phi: float
    fixed_q: float  # Mvar, which a shunt gives


def with_units(
    raw: RawFeeder, units: Sequence[Dispatchable], substation_cost: float | None
) -> RawFeeder:
    """The network with its substation and DERs. The first unit at the source is the supply.

    Units at one node add up if they share a price and a power factor. Any other gets a node of
    its own, behind a line with no impedance, since a node has one price.
    """
    root, where, given = raw.sources[0], raw.where, raw.values
    demand = complex(
        (given["load_p"] + given["shunt_p"] - given["solar_p"]).sum(),
        (given["load_q"] + given["shunt_q"]).sum(),
    )
    supply, others = _split_off_supply([_summed([unit]) for unit in units], root, demand.real)
    if math.isnan(price := _marginal_cost(supply, demand.real)):
        if substation_cost is None:
            assert supply.price is not None
            example = supply.price.steps[bisect_right(supply.price.breaks, demand.real)]
            raise InputError(
                f"{where}: the cost of {supply.label} is piecewise, and the substation has one "
                f"price. Choose one, such as feeder.substation_cost = {example:g}."
            )
        price = substation_cost
    ders = [
        _Der(unit, _der_price(unit, where), *_reactive_rule(unit))
        for unit in others
        if unit.has_range
    ]
    nodes, raw = _place(raw, ders)

    values = dict(raw.values)
    values |= {key: np.zeros(len(raw.nodes)) for key in (*_LIMITS, "tan_phi", "cost")}
    for der, node in zip([_Der(supply, price, 0.0, 0.0), *ders], [root, *nodes], strict=True):
        values["cost"][node], values["tan_phi"][node] = der.price, der.tan_phi
        values["p_min"][node] += der.unit.p_min
        values["p_max"][node] += der.unit.p_max
        values["q_min"][node] += der.unit.q_min - der.fixed_q
        values["q_max"][node] += der.unit.q_max - der.fixed_q
    for unit in others:
        values["shunt_q"][unit.node] -= _reactive_rule(unit)[1]
    notes = [*_notes(supply, ders, others), *_free_substation(values, root, demand)]
    return replace(raw, values=values, notes=[*raw.notes, *notes])


def _limit(value: float, key: str) -> float:
    """A limit that is absent or huge becomes an infinite one."""
    if key.endswith("min"):
        return float(value) if value > -_NO_LIMIT else -math.inf
    return float(value) if value < _NO_LIMIT else math.inf


def _summed(units: Sequence[Dispatchable]) -> Dispatchable:
    """The first unit, with the limits of them all added up."""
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
    supply, others = [], []
    for unit in units:
        if unit is first or (
            unit.node == root and math.isclose(_marginal_cost(unit, demand), price)
        ):
            supply.append(unit)
        else:
            others.append(unit)
    return _summed(supply), others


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


def _place(raw: RawFeeder, ders: Sequence[_Der]) -> tuple[list[int], RawFeeder]:
    """The node of each DER, and the network with the nodes that had to be added."""
    nodes, branches = list(raw.nodes), list(raw.branches)
    buses = list(range(len(nodes)))  # the file's own node, for each of these
    prices_at = Counter(raw.sources)
    node_of: dict[tuple[int, str], int] = {}  # by bus, and by price and tan φ
    found, moved = [], []
    for der in ders:
        bus, label = der.unit.node, der.unit.label
        key = (bus, f"{der.price + 0.0:.9g} {der.tan_phi + 0.0:.9g}")
        if key not in node_of:
            prices_at[bus] += 1
            node_of[key] = bus if prices_at[bus] == 1 else len(nodes)
        if (node := node_of[key]) == len(nodes):
            while (name := f"{nodes[bus]}#{prices_at[bus]}") in raw.nodes:
                prices_at[bus] += 1
            branches.append(Branch(label, bus, node, 0j))
            nodes.append(name)
            buses.append(bus)
        if node != bus:
            moved.append(f"{label} at node {nodes[node]}")
        found.append(node)

    added = np.arange(len(nodes)) >= len(raw.nodes)
    values = {key: np.where(added, 0.0, array[buses]) for key, array in raw.values.items()}
    # An added node has the voltage of its bus, and the substation's is not a matter of limits.
    at_source = added & np.isin(buses, raw.sources)
    for limit in ("v_min", "v_max"):
        values[limit] = np.where(at_source, np.nan, raw.values[limit][buses])
    note = f"read: {listing(moved)}, behind a line of no impedance, to keep its price and limits"
    notes = [*raw.notes, note] if moved else raw.notes
    return found, replace(raw, nodes=nodes, branches=branches, values=values, notes=notes)


def _notes(supply: Dispatchable, ders: list[_Der], others: list[Dispatchable]) -> list[str]:
    """`others` are all units but the supply, with those that have no active range."""
    active = [der.unit for der in ders]
    priced = [supply, *active]
    names_by_note = {
        "assumed: {} can be dispatched as a DER and holds no voltage; of its set-point, only the "
        "power factor is kept (1 if it has none)": [unit.label for unit in active],
        "assumed: so that its reactive limits allow its whole active range, {}": [
            f"{der.unit.label} has tan φ {der.tan_phi:.4g}"
            for der in ders
            if der.tan_phi != _wanted_tan_phi(der.unit)
        ],
        "assumed: as its reactive limits exclude 0, {} from a fixed shunt": [
            f"{unit.label} gives {q:.4g} Mvar" for unit in others if (q := _reactive_rule(unit)[1])
        ],
        "ignored: the set-point and reactive range of {}, whose active limits are both 0": [
            unit.label for unit in others if not unit.has_range
        ],
        f"assumed: power from {{}} costs ${DEFAULT_COST:g}/MWh": [
            unit.label for unit in priced if unit.price is None
        ],
        "assumed: the cost curve of {} is a straight line, with its slope at nominal load for the "
        "substation and at mid-range for a DER": [
            unit.label for unit in priced if unit.price and any(unit.price.terms[1:])
        ],
    }
    return [note.format(listing(names)) for note, names in names_by_note.items() if names]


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
