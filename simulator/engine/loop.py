"""The SimPy loop. The clock releases one step at a time from batches that were worked out ahead.

A batch lasts until the next scenario event, budget change or checkpoint. If Python code changes
the conditions sooner, the rest of the batch is thrown away, uncharged and unseen.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np
import simpy
from numpy.typing import NDArray

from simulator.engine.battery_stage import Series
from simulator.engine.conditions import Conditions
from simulator.engine.dispatcher import BudgetSpentError, Dispatcher
from simulator.engine.simulation import Callback, Controls, Process, Simulation, Step, start_events
from simulator.loads.sources import LoadBlock
from simulator.progress import following
from simulator.scenario.study import Study
from simulator.store.checkpoints import Checkpoints
from simulator.store.layout import BATTERY_SERIES, EVENTS, SERIES
from simulator.store.stretch_file import Stretch

_SHORTEST_LOOK = 16
_LAST = simpy.events.EventPriority(2)  # after SimPy's urgent and normal events

Steps = Generator[simpy.Event, Any, Any]


class _Tick(simpy.Event):
    """A timeout that lets every other process act on the step first."""

    def __init__(self, env: simpy.Environment, delay: int) -> None:
        self.env, self.callbacks, self._value, self._ok = env, [], None, True
        env.schedule(self, _LAST, delay)


class Loop:
    def __init__(
        self,
        study: Study,
        dispatcher: Dispatcher,
        checkpoints: Checkpoints,
        callbacks: Sequence[Callback],
        progress: Callable[[float], None],
    ) -> None:
        self.study, self.dispatcher, self.checkpoints = study, dispatcher, checkpoints
        self.callbacks, self.progress = callbacks, progress
        self.controls = Controls(Conditions(tuple(study.customers.beta)))
        self.simulation = Simulation(study, self.controls)
        self.turns = study.turns
        self.explained = False
        self.memory: Series = {}

    def run(self, processes: Sequence[Process]) -> None:
        """Run from the last checkpoint to the end. Scenario events replay up to that point."""
        simulation, start = self.simulation, 0
        for stretch in self.checkpoints.saved():
            if "stopped" in stretch.notes:
                return
            for _, draws in self.checkpoints.read(stretch.first, "ledger/draws"):
                self.dispatcher.charge(draws)
            self.explained |= "infeasible" in stretch.notes
            start += stretch.steps
        if start:
            self.memory = self.checkpoints.memory(stretch.first)
        start_events(simulation)
        for process in processes:
            simulation.env.process(process(simulation))
        simulation.env.run(until=simulation.env.process(self._clock(start)))

    def _clock(self, start: int) -> Steps:
        yield _Tick(self.simulation.env, start)
        for first, stop in self.study.blocks():
            if first >= start:
                stretch = yield from self._stretch(first, stop)
                self.checkpoints.save(stretch)
                if "stopped" in stretch.notes:
                    return

    def _stretch(self, first: int, stop: int) -> Steps:
        controls, block = self.controls, self.study.loads.block(first, stop)
        self.dispatcher.begin_stretch(self.memory)
        parts: list[Series] = []
        notes: dict[str, str] = {}
        step, look = first, stop - first
        while step < stop and not controls.stopped:
            conditions = controls.conditions
            end = min(stop, step + look, self.turns[bisect_right(self.turns, step)])
            load_p, load_q = (x[step - first : end - first] for x in (block.load_p, block.load_q))
            try:
                with following(self.progress, step):
                    batch = self.dispatcher.ahead(conditions, step, load_p, load_q)
            except BudgetSpentError as spent:
                controls.stopped = str(spent)
                break
            used = yield from self._release(batch, step)
            parts.append({path: values[:used] for path, values in batch.items()})
            self.dispatcher.commit(parts[-1])
            if not self.explained and (why := self.dispatcher.explain(conditions, step, parts[-1])):
                self.explained, notes["infeasible"] = True, why
            # Work that was thrown away shortens the next look ahead; work that was used doubles it.
            look = 2 * look if step + used == end else max(_SHORTEST_LOOK, 2 * used)
            look = min(look, stop - first)
            step += used
            self.progress(step)
        if controls.stopped and step < self.study.axis.steps:
            notes["stopped"] = controls.stopped
        ended = self.study.axis.start + step * self.study.axis.step_seconds
        series = _join(parts) if parts else self._no_steps()
        if first:  # the file is zero wherever a stretch lacks a series
            series = {path: values for path, values in series.items() if not _blank(values)}
        series |= {path: values[: step - first] for path, values in _labels(block).items()}
        self.memory = self.dispatcher.end_stretch() if stop < self.study.axis.steps else {}
        return Stretch(first, step - first, series, _events(block, ended), notes, self.memory)

    def _release(self, batch: Series, first: int) -> Steps:
        """Let the clock pass the batch's steps. Returns how many, should the conditions change."""
        simulation, controls, callbacks = self.simulation, self.controls, self.callbacks
        env, conditions = simulation.env, controls.conditions
        row, steps = 0, len(batch["steps/status"])
        while row < steps:
            for callback in callbacks:
                callback(Step(simulation, first + row, batch, row))
            # Without callbacks, nothing can change before the next event.
            quiet = 1 if callbacks else max(math.ceil(min(env.peek() - env.now, steps - row)), 1)
            yield _Tick(env, quiet)
            row += quiet
            current = controls.conditions
            if controls.stopped or (current is not conditions and current != conditions):
                break
        return row

    def _no_steps(self) -> Series:
        """Empty series, so that a run that stops at once is still a whole file."""
        return {
            path: np.zeros((0, len(self.study.names(series.columns))))
            if series.columns
            else np.zeros(0)
            for path, series in SERIES.items()
            if not path.startswith(("ac/", "truth/plan/", "truth/appliance", "truth/away"))
            and (self.study.fleet or path not in BATTERY_SERIES)
        }


def _join(parts: list[Series]) -> Series:
    """A series that only some batches have, such as the noise's spread, is zero in the others."""
    if len(parts) == 1:
        return parts[0]
    shapes = {path: values.shape[1:] for part in parts for path, values in part.items()}
    return {
        path: np.concatenate(
            [p[path] if path in p else np.zeros((len(p["steps/cost"]), *shape)) for p in parts]
        )
        for path, shape in shapes.items()
    }


def _blank(values: NDArray[Any]) -> bool:
    """Whether one row of zeros stands for every step."""
    return values.size > 0 and not values.strides[0] and not values[0].any()


def _labels(block: LoadBlock) -> Series:
    """What attacks are scored against. Where nothing says who is away, it is NaN."""
    labels = {"truth/appliance_p": np.hstack(block.appliances)} if block.appliances else {}
    if block.away:
        labels["truth/away"] = np.full(block.load_p.shape, np.nan)
        for nodes, away in block.away:
            labels["truth/away"][:, nodes] = away
    return labels


def _events(block: LoadBlock, ended: int) -> Series:
    if not block.switchings:
        return {}
    columns = zip(*(vars(events).values() for events in block.switchings), strict=True)
    table = {name: np.concatenate(parts) for name, parts in zip(EVENTS, columns, strict=True)}
    return {name: values[table["on"] < ended] for name, values in table.items()}
