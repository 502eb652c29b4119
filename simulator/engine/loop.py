"""The SimPy loop. The clock releases one step at a time from batches that were worked out ahead.

A batch lasts until the next scenario event, budget change or checkpoint. If Python code changes
the conditions sooner, the rest of the batch is thrown away, uncharged and unseen.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence

from simulator.engine import recording
from simulator.engine.conditions import Conditions
from simulator.engine.ledger_stage import BudgetSpentError
from simulator.engine.pipeline import Pipeline
from simulator.engine.simulation import Callback, Controls, Process, Simulation, Step, start_events
from simulator.progress import Advance, following
from simulator.scenario.batch import Batch
from simulator.store.assembly import Arrays
from simulator.store.checkpoint_file import Checkpoint
from simulator.store.checkpoints import Checkpoints

_SHORTEST_BATCH = 16


class Loop:
    def __init__(
        self,
        pipeline: Pipeline,
        checkpoints: Checkpoints,
        callbacks: Sequence[Callback],
        progress: Advance,
    ) -> None:
        self.study, self.pipeline, self.checkpoints = pipeline.study, pipeline, checkpoints
        self.callbacks, self.progress = callbacks, progress
        self.controls = Controls(Conditions(tuple(self.study.customers.beta)))
        self.simulation = Simulation(self.study, self.controls)
        self.event_steps = self.study.event_steps
        self.explained = False  # whether the file already says why some step had no plan

    def run(self, processes: Sequence[Process]) -> None:
        """Run from the last checkpoint to the end. Scenario events replay up to that point."""
        start = 0
        for saved in self.checkpoints.saved():
            if "stopped" in saved.notes:
                return
            for _, samples in self.checkpoints.read(saved.first, "ledger/draws"):
                self.pipeline.ledger.charge(samples)
            self.explained |= "infeasible" in saved.notes
            start += saved.steps
        memory = self.checkpoints.memory(saved.first) if start else {}
        start_events(self.simulation)
        for process in processes:
            self.simulation.env.process(process(self.simulation))
        self._move_clock(start)
        # Python code may look at the file, so with any of it each save is done before going on.
        with self.checkpoints.saving(behind=not (processes or self.callbacks)) as save:
            for first, stop in self.study.batches():
                if first >= start:
                    self.pipeline.restore(memory)
                    checkpoint = self._simulate(first, stop)
                    save(checkpoint)
                    if "stopped" in checkpoint.notes:
                        return
                    memory = {name: array.copy() for name, array in checkpoint.memory.items()}

    def _move_clock(self, step: int) -> None:
        """Bring SimPy's time to this step, and let every process that is due then act first."""
        env = self.simulation.env
        env.timeout(step - env.now)
        while env.peek() <= step:
            env.step()

    def _simulate(self, first: int, stop: int) -> Checkpoint:
        """The steps up to the next checkpoint, or as far as the run goes."""
        study, controls, pipeline = self.study, self.controls, self.pipeline
        loads = study.loads.batch(first, stop)
        inputs = Batch.of(first, loads, study.public.batch(first, stop))
        parts: list[Arrays] = []
        notes: dict[str, str] = {}
        drawn: Arrays = {}
        step, length = first, stop - first
        while step < stop and not controls.stopped:
            conditions = controls.conditions
            next_event = self.event_steps[bisect_right(self.event_steps, step)]
            end = min(stop, step + length, next_event)
            try:
                with following(self.progress, step):
                    results = pipeline.ahead(conditions, inputs.part(step, end))
            except BudgetSpentError as spent:
                controls.stopped = str(spent)
                break
            series = recording.series_of(results)
            used = self._release(series, step, results.steps)
            pipeline.commit(results, used)
            parts.append({path: values[:used] for path, values in series.items()})
            if used == stop - first:
                release = results.dispatched.release
                drawn = {"p": release.drawn_p, "q": release.drawn_q}
            if not self.explained:
                status = results.dispatched.release.status[:used]
                if why := pipeline.dispatch.explain(
                    conditions, results.batch, results.metered, status
                ):
                    self.explained, notes["infeasible"] = True, why
            # Work that was thrown away shortens the next batch; work that was used doubles it.
            length = 2 * length if step + used == end else max(_SHORTEST_BATCH, 2 * used)
            length = min(length, stop - first)
            step += used
            self.progress(step)

        if controls.stopped and step < study.axis.steps:
            notes["stopped"] = controls.stopped
        series = recording.joined(study, parts) | recording.appliances_of(loads, step - first)
        if first:  # the first checkpoint makes every dataset
            series = recording.without_blanks(series)
        events = recording.events_of(loads, study.axis.start + step * study.axis.step_seconds)
        memory = pipeline.memory() if stop < study.axis.steps else {}
        return Checkpoint(first, step - first, series, events, notes, memory, drawn)

    def _release(self, series: Arrays, first: int, steps: int) -> int:
        """Let the clock pass these steps. Returns how many, should the conditions change."""
        simulation, controls = self.simulation, self.controls
        env, conditions = simulation.env, controls.conditions
        row = 0
        while row < steps:
            for callback in self.callbacks:
                callback(Step(simulation, first + row, series, row))
            if self.callbacks:
                row += 1
            else:  # nothing can change before the next event
                row += max(math.ceil(min(env.peek() - env.now, steps - row)), 1)
            self._move_clock(first + row)
            current = controls.conditions
            if controls.stopped or (current is not conditions and current != conditions):
                break
        return row
