"""Choosing the columns of readings, and reading them in their units."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.files.numbers import is_number
from simulator.loads.meters.layout import Layout, match_names
from simulator.loads.meters.options import MeterOptions, as_tuple
from simulator.loads.meters.source import Body, Source
from simulator.loads.meters.units import Unit, settle_unit, split_unit


@dataclass(frozen=True)
class Columns:
    """The positions of the columns to read."""

    added: tuple[int, ...]
    subtracted: tuple[int, ...] = ()
    reactive: tuple[int, ...] = ()
    nodes: tuple[str, ...] | None = None  # if each of `added` is a series, matched to a node

    @property
    def all(self) -> tuple[int, ...]:
        return self.added + self.subtracted + self.reactive


def choose_columns(
    source: Source, layout: Layout, options: MeterOptions, wanted: Collection[str], notes: list[str]
) -> Columns:
    header = source.header
    if layout.day:
        columns = Columns(layout.day.columns)
        notes.append(layout.day.note)
    elif options.column is not None:
        keys = (options.column, options.subtract, options.reactive_column)
        added, subtracted, reactive = (tuple(map(source.position, as_tuple(key))) for key in keys)
        columns = Columns(added, subtracted, reactive)
        if len(set(columns.all)) < len(columns.all):
            twice = next(at for at in columns.all if columns.all.count(at) > 1)
            raise InputError(f"{source.label}: column {header[twice]!r} is used twice. Remove one.")
        text = " - ".join([" + ".join(_quoted(header, added)), *_quoted(header, subtracted)])
        notes.append(f"read: load from {text}")
        if reactive:
            notes.append(f"read: reactive load from {' + '.join(_quoted(header, reactive))}")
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
    numeric = [
        at
        for at in layout.spare
        if source.header[at] and (source.mostly(at, is_number) or not source.cells(at))
    ]
    if len(numeric) == 1:
        notes.append(f"read: load from {source.header[numeric[0]]!r}, the only column of numbers")
        return Columns((numeric[0],))
    if not numeric:
        raise InputError(
            f"{source.label} has no named column of numbers beside its times. Its columns are "
            f"{listing(map(repr, source.header))}. Check the delimiter, or name one in `column`."
        )
    raise unmatched(source, numeric, wanted)


def unmatched(source: Source, columns: Sequence[int], wanted: Collection[str]) -> InputError:
    return InputError(
        f"{source.label}: no column of readings ({listing(_quoted(source.header, columns))}) is "
        f"named as a node ({listing(map(repr, wanted))}). Name the columns as the nodes, or "
        f'choose one, as in column = "{source.header[columns[0]]}".'
    )


def settle_blanks(
    values: Floats, body: Body, columns: Columns, options: MeterOptions, notes: list[str]
) -> None:
    """Refuse the NaN in `values`, (row, column), or set them to zero, or leave them as gaps."""
    blank = np.isnan(values)
    if not blank.any():
        return
    if options.blanks == "refuse":
        row = int(blank.any(axis=1).argmax())
        raise InputError(
            f"{body.place(row, columns.all[blank[row].argmax()])}: the reading is blank "
            f'({blank.sum():,} in all). Set blanks = "zero" if a blank means no use, or '
            'blanks = "gap" with gaps = "interpolate" if it means no reading.'
        )
    if options.blanks == "zero":
        values[blank] = 0.0
    meaning = "no use" if options.blanks == "zero" else "no reading"
    notes.append(f"assumed: a blank means {meaning} ({blank.sum():,} of them)")


def to_megawatts(
    values: Floats,
    source: Source,
    body: Body,
    layout: Layout,
    columns: Columns,
    options: MeterOptions,
    step_seconds: int,
    notes: list[str],
) -> bool:
    """Scale `values`, (row, column), in place. Returns whether all of them were energies."""
    labels = None if layout.unit is None else body.labels(layout.unit)
    nodes = set(columns.nodes or ())
    units: dict[Unit, None] = {}
    for at, column in enumerate(columns.all):
        key = "reactive_unit" if column in columns.reactive else "unit"
        name, given = source.header[column], getattr(options, key)
        stated = source.units[column] or (None if name in nodes else split_unit(name)[1])
        place = f"{source.label}, column {name!r}"
        if labels is None or key != "unit":
            found = [settle_unit(stated, given, key, place)]
            values[:, at] *= found[0].to_power(step_seconds)
        else:
            own = settle_unit(stated, given, key, place).name if stated else given
            found = [
                settle_unit(text or None, own, key, body.place(labels.first_row(code), layout.unit))
                for code, text in enumerate(labels.values)
            ]
            values[:, at] *= np.array([unit.to_power(step_seconds) for unit in found])[labels.codes]
        units.update(dict.fromkeys(found))
    energy = all(unit.energy for unit in units)
    if options.cumulative and not energy:
        raise InputError(
            f"{source.label}: a running total is an energy, such as kWh, but the readings are in "
            f"{listing(unit.name for unit in units)}. Remove `cumulative`, or correct `unit`."
        )
    kind = "running totals" if options.cumulative else "energy in each interval"
    notes += [f"read: {unit.name}, as {kind if unit.energy else 'mean power'}" for unit in units]
    return energy
