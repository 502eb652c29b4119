"""Choosing the columns of readings, and reading them in their units."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.faults import FixableError, toml
from simulator.files.numbers import is_number, to_number
from simulator.loads.meters.body import Body
from simulator.loads.meters.counted import as_counts
from simulator.loads.meters.layout import VALUE_KEYS, Layout, match_names
from simulator.loads.meters.options import MeterOptions, as_tuple
from simulator.loads.meters.source import Source
from simulator.loads.meters.units import Unit, settle_unit, split_unit, units_in_text


@dataclass(frozen=True)
class Columns:
    """The positions of the columns to read."""

    added: tuple[int, ...]
    subtracted: tuple[int, ...] = ()
    reactive: tuple[int, ...] = ()
    appliances: tuple[int, ...] = ()
    away: tuple[int, ...] = ()
    nodes: tuple[str, ...] | None = None  # if each of `added` is a series, matched to a node

    @property
    def amounts(self) -> tuple[int, ...]:
        return self.added + self.subtracted + self.reactive + self.appliances

    @property
    def all(self) -> tuple[int, ...]:
        return self.amounts + self.away

    @cached_property
    def named(self) -> frozenset[str]:
        return frozenset(self.nodes or ())


def choose_columns(
    source: Source, layout: Layout, options: MeterOptions, wanted: Collection[str], notes: list[str]
) -> Columns:
    header = source.header
    if layout.day:
        columns = Columns(layout.day.columns)
        notes.append(layout.day.note)
    elif options.column is not None:
        added, subtracted, reactive, appliances, away = (
            tuple(map(source.position, as_tuple(getattr(options, key)))) for key in VALUE_KEYS
        )
        columns = Columns(added, subtracted, reactive, appliances, away)
        # An appliance may also be a part of the load, where that is a sum of circuits.
        once = added + subtracted + reactive + away
        for twice in (
            at for group in (once, appliances + away) for at in group if group.count(at) > 1
        ):
            raise InputError(f"{source.label}: column {header[twice]!r} is used twice. Remove one.")
        text = " - ".join([" + ".join(_quoted(header, added)), *_quoted(header, subtracted)])
        notes.append(f"read: load from {text}")
        if reactive:
            notes.append(f"read: reactive load from {' + '.join(_quoted(header, reactive))}")
        if appliances or away:
            notes.append(
                f"read: truth for attacks from {listing(_quoted(header, appliances + away))}"
            )
    else:
        columns = _unnamed_columns(source, layout, wanted, notes)
    used = set(columns.all)
    if others := [at for at in layout.spare if at not in used and header[at]]:
        why = " that match no node" if columns.nodes else ""
        notes.append(f"ignored: columns{why}: {listing(_quoted(header, others))}")
    return columns


def _quoted(header: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [repr(header[at]) for at in columns]


def _unnamed_columns(
    source: Source, layout: Layout, wanted: Collection[str], notes: list[str]
) -> Columns:
    names = [source.header[at] for at in layout.spare]
    if found := match_names(source.label, names, wanted, headers=True):
        return Columns(tuple(layout.spare[at] for at in found.values()), nodes=tuple(found))
    numeric = [at for at in layout.spare if source.header[at] and source.mostly(at, is_number)]
    # A column can open with more blanks than the sample is long.
    empty = [at for at in layout.spare if source.header[at] and not source.cells(at)]
    with_unit = [at for at in numeric + empty if _states_load(source, at)]
    for found_in, why in (
        (with_unit, "in a unit of load"),
        (numeric + empty if with_unit else numeric or empty, "of numbers"),
    ):
        if len(found_in) == 1:
            kind = "read" if len(numeric + empty) == 1 else "assumed"
            notes.append(f"{kind}: load from {source.title(found_in[0])}, the only column {why}")
            return Columns((found_in[0],))
    if not numeric + empty:
        raise InputError(
            f"{source.label} has no named column of numbers beside its times. Its columns are "
            f"{listing(map(repr, source.header))}. Name one in `column`, or check `delimiter` and "
            "`header_row`."
        )
    raise unmatched(source, numeric + empty, wanted)


def _states_load(source: Source, column: int) -> bool:
    return bool(units_in_text(f"({source.units[column]})") or units_in_text(source.header[column]))


def unmatched(source: Source, columns: Sequence[int], wanted: Collection[str]) -> InputError:
    def likeness(at: int) -> tuple[bool | np.bool, ...]:
        """Readings vary, unlike a meter's number, and go up and down, unlike a count."""
        values = [to_number(cell.replace(",", "."), ".") for cell in source.cells(at)]
        changes = np.diff(values)
        return _states_load(source, at), (changes > 0).any() and (changes < 0).any(), changes.any()

    best = source.key_for(max(columns[:100], key=likeness))
    return FixableError(
        f"{source.label}: no column of readings ({listing(_quoted(source.header, columns))}) is "
        f"named as a node ({listing(map(repr, wanted))}). Name the nodes as the columns, or "
        f"choose one, as in column = {toml(best)}"
        + (", with its `nodes`." if len(wanted) > 1 else "."),
        column=best,
    )


def read_values(
    source: Source,
    body: Body,
    layout: Layout,
    columns: Columns,
    options: MeterOptions,
    notes: list[str],
) -> tuple[Floats, Bools]:
    """The readings in MW or MWh, (row, column), and which are in MWh, (row or 1, column)."""
    values, flags = body.numbers(columns.amounts), []
    units: dict[Unit, None] = {}
    for at, column in enumerate(columns.amounts):
        found, codes = _units(
            source, body, layout, columns, column, options, next(iter(units), None)
        )
        values[:, at] *= np.array([unit.mega for unit in found])[codes]
        flags.append(np.array([unit.energy for unit in found])[codes])
        units.update(dict.fromkeys(found))
    if options.cumulative and not all(unit.energy for unit in units):
        raise InputError(
            f"{source.label}: a running total is an energy, such as kWh, but the readings are in "
            f"{listing(unit.name for unit in units)}. Correct `unit` if they are totals, and "
            "otherwise remove `cumulative`."
        )
    kind = "running totals" if options.cumulative else "energy in each interval"
    notes += [f"read: {unit.name}, as {kind if unit.energy else 'mean power'}" for unit in units]
    for column in columns.away:
        values = np.column_stack([values, body.flags(column)])
        flags.append(np.zeros(1, dtype=bool))
    length = max(map(len, flags))
    return values, np.column_stack([np.broadcast_to(flag, length) for flag in flags])


def _climbs(cells: list[str]) -> bool:
    """Whether readings stand high and rise, so that a unit of power is no advice for them."""
    values = as_counts(cells)
    if values is None or len(values) < 4 or not np.isfinite(values).all():
        return False
    rises = np.diff(values)
    return bool(np.mean(rises >= 0) > 0.8 and values[0] > 20 * np.median(rises) > 0)


def _units(
    source: Source,
    body: Body,
    layout: Layout,
    columns: Columns,
    column: int,
    options: MeterOptions,
    of_load: Unit | None,
) -> tuple[list[Unit], Ints]:
    """A column's units, and which of them each row has, or all rows."""
    key = "reactive_unit" if column in columns.reactive else "unit"
    name, given, totals = source.header[column], getattr(options, key), bool(options.cumulative)
    totals = totals or (given is None and _climbs(source.cells(column)[:20]))
    place, everywhere = f"{source.label}, column {name!r}", np.zeros(1, dtype=int)
    if options.trust_unit and given:
        return [settle_unit(None, given, key, place, totals)], everywhere
    stated = source.units[column] or (None if name in columns.named else split_unit(name)[1])
    # The nearest to the right, as in "Usage,Units,Cost,Units". A description counts for less.
    beside = layout.units or (() if stated else layout.described)
    holder = min(beside, key=lambda at: (at < column, abs(at - column)), default=None)
    if holder is None or key != "unit":
        stated = stated or (source.title_unit if key == "unit" else None)
        if column in columns.appliances and of_load:
            given = None if stated else of_load.name
        return [settle_unit(stated, given, key, place, totals)], everywhere
    own = settle_unit(stated, given, key, place, totals).name if stated else given
    labels = body.labels(holder)
    texts = [None if text in source.blanks else text for text in labels.values]
    if holder in layout.described:
        texts = [min(units_in_text(text or ""), default=None) for text in texts]
    usual = next(filter(None, texts), source.title_unit) if len(set(texts) - {None}) < 2 else None
    try:
        found = [
            settle_unit(text or usual, own, key, body.place(labels.first_row(code), holder), totals)
            for code, text in enumerate(texts)
        ]
    except FixableError as error:
        if not given or len({text.casefold() for text in texts if text}) < 2:
            raise
        fault = str(error).partition(" Set ")[0]
        raise FixableError(f"{fault} Rows differ in unit, so remove `unit`.", unit=None) from None
    return found, labels.codes if len(set(found)) > 1 else everywhere
