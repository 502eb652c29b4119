"""The least battery that covers a share of periods, found by trying sizes on the loads.

Each pass over the run tries a ladder of sizes for every home at once. Capacity comes first, with
ample power, and then the power for that capacity. The answer is always a pair that was tried.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.foresight import foresight_draws
from simulator.batteries.noise_terms import rounded
from simulator.batteries.options import LARGEST, SMALLEST
from simulator.batteries.rule import Fleet
from simulator.engine.meter_stage import reactive_draw, rule_normals
from simulator.findings.sizes import Size, TradeOff
from simulator.progress import shown
from simulator.scenario.batch import Batch
from simulator.scenario.battery_sites import Sites
from simulator.scenario.study import Study

_RUNGS = 14
_WIDEST = np.geomspace(1 / 100, 8, _RUNGS)  # multiples of the most energy that one period has
_CAUTIONS = (0.1, 0.25, 0.5, 1.0, 2.0, 5.0)
_AMPLE = 2.5  # times the peak load: stand-in's exports then leave room for any load
_ENTRIES = 500_000


@dataclass(frozen=True)
class _Performance:
    """What some batteries do over the run. Each array has an entry for each battery."""

    share: Floats  # of the steps, in covered periods
    peak: Floats  # the most kW or kvar that the inverter gave
    bill: Floats  # for energy alone


@dataclass(frozen=True)
class _Ladder:
    """Each array is (home, rung), with sizes rising along a row."""

    capacity: Floats  # kWh
    power: Floats  # kW
    share: Floats
    peak: Floats

    def least(self, cover: float) -> Ints:
        """The lowest rung from which all are enough, or the top one."""
        enough = np.logical_and.accumulate(self.share[:, ::-1] >= cover, axis=1)
        return np.minimum(_RUNGS - enough.sum(axis=1), _RUNGS - 1)


def covering_sizes(study: Study, sites: Sites, fleet: Fleet, cover: float) -> list[Size]:
    """Each home's least battery whose covered share of the run is `cover`."""
    homes = np.arange(len(sites.nodes))
    energy, peak = _largest_loads(study, sites, fleet)
    # Stand-in plans with all the power that it has, so its ample power must be a likely one.
    ample = _AMPLE * peak[:, None] if fleet.stand_in else LARGEST
    wide = _try(study, sites, fleet, np.outer(energy, _WIDEST), ample)
    rung = wide.least(cover)
    top = wide.capacity[homes, rung]
    bottom = np.where(rung, wide.capacity[homes, rung - 1], top / 100)
    between = np.geomspace(bottom, top, _RUNGS + 1, axis=1)[:, 1:]
    near = _try(study, sites, fleet, between, ample)
    rung = near.least(cover)
    if fleet.stand_in:
        powers = ample * np.geomspace(0.15, 1, _RUNGS)
    else:
        powers = np.outer(near.peak[homes, rung] * (1 + 1e-9), np.geomspace(0.3, 1, _RUNGS))
    last = _try(study, sites, fleet, near.capacity[homes, rung, None], powers)
    found = []
    for home, rung in enumerate(last.least(cover).tolist()):
        capacity, power, share = (
            float(x[home, rung]) for x in (last.capacity, last.power, last.share)
        )
        curve = {
            size: covered
            for tried in (wide, near)
            for size, covered in zip(
                tried.capacity[home].tolist(), tried.share[home].tolist(), strict=True
            )
        }
        sizes = (capacity, power) if share >= cover else (math.inf, math.inf)
        found.append(Size(*sizes, share, tuple(sorted(curve.items()))))
    return found


def trade_offs(study: Study, sites: Sites, fleet: Fleet, sizes: list[Size]) -> tuple[TradeOff, ...]:
    """Stand-in's cover and money at several cautions, over the homes for which a size was found.

    There are none if these batteries could save nothing, as with one price and no sun.
    """
    capacity, power = np.array([(size.capacity_kwh, size.power_kw) for size in sizes]).T
    homes = np.flatnonzero(capacity < math.inf)
    if fleet.stand_in is None or not len(homes):
        return ()
    fleet = _sized(sites, fleet, homes, capacity[homes], power[homes])
    assert fleet.stand_in

    def read(first: int, stop: int) -> tuple[Floats, Floats, Floats]:
        batch = study.batch(first, stop)
        return batch.load_p[:, sites.nodes[homes]], batch.public.buy, batch.public.sell

    batches, no_battery, foresight = list(study.batches()), 0.0, 0.0
    for steps, draw in zip(batches, foresight_draws(fleet.batteries, batches, read), strict=True):
        batch = study.batch(*steps)
        no_battery += _bill(study, batch, batch.load_p[:, sites.nodes[homes]]).sum()
        foresight += _bill(study, batch, draw).sum()
    if no_battery - foresight <= 1e-6 * abs(no_battery):
        return ()
    found = []
    for caution in sorted({*_CAUTIONS, fleet.stand_in.caution}):
        outcome = _run(
            study, sites, replace(fleet, stand_in=replace(fleet.stand_in, caution=caution)), homes
        )
        kept = (no_battery - outcome.bill.sum()) / (no_battery - foresight)
        found.append(TradeOff(caution, float(outcome.share.mean()), float(kept)))
    return tuple(found)


def _largest_loads(study: Study, sites: Sites, fleet: Fleet) -> tuple[Floats, Floats]:
    """The most kWh that a period uses or exports, and the most kW or kvar, each (home,).

    Neither is less than the nominal load's.
    """
    peak = np.abs(fleet.batteries.nominal_load)
    most, totals = peak * (fleet.period or 1), _PeriodTotals(len(peak))
    for batch in _batches(study, len(study.feeder.nodes)):
        numbers = fleet.period_numbers(batch.first, batch.stop)
        ended = totals.add(numbers, np.abs(batch.load_p[:, sites.nodes]))
        most = np.vstack([most, ended, totals.open]).max(axis=0)
        for load in (batch.gross_p, batch.load_q):
            peak = np.maximum(peak, np.abs(load[:, sites.nodes]).max(axis=0))
    return 1e3 * most * study.axis.step_hours, 1e3 * peak


class _PeriodTotals:
    """Adds up columns over each period, a batch at a time."""

    def __init__(self, columns: int) -> None:
        self.open = np.zeros(columns)  # of the period that the last batch ended in
        self._number: int | None = None

    def add(self, numbers: Ints, values: Floats | Bools) -> Floats:
        """The totals, (period, column), of the periods that these steps show to have ended."""
        numbers = np.r_[numbers[0] if self._number is None else self._number, numbers]
        starts = np.r_[0, np.flatnonzero(np.diff(numbers)) + 1]
        totals = np.add.reduceat(np.vstack([self.open, values]), starts)
        self.open, self._number = totals[-1], numbers[-1]
        return totals[:-1]


def _batches(study: Study, columns: int) -> Iterator[Batch]:
    """The run, in batches that fit in memory with this many columns."""
    longest = max(_ENTRIES // columns, 1)
    for first, stop in study.batches():
        batch = study.batch(first, stop)
        for step in range(first, stop, longest):
            yield batch.part(step, min(step + longest, stop))


def _try(
    study: Study, sites: Sites, fleet: Fleet, capacity: Floats, power: Floats | float
) -> _Ladder:
    capacity, power = (_to_buy(size) for size in np.broadcast_arrays(capacity, power))
    homes = np.repeat(np.arange(len(sites.nodes)), _RUNGS)
    outcome = _run(
        study, sites, _sized(sites, fleet, homes, capacity.ravel(), power.ravel()), homes
    )
    share, peak = (values.reshape(capacity.shape) for values in (outcome.share, outcome.peak))
    return _Ladder(capacity, power, share, peak)


def _sized(sites: Sites, fleet: Fleet, homes: Ints, capacity: Floats, power: Floats) -> Fleet:
    """A battery of each of these kWh and kW, at each of these homes."""
    fleet, rating = fleet.pick(homes), power / 1e3
    batteries = replace(
        fleet.batteries,
        capacity=capacity / 1e3,
        charge_power=rating,
        discharge_power=rating,
        reactive_power=np.where(sites.own_reactive[homes], fleet.batteries.reactive_power, rating),
    )
    return replace(fleet, batteries=batteries)


def _run(study: Study, sites: Sites, fleet: Fleet, homes: Ints) -> _Performance:
    nodes, state = sites.nodes[homes], fleet.start()
    metered = study.customers.reactive.metered[nodes]
    peak, bill, covered = np.zeros((3, len(homes)))
    totals = _PeriodTotals(1 + len(homes))  # of the steps, and of each battery's exposed ones
    count = sum(math.ceil((b - a) / max(_ENTRIES // len(homes), 1)) for a, b in study.batches())
    for batch in shown(_batches(study, len(homes)), "Trying batteries", count):
        flow, state = fleet.advance(
            state,
            batch.first,
            batch.load_p.take(nodes, axis=1),
            rule_normals(study, batch, nodes),
            gross=batch.gross_p.take(nodes, axis=1),
            away=None if batch.away is None else batch.away.take(nodes, axis=1),
        )
        peak = np.maximum(peak, np.abs(flow.power).max(axis=0))
        if metered.any():
            draw_q = reactive_draw(study, nodes, fleet.batteries, flow, batch.load_q)
            given = np.abs(draw_q - batch.load_q[:, nodes]).max(axis=0)
            peak = np.where(metered & ~sites.own_reactive[homes], np.maximum(peak, given), peak)
        bill += _bill(study, batch, flow.draw)
        counted = np.column_stack([np.ones(len(batch)), flow.exposed])
        covered += _covered_steps(
            totals.add(fleet.period_numbers(batch.first, batch.stop), counted)
        )
    covered += _covered_steps(totals.open[None])
    return _Performance(covered / study.axis.steps, 1e3 * peak, bill)


def _covered_steps(totals: Floats) -> Floats:
    return np.where(totals[:, 1:] == 0, totals[:, :1], 0.0).sum(axis=0)


def _bill(study: Study, batch: Batch, draw: Floats) -> Floats:
    bought, sold = np.maximum(draw, 0), np.maximum(-draw, 0)
    return study.axis.step_hours * (batch.public.buy @ bought - batch.public.sell @ sold)


def _to_buy(sizes: Floats) -> Floats:
    """Rounded up to three digits, within what a scenario accepts."""
    within = np.clip(sizes, SMALLEST, LARGEST)
    return np.reshape([rounded(size, math.ceil) for size in within.ravel().tolist()], sizes.shape)
