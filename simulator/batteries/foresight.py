"""The lowest bill that a battery allows a home that knows all its loads and prices in advance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats
from simulator.batteries import staircase
from simulator.batteries.physics import Batteries

_STEPS_AT_ONCE = 32  # each step may add four values of θ, and those that no home uses are dropped

# From a first step and a stop, to the load net of solar, (step, home), and the prices to buy and
# to sell, (step,).
Reader = Callable[[int, int], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True)
class _Worth:
    """What stored energy is worth at one moment."""

    values: Floats  # (θ,), rising
    levels: Floats  # (θ + 1, home): the charge below the first θ, between each two and above all


def foresight_draws(
    batteries: Batteries, batches: Sequence[tuple[int, int]], read: Reader
) -> Iterator[Floats]:
    """The draws with the lowest energy bill, for batteries that start and end half full.

    The bill is the least possible wherever 0 ≤ sell ≤ buy. At other prices it is the least of a
    convex bound on the bill, and so never more than the bill with no battery.

    Parameters
    ----------
    batteries : Batteries
    batches : sequence of (int, int)
        The first step and the stop of each batch, in order and with no gaps.
    read : callable
        ``read(first, stop)`` gives a batch's load net of solar in MW, (step, home), and its prices
        to buy and to sell, (step,). Each batch is read twice, and only one is held at a time.

    Yields
    ------
    ndarray, (step, home)
        Each batch's draws, in MW.
    """
    groups = [np.flatnonzero(batteries.efficiency == e) for e in np.unique(batteries.efficiency)]
    alike = [batteries.pick(homes) for homes in groups]
    endings = [[_Worth(np.zeros(0), own.half[None]) for own in alike]]
    for first, stop in reversed(batches[1:]):
        load, buy, sell = read(first, stop)
        ends = zip(alike, groups, endings[-1], strict=True)
        endings.append([_plan(own, load[:, at], buy, sell, end)[0] for own, at, end in ends])

    charge = batteries.half.copy()
    for first, stop in batches:
        load, buy, sell = read(first, stop)
        draw = np.empty_like(load)
        for own, homes, end in zip(alike, groups, endings.pop(), strict=True):
            _, stairs, targets = _plan(own, load[:, homes], buy, sell, end)
            path = staircase.steer(charge[homes], stairs, targets)
            charge[homes] = path[-1]
            draw[:, homes] = load[:, homes] + own.power_for(np.diff(path, axis=0))
        yield draw


def _plan(
    batteries: Batteries, load: Floats, buy: Floats, sell: Floats, worth: _Worth
) -> tuple[_Worth, Floats, Floats]:
    """From the worth after a batch to that before it, with the arguments of `staircase.steer`."""
    stairs, values = _stairs(batteries, load, buy[:, None], sell[:, None])
    targets = np.full(stairs.shape, np.inf)
    homes = np.arange(load.shape[1])
    for stop in range(len(load), 0, -_STEPS_AT_ONCE):
        steps = slice(max(stop - _STEPS_AT_ONCE, 0), stop)
        grid = np.union1d(worth.values, values[steps])
        last = worth.levels[np.r_[0, np.searchsorted(worth.values, grid, side="right")]]
        places, columns = np.searchsorted(grid, values[steps]), np.arange(len(last))[:, None]
        gains = stairs[steps, :1]
        for stair in range(3):
            pays = columns > places[:, stair, None]
            gains = np.where(pays, stairs[steps, stair + 1, None], gains)
        count = len(gains)
        full = np.broadcast_to(batteries.full, (count, len(homes)))
        levels = staircase.levels_before(last, gains, np.zeros(count), full)
        # Of two equally cheap charges, take the one that moves the battery less.
        places = np.where(stairs[steps, 1:] > 0, places + 1, places)
        targets[steps, 1:] = levels[np.arange(1, count + 1)[:, None, None], places, homes]
        used = (levels[0, 1:] != levels[0, :-1]).any(axis=1)
        worth = _Worth(grid[used], levels[0, np.r_[True, used]])
    return worth, stairs, targets


def _stairs(batteries: Batteries, load: Floats, buy: Floats, sell: Floats) -> tuple[Floats, Floats]:
    """Each step's four gains in charge, and the three θ at which one gives way to the next.

    Where selling pays more than buying costs, both take the price of what the home would do with
    no battery. That never understates the bill.
    """
    efficiency, importing = float(batteries.efficiency[0]), load >= 0
    balancing = batteries.limited(-load)
    powers = np.broadcast_arrays(
        -batteries.discharge_power,
        np.minimum(balancing, 0),
        np.maximum(balancing, 0),
        batteries.charge_power,
    )
    values = [
        staircase.worth_of_discharging(
            np.where(importing, np.minimum(buy, sell), sell), efficiency
        ),
        np.where(
            importing,
            staircase.worth_of_discharging(buy, efficiency),
            staircase.worth_of_charging(sell, efficiency),
        ),
        staircase.worth_of_charging(np.where(importing, buy, np.maximum(buy, sell)), efficiency),
    ]
    return batteries.gain(np.stack(powers, axis=1)), np.stack(values, axis=1)
