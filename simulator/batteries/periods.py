"""Periods that follow the local clock."""

import numpy as np

from simulator.arrays import Bools, Ints

HOUR, DAY = 3_600, 86_400
_FIRST_MONDAY = 4 * DAY  # of 1970


def since_monday(clock: Ints) -> Ints:
    """Local seconds since a Monday's midnight, from which all periods count."""
    return clock - _FIRST_MONDAY


def period_numbers(clock: Ints, period_seconds: int) -> Ints:
    """The period of each step, from its start on the local clock.

    A new period begins wherever the number changes. A change of the clocks makes a period longer
    or shorter, and can bring back the number of a period that is shorter than the change.
    """
    return since_monday(clock) // period_seconds


def last_steps(numbers: Ints) -> Bools:
    """Which steps end a period, given their periods' numbers. The last of all does."""
    return np.r_[numbers[1:] != numbers[:-1], True]
