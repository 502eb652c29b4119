"""From the state of the grid to an observer's readings."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from simulator.accounting.run import Run
from simulator.adversary.observers import QUANTITIES, Observer
from simulator.adversary.places import sensor_distances
from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridModel, GridState

MOST_SENSORS = 120
_STREAM = 0x73656E736F72  # keeps sensor noise apart from other uses of the same number

# Flows (step, line) and voltages (step, point) for the steps `first` to `stop - 1`.
States = Callable[[int, int], tuple[Floats, ...]]


def whole_number(value: object, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}; give a whole number.")
    if not least <= value <= most:
        raise InputError(f"{name} is {value}; give a number from {least:,} to {most:,}.")
    return int(value)


def stored_states(run: Run, ac: bool) -> States:
    paths = [f"{'ac' if ac else 'observed'}/{quantity}" for quantity in QUANTITIES]
    run.require(*paths)
    run.array(paths[0], 0, 0)  # a run with no such series is refused here
    return lambda first, stop: tuple(run.array(path, first, stop) for path in paths)


def read_blocks(run: Run, observer: Observer, states: States, seed: int) -> Iterator[Floats]:
    """Readings, (step, sensor), in blocks. A sensor's noise depends on `seed` and its place."""
    seed = whole_number(seed, "the seed of the sensor noise", 0, 2**128)
    noisy = [
        (column, std, np.random.default_rng([_STREAM, QUANTITIES.index(quantity), node, seed]))
        for column, ((quantity, node), std) in enumerate(
            zip(observer.sensors, observer.noise, strict=True)
        )
        if std
    ]

    def read(first: int, stop: int) -> Floats:
        readings = observer.read(run.feeder, *states(first, stop))
        for column, std, rng in noisy:
            readings[:, column] += std * rng.standard_normal(stop - first)
        return readings

    return (read(first, stop) for first, stop in run.blocks())


def read_state(grid: GridModel, observer: Observer, drawn_p: Floats, drawn_q: Floats) -> Floats:
    """Noiseless readings when each node draws this much, (step, node)."""
    state = grid.state(drawn_p, drawn_q)
    return observer.read(grid.feeder, state.flow_p[:, 1:], state.flow_q[:, 1:], state.voltage)


def is_voltage(observer: Observer) -> Bools:
    return np.array([quantity == "voltage" for quantity, _ in observer.sensors])


def linear_form(observer: Observer, readings: Floats) -> Floats:
    """The readings with voltages squared, which makes them linear in the power drawn."""
    return np.where(is_voltage(observer), readings**2, readings)


def sensitivities(grid: GridModel, observer: Observer) -> tuple[Floats, Floats]:
    """The change in each linear reading for a MW, and a Mvar, drawn at a node: (node, sensor)."""
    feeder = grid.feeder
    sizes = len(feeder.flows), len(feeder.flows), len(feeder.points)
    weights = [np.zeros((len(observer.sensors), size)) for size in sizes]
    for sensor, (quantity, place) in enumerate(observer.sensors):
        weights[QUANTITIES.index(quantity)][sensor, place] = 1
    per_p, per_q = grid.gradient(GridState(*weights))
    per_p[:, 0] = per_q[:, 0] = 0  # what the substation itself draws passes through no line
    return per_p.T, per_q.T


def distances(feeder: Feeder, node: int) -> Ints:
    """The number of lines between `node` and each node."""
    return sensor_distances(feeder, node)[0][: len(feeder.nodes)]


def nearest(observer: Observer, feeder: Feeder, node: int) -> tuple[Observer, Ints]:
    """The sensors nearest to a node, and their columns. All that its balance needs are kept."""
    to_flow, to_point = sensor_distances(feeder, node)
    distance = np.array([(to_point if q == "voltage" else to_flow)[k] for q, k in observer.sensors])
    count = max(MOST_SENSORS, int((distance <= 1).sum()))
    columns = np.sort(np.argsort(distance, kind="stable")[:count])
    return replace(observer, sensors=tuple(observer.sensors[k] for k in columns)), columns
