"""Audit a guarantee for covered periods, with twin histories that must look the same.

The twin has the customer's load changed within periods that both histories cover: put in another
order, or given another shape at equal energy. Both go through the pipeline, batteries and optimal
power flow included, and every bit of every reading is compared.

Half of the pairs add one use of an appliance to each period, since a smooth load can hide a fault:
load + (draw − load) rounds only where the two are far apart.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simulator.adversary.audits.game import Done, counting
from simulator.adversary.audits.result import (
    Audit,
    AuditOutcome,
    AuditRequest,
    Claim,
    Counts,
    Evidence,
    Reshaping,
    TwinHistories,
)
from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.physics import follow
from simulator.batteries.rule import Fleet
from simulator.engine.conditions import Conditions
from simulator.engine.pipeline import Pipeline, Results
from simulator.mechanisms.kinds import ALL_BUT_ENERGY
from simulator.scenario.batch import Batch

_SAMPLES, _MOST_PAIRS = 1_000, 30  # by default
_MARGIN = 1e-9  # of the capacity: a twin keeps this far from a limit, for rounding's sake
_GRAIN = 2.0**-40  # MW; sums and differences of its multiples are exact

# From loads, (period, step), to their twins.
LoadChange = Callable[[Floats, np.random.Generator], Floats]


def _shuffle(load: Floats, rng: np.random.Generator) -> Floats:
    return np.take_along_axis(load, rng.random(load.shape).argsort(axis=1), 1)


def _delay(load: Floats, rng: np.random.Generator) -> Floats:
    periods, steps = load.shape
    order = (np.arange(steps) - rng.integers(1, steps, (periods, 1))) % steps
    return np.take_along_axis(load, order, 1)


def _peak_and_other(load: Floats, rng: np.random.Generator) -> tuple[tuple[Ints, Ints], ...]:
    (periods, steps), peak = load.shape, load.argmax(axis=1)
    other = (peak - rng.integers(1, steps, periods)) % steps
    return (np.arange(periods), peak), (np.arange(periods), other)


def _swap_peak(load: Floats, rng: np.random.Generator) -> Floats:
    twin, (peak, other) = load.copy(), _peak_and_other(load, rng)
    twin[peak], twin[other] = load[other], load[peak]
    return twin


def _move_appliance(load: Floats, rng: np.random.Generator) -> Floats:
    """Half or more of the peak is added to another step, and all the rest stays in place."""
    twin, (peak, other) = load.copy(), _peak_and_other(load, rng)
    moved = load[peak] * rng.uniform(0.5, 1, len(load))
    twin[peak] -= moved
    twin[other] += moved
    return twin


def _scatter(load: Floats, rng: np.random.Generator) -> Floats:
    return rng.dirichlet(np.ones(load.shape[1]), len(load)) * load.sum(axis=1, keepdims=True)


def _flatten(load: Floats, rng: np.random.Generator) -> Floats:
    return np.broadcast_to(load.mean(axis=1, keepdims=True), load.shape)


def _soften(load: Floats, rng: np.random.Generator) -> Floats:
    return 0.9 * load + 0.1 * _flatten(load, rng)


@dataclass(frozen=True)
class _Changes:
    each_pair: Sequence[LoadChange]  # the pairs take these in turn
    gentle: LoadChange  # for a period that would not stay covered


_REORDERS = _Changes((_shuffle, _delay, _swap_peak), _swap_peak)
_RESHAPES = _Changes((_move_appliance, _scatter, _flatten), _soften)


@dataclass
class _Differences:
    covered: int = 0
    changed: int = 0
    told_apart: int = 0  # changed periods in which a reading differs
    differing: int = 0
    firsts: list[tuple[int, int]] = field(default_factory=list)  # (step, sensor)


def run(request: AuditRequest) -> Audit:
    twins = _Twins(request)
    steps, periods = twins.steps, twins.periods
    wanted = request.samples or min(_SAMPLES, _MOST_PAIRS * periods)
    claimed = _RESHAPES if twins.by_energy else _REORDERS
    pairs = max(math.ceil(wanted / (2 * periods)), len(claimed.each_pair)) if periods else 0
    histories = 2 * (pairs + 1) + (0 if twins.by_energy else 2)
    with counting("comparing", histories * steps) as done:
        own = twins.compare(claimed, pairs, False, done)
        peaky = twins.compare(claimed, pairs, True, done)
        # A rule that hides only the order is reshaped too, to show what its claim leaves out.
        reshaped = [own, peaky] if twins.by_energy else [twins.compare(_RESHAPES, 1, True, done)]

    sensors, firsts = request.observer.labels(request.study.feeder), own.firsts + peaky.firsts
    where = (min(firsts)[0], sensors[min(firsts)[1]]) if firsts else (None, None)
    readings, differing = 2 * pairs * steps * len(sensors), own.differing + peaky.differing
    found = TwinHistories(
        2 * pairs, periods, own.covered, len(sensors), readings, differing, *where
    )
    # With no noise, one reading that differs tells the histories apart for certain.
    counts = Counts("rearranged", "neighbour", "equality", own.told_apart + peaky.told_apart, 0)
    evidence = Evidence(math.inf if differing else 0.0, counts)
    samples = own.changed + peaky.changed
    outcome = AuditOutcome(samples, evidence, evidence, counts, 1 if samples else None)
    claim, reshaping = Claim(0.0, 0.0, 0.0, 0.0, request.with_floor), None
    if tried := sum(tally.changed for tally in reshaped):
        shows = min((step for tally in reshaped for step, _ in tally.firsts), default=None)
        reshaping = Reshaping(twins.by_energy, tried, shows is None, shows)
    return Audit(request, steps, 0.0, claim, outcome, comparison=found, reshaping=reshaping)


class _Twins:
    def __init__(self, request: AuditRequest) -> None:
        study = request.study
        assert study.fleet is not None
        self.request, self.pipeline = request, Pipeline(study)
        self.fleet: Fleet = study.fleet.pick(np.array([request.column]))
        self.by_energy = request.guarantee.hides == ALL_BUT_ENERGY
        self._at_start = self.pipeline.memory()
        numbers = np.concatenate([self.fleet.period_numbers(*batch) for batch in study.batches()])
        edges = np.r_[0, np.flatnonzero(np.diff(numbers)) + 1, len(numbers)]
        # The first step of each period, and the stop of the one in which the window ends.
        self.edges = edges[: np.searchsorted(edges, request.window or len(numbers)) + 1]
        self.steps, lengths = int(self.edges[-1]), np.diff(self.edges)
        cut_short = self.steps == len(numbers) and lengths[-1] < (self.fleet.period or 1)
        self.periods = len(lengths) - 1 if cut_short else len(lengths)

    def compare(self, changes: _Changes, pairs: int, appliance: bool, done: Done) -> _Differences:
        """Run one history and `pairs` twins of it side by side, a batch at a time."""
        request, tally, charge = self.request, _Differences(), self.fleet.batteries.half
        study, node = request.study, request.node
        conditions = Conditions(tuple(study.customers.beta))
        memories = [self._at_start] * (pairs + 1)

        def advance(history: int, batch: Batch) -> tuple[Results, Ints]:
            """A batch of one history, and the bits of its readings."""
            self.pipeline.restore(memories[history])
            results = self.pipeline.ahead(conditions, batch)
            self.pipeline.commit(results, results.steps)
            memories[history] = self.pipeline.memory()
            done(len(batch))
            readings = request.observer.read(study.feeder, *results.dispatched.state.measured())
            return results, readings.copy().view(np.int64)

        for batch, groups in self._batches(appliance):
            results, bits = advance(pairs, batch)
            homes = results.metered.homes
            assert homes is not None
            charges = np.r_[charge, homes.charge[:, node]]
            charge, exposed = charges[-1:], homes.exposed[:, request.column]
            covered = [rows[~exposed[rows].any(axis=1)] for rows in groups]
            tally.covered += sum(map(len, covered))
            covered = [rows for rows in covered if len(rows) and rows.shape[1] > 1]
            for pair in range(pairs):
                change = changes.each_pair[pair % len(changes.each_pair)]
                twin = replace(batch, gross_p=batch.gross_p.copy(), load_q=batch.load_q.copy())
                for rows in covered:
                    for attempt in (changes.gentle, change):
                        self._try(attempt, twin, results, charges, rows)
                differs = advance(pair, twin)[1] != bits
                moved = twin.gross_p[:, node] != batch.gross_p[:, node]
                for rows in covered:
                    changed = rows[moved[rows].any(axis=1)]
                    tally.changed += len(changed)
                    tally.told_apart += int(differs.any(axis=1)[changed].any(axis=1).sum())
                tally.differing += int(differs.sum())
                if differs.any():
                    row, sensor = divmod(int(differs.argmax()), differs.shape[1])
                    tally.firsts.append((batch.first + row, sensor))
        return tally

    def _batches(self, appliance: bool) -> Iterator[tuple[Batch, list[Ints]]]:
        """Batches of whole periods, with the rows, (period, step), of those of each length."""
        study, node, rng = self.request.study, self.request.node, self.request.rng
        batteries = self.fleet.batteries
        # An appliance that is large for this battery, and that it can usually hide.
        by_energy = batteries.capacity[0] / 5 / batteries.step_hours
        strength = min(0.8 * batteries.discharge_power[0], by_energy)
        count = max(next(study.batches())[1] // (self.fleet.period or 1), 1)
        for start in range(0, len(self.edges) - 1, count):
            edges = self.edges[start : start + count + 1]
            batch = study.batch(int(edges[0]), int(edges[-1]))
            whole = edges[: self.periods - start + 1] - edges[0]
            firsts, lengths = whole[:-1], np.diff(whole)
            gross_p, solar_p = batch.gross_p.copy(), batch.public.solar_p
            if appliance:
                uses = firsts + rng.integers(lengths)
                gross_p[uses, node] += strength * rng.uniform(0.5, 1, len(uses))
            if solar_p[:, node].any() and not self.by_energy:
                # What is reordered is the load net of solar, which must come through to the bit.
                gross_p, solar_p = (np.round(one / _GRAIN) * _GRAIN for one in (gross_p, solar_p))
            batch = replace(batch, gross_p=gross_p, public=replace(batch.public, solar_p=solar_p))
            yield batch, [firsts[lengths == n, None] + np.arange(n) for n in np.unique(lengths)]

    def _try(
        self, change: LoadChange, twin: Batch, own: Results, charges: Floats, rows: Ints
    ) -> None:
        """Make this change to the twin's load, in those of these periods that stay covered.

        The battery's physics decides that, and not the rule that is under test.
        """
        node, rng, batch = self.request.node, self.request.rng, own.batch
        batteries = self.fleet.batteries.pick(np.zeros(len(rows), dtype=int))
        if self.by_energy:
            gross_p = change(batch.gross_p[rows, node], rng)
            covered = self._stays_within(charges, rows, gross_p - batch.gross_p[rows, node])
        else:
            load, draw = change(batch.load_p[rows, node], rng), own.metered.draw_p[rows, node]
            flow = follow(batteries, charges[rows[:, 0]], draw.T, load.T.copy())
            gross_p = load + batch.public.solar_p[rows, node]
            covered = np.count_nonzero(flow.exposed, axis=0) == 0
        reactive, load_q = self.request.study.customers.reactive, batch.load_q[rows, node]
        if reactive.metered[node]:
            load_q = np.roll(load_q, 1, axis=1)
            wanted = np.abs(own.metered.draw_q[rows, node] - load_q)
            covered &= (wanted <= batteries.reactive_power[0]).all(axis=1)
        else:
            load_q = load_q + reactive.ratio[node] * (gross_p - batch.gross_p[rows, node])
        twin.gross_p[rows[covered], node] = gross_p[covered]
        twin.load_q[rows[covered], node] = load_q[covered]

    def _stays_within(self, charges: Floats, rows: Ints, more: Floats) -> Bools:
        """(period,): whether a battery that charges all load its full losses could take `more`."""
        batteries = self.fleet.batteries
        slack, drained = _MARGIN * batteries.capacity, more * batteries.drain
        levels = charges[rows + 1] - drained.cumsum(axis=1)
        gains = charges[rows + 1] - charges[rows] - drained
        least = -batteries.discharge_power * batteries.drain + slack
        most = batteries.charge_power * batteries.fill - slack
        within = (levels > slack) & (levels < batteries.full - slack)
        return np.asarray((within & (gains > least) & (gains < most)).all(axis=1))
