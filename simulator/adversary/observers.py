"""Who sees what: the named observers, and any list of sensors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.adversary.places import neighbour_point
from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, Option, suggest
from simulator.grid.feeder import Feeder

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


@dataclass(frozen=True)
class Observer:
    """Sensors as (quantity, place), a position in the feeder's `flows`, `points` or `nodes`."""

    name: str
    sensors: tuple[tuple[str, int], ...]
    power_noise: float = 0.0  # standard deviation of each flow reading, MW or Mvar
    voltage_noise: float = 0.0  # of each voltage reading, per unit

    @property
    def noise(self) -> Floats:
        """Each sensor's standard deviation. A published price has none."""
        stds = {"voltage": self.voltage_noise, PRICE: 0.0}
        return np.array([stds.get(quantity, self.power_noise) for quantity, _ in self.sensors])

    @property
    def is_voltage(self) -> Bools:
        return np.array([quantity == "voltage" for quantity, _ in self.sensors], dtype=bool)

    @property
    def is_price(self) -> Bools:
        return np.array([quantity == PRICE for quantity, _ in self.sensors], dtype=bool)

    @property
    def sees_prices(self) -> bool:
        return any(quantity == PRICE for quantity, _ in self.sensors)

    def pick(self, columns: Ints) -> "Observer":
        return replace(self, sensors=tuple(self.sensors[k] for k in columns))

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
        heads, flows = feeder.heads, len(feeder.flows)
        supply_p, supply_q = flow_p[:, heads].sum(axis=1), flow_q[:, heads].sum(axis=1)
        table = np.column_stack([supply_p, flow_p, supply_q, flow_q, voltage, *price])
        starts = {"flow_p": 0, "flow_q": flows, "voltage": 2 * flows}
        starts[PRICE] = 2 * flows + voltage.shape[1]
        return table[:, [starts[quantity] + place for quantity, place in self.sensors]]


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
            points = [neighbour_point(feeder, node, NEIGHBOURS[name])]
    return [(q, int(place)) for q in quantities for place in (points if q == "voltage" else flows)]
