"""Reading the data of each `[[loads]]` entry, and finding the nodes that it sets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from simulator.arrays import Ints
from simulator.errors import InputError, listing
from simulator.files.faults import toml
from simulator.files.table import read_table
from simulator.files.text import locate
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import Readings, find_files, read_meters
from simulator.scenario.load_axis import first_day, possible_axis
from simulator.scenario.load_entry import LoadEntry
from simulator.scenario.problems import Problems
from simulator.scenario.schema import Time

_SERIES_HEADERS = ("column", "customer", "meter")  # in the file that `assign` names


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
    section: str = "loads",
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
            item = _place(f"{section}[{number}]", entry, feeder, folder, timezone, read)
            found[number] = item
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
        with problems.collect(f"{section}[{number}]"):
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
        if idle and entry.pattern not in ("home", "sun"):  # which have sizes of their own
            raise InputError(
                f"a pattern multiplies the nominal load, which is zero at {listing(idle)}. "
                "Give the node a load in the feeder, or take it out of `nodes`."
            )
        nodes = nodes or np.flatnonzero(feeder.load_p).tolist()
    else:
        source = find_files(folder, entry.file) if entry.file else entry.data
        read = partial(read, source, entry)
        if entry.assign:
            readings = _assigned(place, entry, feeder, folder, read)
        else:
            readings = _named(place, entry, read(wanted=names or feeder.nodes))
        span = readings.axis
        if not readings.selected:
            nodes = [feeder.index(name, place) for name in readings.names]
    return Placed(place, entry, np.array(nodes, dtype=int), readings, span)


def _named(place: str, entry: LoadEntry, readings: Readings) -> Readings:
    """Check that readings which go by the nodes' own names serve all of `nodes`."""
    names, columns = entry.nodes or (), entry.column
    if readings.selected and not names:
        raise InputError('one series is selected, so say where it goes, as in nodes = ["3"].')
    if not readings.selected and (missing := [n for n in names if n not in readings.names]):
        raise InputError(
            f"{readings.source} has no series for the nodes {listing(missing)}. Take them "
            "out of `nodes`, or give them an entry of their own with `column`."
        )
    if readings.selected and isinstance(columns, tuple) and len(columns) == len(names) > 1:
        warning = (
            f"warning: {place} adds up the columns {listing(map(repr, columns))}, and gives the "
            f'sum to each of its nodes. For one column at each node, set assign = "in-order", '
            f"or in place of both lists, assign = {{ {toml(columns[0])} = {toml(names[0])}, … }}."
        )
        return replace(readings, notes=(*readings.notes, warning))
    return readings


def _assigned(
    place: str, entry: LoadEntry, feeder: Feeder, folder: Path, read: Callable[..., Readings]
) -> Readings:
    """A series for each node that `assign` names. Series that share a node are added up."""
    files: tuple[Path, ...] = ()
    if entry.assign == "in-order":
        readings = read(wanted=(), matching="order")
        targets = entry.nodes or [feeder.nodes[node] for node in np.flatnonzero(feeder.load_p)]
        if len(targets) != len(readings.names):
            raise InputError(
                f'assign = "in-order" needs a node for each series, but {readings.source} has '
                f"{len(readings.names):,} series ({listing(readings.names)}) for {len(targets):,} "
                f"nodes ({listing(targets)}). Change `nodes` or `column`, or pair them by name, as "
                f"in assign = {{ {toml(readings.names[0])} = {toml(feeder.nodes[-1])} }}."
            )
    else:
        node_of = entry.assign or {}
        if isinstance(node_of, str):
            files = (locate(folder, node_of),)
            node_of = _read_assignment(files[0])
        readings = read(wanted=tuple(node_of), matching="assign")
        if readings.selected:
            raise InputError("`assign` chooses the columns, so remove `column`.")
        if missing := [repr(name) for name in node_of if name not in readings.names]:
            raise InputError(
                f"{readings.source} has no column or customer {listing(missing)}. Correct `assign`."
            )
        targets = [node_of[name] for name in readings.names]
    node_at = np.array([feeder.index(name, f"{place}.assign") for name in targets])
    order = np.argsort(node_at, kind="stable")
    nodes, firsts = np.unique(node_at[order], return_index=True)

    def by_node(values: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        return combine.reduceat(values[..., order], firsts, axis=-1)

    pairs = (f"{name!r} at {target}" for name, target in zip(readings.names, targets, strict=True))
    return replace(
        readings,
        names=tuple(feeder.nodes[at] for at in nodes),
        selected=False,
        power=by_node(readings.power),
        reactive=None if readings.reactive is None else by_node(readings.reactive),
        spread=by_node(np.broadcast_to(readings.spread, len(order)), np.maximum),
        appliances={name: by_node(values) for name, values in readings.appliances.items()},
        away=None if readings.away is None else by_node(readings.away, np.logical_and),
        notes=(*readings.notes, f"read: the series {listing(pairs)}"),
        files=readings.files + files,
    )


def _read_assignment(path: Path) -> dict[str, str]:
    """The node of each series, from a table with a row for each."""
    table = read_table(path, expect=(*_SERIES_HEADERS, "node"))
    names = table.text(next(filter(table.has, _SERIES_HEADERS), "meter"))
    node_of: dict[str, str] = {}
    for row, (name, node) in enumerate(zip(names, table.text("node"), strict=True)):
        if name in node_of or not (name and node):
            raise InputError(f"{table.place(row)}: name each series once, with its node.")
        node_of[name] = node
    if not node_of:
        raise InputError(f"{path} has no rows. Give it a row for each series, with its node.")
    return node_of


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
                    f"{item.place}: node {feeder.nodes[clash[0]]!r} is already set by "
                    f"{placed[taken[clash[0]]].place}. Give each node one entry."
                )
            taken[item.nodes] = owner[item.nodes] = number
    return owner
