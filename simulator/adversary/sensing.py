"""From the state of the grid to an observer's readings."""

from collections.abc import Callable, Iterator

import numpy as np

from simulator.accounting.run import Run
from simulator.adversary.observers import QUANTITIES, Observer
from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.grid.model import GridModel, GridState

PRICE_SERIES = "truth/price"
_STREAM = 0x73656E736F72  # keeps sensor noise apart from other uses of the same number

# The arguments of `Observer.read` after the feeder, for the steps `first` to `stop - 1`.
States = Callable[[int, int], tuple[Floats, ...]]


def whole_number(value: object, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}; give a whole number.")
    if not least <= value <= most:
        raise InputError(f"{name} is {value}; give a number from {least:,} to {most:,}.")
    return int(value)


def stored_states(run: Run, observer: Observer, ac: bool) -> States:
    paths = [f"{'ac' if ac else 'observed'}/{quantity}" for quantity in QUANTITIES]
    run.require(*paths)
    run.array(paths[0], 0, 0)  # a run with no such series is refused here
    if observer.sees_prices:
        if PRICE_SERIES not in run:
            raise InputError(
                f"{run.path} has no nodal prices for the observer {observer.name} to see. Run the "
                f"scenario again with run.prices = true, and keep {PRICE_SERIES}."
            )
        paths.append(PRICE_SERIES)
    return lambda first, stop: tuple(run.array(path, first, stop) for path in paths)


def read_batches(run: Run, observer: Observer, states: States, seed: int) -> Iterator[Floats]:
    """Readings, (step, sensor), in batches. A sensor's noise depends on `seed` and its place."""
    seed = whole_number(seed, "the seed of the sensor noise", 0, 2**128)
    stds, generators = observer.noise, {}
    for column in np.flatnonzero(stds).tolist():
        quantity, place = observer.sensors[column]
        key = [_STREAM, QUANTITIES.index(quantity), place, seed]
        generators[column] = np.random.default_rng(key)

    def read(first: int, stop: int) -> Floats:
        readings = observer.read(run.feeder, *states(first, stop))
        for column, rng in generators.items():
            readings[:, column] += stds[column] * rng.standard_normal(stop - first)
        return readings

    return (read(first, stop) for first, stop in run.blocks())


def read_state(grid: GridModel, observer: Observer, drawn_p: Floats, drawn_q: Floats) -> Floats:
    """Noiseless readings of the linear model when each node draws this much, (step, node)."""
    return observer.read(grid.feeder, *grid.state(drawn_p, drawn_q).measured())


def linear_form(observer: Observer, readings: Floats) -> Floats:
    """The readings with voltages squared, which makes them linear in the power drawn."""
    return np.where(observer.is_voltage, readings**2, readings)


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
