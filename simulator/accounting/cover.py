"""The periods in which batteries kept to their rule, in one run or in several together."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.physics import Cause
from simulator.loads.axis import DAY
from simulator.mechanisms.kinds import ORDER
from simulator.store.public_inputs import public_fleet
from simulator.store.run_file import RunFile

OTHER_RUN = "other_run"  # the cause for the steps of a run that has no periods for this customer

_ROUNDING = 1e-12  # MW, of a load that has had its solar taken off and put back
_TOO_SHORT = (
    "a period no longer than one reading hides nothing, so none counts as covered. Make "
    "mechanism.period longer than the meter's interval"
)
# The ends of two caveats in run files, which earlier releases wrote in the same words.
_FINER_STEPS = "through steps finer than the data's"
_REPEATED = "releases a reading more than once"


@dataclass(frozen=True)
class Cover:
    """One customer's cover, in all the runs that show their load.

    All but the first three fields are None unless a rule with periods ran their battery. A
    part-period, or a part of a day, counts as one.
    """

    steps: int
    exposed_steps: dict[str, int]  # by cause
    has_data: bool  # False if their load is constant, as the nominal one or a dead meter's is
    periods: int | None = None
    covered_periods: int | None = None
    covered_share: float | None = None  # of the time
    covered_days_share: float | None = None  # local calendar days whose periods are all covered
    covered_energy_share: float | None = None  # None if the loads were not kept, or are all zero
    uncovered_steps: int | None = None
    energy_mwh: float | None = None  # that they used, before solar
    is_net: bool = False  # their load goes below zero, so that energy is only what they import

    def figures(self) -> dict[str, Any]:
        unlisted = "steps", "uncovered_steps", "energy_mwh", "is_net"
        return {key: value for key, value in vars(self).items() if key not in unlisted}


def cover(*runs: RunFile, void: Collection[str] = ()) -> dict[str, Cover]:
    """The cover of each customer who has a battery in use in any of these runs.

    A period is not covered if another of the runs may show any of its load, or if its customer is
    among the `void`.
    """
    names = list(dict.fromkeys(name for run in runs if run.kind.meter for name in run.customers))
    if not names:
        return {}
    shows = np.array([np.isin(names, run.nodes) for run in runs])  # (run, name)
    lost = np.isin(names, list(void))
    if len(runs) > 1:
        repeats = shows[[_may_repeat(run) for run in runs]].any(axis=0)
        lost |= repeats & (shows.sum(axis=0) > 1)
    tallies = []
    for k, run in enumerate(runs):
        others = [(other, shows[j]) for j, other in enumerate(runs) if j != k]
        if run.steps:
            tallies.append(_Tally(run, names, others, lost))
    return {
        name: _joined([tally for tally in tallies if tally.shows[column]], column)
        for column, name in enumerate(names)
    }


def period_seconds(run: RunFile) -> int:
    """The length of a period in which the clocks do not change."""
    return int(run.settings["batteries"]["period_steps"]) * run.axis.step_seconds


def period_caveats(run: RunFile) -> dict[str, Sequence[str]]:
    """What the choice of period does to a run's guarantee, with the customers concerned."""
    if not (run.kind.has_periods and run.steps):
        return {}
    caveats: dict[str, Sequence[str]] = {_TOO_SHORT: _read_too_seldom(run)}
    length = period_seconds(run)
    if run.kind.hides == ORDER and (DAY % length == 0 or length % DAY == 0):
        clock = _each_step(run, run.axis.local_clock)[_period_starts(run)]
        if (offsets := np.unique(clock % min(length, DAY))).any():
            times = " or ".join(f"{s // 3_600:02}:{s % 3_600 // 60:02}" for s in offsets.tolist())
            noun = "days" if length == DAY else "periods"
            text = (
                f"{noun} begin at {times} on the local clock, not always at midnight, since they "
                "count from the run's start. Load that moves across that time is not hidden"
            )
            caveats[text] = run.customers
    return caveats


class _Tally:
    """One run's part in the cover of `names`, which go along the last axis of each array."""

    def __init__(
        self, run: RunFile, names: list[str], others: list[tuple[RunFile, Bools]], lost: Bools
    ) -> None:
        self.run, self.shows = run, np.isin(names, run.nodes)
        self.has_battery = np.isin(names, run.customers if run.kind.meter else ())
        self.has_periods = self.has_battery & run.kind.has_periods
        starts = _period_starts(run)
        edges = np.r_[starts, run.steps]
        period_of = np.repeat(np.arange(len(starts)), np.diff(edges))  # (step,)

        covered = np.tile(self.has_periods & ~lost, (len(starts), 1))  # (period, name)
        if run.kind.has_periods:
            covered[:, np.isin(names, _read_too_seldom(run))] = False
        seconds = run.axis.start + edges * run.axis.step_seconds
        for other, shown in others:
            overlaps = (seconds[:-1] < other.axis.end) & (seconds[1:] > other.axis.start)
            covered[np.ix_(overlaps & (other.steps > 0), shown)] = False
        self.causes = np.zeros((max(Cause) + 1, len(names)), dtype=int)
        for steps, columns, causes in _exposed_steps(run, names):
            covered[period_of[steps], columns] = False
            np.add.at(self.causes, (causes, columns), 1)
        self.periods, self.covered_periods = len(starts), covered.sum(axis=0)
        self.covered_steps = np.einsum("p,pn->n", np.diff(edges), covered)

        day_of = np.maximum.accumulate(_each_step(run, run.axis.local_clock) // DAY)
        self.days, first_steps = np.unique(day_of, return_index=True)
        last_steps = np.r_[first_steps[1:], run.steps] - 1
        # A day's last period may also be the next day's first, which `reduceat` then leaves out.
        self.covered_days = np.logical_and.reduceat(covered, period_of[first_steps])
        self.covered_days &= covered[period_of[last_steps]]
        self._read_loads(names, covered, period_of)

    def _read_loads(self, names: list[str], covered: Bools, period_of: Ints) -> None:
        """Add up the MWh used, before solar. It stays NaN if the run did not keep its loads."""
        run, nodes = self.run, _positions(names, self.run.nodes)
        stated = run.hdf5.get("feeder/has_data")  # formats 1 and 2 leave it to the loads to tell
        self.has_data = np.full(len(names), True) if stated is None else stated[()][nodes] > 0
        self.energy, self.covered_energy = np.full((2, len(names)), np.nan)
        self.is_net = np.full(len(names), False)
        if "truth/load_p" not in run:
            return
        self.energy, self.covered_energy = np.zeros((2, len(names)))
        low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        for first, stop in run.blocks():
            load: Floats = run.array("truth/load_p", first, stop)
            if "truth/solar_p" in run:
                load += run.array("truth/solar_p", first, stop)
            load = load[:, nodes]
            low, high = np.minimum(low, load.min(axis=0)), np.maximum(high, load.max(axis=0))
            used = np.maximum(load, 0) * run.axis.step_hours
            self.energy += used.sum(axis=0)
            self.covered_energy += np.where(covered[period_of[first:stop]], used, 0).sum(axis=0)
        self.is_net = low < -_ROUNDING
        self.has_data &= high - low > _ROUNDING


def _joined(tallies: list[_Tally], k: int) -> Cover:
    steps, has_data = sum(t.run.steps for t in tallies), any(t.has_data[k] for t in tallies)
    timed = [tally for tally in tallies if tally.has_periods[k]]
    exposed = {
        cause.name.lower(): sum(int(tally.causes[cause, k]) for tally in timed or tallies)
        for cause in Cause
    }
    if not timed:
        return Cover(steps, exposed, has_data)
    if bare_steps := steps - sum(tally.run.steps for tally in timed):
        exposed[OTHER_RUN] = bare_steps
    seconds = sum(tally.run.axis.end - tally.run.axis.start for tally in tallies)
    covered_seconds = sum(int(t.covered_steps[k]) * t.run.axis.step_seconds for t in timed)
    days = np.unique(np.concatenate([tally.days for tally in tallies]))
    failed_days = np.unique(np.concatenate([t.days[~t.covered_days[:, k]] for t in tallies]))
    energy = float(sum(tally.energy[k] for tally in tallies))
    covered_energy = float(sum(tally.covered_energy[k] for tally in timed))
    return Cover(
        steps,
        exposed,
        has_data,
        periods=sum(tally.periods for tally in timed),
        covered_periods=sum(int(tally.covered_periods[k]) for tally in timed),
        covered_share=covered_seconds / seconds,
        covered_days_share=(len(days) - len(failed_days)) / len(days),
        covered_energy_share=min(covered_energy / energy, 1.0) if energy > 0 else None,
        uncovered_steps=steps - sum(int(tally.covered_steps[k]) for tally in timed),
        energy_mwh=energy if energy > 0 else None,
        is_net=any(tally.is_net[k] for tally in tallies),
    )


def _exposed_steps(run: RunFile, names: list[str]) -> Iterator[tuple[Ints, Ints, Ints]]:
    """For each batch: the exposed steps, their customers' positions in `names`, and the causes."""
    if not run.kind.meter:
        return
    columns = _positions(run.customers, names)
    for first, stop in run.blocks():
        exposed = run.array("ledger/exposed", first, stop)
        rows, homes = np.nonzero(exposed)
        yield first + rows, columns[homes], exposed[rows, homes]


def _positions(names: Sequence[str], among: Sequence[str]) -> Ints:
    """Where each name is, or 0 for one that is not there."""
    position = {name: k for k, name in enumerate(among)}
    return np.array([position.get(name, 0) for name in names], dtype=int)


def _each_step(run: RunFile, read: Callable[[int, int], Ints]) -> Ints:
    return np.concatenate([read(first, stop) for first, stop in run.blocks()])


def _period_starts(run: RunFile) -> Ints:
    """The first step of each period. A run with no periods counts as one."""
    fleet = public_fleet(run)
    if not (fleet and run.kind.has_periods):
        return np.zeros(1, dtype=int)
    numbers = _each_step(run, fleet.period_numbers)
    return np.r_[0, 1 + np.flatnonzero(np.diff(numbers))]


def _caveats(run: RunFile) -> dict[str, list[str]]:
    return dict(json.loads(run.hdf5["ledger"].attrs["caveats"]))


def _read_too_seldom(run: RunFile) -> list[str]:
    """The customers whose meter reads at most once a period."""
    ledger = run.hdf5["ledger"]
    if "reading_seconds" in ledger:
        interval = ledger["reading_seconds"][()]
    else:
        held = [
            n for text, own in _caveats(run).items() if text.endswith(_FINER_STEPS) for n in own
        ]
        reach = ledger["reading_steps"][()] * run.axis.step_seconds
        interval = np.where(np.isin(run.customers, held), reach, 0)
    return [run.customers[k] for k in np.flatnonzero(interval >= period_seconds(run))]


def _may_repeat(run: RunFile) -> bool:
    """Whether the run may have released readings at times other than their own."""
    if "truth" not in run or any(_REPEATED in text for text in _caveats(run)):
        return True
    entries = json.loads(run.hdf5["truth"].attrs["scenario"]).get("loads", ())
    # An OpenDSS circuit's own shapes have no dates, and start over with no key to say so.
    if "network" in run and (not entries or any(e.get("pattern") == "feeder" for e in entries)):
        return True
    return any(entry.get("repeat") or entry.get("stagger") for entry in entries)
