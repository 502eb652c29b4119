"""From the `[[solar]]` entries to the output that the sun allows each node."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.files.delimited import fold
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis, duration_text
from simulator.loads.meters import Readings, find_files
from simulator.loads.meters.options import as_tuple
from simulator.loads.meters.units import split_unit
from simulator.loads.sources import PatternSource, SeriesSource, Source
from simulator.loads.sun import SunSource
from simulator.scenario.load_entry import LoadEntry
from simulator.scenario.load_plan import entry_source
from simulator.scenario.placing import Placed, owners, place_entries
from simulator.scenario.plausible import implausible
from simulator.scenario.problems import Problems
from simulator.scenario.schema import Scenario, Time

_ROW_KEYS = ("sheet", "member", "table", "customer", "where")
_EXPORTED = re.compile(r"(?i)export|inject|feed.?in|receiv|einspeis|terug|^B\d$")


@dataclass
class SolarPlan:
    sources: list[Source] = field(default_factory=list)
    curtailable: list[int] = field(default_factory=list)
    readings: list[Readings] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def plan_solar(
    scenario: Scenario, feeder: Feeder, axis: TimeAxis, folder: Path, problems: Problems
) -> SolarPlan:
    plan = SolarPlan()
    if not scenario.solar:
        return plan
    placed = place_entries(
        scenario.solar, _as_section(axis), feeder, folder, axis.timezone, problems, section="solar"
    )
    owner = owners(placed, feeder, problems)
    for number, (entry, item) in enumerate(zip(scenario.solar, placed, strict=True)):
        kept = np.flatnonzero(owner[item.nodes] == number)
        nodes = item.nodes[kept]
        if not len(nodes):
            continue
        with problems.collect(item.place):
            _refuse_a_load(entry, scenario.loads, feeder, folder)
            if entry.curtail and 0 in nodes:
                raise InputError("the substation's solar cannot be curtailed; remove `curtail`.")
            source: Source
            if entry.pattern == "sun":
                plan.notes += _seed_warnings(entry.seed, item.place, scenario)
                source = SunSource(nodes, float(entry.scale), entry.seed or 0)
            else:
                source = entry_source(item, kept, feeder, axis, 0, "fixed")
            plan.notes += _notes(item, source, feeder, entry.curtail)
            plan.sources.append(_as_output(source, item, feeder, plan.notes))
        if entry.curtail:
            plan.curtailable += nodes.tolist()
        if item.readings:
            plan.readings.append(item.readings)
    if len(twice := np.flatnonzero((owner >= 0) & (feeder.solar_p != 0))):
        names = listing(feeder.nodes[node] for node in twice)
        plan.notes.append(f"assumed: [[solar]] adds to the feeder's own generation at {names}")
    return plan


def _as_section(axis: TimeAxis) -> Time:
    step = duration_text(axis.step_seconds)
    return Time.model_validate({"start": axis.clock(axis.start), "step": step, "steps": axis.steps})


def _refuse_a_load(
    solar: LoadEntry, loads: tuple[LoadEntry, ...], feeder: Feeder, folder: Path
) -> None:
    """Solar is public, so it must not be a customer's load, and it must be counted only once."""

    def files(entry: LoadEntry) -> set[Path]:
        return {path.resolve() for path in find_files(folder, entry.file or ())}

    def named(names: Iterable[str]) -> set[str]:
        return {fold(split_unit(name)[0]) for name in names}

    def columns(entry: LoadEntry) -> set[str]:
        """With no `column`, each series goes by its name in `assign`, or by its node's."""
        assigned = entry.assign if isinstance(entry.assign, dict) else None
        return named(as_tuple(entry.column) or assigned or entry.nodes or feeder.nodes)

    for number, load in enumerate(loads):
        same_data = solar.data is not None and solar.data is load.data
        if not (same_data or files(solar) & files(load)):
            continue
        if any(getattr(solar, key) != getattr(load, key) for key in _ROW_KEYS):
            continue
        if solar.assign != load.assign and bool(solar.column) == bool(load.column):
            continue  # each has customers or columns of its own
        own = columns(solar) | named(as_tuple(solar.subtract))
        if own & columns(load) or solar.column == load.column:
            raise InputError(
                f"it reads the same series as loads[{number}]. Solar is public, so that would give "
                "the load away. Choose the generation with `column` or `where`."
            )
        if own & named(as_tuple(load.subtract)) and set(solar.nodes or ()) & set(load.nodes or ()):
            raise InputError(
                f"loads[{number}] already subtracts this column, so the solar would count twice. "
                "Remove `subtract` there."
            )


def _seed_warnings(seed: int | None, place: str, scenario: Scenario) -> list[str]:
    if seed is None or seed not in (scenario.seed, *(load.seed for load in scenario.loads)):
        return []
    return [
        f"warning: {place}.seed is also the seed of the noise or of the loads. The sun is public, "
        "and its seed can be found from it, so choose another."
    ]


def _as_output(source: Source, item: Placed, feeder: Feeder, notes: list[str]) -> Source:
    """Refuse generation that is written as negative, and note any that dips below zero."""
    sign = -1 if isinstance(item.entry.scale, float) and item.entry.scale < 0 else 1
    if not isinstance(source, SeriesSource):
        if sign < 0 or (isinstance(source, PatternSource) and (source.level < 0).any()):
            raise InputError("the pattern's output would be negative; check `scale` and `nodes`.")
        return source
    totals = sign * source.power.sum(axis=0)[source.series]
    if len(negative := source.nodes[totals < 0]):
        raise InputError(
            f"the output at node {feeder.nodes[negative[0]]!r} is negative on the whole, but solar "
            "output is positive. If the data write generation as negative, give a negative "
            "`scale`; otherwise give a positive one."
        )
    output: Floats = sign * source.power
    if dips := int((output[:, np.unique(source.series)] < 0).sum()):
        notes.append(f"assumed: no output at the {dips:,} readings of {item.place} below zero")
    return replace(source, power=np.maximum(output, 0), scale=np.abs(source.scale))


def _notes(item: Placed, source: Source, feeder: Feeder, curtail: bool) -> list[str]:
    entry, names = item.entry, listing(feeder.nodes[node] for node in source.nodes)
    what = item.readings.source if item.readings else f"pattern {entry.pattern}"
    notes = [f"read: {what} as public solar for nodes {names}; scale {entry.scale}"]
    if curtail:
        notes[0] += "; the dispatch may turn it down"
    if entry.pattern == "sun":
        notes.append(f"assumed: pattern sun is invented, for {entry.scale:g} kWp at 45° north")
    chosen = (entry.column, *(entry.where or {}).values())
    if exports := [name for names in chosen for name in as_tuple(names) if _EXPORTED.search(name)]:
        notes.append(
            f"warning: {item.place} reads {exports[0]!r}, which may be what a meter exports. That "
            "depends on the secret load, and every guarantee takes solar to be public. Give the "
            "panels' own output."
        )
    if item.readings and isinstance(source, SeriesSource):
        notes += [*item.readings.notes, *implausible(item.place, entry, source, feeder)]
    return notes
