"""From the `[time]` section and the `[[loads]]` entries to every node's load."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.grid.readers.columns import locate
from simulator.loads import homes
from simulator.loads.axis import TimeAxis, duration_seconds, duration_text
from simulator.loads.household import Household
from simulator.loads.meters import Readings
from simulator.loads.patterns import PAPER_COMPONENTS
from simulator.loads.sources import HouseholdSource, Loads, PatternSource, SeriesSource, Source
from simulator.mechanisms.base import Reactive
from simulator.scenario.caveats import Metered, reading_reach, twin_caveats
from simulator.scenario.load_axis import run_axis
from simulator.scenario.placing import Placed, owners, place_entries
from simulator.scenario.plausible import implausible
from simulator.scenario.problems import Problems
from simulator.scenario.schema import LoadEntry, Scenario


@dataclass(frozen=True)
class LoadPlan:
    loads: Loads
    reactive: Reactive
    loaded: Bools
    has_data: Bools  # (node,), given readings, a profile or a varying pattern, whatever they hold
    reach: Ints  # (node,), the most steps in a row that one reading of a file can change
    caveats: list[tuple[str, Ints]]
    notes: list[str]
    files: list[Path]
    readings: list[Readings]


def plan_loads(
    scenario: Scenario, feeder: Feeder, folder: Path, seed: int, problems: Problems
) -> LoadPlan:
    entries, profiles = scenario.loads, feeder.profiles
    notes: list[str] = []
    if not entries and profiles is not None:
        entries = (LoadEntry(pattern="feeder"),)
    timezone = scenario.time.timezone or (profiles.timezone if profiles else "UTC")
    placed = place_entries(entries, scenario.time, feeder, folder, timezone, problems)
    with problems.collect("time"):
        spans = [item.readings.axis for item in placed if item.readings]
        axis = run_axis(scenario.time, timezone, spans, notes)
    problems.raise_any()

    owner = owners(placed, feeder, problems)
    steady, offset = feeder.net_load_p, feeder.load_q.copy()
    ratio, metered = np.zeros(len(owner)), np.zeros(len(owner), dtype=bool)
    sources: list[Source] = []
    series: list[Metered] = []
    loaded, has_data = feeder.load_p != 0, np.zeros(len(owner), dtype=bool)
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
                series.append((entry, readings, source))
                notes += [] if entry.pattern else implausible(item.place, entry, source, feeder)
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
        if entry.pattern == "feeder":
            nodes = nodes[(loaded | (feeder.solar_p != 0))[nodes]]
        if entry.pattern != "constant":
            loaded[nodes] = has_data[nodes] = True
        if entry.pattern == "home":
            notes.append(homes.NOTE)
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
        has_data,
        reach,
        caveats + twin_caveats(sources, np.array(profiled), axis),
        notes,
        [locate(folder, entry.file) for entry in entries if entry.file],
        [item.readings for item in placed if item.readings],
    )


def _source(
    item: Placed, kept: Ints, feeder: Feeder, axis: TimeAxis, seed: int, mode: str
) -> Source:
    entry, readings, nodes = item.entry, item.readings, item.nodes[kept]
    if readings is None:
        level = feeder.load_p[nodes] * float(entry.scale)
        own_seed = seed if entry.seed is None else entry.seed
        names = [feeder.nodes[node] for node in nodes]
        if entry.pattern == "home":
            return homes.HomeSource(nodes, names, own_seed, entry.ev_share, float(entry.scale))
        if entry.pattern == "household":
            model = Household(own_seed, entry.ev_chance, entry.ev_power)
            return HouseholdSource(nodes, level, names, model)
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
    truth = readings.appliances, None if readings.away is None else readings.away.astype(float)
    return SeriesSource(
        nodes, readings.axis, readings.power, reactive, series, scale, ahead, *truth
    )
