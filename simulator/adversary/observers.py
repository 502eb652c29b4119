"""Who sees what: the named observers, and any list of sensors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, Option, suggest
from simulator.grid.feeder import Feeder
from simulator.grid.subtrees import depths, subtree_operator

QUANTITIES = ("flow_p", "flow_q", "voltage")  # what sensors on the grid measure
PRICE = "price"

# Where each named observer has sensors, and of which quantities.
OBSERVERS = {
    "own-flow": ("own", ("flow_p",)),
    "own-voltage": ("own", ("voltage",)),
    "own-meter": ("own", ("flow_p", "flow_q")),
    "substation": ("substation", ("flow_p", "flow_q")),
    "all-flows": ("all", ("flow_p",)),
    "all-voltages": ("all", ("voltage",)),
    "everything": ("all", QUANTITIES),
}
# Those who read one voltage at the nearest other customer, and whether on the customer's phase.
NEIGHBOURS = {"neighbour-voltage": True, "other-phase-voltage": False}
PRICES = "prices"  # the observer who sees every node's published price, and nothing of the grid
_NAMES = (*OBSERVERS, *NEIGHBOURS, PRICES)

# Voltages whose angles have a cosine above this, either way round, are of one phase. It allows
# for a delta winding's 30°, and for the 180° of a split-phase service.
_IN_PHASE = 0.75
_MOST_SENSORS = 120  # that a built-in attack reads


@dataclass(frozen=True)
class Observer:
    """Sensors as (quantity, place), a position in the feeder's `flows`, `points` or `nodes`."""

    name: str
    sensors: tuple[tuple[str, int], ...]
    power_noise: float = 0.0  # standard deviation of each flow reading, MW or Mvar
    voltage_noise: float = 0.0  # of each voltage reading, per unit

    @cached_property
    def noise(self) -> Floats:
        """Each sensor's standard deviation. A published price has none."""
        stds = {"voltage": self.voltage_noise, PRICE: 0.0}
        return np.array([stds.get(quantity, self.power_noise) for quantity, _ in self.sensors])

    @cached_property
    def is_voltage(self) -> Bools:
        return np.array([quantity == "voltage" for quantity, _ in self.sensors], dtype=bool)

    @cached_property
    def is_price(self) -> Bools:
        return np.array([quantity == PRICE for quantity, _ in self.sensors], dtype=bool)

    @cached_property
    def sees_prices(self) -> bool:
        return any(quantity == PRICE for quantity, _ in self.sensors)

    def pick(self, columns: Ints) -> "Observer":
        return replace(self, sensors=tuple(self.sensors[k] for k in columns))

    def nearest(self, feeder: Feeder, node: int, most: int = _MOST_SENSORS) -> Ints:
        """The columns of the sensors nearest to a node, with all that its balance needs."""
        to_flow, to_point = sensor_distances(feeder, node)
        distance = np.array([(to_point if q == "voltage" else to_flow)[k] for q, k in self.sensors])
        count = max(most, int((distance <= 1).sum()))
        return np.sort(np.argsort(distance, kind="stable")[:count])

    def places(self, feeder: Feeder) -> list[str]:
        flows, others = feeder.flows, {"voltage": feeder.points, PRICE: feeder.nodes}
        return [others.get(quantity, flows)[place] for quantity, place in self.sensors]

    def labels(self, feeder: Feeder) -> list[str]:
        named = zip(self.sensors, self.places(feeder), strict=True)
        return [f"{quantity}:{place}" for (quantity, _), place in named]

    def read(
        self, feeder: Feeder, flow_p: Floats, flow_q: Floats, voltage: Floats, *price: Floats
    ) -> Floats:
        """Noiseless readings, (step, sensor).

        Flows are (step, line), and voltages (step, point). Prices are (step, node), if it sees any.
        """
        readings = np.empty((len(voltage), len(self.sensors)))
        series = dict(zip((*QUANTITIES, PRICE), (flow_p, flow_q, voltage, *price), strict=False))
        for quantity, (columns, places) in self._by_quantity.items():
            values = series[quantity]
            if quantity in ("voltage", PRICE):
                readings[:, columns] = values[:, places]
                continue
            # Flow 0 is the substation's, and flow k is line k − 1.
            readings[:, columns] = values[:, places - 1]
            if (places == 0).any():
                readings[:, columns[places == 0]] = values[:, feeder.heads].sum(axis=1)[:, None]
        return readings

    @cached_property
    def _by_quantity(self) -> dict[str, tuple[Ints, Ints]]:
        """The columns of each quantity's sensors, and their places."""
        quantities, places = map(np.array, zip(*self.sensors, strict=True))
        columns = {one: np.flatnonzero(quantities == one) for one in set(quantities.tolist())}
        return {quantity: (own, places[own]) for quantity, own in columns.items()}


def resolve_observer(
    spec: str | Sequence[str],
    feeder: Feeder,
    customer: str | None = None,
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
) -> Observer:
    """`spec` is a named observer, or sensors such as "flow_p:7,voltage:8", or a mix of them."""
    if not (0 <= power_noise < math.inf and 0 <= voltage_noise < math.inf):
        raise InputError("sensor noise is a standard deviation; give a finite number, 0 or more.")
    parts = [part.strip() for part in (_split(spec, feeder) if isinstance(spec, str) else spec)]
    sensors: list[tuple[str, int]] = []
    for part in parts or [""]:
        quantity, colon, place = part.partition(":")
        if part in _NAMES:
            sensors += _named(part, feeder, customer)
        elif colon and quantity in (*QUANTITIES, PRICE):
            others = {"voltage": feeder.point_index, PRICE: feeder.index}
            find = others.get(quantity, feeder.flow_index)
            sensors.append((quantity, find(place.strip(), f"sensor {part}")))
        else:
            raise InputError(
                f"{part!r} is not an observer.{suggest(quantity, [*_NAMES, *QUANTITIES])} "
                f"Choose from {', '.join(_NAMES)}, or list sensors, as in flow_p:7,voltage:8."
            )
    return Observer(",".join(parts), tuple(dict.fromkeys(sensors)), power_noise, voltage_noise)


def _split(spec: str, feeder: Feeder) -> list[str]:
    """At each comma that is not within a name of the feeder's."""
    pieces, parts = spec.split(","), []
    names = {name for name in (*feeder.flows, *feeder.points) if "," in name} if pieces[1:] else ()
    while pieces:
        joins = (",".join(pieces[:count]) for count in range(len(pieces), 1, -1) if names)
        parts.append(next((j for j in joins if j.partition(":")[2].strip() in names), pieces[0]))
        pieces = pieces[parts[-1].count(",") + 1 :]
    return parts


def _named(name: str, feeder: Feeder, customer: str | None) -> list[tuple[str, int]]:
    if name == PRICES:
        return [(PRICE, node) for node in range(len(feeder.nodes))]
    where, quantities = OBSERVERS.get(name, ("neighbour", ("voltage",)))
    flows: Iterable[int]
    points: Iterable[int] = ()
    if where == "all":
        # Only a balanced feeder's source has a fixed voltage, which shows nothing.
        flows = range(1, len(feeder.flows))
        points = range(0 if feeder.network else 1, len(feeder.points))
    elif where == "substation":
        flows = np.flatnonzero(feeder.heads) + 1 if feeder.network else [0]
    elif customer is None:
        option = Option("--customer", "`customer`")
        raise InputError(f"the observer {name} watches one customer; name one with {option}.")
    else:
        flows = [node := feeder.index(str(customer), "customer")]
        points = feeder.own_points(node)
        if name in NEIGHBOURS:
            points = [_neighbour_point(feeder, node, NEIGHBOURS[name])]
    return [(q, int(place)) for q in quantities for place in (points if q == "voltage" else flows)]


def sensor_distances(feeder: Feeder, node: int) -> tuple[Ints, Ints]:
    """The number of lines between `node` and each flow, and each point."""
    if (network := feeder.network) is None:
        return (_hops(feeder.parent, node),) * 2
    to_bus = _hops(network.bus_parent, network.node_bus[node]) + 1  # with its own connection
    to_point = to_bus[network.point_bus]
    to_flow = np.r_[to_bus[network.node_bus] + 1, to_point[network.branch_wire]]
    to_flow[node] = 0
    return to_flow, to_point


def _neighbour_point(feeder: Feeder, node: int, same_phase: bool) -> int:
    """A voltage at the nearest other customer who has one on this node's phase, or off it."""
    own = _angles(feeder, node)[1]
    # On a feeder whose loads all come from meter files, any node may be a customer.
    loaded = feeder.load_p > 0 if feeder.load_p.any() else np.ones(len(feeder.nodes), dtype=bool)
    loaded[[0, node]] = False
    order = np.argsort(sensor_distances(feeder, node)[0][: len(loaded)], kind="stable")
    for other in order[loaded[order]].tolist():
        for point, angle in zip(*_angles(feeder, other), strict=True):
            if (np.abs(np.cos(own - angle)) > _IN_PHASE).any() == same_phase:
                return int(point)
    phase = " on the same phase" if same_phase else " on another phase"
    if same_phase and not feeder.network:
        phase = ""
    raise InputError(
        f"customer {feeder.nodes[node]!r} of feeder {feeder.name} has no neighbour{phase}. Choose "
        f"another customer, or name a sensor, as in voltage:{feeder.points[-1]}."
    )


def _angles(feeder: Feeder, node: int) -> tuple[Ints, Floats]:
    """The voltages that a node's meter reads, which are line to line where nothing is grounded."""
    points, network = feeder.own_points(node), feeder.network
    if network is None:
        return points, np.zeros(1)
    if network.limited[points].any():
        points = points[network.limited[points]]
    ends = np.r_[network.voltage, 0][network.point_ends[points]]
    return points, np.angle(ends[:, 0] - ends[:, 1])


def _hops(parent: Ints, start: int) -> Ints:
    subtree, depth = subtree_operator(parent), depths(parent)
    shared = subtree.T @ (subtree @ np.eye(1, len(parent), start)[0]) - 1
    return np.asarray(depth + depth[start] - 2 * np.rint(shared).astype(int))
