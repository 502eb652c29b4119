"""Who sees what: the named observers, and any list of sensors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from simulator.adversary.places import neighbour_point
from simulator.arrays import Floats
from simulator.errors import InputError, suggest
from simulator.grid.feeder import Feeder

QUANTITIES = ("flow_p", "flow_q", "voltage")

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


@dataclass(frozen=True)
class Observer:
    """Sensors as (quantity, place), a position in the feeder's `flows` or in its `points`."""

    name: str
    sensors: tuple[tuple[str, int], ...]
    power_noise: float = 0.0  # standard deviation of each flow reading, MW or Mvar
    voltage_noise: float = 0.0  # of each voltage reading, per unit

    @property
    def noise(self) -> Floats:
        """Each sensor's standard deviation."""
        return np.where(
            [q == "voltage" for q, _ in self.sensors], self.voltage_noise, self.power_noise
        )

    def places(self, feeder: Feeder) -> list[str]:
        flows, points = feeder.flows, feeder.points
        return [(points if q == "voltage" else flows)[place] for q, place in self.sensors]

    def labels(self, feeder: Feeder) -> list[str]:
        named = zip(self.sensors, self.places(feeder), strict=True)
        return [f"{quantity}:{place}" for (quantity, _), place in named]

    def read(self, feeder: Feeder, flow_p: Floats, flow_q: Floats, voltage: Floats) -> Floats:
        """Noiseless readings, (step, sensor), of flows (step, line) and voltages (step, point)."""
        heads, flows = feeder.heads, len(feeder.flows)
        columns = [
            flow_p[:, heads].sum(axis=1),
            flow_p,
            flow_q[:, heads].sum(axis=1),
            flow_q,
            voltage,
        ]
        picked = [QUANTITIES.index(q) * flows + place for q, place in self.sensors]
        return np.column_stack(columns)[:, picked]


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
        if part in OBSERVERS or part in NEIGHBOURS:
            sensors += _named(part, feeder, customer)
        elif colon and quantity in QUANTITIES:
            find = feeder.point_index if quantity == "voltage" else feeder.flow_index
            sensors.append((quantity, find(place.strip(), f"sensor {part}")))
        else:
            names = [*OBSERVERS, *NEIGHBOURS]
            raise InputError(
                f"{part!r} is not an observer.{suggest(quantity, [*names, *QUANTITIES])} "
                f"Choose from {', '.join(names)}, or list sensors, as in flow_p:7,voltage:8."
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
    where, quantities = OBSERVERS.get(name, ("neighbour", ("voltage",)))
    flows: Iterable[int]
    points: Iterable[int] = ()
    if where == "all":
        # Only a balanced feeder's source has a fixed voltage, which shows nothing.
        flows, points = range(1, len(feeder.flows)), range(not feeder.network, len(feeder.points))
    elif where == "substation":
        flows = np.flatnonzero(feeder.heads) + 1 if feeder.network else [0]
    elif customer is None:
        raise InputError(f"the observer {name} watches one customer; name one with --customer.")
    else:
        flows = [node := feeder.index(str(customer), "customer")]
        points = feeder.own_points(node)
        if name in NEIGHBOURS:
            points = [neighbour_point(feeder, node, NEIGHBOURS[name])]
    return [(q, int(place)) for q in quantities for place in (points if q == "voltage" else flows)]
