"""Each node's load at any stretch of steps, without holding the whole run in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.household import Household, Switchings
from simulator.loads.meters import resample
from simulator.loads.patterns import Component, periodic


@dataclass(frozen=True)
class LoadBlock:
    load_p: Floats  # (step, node), MW, net of uncontrolled generation
    load_q: Floats  # Mvar
    switchings: list[Switchings]  # the true events that begin in these steps, with power in MW
    appliances: list[Floats]  # (step, appliance) in MW, from each source that has any
    away: list[tuple[Ints, Floats]]  # nodes, and the share of each step that nobody is home there


class Source(Protocol):
    """The load of some nodes, and whatever else is known to be true of them."""

    @property
    def nodes(self) -> Ints: ...

    @property
    def appliances(self) -> Sequence[tuple[int, str]]:
        """The node and name of each sub-metered series that `fill` adds to a block."""

    def fill(self, block: LoadBlock, axis: TimeAxis, first: int, stop: int) -> None:
        """Add the steps `first` to `stop - 1`."""


@dataclass(frozen=True, eq=False)
class PatternSource:
    """A multiple of each node's own level: k(t), or 1 if there are no components."""

    nodes: Ints
    level: Floats  # (source node,), MW
    components: tuple[Component, ...] | None
    appliances = ()

    def fill(self, block: LoadBlock, axis: TimeAxis, first: int, stop: int) -> None:
        steps = np.arange(first, stop)
        shape = np.ones(len(steps)) if self.components is None else periodic(steps, self.components)
        block.load_p[:, self.nodes] += shape[:, None] * self.level


@dataclass(frozen=True, eq=False)
class HouseholdSource:
    nodes: Ints
    level: Floats
    names: list[str]
    model: Household
    appliances = ()

    def fill(self, block: LoadBlock, axis: TimeAxis, first: int, stop: int) -> None:
        power, events = self.model.profiles(self.names, axis, first, stop)
        block.load_p[:, self.nodes] += power * self.level
        new = (events.on >= axis.start + first * axis.step_seconds) | (first == 0)
        column, kind, on, off, size = (values[new] for values in vars(events).values())
        block.switchings.append(
            Switchings(self.nodes[column], kind, on, off, size * self.level[column])
        )


@dataclass(frozen=True, eq=False)
class SeriesSource:
    """Measured series. Reading past their end wraps round to their start."""

    nodes: Ints
    axis: TimeAxis
    power: Floats  # (reading, series), MW
    reactive: Floats | None  # Mvar, where it is metered apart
    series: Ints  # (source node,), which one each node takes
    scale: Floats
    ahead: Ints  # readings by which each node is shifted
    parts: dict[str, Floats] = field(default_factory=dict)  # each appliance, shaped like `power`
    away: Floats | None = None  # 1 where nobody is home, shaped like `power`

    @property
    def appliances(self) -> list[tuple[int, str]]:
        return [(node, name) for name in self.parts for node in self.nodes.tolist()]

    def fill(self, block: LoadBlock, axis: TimeAxis, first: int, stop: int) -> None:
        own = self.axis
        begin, end = axis.start + axis.step_seconds * np.array([first, stop]) - own.start
        readings = np.arange(begin // own.step_seconds, -(-end // own.step_seconds))
        start = own.start + int(readings[0]) * own.step_seconds
        stretch = replace(own, start=start, steps=len(readings))
        rows = (readings[:, None] + self.ahead) % own.steps

        def at_steps(values: Floats) -> Floats:
            return resample(values[rows, self.series], stretch, axis, first, stop)

        for target, values in ((block.load_p, self.power), (block.load_q, self.reactive)):
            if values is not None:
                target[:, self.nodes] += at_steps(values) * self.scale
        block.appliances.extend(at_steps(part) * self.scale for part in self.parts.values())
        if self.away is not None:
            block.away.append((self.nodes, at_steps(self.away)))


@dataclass(frozen=True, eq=False)
class Loads:
    axis: TimeAxis
    steady: Floats  # (node,), MW to which the sources add
    sources: tuple[Source, ...]
    ratio: Floats  # reactive load is offset + ratio·load_p, plus any that is metered
    offset: Floats

    @property
    def appliances(self) -> list[tuple[int, str]]:
        return [appliance for source in self.sources for appliance in source.appliances]

    def block(self, first: int, stop: int) -> LoadBlock:
        load_p = np.tile(self.steady, (stop - first, 1))
        block = LoadBlock(load_p, np.zeros_like(load_p), [], [], [])
        for source in self.sources:
            source.fill(block, self.axis, first, stop)
        block.load_q[:] += self.offset + self.ratio * load_p
        return block
