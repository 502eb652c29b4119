"""The least battery that covers a share of periods, found by trying sizes on the loads.

Each pass over the run tries a ladder of sizes for every home at once. Capacity comes first, with
ample power, and then the power for that capacity. The answer is always a pair that was tried.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.batteries.noise_terms import rounded
from simulator.batteries.options import LARGEST, SMALLEST
from simulator.batteries.rule import Fleet
from simulator.batteries.scheduled import covered_share
from simulator.engine.meter_stage import reactive_draw
from simulator.findings.sizes import Size
from simulator.scenario.battery_sites import Sites
from simulator.scenario.study import Study

_RUNGS = 14
_WIDEST = np.geomspace(1 / 100, 8, _RUNGS)  # multiples of the most energy that one period has
_ENTRIES = 500_000


@dataclass(frozen=True)
class _Tried:
    """Each array is (home, rung), with sizes rising along a row."""

    capacity: Floats  # kWh
    power: Floats  # kW
    share: Floats
    peak: Floats  # the most kW or kvar that the inverter gave

    def least(self, cover: float) -> Ints:
        """The lowest rung from which all are enough, or the top one."""
        enough = np.logical_and.accumulate(self.share[:, ::-1] >= cover, axis=1)
        return np.minimum(_RUNGS - enough.sum(axis=1), _RUNGS - 1)


def covering_sizes(study: Study, sites: Sites, fleet: Fleet, cover: float) -> list[Size]:
    homes = np.arange(len(sites.nodes))
    wide = _try(study, sites, fleet, np.outer(_most_energy(study, sites, fleet), _WIDEST), LARGEST)
    rung = wide.least(cover)
    top = wide.capacity[homes, rung]
    bottom = np.where(rung, wide.capacity[homes, rung - 1], top / 100)
    between = np.geomspace(bottom, top, _RUNGS + 1, axis=1)[:, 1:]
    near = _try(study, sites, fleet, between, LARGEST)
    rung = near.least(cover)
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


def _most_energy(study: Study, sites: Sites, fleet: Fleet) -> Floats:
    """(home,), in kWh: the most that a period uses or exports, or would at the nominal load."""
    period = fleet.period or 1
    most, total = np.abs(fleet.batteries.nominal_load) * period, np.zeros(len(sites.nodes))
    for first, load, _ in _pieces(study, period, len(study.feeder.nodes)):
        total = total * bool(first % period) + np.abs(load[:, sites.nodes]).sum(axis=0)
        most = np.maximum(most, total)
    return 1e3 * most * study.axis.step_hours


def _pieces(study: Study, period: int, width: int) -> Iterator[tuple[int, Floats, Floats]]:
    """The run's loads in pieces that fit in memory, each within one period."""
    longest = max(_ENTRIES // width, 1)
    for first, stop in study.batches():
        block, step = study.loads.block(first, stop), first
        while step < stop:
            end = min(stop, step + longest, (step // period + 1) * period)
            rows = slice(step - first, end - first)
            yield step, block.load_p[rows], block.load_q[rows]
            step = end


def _try(
    study: Study, sites: Sites, fleet: Fleet, capacity: Floats, power: Floats | float
) -> _Tried:
    capacity, power = (_to_buy(size) for size in np.broadcast_arrays(capacity, power))
    homes, period = np.repeat(np.arange(len(sites.nodes)), _RUNGS), fleet.period or 1
    nodes, rating = sites.nodes[homes], power.ravel() / 1e3
    batteries = replace(
        fleet.batteries.pick(homes),
        capacity=capacity.ravel() / 1e3,
        charge_power=rating,
        discharge_power=rating,
        reactive_power=np.where(
            sites.own_reactive[homes], fleet.batteries.reactive_power[homes], rating
        ),
    )
    fleet = replace(fleet, batteries=batteries)
    metered = study.customers.reactive.metered[nodes] & ~sites.own_reactive[homes]
    state, peak = fleet.start(), np.zeros(len(homes))
    spoilt, latest = np.zeros(len(homes), dtype=int), np.full(len(homes), -1)
    for first, load_p, load_q in _pieces(study, period, len(homes)):
        flow, state = fleet.advance(state, first, load_p.take(nodes, axis=1))
        peak = np.maximum(peak, np.abs(flow.power).max(axis=0))
        if study.customers.reactive.metered[nodes].any():
            given = reactive_draw(study, nodes, batteries, flow, load_q) - load_q[:, nodes]
            peak = np.maximum(peak, np.abs(given).max(axis=0) * metered)
        newly = flow.exposed.any(axis=0) & (latest != first // period)
        spoilt[newly], latest[newly] = spoilt[newly] + 1, first // period
    share = covered_share(spoilt, latest, study.axis.steps, period).reshape(capacity.shape)
    return _Tried(capacity, power, share, 1e3 * peak.reshape(capacity.shape))


def _to_buy(sizes: Floats) -> Floats:
    """Rounded up to three digits, within what a scenario accepts."""
    within = np.clip(sizes, SMALLEST, LARGEST)
    return np.reshape([rounded(size, math.ceil) for size in within.ravel().tolist()], sizes.shape)
