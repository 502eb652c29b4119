"""Choosing the columns of readings or prices, and reading them in their units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.delimited import spaced
from simulator.files.faults import FixableError, toml
from simulator.files.numbers import is_number, to_number
from simulator.loads.meters.body import Body
from simulator.loads.meters.layout import Layout, match_names
from simulator.loads.meters.options import VALUE_KEYS, Request, as_tuple
from simulator.loads.meters.source import MeterSource
from simulator.loads.meters.stamps import as_counts
from simulator.loads.meters.units import (
    PRICE_NAME,
    LoadUnit,
    PriceUnit,
    common_currency,
    parse_price_unit,
    price_unit_in,
    settle_unit,
    split_price,
    split_unit,
    units_in_text,
)

EXPORT = re.compile("(?i)export|inject|return|receiv|generat|produc|solar|feed.?in|einspeis|terug")
_GAS = re.compile(
    r"(?<![a-z])((erd|aard|natural)?ga[sz]|therms?|[cm]cf|ft3)(?![a-z])|gas(ver|use|usage|cons)|"
    r"(usage|use|volume|consumption)[ _]m3$",
    re.I,
)
_NOT_ONLY_GAS = re.compile(r"ele[ck]|strom|stroom|british.gas|boiler", re.I)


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


def choose_columns(source: MeterSource, layout: Layout, request: Request) -> Columns:
    header = source.header
    if layout.day:
        columns = Columns(layout.day.columns)
        request.note(layout.day.note)
    elif request.column is not None:
        groups = [
            tuple(map(source.position, as_tuple(getattr(request, key)))) for key in VALUE_KEYS
        ]
        added, subtracted, reactive, appliances, away = groups
        columns = Columns(added, subtracted, reactive, appliances, away)
        # An appliance may also be a part of the load, where that is a sum of circuits.
        for group in (added + subtracted + reactive + away, appliances + away):
            if twice := [source.title(at) for at in group if group.count(at) > 1]:
                raise InputError(f"{source.label}: column {twice[0]} is used twice. Remove one.")
        text = " - ".join([" + ".join(map(source.title, added)), *map(source.title, subtracted)])
        request.note(f"read: {'prices' if request.prices else 'load'} from {text}")
        if request.matching == "order" and layout.customer is None:
            if columns.all != added:
                raise InputError(
                    f'{source.label}: with assign = "in-order", each column is a whole load. '
                    "Remove the keys that name other columns, or give each node an entry."
                )
            columns = Columns(added, nodes=tuple(header[at] for at in added))
        if reactive:
            request.note(f"read: reactive load from {' + '.join(map(source.title, reactive))}")
        if appliances or away:
            request.note(
                f"read: truth for attacks from {listing(map(source.title, appliances + away))}"
            )
    else:
        columns = _unnamed_columns(source, layout, request)
    used = set(columns.all)
    if others := [at for at in layout.spare if at not in used and header[at]]:
        why = " that match no node" if columns.nodes else ""
        request.note(f"ignored: columns{why}: {listing(map(source.title, others))}")
    if not request.prices:
        _note_other_energy(source, columns, others, request)
    return columns


def _note_other_energy(
    source: MeterSource, columns: Columns, others: list[int], request: Request
) -> None:
    """Say where readings may be of gas, or may leave out what the home exports."""
    header = source.header
    are_nodes = columns.nodes and request.matching == "nodes"
    named = [] if are_nodes else [header[at] for at in columns.added]
    for text in filter(is_gas, (*named, *source.titles, Path(source.label).name)):
        request.note(
            f"warning: the load from {source.label} may be gas and not electricity, given "
            f"{text[:60]!r}. Check the file and `column`."
        )
    exports = [at for at in others if EXPORT.search(header[at]) and source.mostly(at, is_number)]
    if exports and not (columns.nodes or columns.subtracted or any(map(EXPORT.search, named))):
        request.note(
            f"{'ignored' if request.column else 'warning'}: the readings from {source.label} are "
            f"not net of {listing(map(source.title, exports))}. To take that off, name the load in "
            f"`column` and set subtract = {toml(source.key_for(exports[0]))}."
        )


def is_gas(text: str) -> bool:
    return bool(_GAS.search(spaced(text))) and not _NOT_ONLY_GAS.search(text)


def _unnamed_columns(source: MeterSource, layout: Layout, request: Request) -> Columns:
    header = source.header
    names = [header[at] for at in layout.spare]
    if found := match_names(source.label, names, request.wanted, headers=True):
        return Columns(tuple(layout.spare[at] for at in found.values()), nodes=tuple(found))
    named = [at for at in layout.spare if header[at]]
    numeric = [at for at in named if source.mostly(at, is_number)]
    empty = [at for at in named if not source.cells(at)]  # blank for as long as the sample
    if not numeric + empty:  # perhaps numbers with a unit, which are refused by their place
        numeric = [at for at in named if source.mostly(at, re.compile(r"\d[.,]\d").search)]
    possible = sorted(numeric + empty)
    if not possible:
        raise InputError(
            f"{source.label} has no named column of numbers beside its times. Its columns are "
            f"{listing(map(repr, header))}. Name one in `column`, or check `delimiter` and "
            "`header_row`."
        )
    if request.matching == "order" and layout.customer is None:
        return Columns(tuple(possible), nodes=tuple(header[at] for at in possible))
    what, states = ("prices", _states_price) if request.prices else ("load", _states_load)
    with_unit = [at for at in possible if states(source, at)]
    if request.prices:  # markets leave columns empty for what they do not trade
        with_unit = [at for at in with_unit if at in numeric]
    candidates = with_unit or numeric or empty
    if len(candidates) > 1:
        raise unmatched(source, candidates if request.prices else possible, request)
    column = candidates[0]
    if not request.prices and is_gas(header[column]):
        raise InputError(
            f"{source.label}: column {header[column]!r} seems to hold gas, not electricity. Check "
            "the file. To read that column all the same, name it in `column`."
        )
    kind = "read" if len(possible) == 1 else "assumed"
    why = f"in a unit of {what}" if with_unit else "of numbers"
    request.note(f"{kind}: {what} from {source.title(column)}, the only column {why}")
    return Columns((column,))


def _states_load(source: MeterSource, column: int) -> bool:
    name = source.header[column]
    has_unit = units_in_text(f"({source.units[column]})") or units_in_text(name)
    return bool(has_unit) and not is_gas(name)


def _states_price(source: MeterSource, column: int) -> bool:
    unit = price_unit_in(f"{source.header[column]} ({source.units[column]})")
    return unit is not None and unit.energy is not None


def unmatched(source: MeterSource, columns: Sequence[int], request: Request) -> InputError:
    """The fault of a file in which nothing says which of these columns to read."""

    def likeness(at: int) -> tuple[object, ...]:
        """Readings vary, unlike a meter's number, and go up and down, unlike a count."""
        name = source.header[at]
        changes = np.diff([to_number(cell.replace(",", "."), ".") for cell in source.cells(at)])
        shape = (changes > 0).any() and (changes < 0).any(), changes.any()
        if request.prices:
            return _states_price(source, at), bool(PRICE_NAME.search(name)), *shape
        return not is_gas(name), _states_load(source, at), *shape

    best = source.key_for(max(columns[:100], key=likeness))
    names = listing(map(source.title, columns))
    fault = f"several columns could hold the prices: {names}. Choose one"
    if not request.prices:
        fault = (
            f"no column of readings ({names}) is named {request.naming}. Map columns to nodes with "
            "`assign`, or choose one for all of `nodes`"
        )
    fix = {"column": best} if request.matching == "nodes" else {}
    return FixableError(f"{source.label}: {fault}, as in column = {toml(best)}.", **fix)


def read_price_values(
    source: MeterSource, body: Body, layout: Layout, columns: Columns, request: Request
) -> tuple[Floats, str]:
    """The prices per MWh, (row, column), and their currency."""
    first = columns.added[0]
    place = source.label if layout.day else f"{source.label}, column {source.header[first]!r}"
    texts = [source.header[first], source.units[first]]
    texts += [text for at in layout.units for text in body.labels(at).values]
    if not _states_price(source, first):
        texts += [title for title in source.titles if re.search("(?i)wh", title)]
    stated = {text: unit for text in texts if (unit := price_unit_in(text))}
    body, in_cells = _without_currency(body, columns.added)
    stated = {} if request.trust_unit else stated | in_cells
    if request.unit:
        stated[request.unit] = parse_price_unit(request.unit)
    hundredths = {unit.hundredths for unit in stated.values()} - {None}
    energies = {unit.energy for unit in stated.values()} - {None}
    try:
        currency = common_currency(unit.currency or "" for unit in stated.values())
    except InputError:
        currency = None
    if currency is None or len(hundredths) > 1 or len(energies) > 1:
        raise InputError(
            f"{place}: the units {listing(map(repr, stated))} disagree. Correct `unit`, or choose "
            "rows in one unit with `where`. If the file is wrong, give `unit` and set "
            "trust_unit = true."
        )
    if not energies and request.per is None:
        example = f"{currency or 'EUR'}/MWh"
        raise FixableError(
            f'{place}: the unit is not stated. Set it, as in unit = "{example}" or unit = "p/kWh".',
            unit=example,
        )
    kind, energy = ("read", energies.pop()) if energies else ("assumed", request.per)
    money, factor = currency or "an unstated currency", 1e3 if energy == "kWh" else 1.0
    if True in hundredths:
        money, factor = f"hundredths of {money}", factor / 100
    request.note(f"{kind}: prices in {money} per {energy}")
    return body.numbers(columns.added) * factor, currency


def _without_currency(body: Body, columns: Sequence[int]) -> tuple[Body, dict[str, PriceUnit]]:
    """The prices as bare numbers, and the units that their cells gave, as in "$0.50"."""
    frame = body.frame.copy(deep=False)
    units: dict[PriceUnit, str] = {}
    for column in columns:
        if frame[column].dtype.kind not in "fiu":
            labels = body.labels(column)
            numbers, found = zip(*map(split_price, labels.values), strict=True)
            frame[column] = np.array(numbers, dtype=object)[labels.codes]
            units |= {unit: cell for unit, cell in zip(found, labels.values, strict=True) if unit}
    return replace(body, frame=frame), {cell: unit for unit, cell in units.items()}


def read_values(
    source: MeterSource, body: Body, layout: Layout, columns: Columns, request: Request
) -> tuple[Floats, Bools]:
    """The readings in MW or MWh, (row, column), and which are in MWh, (row or 1, column)."""
    values, flags = body.numbers(columns.amounts), []
    units: dict[LoadUnit, None] = {}
    for at, column in enumerate(columns.amounts):
        of_load = next(iter(units), None)
        found, codes = _units(source, body, layout, columns, column, request, of_load)
        values[:, at] *= np.array([unit.mega for unit in found])[codes]
        flags.append(np.array([unit.energy for unit in found])[codes])
        units.update(dict.fromkeys(found))
    if request.cumulative and not all(unit.energy for unit in units):
        raise InputError(
            f"{source.label}: a running total is an energy, such as kWh, but the readings are in "
            f"{listing(unit.name for unit in units)}. Correct `unit` if they are totals, and "
            "otherwise remove `cumulative`."
        )
    kind = "running totals" if request.cumulative else "energy in each interval"
    for unit in units:
        request.note(f"read: {unit.name}, as {kind if unit.energy else 'mean power'}")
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
    source: MeterSource,
    body: Body,
    layout: Layout,
    columns: Columns,
    column: int,
    request: Request,
    of_load: LoadUnit | None,
) -> tuple[list[LoadUnit], Ints]:
    """A column's units, and which of them each row has, or all rows."""
    key = "reactive_unit" if column in columns.reactive else "unit"
    name, given, totals = source.header[column], getattr(request, key), bool(request.cumulative)
    totals = totals or (given is None and _climbs(source.cells(column)[:20]))
    place, everywhere = f"{source.label}, column {name!r}", np.zeros(1, dtype=int)
    if request.trust_unit and given:
        return [settle_unit(None, given, key, place, totals)], everywhere
    is_node = request.matching == "nodes" and name in (columns.nodes or ())  # such as "Block W"
    stated = source.units[column] or (None if is_node else split_unit(name)[1])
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
