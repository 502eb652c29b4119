"""The cheapest way to run a battery, found without a solver.

Suppose that stored energy is worth θ a MWh. A step's best gain in charge is then a staircase in θ:
it rises at each price at which the battery can trade. One pass backwards in time gives the charge
at which stored energy is worth just θ, and one pass forwards steers the charge towards those.
"""

import numpy as np

from simulator.arrays import Floats


def worth_of_charging(price: Floats, efficiency: Floats | float) -> Floats:
    """The θ above which it pays to charge at this price."""
    return price / efficiency


def worth_of_discharging(price: Floats, efficiency: Floats | float) -> Floats:
    """The θ below which it pays to discharge at this price.

    At a negative price, a battery would earn by charging and discharging at once. Taking the
    lower of the two values rules that out, and never overstates what discharging earns.
    """
    return np.minimum(price * efficiency, price / efficiency)


def levels_before(last: Floats, gains: Floats, low: Floats, high: Floats) -> Floats:
    """The charge at which stored energy is worth each θ, before each step and after the last.

    `last` is (θ, home), and `gains` is each step's best gain, (step, θ, home). `low` and `high`
    bound the charge before each step, and broadcast against `gains`. All are in MWh.
    """
    levels = np.empty((len(gains) + 1, *gains.shape[1:]))
    levels[-1] = last
    rows = zip(levels[-2::-1], gains[::-1], low[::-1], high[::-1], strict=True)
    for level, gain, floor, ceiling in rows:
        np.subtract(last, gain, out=level)
        np.minimum(level, ceiling, out=level)
        last = np.maximum(level, floor, out=level)
    return levels


def steer(charge: Floats, stairs: Floats, targets: Floats) -> Floats:
    """The charge before the first step and after each, (step + 1, home), in MWh.

    `stairs` holds the gains that a step can choose between, in rising order, and `targets` the
    charge up to which each is worth its price. Both are (step, stair, home). The first stair is
    the least gain possible, so its target is infinite.
    """
    path = np.empty((len(stairs) + 1, len(charge)))
    path[0] = charge
    for after, gains, wanted in zip(path[1:], stairs, targets, strict=True):
        charge = np.maximum.reduce(np.minimum(charge + gains, wanted), out=after)
    return path
