"""The loads through time that come with a feeder, such as an OpenDSS circuit's load shapes."""

from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from simulator.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ProfileTable:
    """Series on one clock, and the nodes that draw a multiple of one. The series repeat.

    A node's net load is the sum over the tables that list it. At most one of them is `metered`.
    """

    nodes: Ints
    start: int  # seconds since 1970, UTC
    step_seconds: int
    power: Floats  # (step, series), the mean over each step
    reactive: Floats  # the same shape, and often the same array
    series: Ints  # (table node,), which one each node takes
    scale_p: Floats  # (table node,), MW drawn where `power` is 1
    scale_q: Floats  # (table node,), Mvar drawn where `reactive` is 1
    metered: bool = True  # the series are these nodes' readings, and not a constant or a correction
    spread: int = 1  # the most steps in a row that one reading can change
    # Each reason why one reading can change every step, with the nodes that it concerns.
    pervasive: dict[str, Ints] = field(default_factory=dict)


@dataclass(frozen=True)
class ProfileAxis:
    """Evenly spaced steps."""

    start: int  # seconds since 1970, UTC
    step_seconds: int
    steps: int

    @property
    def end(self) -> int:
        return self.start + self.steps * self.step_seconds


class Profiles(Protocol):
    """What a reader of feeders knows of the loads through time."""

    @property
    def own_steps(self) -> ProfileAxis | None:
        """The steps that show all of the data once, or None if nothing has a length."""

    @property
    def timezone(self) -> str: ...

    @property
    def repeats(self) -> bool:
        """Whether the format itself says that the data start again at their end."""

    def scaled(self, factor: float) -> Self:
        """The same with each load multiplied, as `feeder.load_scale` asks."""

    def tables(self, run: ProfileAxis, notes: list[str]) -> list[ProfileTable]:
        """Every node's load over a run. What that assumes is added to `notes`."""


def constant_table(nodes: Ints, load_p: Floats, load_q: Floats, run: ProfileAxis) -> ProfileTable:
    """Nodes that draw the same MW and Mvar throughout."""
    one, first = np.ones((1, 1)), np.zeros(len(nodes), dtype=int)
    return ProfileTable(
        nodes, run.start, run.step_seconds, one, one, first, load_p, load_q, metered=False
    )
