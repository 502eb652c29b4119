"""From the `[time]` section and the `[[loads]]` entries to every node's load."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.grid.profiles import ProfileAxis, ProfileTable
from simulator.loads import homes
from simulator.loads.axis import TimeAxis, duration_seconds, duration_text
from simulator.loads.household import Household
from simulator.loads.meters import Readings
from simulator.loads.patterns import PAPER_COMPONENTS
from simulator.loads.sources import HouseholdSource, Loads, PatternSource, SeriesSource, Source
from simulator.mechanisms.base import Reactive
from simulator.scenario.caveats import Caveats, MeteredLoad, reading_reach, twin_caveats
from simulator.scenario.load_axis import run_axis
from simulator.scenario.placing import Placed, owners, place_entries
from simulator.scenario.plausible import implausible
from simulator.scenario.problems import Problems
from simulator.scenario.schema import LoadEntry, Scenario


@dataclass(frozen=True)
class LoadPlan:
    """The loads, and what follows from where they come from.

    The arrays are (node,). They are public, so they rest on the scenario and never on a reading.
    """

    loads: Loads
    reactive: Reactive
    loaded: Bools  # it has a nominal load, or data
    has_data: Bools  # it is given readings, a profile or a varying pattern
    reach: Ints  # the most steps in a row that one reading can change
    reading_uses: Floats  # the most energy that a change in one reading moves, over that change
    caveats: Caveats
    notes: list[str]
    files: list[Path]

    @property
    def digest(self) -> str:
        """It changes with any reading, profile, appliance or day away."""
        hasher = hashlib.sha256()
        for source in self.loads.sources:
            if isinstance(source, SeriesSource):
                hasher.update(repr((source.axis, list(source.parts))).encode())
                placing = source.nodes, source.series, source.scale, source.reactive_scale
                values = source.power, source.reactive, source.away, *source.parts.values()
                for array in (*placing, *values):
                    hasher.update(b"-" if array is None else np.ascontiguousarray(array).data)
        return hasher.hexdigest()


@dataclass
class _Gathered:
    """What the entries have given so far."""

    has_data: Bools
    notes: list[str] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    metered: list[MeteredLoad] = field(default_factory=list)
    pervasive: Caveats = field(default_factory=list)  # why one reading can change every step
    tables: list[ProfileTable] = field(default_factory=list)  # the feeder's, once they are needed


def plan_loads(
    scenario: Scenario,
    feeder: Feeder,
    folder: Path,
    seed: int,
    problems: Problems,
    fallback_spans: Callable[[str], list[TimeAxis]] | None = None,
) -> LoadPlan:
    """Read every entry's data, and settle the run's steps.

    If no entry has data, `fallback_spans` gives the spans of other inputs, in a time zone.
    """
    entries, profiles = scenario.loads, feeder.profiles
    if not entries and profiles is not None:
        entries = (LoadEntry(pattern="feeder"),)
    timezone = scenario.time.timezone or (profiles.timezone if profiles else "UTC")
    placed = place_entries(entries, scenario.time, feeder, folder, timezone, problems)
    found = _Gathered(np.zeros(len(feeder.nodes), dtype=bool))
    with problems.collect("time"):
        spans = [item.span for item in placed if item.span]
        if not spans and fallback_spans:
            spans = fallback_spans(timezone)
        axis = run_axis(scenario.time, timezone, spans, found.notes)
    problems.raise_any()

    owner = owners(placed, feeder, problems)
    steady, loaded = feeder.net_load_p, feeder.load_p != 0
    reactive = Reactive(np.zeros(len(owner)), feeder.load_q.copy(), np.zeros_like(loaded))
    for number, item in enumerate(placed):
        kept = np.flatnonzero(owner[item.nodes] == number)
        nodes, mode = item.nodes[kept], _reactive_mode(item)
        if not len(nodes):
            continue
        with problems.collect(item.place):
            if item.entry.pattern == "feeder":
                _add_profiles(found, item, nodes, feeder, axis, mode)
            else:
                _add_entry(found, item, entry_source(item, kept, feeder, axis, seed, mode), feeder)
        if item.entry.pattern == "feeder":  # its profiles are net of the feeder's own generation
            steady[nodes] = 0
            loaded[nodes] |= feeder.solar_p[nodes] != 0
        else:
            steady[nodes] = -feeder.solar_p[nodes]
        if mode == "metered":
            reactive.metered[nodes], reactive.offset[nodes] = True, 0
        elif mode == "follow":
            rated = nodes[feeder.load_p[nodes] != 0]
            reactive.ratio[rated] = feeder.load_q[rated] / feeder.load_p[rated]
            reactive.offset[rated] = -reactive.ratio[rated] * steady[rated]

    reach, uses, caveats = reading_reach(found.metered, found.pervasive, axis, len(owner))
    return LoadPlan(
        Loads(axis, steady, tuple(found.sources), reactive.ratio, reactive.offset),
        reactive,
        loaded | found.has_data,
        found.has_data,
        reach,
        uses,
        caveats + twin_caveats(found.metered, found.sources, axis),
        found.notes + _steady_notes(feeder, owner < 0, steady),
        [path for item in placed if item.readings for path in item.readings.files],
    )


def _reactive_mode(item: Placed) -> str:
    apart = item.entry.pattern == "feeder" or (item.readings and item.readings.reactive is not None)
    return item.entry.reactive or ("metered" if apart else "follow")


def _read_note(item: Placed, nodes: Ints, feeder: Feeder, factors: Sequence[float] = ()) -> str:
    entry = item.entry
    what = f"pattern {entry.pattern}" if entry.pattern else "a DataFrame"
    if entry.file:
        what = entry.file if isinstance(entry.file, str) else listing(entry.file)
    names, scale = listing(feeder.nodes[node] for node in nodes), str(entry.scale)
    if factors:
        scale += f" (times {listing(f'{factor:.6g}' for factor in factors)})"
    return f"read: {what} for nodes {names}; scale {scale}; reactive load: {_reactive_mode(item)}"


def _add_entry(found: _Gathered, item: Placed, source: Source, feeder: Feeder) -> None:
    entry, readings, factors = item.entry, item.readings, []
    found.sources.append(source)
    found.has_data[source.nodes] = entry.pattern != "constant"
    if readings and isinstance(source, SeriesSource):
        spread = np.broadcast_to(readings.spread, len(readings.names))[source.series]
        key = "`stagger`" if entry.stagger and not entry.repeat else "`repeat`"
        found.metered.append(MeteredLoad(source, "meter", key, spread, readings.spread_by))
        found.notes += implausible(item.place, entry, source, feeder)
        if isinstance(entry.scale, str):
            why = f'scale = "{entry.scale}" makes each step depend on every reading'
            found.pervasive.append((why, source.nodes))
            factors = source.scale.tolist()
    found.notes.append(_read_note(item, source.nodes, feeder, factors))
    if readings:
        found.notes += readings.notes
    if entry.pattern == "home":
        found.notes.append(homes.NOTE)


def _add_profiles(
    found: _Gathered, item: Placed, nodes: Ints, feeder: Feeder, axis: TimeAxis, mode: str
) -> None:
    entry, own, profiles = item.entry, item.span, feeder.profiles
    assert profiles is not None
    if own and not entry.repeat:
        ends_inside = profiles.repeats or axis.end <= own.end
        if not (own.start <= axis.start < own.end and ends_inside):
            raise InputError(
                f"feeder {feeder.name} covers {axis.clock(own.start)} to {axis.clock(own.end)}, "
                f"but the run needs {axis.clock(axis.start)} to {axis.clock(axis.end)}. Change "
                '`start` or `steps` under [time], or set `repeat` beside pattern = "feeder".'
            )
    found.notes.append(_read_note(item, nodes, feeder))
    if len(netted := nodes[(feeder.solar_p[nodes] != 0) & (feeder.load_p[nodes] != 0)]):
        found.notes.append(
            f"assumed: the feeder's own generation at {listing(feeder.nodes[n] for n in netted)} "
            "is netted into the load, so unlike [[solar]] it is secret and `scale` applies to it"
        )
    if not found.tables:
        run = ProfileAxis(axis.start, axis.step_seconds, axis.steps)
        found.tables = profiles.tables(run, found.notes)
    repeated_by = "a load shape that repeats" if profiles.repeats else "`repeat`"
    for table in found.tables:
        found.pervasive += [(why, np.intersect1d(at, nodes)) for why, at in table.pervasive.items()]
        if not (kept := np.isin(table.nodes, nodes)).any():
            continue
        source = SeriesSource(
            table.nodes[kept],
            replace(
                axis, start=table.start, step_seconds=table.step_seconds, steps=len(table.power)
            ),
            table.power,
            table.reactive if mode == "metered" else None,
            table.series[kept],
            table.scale_p[kept] * float(entry.scale),
            np.zeros(kept.sum(), dtype=int),
            reactive_scale=table.scale_q[kept] * float(entry.scale),
        )
        found.sources.append(source)
        if table.metered:
            found.has_data[source.nodes] = True
            origin, spread_by = "profile of the feeder", ("the gaps between a shape's points",)
            found.metered.append(MeteredLoad(source, origin, repeated_by, table.spread, spread_by))


def _steady_notes(feeder: Feeder, unset: Bools, steady: Floats) -> list[str]:
    """Notes on what stays at its nominal value. No entry sets the load of the `unset` nodes."""
    notes, names = [], np.array(feeder.nodes)
    if len(loads := names[unset & (feeder.load_p != 0)]):
        notes.append(f"assumed: nominal load throughout at {listing(loads)}")
    if len(generators := names[(feeder.solar_p != 0) & (steady != 0)]):
        notes.append(
            f"assumed: nominal uncontrolled generation throughout at {listing(generators)}"
        )
    if feeder.network and (stores := [n for n in generators if n.startswith("storage.")]):
        notes.append(
            f"warning: the power of {listing(stores)} stays as at nominal load, with no limit on "
            'its energy. A [[loads]] entry with pattern = "feeder" follows its charge'
        )
    return notes


def entry_source(
    item: Placed, kept: Ints, feeder: Feeder, axis: TimeAxis, seed: int, mode: str
) -> Source:
    """The load that an entry gives the nodes `item.nodes[kept]`, unless it is the feeder's own.

    `seed` serves a pattern that has none, and `mode` is how reactive load is found.
    """
    if item.readings:
        return _measured_source(item, item.readings, kept, feeder, axis, mode)
    entry, nodes = item.entry, item.nodes[kept]
    level = feeder.load_p[nodes] * float(entry.scale)
    own_seed = seed if entry.seed is None else entry.seed
    names = [feeder.nodes[node] for node in nodes]
    if entry.pattern == "home":
        return homes.HomeSource(nodes, names, own_seed, entry.ev_share, float(entry.scale))
    if entry.pattern == "household":
        model = Household(own_seed, entry.ev_chance, entry.ev_power)
        return HouseholdSource(nodes, level, names, model)
    if entry.pattern == "periodic":
        return PatternSource(nodes, level, entry.components or PAPER_COMPONENTS)
    return PatternSource(nodes, level, None)


def _measured_source(
    item: Placed, readings: Readings, kept: Ints, feeder: Feeder, axis: TimeAxis, mode: str
) -> SeriesSource:
    entry, nodes = item.entry, item.nodes[kept]
    if not entry.repeat:
        readings.require_cover(axis)
    series = np.zeros_like(kept) if readings.selected else kept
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
    shift = 0
    if entry.stagger:
        shift, spare = divmod(duration_seconds(entry.stagger), readings.axis.step_seconds)
        if spare:
            interval = duration_text(readings.axis.step_seconds)
            raise InputError(f"`stagger` must be a multiple of the data's interval, {interval}.")
    return SeriesSource(
        nodes,
        readings.axis,
        readings.power,
        readings.reactive if mode == "metered" else None,
        series,
        scale,
        np.arange(len(nodes)) * shift,
        readings.appliances,
        None if readings.away is None else readings.away.astype(float),
    )
