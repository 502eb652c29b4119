"""What varies from step to step and is no secret: the clock, prices and sunshine."""

from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from simulator.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class PublicSeries:
    """The public inputs of some steps. Treat the arrays as read-only.

    Attributes
    ----------
    seconds : ndarray, (step,)
        When each step starts, in seconds since 1970, UTC.
    clock : ndarray, (step,)
        The same moments on the local clock: `seconds` plus the UTC offset then in force. The
        time of day is ``clock % 86_400``.
    price : ndarray, (step,)
        The substation's price, per MWh.
    buy, sell : ndarray, (step,)
        What a home pays for each MWh that it imports, and earns for each that it exports.
    solar_p : ndarray, (step, node)
        The output that the sun allows each node's ``[[solar]]``, in MW.
    """

    seconds: Ints
    clock: Ints
    price: Floats
    buy: Floats
    sell: Floats
    solar_p: Floats

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, steps: Any) -> "PublicSeries":
        """Some of the steps, chosen by a slice, a mask or an array of positions."""
        return PublicSeries(*(getattr(self, field.name)[steps] for field in fields(self)))


class PublicSource(Protocol):
    """The public series of a whole run, which a scenario and a run file can both give."""

    @property
    def steps(self) -> int: ...

    def batch(self, first: int, stop: int) -> PublicSeries:
        """Steps `first` to `stop - 1`, which lie within the run."""


def steady_series(
    seconds: Ints, price: float, nodes: int, clock: Ints | None = None
) -> PublicSeries:
    """Steps with one price for everyone, and no sun."""
    prices = np.broadcast_to(float(price), len(seconds))
    solar_p = np.broadcast_to(0.0, (len(seconds), nodes))
    return PublicSeries(
        seconds, seconds if clock is None else clock, prices, prices, prices, solar_p
    )
