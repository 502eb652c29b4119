"""Audit `scheduled` with pairs of histories that no observer may tell apart.

The second of a pair has the customer's load in another order within periods that both cover. The
charge at each boundary is then the same, and so must every bit of every reading be. Both histories
go through the engine's dispatcher, batteries and optimal power flow included.

Half of the pairs add one use of an appliance to each period, since a smooth load can hide a fault:
load + (draw − load) rounds only where the two are far apart.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from simulator.adversary.audits.game import progress
from simulator.adversary.audits.result import (
    Audit,
    Claim,
    Comparison,
    Counts,
    Evidence,
    Outcome,
    Request,
)
from simulator.adversary.observers import QUANTITIES
from simulator.arrays import Floats, Ints
from simulator.batteries.physics import Batteries, follow
from simulator.batteries.rule import Fleet
from simulator.engine.conditions import Conditions
from simulator.engine.pipeline import Pipeline
from simulator.engine.recording import Arrays, series_of
from simulator.scenario.batch import Batch

_SAMPLES, _MOST_PAIRS = 1_000, 30  # by default

# From loads, (period, step), to a new order for each period's steps.
Reorder = Callable[[Floats, np.random.Generator], Ints]


def _shuffle(load: Floats, rng: np.random.Generator) -> Ints:
    return rng.random(load.shape).argsort(axis=1)


def _delay(load: Floats, rng: np.random.Generator) -> Ints:
    periods, steps = load.shape
    return (np.arange(steps) - rng.integers(1, steps, (periods, 1))) % steps


def _move_peak(load: Floats, rng: np.random.Generator) -> Ints:
    order, rows = np.indices(load.shape)[1], np.arange(len(load))
    peak, place = load.argmax(axis=1), _delay(load, rng)[rows, load.argmax(axis=1)]
    order[rows, peak], order[rows, place] = place, peak
    return np.asarray(order)


_REORDERS: tuple[Reorder, ...] = (_shuffle, _delay, _move_peak)


@dataclass
class _Tally:
    covered: int = 0
    rearranged: int = 0
    told_apart: int = 0  # rearranged periods in which a reading differs
    differing: int = 0
    firsts: list[tuple[int, int]] = field(default_factory=list)  # (step, sensor)


def run(request: Request) -> Audit:
    study = request.study
    assert study.fleet is not None
    period = study.fleet.period or 1
    steps = min(math.ceil((request.window or study.axis.steps) / period) * period, study.axis.steps)
    periods = steps // period
    wanted = request.samples or min(_SAMPLES, _MOST_PAIRS * periods)
    pairs = max(math.ceil(wanted / (2 * periods)), len(_REORDERS)) if periods else 0
    with progress("comparing", 2 * (pairs + 1) * steps, "step") as bar:
        own, peaky = (
            _compare(request, study.fleet, steps, pairs, appliance, bar.update)
            for appliance in (False, True)
        )

    sensors, firsts = request.observer.labels(study.feeder), own.firsts + peaky.firsts
    where = (min(firsts)[0], sensors[min(firsts)[1]]) if firsts else (None, None)
    readings, differing = 2 * pairs * steps * len(sensors), own.differing + peaky.differing
    found = Comparison(2 * pairs, periods, own.covered, len(sensors), readings, differing, *where)
    # With no noise, one reading that differs tells the histories apart for certain.
    counts = Counts("rearranged", "neighbour", "equality", own.told_apart + peaky.told_apart, 0)
    evidence = Evidence(math.inf if differing else 0.0, counts)
    samples = own.rearranged + peaky.rearranged
    outcome = Outcome(samples, evidence, evidence, counts, 1 if samples else None)
    claim = Claim(0.0, 0.0, 0.0, 0.0, request.with_floor)
    return Audit(request, steps, 0.0, claim, outcome, comparison=found)


def _compare(
    request: Request,
    fleet: Fleet,
    steps: int,
    pairs: int,
    appliance: bool,
    done: Callable[[int], object],
) -> _Tally:
    """Run one history and `pairs` rearrangements of it side by side, a stretch at a time."""
    study, node, period = request.study, request.node, fleet.period or 1
    home, pipeline = study.customer_names.index(request.customer), Pipeline(study)
    conditions = Conditions(tuple(study.customers.beta))
    memories = [pipeline.memory()] * (pairs + 1)

    def advance(history: int, first: int, load_p: Floats, load_q: Floats) -> tuple[Arrays, Ints]:
        """A batch of one history, and the bits of its readings."""
        pipeline.restore(memories[history])
        public = study.public.batch(first, first + len(load_p))
        results = pipeline.ahead(conditions, Batch(first, load_p, load_q, public))
        pipeline.commit(results, results.steps)
        memories[history], series = pipeline.memory(), series_of(results)
        done(len(load_p))
        state = (series[f"observed/{quantity}"] for quantity in QUANTITIES)
        return series, request.observer.read(study.feeder, *state).copy().view(np.int64)

    tally, charge = _Tally(), fleet.batteries.half[home]
    for first, stop in _stretches(request, steps, period):
        block = study.loads.block(first, stop)
        whole = np.arange((stop - first) // period * period).reshape(-1, period)
        base = block.load_p.copy()
        if appliance:
            uses = whole[:, 0] + request.rng.integers(period, size=len(whole))
            base[uses, node] += _strength(fleet.batteries, home) * request.rng.uniform(
                0.5, 1, len(uses)
            )
        series, bits = advance(pairs, first, base, block.load_q)
        charges = np.r_[charge, series["truth/charge"][:, node]]
        rows, charge = whole[~series["ledger/exposed"][whole, home].any(axis=1)], charges[-1]
        tally.covered += len(rows)
        batteries = fleet.batteries.pick(np.full(len(rows), home))
        load, draw = base[rows, node], series["truth/draw_p"][rows, node]
        for pair in range(pairs):
            reorder = _REORDERS[pair % len(_REORDERS)]
            order = _covered_order(batteries, charges[rows[:, 0]], draw, load, reorder, request)
            load_p, load_q = base.copy(), block.load_q.copy()
            for values in (load_p, load_q):
                values[rows, node] = values[rows[:, :1] + order, node]
            changed = rows[(load_p[rows, node] != load).any(axis=1)]
            differs = advance(pair, first, load_p, load_q)[1] != bits
            tally.rearranged += len(changed)
            tally.told_apart += int(differs.any(axis=1)[changed].any(axis=1).sum())
            tally.differing += int(differs.sum())
            if differs.any():
                row, sensor = divmod(int(differs.argmax()), differs.shape[1])
                tally.firsts.append((first + row, sensor))
    return tally


def _strength(batteries: Batteries, home: int) -> float:
    """MW of an appliance that is large for this battery, and that it can usually hide."""
    by_energy = batteries.capacity[home] / 5 / batteries.step_hours
    return float(min(0.8 * batteries.discharge_power[home], by_energy))


def _stretches(request: Request, steps: int, period: int) -> Iterator[tuple[int, int]]:
    """About as long as a run's, in whole periods."""
    length = max(next(request.study.batches())[1] // period, 1) * period
    return ((first, min(first + length, steps)) for first in range(0, steps, length))


def _covered_order(
    batteries: Batteries,
    charge: Floats,
    draw: Floats,
    load: Floats,
    reorder: Reorder,
    request: Request,
) -> Ints:
    """(period, step): a new order that the battery still covers, or a gentler one, or the old one.

    The battery's physics decides that, and not the rule that is under test.
    """
    order = np.indices(load.shape)[1]
    for attempt in (_move_peak, reorder) if len(load) else ():
        tried = attempt(load, request.rng)
        flow = follow(batteries, charge, draw.T, np.take_along_axis(load, tried, 1).T.copy())
        order = np.where(flow.exposed.any(axis=0), order.T, tried.T).T
    return np.asarray(order)
