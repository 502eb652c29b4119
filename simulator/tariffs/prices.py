"""A price at any steps of a run, whichever way it was stated. Every price here is per MWh."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simulator.arrays import Floats
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import resample

_STEPS_AT_ONCE = 2**17


class Price(Protocol):
    def mean(self, axis: TimeAxis, first: int, stop: int) -> Floats:
        """The time average over each of the steps `first` to `stop - 1`. Do not write to it."""


@dataclass(frozen=True)
class Flat:
    value: float

    def mean(self, axis: TimeAxis, first: int, stop: int) -> Floats:
        return np.broadcast_to(self.value, stop - first)


@dataclass(frozen=True, eq=False)
class Recorded:
    """Prices on a time axis of their own. Reading past their end wraps round to their start."""

    axis: TimeAxis
    values: Floats

    def mean(self, axis: TimeAxis, first: int, stop: int) -> Floats:
        return resample(self.values, self.axis, axis, first, stop)


@dataclass(frozen=True, eq=False)
class _MarkedUp:
    price: Price
    scale: float
    adder: float

    def mean(self, axis: TimeAxis, first: int, stop: int) -> Floats:
        return self.price.mean(axis, first, stop) * self.scale + self.adder


def marked_up(price: Price, scale: float, adder: float) -> Price:
    """The price times `scale`, plus `adder`."""
    if isinstance(price, Flat):
        return Flat(price.value * scale + adder)
    return _MarkedUp(price, scale, adder)


@dataclass(frozen=True)
class Range:
    """A series over all the steps of a run."""

    least: float
    mean: float
    most: float


def mean_price(price: Price, axis: TimeAxis) -> float:
    """The time average over all the steps of `axis`."""
    total = 0.0
    for first in range(0, axis.steps, _STEPS_AT_ONCE):
        total += price.mean(axis, first, min(first + _STEPS_AT_ONCE, axis.steps)).sum()
    return float(total / axis.steps)
