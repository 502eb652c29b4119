"""Who sees what: the named observers, and any list of sensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True)
class Observer:
    """Sensors as (quantity, node). A flow at node 0 is the sum over the substation's lines."""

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

    def labels(self, feeder: Feeder) -> list[str]:
        return [f"{quantity}:{feeder.nodes[node]}" for quantity, node in self.sensors]

    def read(self, feeder: Feeder, flow_p: Floats, flow_q: Floats, voltage: Floats) -> Floats:
        """Noiseless readings, (step, sensor), of flows (step, line) and voltages (step, node)."""
        heads = feeder.parent[1:] == 0
        columns = [
            flow_p[:, heads].sum(axis=1),
            flow_p,
            flow_q[:, heads].sum(axis=1),
            flow_q,
            voltage,
        ]
        picked = [QUANTITIES.index(q) * len(feeder.nodes) + node for q, node in self.sensors]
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
    parts = [part.strip() for part in (spec.split(",") if isinstance(spec, str) else spec)]
    sensors: list[tuple[str, int]] = []
    for part in parts or [""]:
        quantity, colon, node = part.partition(":")
        if part in OBSERVERS:
            place, quantities = OBSERVERS[part]
            if place == "own" and customer is None:
                raise InputError(
                    f"the observer {part} watches one customer; name one with --customer."
                )
            own = [feeder.index(str(customer), "customer")] if place == "own" else [0]
            nodes = range(1, len(feeder.nodes)) if place == "all" else own
            sensors += [(quantity, node) for quantity in quantities for node in nodes]
        elif colon and quantity in QUANTITIES:
            sensors.append((quantity, feeder.index(node.strip(), f"sensor {part}")))
        else:
            raise InputError(
                f"{part!r} is not an observer.{suggest(quantity, [*OBSERVERS, *QUANTITIES])} "
                f"Choose from {', '.join(OBSERVERS)}, or list sensors, as in flow_p:7,voltage:8."
            )
    return Observer(",".join(parts), tuple(dict.fromkeys(sensors)), power_noise, voltage_noise)
