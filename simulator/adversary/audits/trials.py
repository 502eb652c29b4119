"""The engine's pipeline, made to work out many independent trials as the rows of one batch.

Rows go by trial, then by step, then by history. The histories of a trial share its seed. They take
turns, so that the plans that a batch reuses are common to them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.engine.conditions import Conditions
from simulator.engine.dispatch_stage import DispatchStage
from simulator.engine.ledger_stage import Permit
from simulator.engine.meter_stage import Metered, MeterStage
from simulator.engine.pipeline import Pipeline, Results
from simulator.mechanisms.base import Normals
from simulator.scenario.batch import Batch
from simulator.scenario.study import Study


def for_audit(study: Study) -> Study:
    """With no budget to stop the trials, and nothing worked out that an audit does not read."""
    customers, scenario = study.customers, study.with_reuse().scenario
    terms = tuple(replace(one, allowances=()) for one in customers.calibrations)
    options = scenario.run.model_copy(update={"ac": False, "prices": False})
    return replace(
        study,
        customers=replace(customers, calibrations=terms),
        scenario=scenario.model_copy(update={"run": options}),
    )


class Trials:
    def __init__(self, study: Study) -> None:
        self.study, self.conditions = study, Conditions(tuple(study.customers.beta))
        self.histories: Sequence[Batch] = ()
        self.seeds: Sequence[int] = ()
        self.exposed: list[Any] = []  # (home,) for each history: a battery met a limit
        self._pipeline = Pipeline(study)
        self._pipeline.dispatch = _TrialDispatch(self)
        if study.fleet:
            self._pipeline.meters = _TrialMeters(self)

    def once(self, batch: Batch, seed: int) -> Results:
        """As a run with this seed would work these steps out."""
        return Pipeline(replace(self.study, seed=seed)).ahead(self.conditions, batch)

    def many(self, histories: Sequence[Batch], seeds: Sequence[int]) -> Results:
        """Each history of the same steps, with each seed."""
        self.histories, self.seeds, some = histories, seeds, histories[0]
        gross_p = _rows([[history.gross_p for history in histories]] * len(seeds))
        load_q = _rows([[history.load_q for history in histories]] * len(seeds))
        steps = np.tile(np.arange(len(some)).repeat(len(histories)), len(seeds))
        rows = Batch(some.first, gross_p, load_q, some.public[steps])
        return self._pipeline.ahead(self.conditions, rows)

    def require_plan(self, batch: Batch) -> None:
        """Raise InfeasibleError, with the cause, if this one step has no private plan."""
        mechanism = self._pipeline.dispatch.planners(self.conditions).mechanism
        if self.study.fleet is None:
            with self.study.named_in_errors():
                mechanism.require_plan(batch.load_p, batch.load_q, batch.public)


class _TrialDispatch(DispatchStage):
    def __init__(self, trials: Trials) -> None:
        super().__init__(trials.study)
        self._trials = trials

    def normals(self, seed: int, first: int, stop: int) -> Normals:
        histories, engines_own = self._trials.histories, super().normals
        streams = [engines_own(seed, first, histories[0].stop) for seed in self._trials.seeds]

        def normals(sample: int) -> Floats:
            values = np.concatenate([stream(sample) for stream in streams])
            return values.repeat(len(histories), axis=0)

        return normals


class _TrialMeters(MeterStage):
    """A rule has a memory, so each history of each trial gets a meter stage of its own."""

    def __init__(self, trials: Trials) -> None:
        super().__init__(trials.study)
        self._trials = trials

    def ahead(self, outages: frozenset[int], batch: Batch, permit: Permit) -> Metered:
        trials, metered = self._trials, []
        for seed in trials.seeds:
            stage = MeterStage(replace(self.study, seed=seed))
            metered.append([stage.ahead(outages, one, permit) for one in trials.histories])
            trials.exposed += [one.homes.exposed.any(axis=0) for one in metered[-1] if one.homes]
        return Metered(
            _rows([[one.draw_p for one in trial] for trial in metered]),
            _rows([[one.draw_q for one in trial] for trial in metered]),
        )


def _rows(values: list[list[Floats]]) -> Floats:
    """From (trial, history, step, node) to (row, node)."""
    table = np.array(values).swapaxes(1, 2)
    return table.reshape(-1, table.shape[-1])
