"""Each node's load in any batch of steps, without holding the whole run in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.household import Household, Switchings
from simulator.loads.meters import resample
from simulator.loads.patterns import Component, periodic

_VALUES_AT_ONCE = 2_000_000  # bounds the memory where readings are far finer than steps


@dataclass(frozen=True)
class LoadBatch:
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
        """The node and name of each sub-metered series that `fill` adds to a batch."""

    def fill(self, batch: LoadBatch, axis: TimeAxis, first: int, stop: int) -> None:
        """Add the steps `first` to `stop - 1`."""


@dataclass(frozen=True, eq=False)
class PatternSource:
    """A multiple of each node's own level: k(t), or 1 if there are no components."""

    nodes: Ints
    level: Floats  # (source node,), MW
    components: tuple[Component, ...] | None
    appliances = ()

    def fill(self, batch: LoadBatch, axis: TimeAxis, first: int, stop: int) -> None:
        steps = np.arange(first, stop)
        shape = np.ones(len(steps)) if self.components is None else periodic(steps, self.components)
        batch.load_p[:, self.nodes] += shape[:, None] * self.level


@dataclass(frozen=True, eq=False)
class HouseholdSource:
    nodes: Ints
    level: Floats
    names: list[str]
    model: Household
    appliances = ()

    def fill(self, batch: LoadBatch, axis: TimeAxis, first: int, stop: int) -> None:
        power, events = self.model.profiles(self.names, axis, first, stop)
        batch.load_p[:, self.nodes] += power * self.level
        new = (events.on >= axis.start + first * axis.step_seconds) | (first == 0)
        column, kind, on, off, size = (values[new] for values in vars(events).values())
        batch.switchings.append(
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
    reactive_scale: Floats | None = None  # (source node,), if it is not `scale`

    @property
    def appliances(self) -> list[tuple[int, str]]:
        return [(node, name) for name in self.parts for node in self.nodes.tolist()]

    def fill(self, batch: LoadBatch, axis: TimeAxis, first: int, stop: int) -> None:
        power = self._at_steps(self.power, axis, first, stop)
        batch.load_p[:, self.nodes] += power * self.scale
        if self.reactive is not None:
            same = self.reactive is self.power
            reactive = power if same else self._at_steps(self.reactive, axis, first, stop)
            scale = self.scale if self.reactive_scale is None else self.reactive_scale
            batch.load_q[:, self.nodes] += reactive * scale
        for part in self.parts.values():
            batch.appliances.append(self._at_steps(part, axis, first, stop) * self.scale)
        if self.away is not None:
            batch.away.append((self.nodes, self._at_steps(self.away, axis, first, stop)))

    def _at_steps(self, values: Floats, axis: TimeAxis, first: int, stop: int) -> Floats:
        """(step, source node): the mean over each step of each node's own series."""
        own = self.axis
        per_step = len(self.nodes) * -(-axis.step_seconds // own.step_seconds)
        if (most := max(_VALUES_AT_ONCE // per_step, 1)) < stop - first:
            parts = ((at, min(at + most, stop)) for at in range(first, stop, most))
            return np.vstack([self._at_steps(values, axis, *part) for part in parts])
        if not self.ahead.any() and values.shape[1] <= 2 * len(self.nodes):
            # Whole rows are far quicker to gather, and a shared series is then averaged only once.
            return resample(values, own, axis, first, stop)[:, self.series]
        begin, end = axis.start + axis.step_seconds * np.array([first, stop]) - own.start
        readings = np.arange(begin // own.step_seconds, -(-end // own.step_seconds))
        start = own.start + int(readings[0]) * own.step_seconds
        gathered = values[(readings[:, None] + self.ahead) % own.steps, self.series]
        return resample(gathered, replace(own, start=start, steps=len(readings)), axis, first, stop)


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

    def batch(self, first: int, stop: int) -> LoadBatch:
        load_p = np.tile(self.steady, (stop - first, 1))
        batch = LoadBatch(load_p, np.zeros_like(load_p), [], [], [])
        for source in self.sources:
            source.fill(batch, self.axis, first, stop)
        batch.load_q[:] += self.offset + self.ratio * load_p
        return batch
