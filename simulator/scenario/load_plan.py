"""From the `[time]` section and the `[[loads]]` entries to every node's load."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.grid.readers.columns import locate
from simulator.loads.axis import MAX_STEPS, TimeAxis, duration_seconds, duration_text, instant
from simulator.loads.household import Household
from simulator.loads.meters import Readings, read_meters
from simulator.loads.patterns import PAPER_COMPONENTS
from simulator.loads.sources import HouseholdSource, Loads, PatternSource, SeriesSource, Source
from simulator.mechanisms.base import Reactive
from simulator.scenario.caveats import Metered, reading_reach, twin_caveats
from simulator.scenario.problems import Problems
from simulator.scenario.schema import LoadEntry, Scenario, Time

_DEFAULT_START, _DEFAULT_STEP, _DEFAULT_STEPS = datetime(2016, 1, 1), 900, 96
_LAST_SECOND = 253_402_000_000  # late in the year 9999


@dataclass(frozen=True)
class LoadPlan:
    loads: Loads
    reactive: Reactive
    loaded: Bools
    reach: Ints  # (node,), the most steps in a row that one reading of a file can change
    caveats: list[tuple[str, Ints]]
    notes: list[str]
    files: list[Path]
    readings: list[Readings]


@dataclass(frozen=True)
class _Placed:
    """An entry, with its data read and its nodes found."""

    place: str
    entry: LoadEntry
    nodes: Ints
    readings: Readings | None


def plan_loads(
    scenario: Scenario, feeder: Feeder, folder: Path, seed: int, problems: Problems
) -> LoadPlan:
    entries, profiles = scenario.loads, feeder.profiles
    notes: list[str] = []
    if not entries and profiles is not None:
        entries = (LoadEntry(pattern="feeder"),)
    timezone = scenario.time.timezone or (profiles.timezone if profiles else "UTC")
    placed = []
    for number, entry in enumerate(entries):
        with problems.collect(place := f"loads[{number}]"):
            placed.append(_place(place, entry, feeder, folder, timezone))
    problems.raise_any()
    with problems.collect("time"):
        axis = _axis(scenario.time, timezone, placed, notes)
    problems.raise_any()

    owner = _owners(placed, feeder, problems)
    steady, offset = feeder.net_load_p, feeder.load_q.copy()
    ratio, metered = np.zeros(len(owner)), np.zeros(len(owner), dtype=bool)
    sources: list[Source] = []
    series: list[Metered] = []
    loaded = feeder.load_p != 0
    for number, item in enumerate(placed):
        entry, readings = item.entry, item.readings
        kept = owner[item.nodes] == number
        nodes = item.nodes[kept]
        if not len(nodes):
            continue
        apart = readings is not None and readings.reactive is not None
        mode = entry.reactive or ("metered" if apart else "follow")
        scale = str(entry.scale)
        with problems.collect(item.place):
            sources.append(source := _source(item, np.flatnonzero(kept), feeder, axis, seed, mode))
            if readings and isinstance(source, SeriesSource):
                loaded[nodes] |= np.asarray(source.power.any(axis=0))[source.series]
                series.append((entry, readings, source))
                if isinstance(entry.scale, str):
                    scale += f" (times {listing(f'{factor:.6g}' for factor in source.scale)})"
        steady[nodes] = 0 if entry.pattern == "feeder" else -feeder.solar_p[nodes]
        if mode == "metered":
            metered[nodes], offset[nodes] = True, 0
        elif mode == "follow":
            rated = nodes[feeder.load_p[nodes] != 0]
            ratio[rated] = feeder.load_q[rated] / feeder.load_p[rated]
            offset[rated] = -ratio[rated] * steady[rated]
        what = entry.file or (f"pattern {entry.pattern}" if entry.pattern else "a DataFrame")
        names = listing(feeder.nodes[node] for node in nodes)
        notes.append(f"read: {what} for nodes {names}; scale {scale}; reactive load: {mode}")
        notes += readings.notes if readings else ()
    if len(rest := np.flatnonzero((owner < 0) & (feeder.load_p != 0))):
        notes.append(
            f"assumed: nominal load throughout at {listing(feeder.nodes[n] for n in rest)}"
        )
    if len(sunny := np.flatnonzero((feeder.solar_p != 0) & (steady != 0))):
        names = listing(feeder.nodes[node] for node in sunny)
        notes.append(f"assumed: nominal uncontrolled generation throughout at {names}")
    reach, caveats = reading_reach(series, axis, len(owner))
    profiled = [node for entry, _, source in series if entry.pattern for node in source.nodes]
    return LoadPlan(
        Loads(axis, steady, tuple(sources), ratio, offset),
        Reactive(ratio, offset, metered),
        loaded,
        reach,
        caveats + twin_caveats(sources, np.array(profiled), axis),
        notes,
        [locate(folder, entry.file) for entry in entries if entry.file],
        [item.readings for item in placed if item.readings],
    )


def _place(place: str, entry: LoadEntry, feeder: Feeder, folder: Path, timezone: str) -> _Placed:
    names = entry.nodes or ()
    if len(set(names)) < len(names):
        raise InputError("`nodes` names a node twice; remove one.")
    nodes = [feeder.index(name, f"{place}.nodes") for name in names]
    readings = None
    if entry.pattern == "feeder":
        if (profiles := feeder.profiles) is None:
            raise InputError(f"feeder {feeder.name} has no profiles; choose another pattern.")
        axis = TimeAxis(profiles.start, profiles.step_seconds, len(profiles.load_p), timezone)
        net = profiles.load_p - profiles.solar_p
        readings = Readings(axis, feeder.nodes, False, net, profiles.load_q, (), feeder.name)
        nodes = nodes or list(range(len(feeder.nodes)))
    elif entry.pattern:
        if idle := [name for name in names if feeder.load_p[feeder.index(name, place)] == 0]:
            raise InputError(
                f"a pattern multiplies the nominal load, which is zero at {listing(idle)}. "
                "Give the node a load in the feeder, or take it out of `nodes`."
            )
        nodes = nodes or np.flatnonzero(feeder.load_p).tolist()
    else:
        source = locate(folder, entry.file) if entry.file else entry.data
        readings = read_meters(source, entry, timezone=timezone, wanted=names or feeder.nodes)
        if readings.selected and not names:
            raise InputError('one series is selected, so say where it goes, as in nodes = ["3"].')
        if not readings.selected:
            if missing := [name for name in names if name not in readings.names]:
                raise InputError(
                    f"{readings.source} has no series for the nodes {listing(missing)}. Take them "
                    "out of `nodes`, or give them an entry of their own with `column`."
                )
            nodes = [feeder.index(name, place) for name in readings.names]
    return _Placed(place, entry, np.array(nodes, dtype=int), readings)


def _owners(placed: list[_Placed], feeder: Feeder, problems: Problems) -> Ints:
    """Which entry sets each node. A pattern with no `nodes` takes those that the others leave."""
    owner = np.full(len(feeder.nodes), -1)
    for general in (True, False):
        taken = np.full(len(owner), -1)
        for number, item in enumerate(placed):
            if general != (item.entry.pattern is not None and item.entry.nodes is None):
                continue
            if len(clash := item.nodes[taken[item.nodes] >= 0]):
                problems.add(
                    f"{item.place}: node {feeder.nodes[clash[0]]!r} already has its load from "
                    f"loads[{taken[clash[0]]}]. Give each node one entry."
                )
            taken[item.nodes] = owner[item.nodes] = number
    return owner


def _axis(time: Time, timezone: str, placed: list[_Placed], notes: list[str]) -> TimeAxis:
    """What `[time]` says. What it leaves out comes from the span that all the data share."""
    spans = [item.readings.axis for item in placed if item.readings]
    step = duration_seconds(time.step) if time.step else None
    step = step or min((span.step_seconds for span in spans), default=_DEFAULT_STEP)
    start = instant(time.start or _DEFAULT_START, timezone)
    if spans and time.start is None:
        start = max(span.start for span in spans)
    steps = time.steps or _DEFAULT_STEPS
    if spans and time.steps is None:
        steps = (min(span.end for span in spans) - start) // step
    axis = TimeAxis(start, step, steps, timezone)
    if steps < 1:
        covered = (f"{axis.clock(span.start)} to {axis.clock(span.end)}" for span in spans)
        raise InputError(
            f"the data ({listing(covered)}) share no whole step from {axis.clock(start)} on. "
            "Change `start` or `step`, or set `steps` and let a file `repeat`."
        )
    if steps > MAX_STEPS or axis.end > _LAST_SECOND:
        raise InputError(
            f"{steps:,} steps of {duration_text(step)} pass the limits of {MAX_STEPS:,} steps and "
            "the year 9999. Shorten the run."
        )
    if not spans and (unset := [k for k in ("start", "step", "steps") if not getattr(time, k)]):
        notes.append(f"assumed: the default for time.{', time.'.join(unset)}")
    if any(span.start < axis.start or span.end > axis.end for span in spans):
        notes.append(f"ignored: data outside {axis.clock(start)} to {axis.clock(axis.end)}")
    return axis


def _source(
    item: _Placed, kept: Ints, feeder: Feeder, axis: TimeAxis, seed: int, mode: str
) -> Source:
    entry, readings, nodes = item.entry, item.readings, item.nodes[kept]
    if readings is None:
        level = feeder.load_p[nodes] * float(entry.scale)
        if entry.pattern == "household":
            own_seed = seed if entry.seed is None else entry.seed
            model = Household(own_seed, entry.ev_chance, entry.ev_power)
            return HouseholdSource(nodes, level, [feeder.nodes[node] for node in nodes], model)
        periodic = entry.pattern == "periodic"
        return PatternSource(
            nodes, level, entry.components or PAPER_COMPONENTS if periodic else None
        )

    if not entry.repeat:
        readings.require_cover(axis)
    series = nodes if entry.pattern else kept * (not readings.selected)
    if isinstance(entry.scale, str):
        power = readings.power[:, series]
        size = power.mean(axis=0) if entry.scale == "mean" else power.max(axis=0)
        if len(flat := nodes[(size <= 0) | (feeder.load_p[nodes] <= 0)]):
            raise InputError(
                f"scale = {entry.scale!r} needs a positive {entry.scale} and nominal load, which "
                f"node {feeder.nodes[flat[0]]!r} lacks. Give `scale` as a number."
            )
        scale = feeder.load_p[nodes] / size
    else:
        scale = np.full(len(nodes), entry.scale)
    shift, spare = divmod(duration_seconds(entry.stagger or "1s"), readings.axis.step_seconds)
    if entry.stagger and spare:
        interval = duration_text(readings.axis.step_seconds)
        raise InputError(f"`stagger` must be a multiple of the data's interval, {interval}.")
    ahead = np.arange(len(nodes)) * (shift if entry.stagger else 0)
    reactive = readings.reactive if mode == "metered" else None
    return SeriesSource(nodes, readings.axis, readings.power, reactive, series, scale, ahead)
