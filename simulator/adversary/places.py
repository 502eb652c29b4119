"""How far a feeder's sensors and other customers lie from one customer."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.grid.subtrees import depths, subtree_operator

# Voltages whose angles have a cosine above this, either way round, are of one phase. It allows
# for a delta winding's 30°, and for the 180° of a split-phase service.
_IN_PHASE = 0.75


def sensor_distances(feeder: Feeder, node: int) -> tuple[Ints, Ints]:
    """The number of lines between `node` and each flow, and each point."""
    if (network := feeder.network) is None:
        return (_hops(feeder.parent, node),) * 2
    to_bus = _hops(network.bus_parent, network.node_bus[node]) + 1  # with its own connection
    to_point = to_bus[network.point_bus]
    to_flow = np.r_[to_bus[network.node_bus] + 1, to_point[network.branch_wire]]
    to_flow[node] = 0
    return to_flow, to_point


def neighbour_point(feeder: Feeder, node: int, same_phase: bool) -> int:
    """A voltage at the nearest other customer who has one on this node's phase, or off it."""
    own = _angles(feeder, node)[1]
    # On a feeder whose loads all come from meter files, any node may be a customer.
    loaded = (feeder.load_p > 0) | (not feeder.load_p.any())
    loaded[[0, node]] = False
    order = np.argsort(sensor_distances(feeder, node)[0][: len(loaded)], kind="stable")
    for other in order[loaded[order]].tolist():
        for point, angle in zip(*_angles(feeder, other), strict=True):
            if (np.abs(np.cos(own - angle)) > _IN_PHASE).any() == same_phase:
                return int(point)
    phase = " on the same phase" * bool(feeder.network) if same_phase else " on another phase"
    raise InputError(
        f"customer {feeder.nodes[node]!r} of feeder {feeder.name} has no neighbour{phase}. Choose "
        f"another customer, or name a sensor, as in voltage:{feeder.points[-1]}."
    )


def _angles(feeder: Feeder, node: int) -> tuple[Ints, Floats]:
    """The voltages that a node's meter reads, which are line to line where nothing is grounded."""
    points, network = feeder.own_points(node), feeder.network
    if network is None:
        return points, np.zeros(1)
    points = points[network.limited[points] | ~network.limited[points].any()]
    ends = np.r_[network.voltage, 0][network.point_ends[points]]
    return points, np.angle(ends[:, 0] - ends[:, 1])


def _hops(parent: Ints, start: int) -> Ints:
    subtree, depth = subtree_operator(parent), depths(parent)
    shared = subtree.T @ (subtree @ np.eye(1, len(parent), start)[0]) - 1
    return np.asarray(depth + depth[start] - 2 * np.rint(shared).astype(int))
