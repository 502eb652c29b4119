"""The largest multiple of β for which a scenario's steps all have a private plan."""

import math
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.engine.conditions import Conditions
from simulator.engine.dispatch_stage import DispatchStage, Planners
from simulator.engine.simulation import schedule
from simulator.errors import InputError
from simulator.mechanisms.base import Status
from simulator.progress import shown
from simulator.public_series import PublicSeries
from simulator.scenario.study import Study

MOST_STEPS = 110_000  # that are planned: three years of quarter hours
_SMALLEST_SCALE = 1e-9
_PRECISION = 1.001
_LOOSE_GAP = 1e3  # any plan will do, whatever it costs
_FIRST_TRIED = 256  # steps; they bring β near to its end, so that few of all the others fail
_NOMINAL = -1  # stands for the nominal load among the steps


@dataclass(frozen=True)
class LargestBeta:
    scale: float  # at most 1, and 0 if no β is small enough
    why: str  # why some step has no plan at the scenario's own β


def largest_beta(study: Study) -> LargestBeta:
    """Steps that have no plan even without privacy are left out, since no β would help them.

    A plan for some β is one for any smaller β too. So each trial needs only the steps that failed
    the last one, and all the steps are planned just once.
    """
    options = study.scenario.mechanism.model_copy(update={"gap": _LOOSE_GAP})
    study = replace(study, scenario=study.scenario.model_copy(update={"mechanism": options}))
    every = np.arange(min(study.axis.steps, MOST_STEPS))
    some = np.unique(np.random.default_rng(0).choice(every, _FIRST_TRIED))
    scale, why = 1.0, ""
    for steps in (np.array([_NOMINAL]), some, np.setdiff1d(every, some)):
        if scale and len(failed := _failed(scaled(study, scale), steps)):
            why = why or _obstacle(study, int(failed[0]))
            scale = _search(study, scale, failed)
    return LargestBeta(scale, why)


def scaled(study: Study, factor: float) -> Study:
    return replace(study, customers=replace(study.customers, beta=study.customers.beta * factor))


def _search(study: Study, high: float, failed: Ints) -> float:
    """The largest scale at which these steps, which fail at `high`, all have a plan."""
    low, drop = 0.0, 1.2
    while not low or high / low > _PRECISION:
        trial, drop = math.sqrt(low * high) or high / drop, min(drop**2, 16)
        if trial < _SMALLEST_SCALE:
            return 0.0
        if len(still := _failed(scaled(study, trial), failed)):
            high, failed = trial, still
        else:
            low = trial
    return low


def _failed(study: Study, steps: Ints) -> Ints:
    """Those of the steps that have no private plan, under the scenario's events."""
    if steps[:1].tolist() == [_NOMINAL]:
        try:
            return steps[:0] if study.mechanism().has_plan(*study.feeder.nominal_loads) else steps
        except InputError:  # the DERs are too small for the noise, whatever the loads
            return steps
    stage, ranges, failed = DispatchStage(study), _ranges(study), [steps[:0]]
    stage.restore({})  # each batch builds on the plans of those before
    batches = [batch for batch in study.batches() if len(_within(steps, range(*batch)))]
    for first, stop in shown(batches, "planning the scenario's steps"):
        in_batch = _within(steps, range(first, stop))
        batch = study.batch(int(in_batch[0]), int(in_batch[-1]) + 1)
        for conditions, under in ranges:
            if len(own := _within(in_batch, under)):
                rows = own - batch.first
                inputs = batch.load_p[rows], batch.load_q[rows], batch.public[rows]
                failed.append(own[_lacks_plan(stage.planners(conditions), *inputs)])
    return np.sort(np.concatenate(failed))


def _lacks_plan(planners: Planners, load_p: Floats, load_q: Floats, public: PublicSeries) -> Bools:
    """A step whose neighbouring load has no plan counts too, since it voids the guarantee."""
    mechanism, one_sample = planners.mechanism, np.ones(len(load_p), dtype=int)
    release = mechanism.release(
        load_p, load_q, lambda _: np.zeros(load_p.shape), one_sample, public
    )
    lacks: Bools = release.status != Status.RELEASED
    if len(rows := np.flatnonzero(~lacks)):
        unplanned = mechanism.unplanned_neighbours(load_p[rows], load_q[rows], public[rows])
        lacks[rows] = unplanned.any(axis=1)
    if len(rows := np.flatnonzero(lacks)):
        plain = planners.nonprivate.dispatch(load_p[rows], load_q[rows], public[rows])
        lacks[rows] = plain.status == Status.RELEASED
    return lacks


def _ranges(study: Study) -> list[tuple[Conditions, range]]:
    return [(conditions, own) for conditions, ranges in schedule(study).items() for own in ranges]


def _within(steps: Ints, bounds: range) -> Ints:
    return steps[slice(*np.searchsorted(steps, [bounds.start, bounds.stop]))]


def _obstacle(study: Study, step: int) -> str:
    if step == _NOMINAL:
        try:
            study.mechanism().require_plan(*study.feeder.nominal_loads)
        except InputError as error:
            return str(error).removeprefix(f"{study.origin}: ")
        return "the nominal load has no private plan"
    batch = study.batch(step, step + 1)
    conditions = next(conditions for conditions, own in _ranges(study) if step in own)
    why = DispatchStage(study).obstacle(conditions, batch.load_p, batch.load_q, batch.public)
    return f"at step {step:,}, {why or 'this load, or one that is β away, has no private plan'}"
