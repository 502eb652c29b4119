"""Reading the data of each `[[loads]]` entry, and finding the nodes that it sets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from simulator.arrays import Ints
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.grid.readers.columns import locate
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import Readings, read_meters
from simulator.scenario.load_axis import first_day, possible_axis
from simulator.scenario.load_entry import LoadEntry
from simulator.scenario.problems import Problems
from simulator.scenario.schema import Time


@dataclass(frozen=True)
class Placed:
    """An entry, with its data read and its nodes found."""

    place: str
    entry: LoadEntry
    nodes: Ints
    readings: Readings | None
    span: TimeAxis | None = None  # of its readings, or of the feeder's profiles


def place_entries(
    entries: Sequence[LoadEntry],
    time: Time,
    feeder: Feeder,
    folder: Path,
    timezone: str,
    problems: Problems,
) -> list[Placed]:
    """Read each entry's data. Faults count only within the run, which all the data settle.

    So each file is first read as if it were the only one, and again if that may have mattered.
    """
    spans: dict[int, TimeAxis] = {}
    found: dict[int, Placed | ValueError] = {}

    def attempt(number: int, run: TimeAxis | None) -> None:
        entry = entries[number]

        def within(own: TimeAxis) -> TimeAxis | None:
            spans[number] = own
            whole = entry.repeat or entry.stagger or isinstance(entry.scale, str)
            return None if whole else run or possible_axis(time, timezone, [own])

        read = partial(read_meters, timezone=timezone, day=first_day(time, timezone), within=within)
        try:
            found[number] = item = _place(f"loads[{number}]", entry, feeder, folder, timezone, read)
            if item.span:
                spans.setdefault(number, item.span)
        except ValueError as error:
            found[number] = error

    for number in range(len(entries)):
        attempt(number, None)
    run = possible_axis(time, timezone, list(spans.values()))
    for number, own in list(spans.items()):
        readings = item.readings if isinstance(item := found[number], Placed) else None
        sound = readings is not None and readings.axis == own and not readings.spread_by
        if not sound and run not in (None, possible_axis(time, timezone, [own])):
            attempt(number, run)
    for number, item in found.items():
        with problems.collect(f"loads[{number}]"):
            if isinstance(item, ValueError):
                raise item
    problems.raise_any()
    return [item for item in found.values() if isinstance(item, Placed)]


def _place(
    place: str,
    entry: LoadEntry,
    feeder: Feeder,
    folder: Path,
    timezone: str,
    read: Callable[..., Readings],
) -> Placed:
    names = entry.nodes or ()
    if len(set(names)) < len(names):
        raise InputError("`nodes` names a node twice; remove one.")
    nodes = [feeder.index(name, f"{place}.nodes") for name in names]
    readings = span = None
    if entry.pattern == "feeder":
        if feeder.profiles is None:
            raise InputError(f"feeder {feeder.name} has no profiles; choose another pattern.")
        if own := feeder.profiles.own_steps:
            span = TimeAxis(own.start, own.step_seconds, own.steps, timezone)
        nodes = nodes or list(range(len(feeder.nodes)))
    elif entry.pattern:
        idle = [name for name in names if feeder.load_p[feeder.index(name, place)] == 0]
        if idle and entry.pattern != "home":  # which has a size of its own
            raise InputError(
                f"a pattern multiplies the nominal load, which is zero at {listing(idle)}. "
                "Give the node a load in the feeder, or take it out of `nodes`."
            )
        nodes = nodes or np.flatnonzero(feeder.load_p).tolist()
    else:
        source = locate(folder, entry.file) if entry.file else entry.data
        readings = read(source, entry, wanted=names or feeder.nodes)
        span = readings.axis
        if readings.selected and not names:
            raise InputError('one series is selected, so say where it goes, as in nodes = ["3"].')
        if not readings.selected:
            if missing := [name for name in names if name not in readings.names]:
                raise InputError(
                    f"{readings.source} has no series for the nodes {listing(missing)}. Take them "
                    "out of `nodes`, or give them an entry of their own with `column`."
                )
            nodes = [feeder.index(name, place) for name in readings.names]
    return Placed(place, entry, np.array(nodes, dtype=int), readings, span)


def owners(placed: list[Placed], feeder: Feeder, problems: Problems) -> Ints:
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
