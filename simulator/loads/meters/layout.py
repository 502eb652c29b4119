"""Which column of a meter file holds what."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from simulator.errors import InputError, listing
from simulator.files.delimited import fold
from simulator.files.faults import FixableError
from simulator.files.numbers import is_number
from simulator.loads.meters.days import DayColumns, day_columns
from simulator.loads.meters.options import MeterOptions, as_tuple
from simulator.loads.meters.source import Source
from simulator.loads.meters.time_columns import CUSTOMER_NAME, end_columns, time_columns
from simulator.loads.meters.units import is_unit, split_unit, units_in_text

VALUE_KEYS = ("column", "subtract", "reactive_column", "appliances", "away_column")
_UNIT_NAMES = {"unit", "units", "uom", "eenheid", "einheit", "unité", "unidad"}


@dataclass(frozen=True)
class Layout:
    """Column positions by role."""

    time: tuple[int, ...]  # one column, or a date and a clock time
    customer: int | None
    end: tuple[int, ...]  # as `time`, if the file also says when each reading ends
    units: tuple[int, ...]
    described: tuple[int, ...]  # text with a unit in it, as in "Import (kW)"
    filters: tuple[int, ...]
    day: DayColumns | None
    spare: tuple[int, ...]  # the rest, where the readings are

    @property
    def texts(self) -> list[int]:
        roles = (*self.time, self.customer, *self.end, *self.units, *self.described, *self.filters)
        return sorted({column for column in roles if column is not None})


def find_layout(source: Source, options: MeterOptions, wanted: Collection[str]) -> Layout:
    _check_names(source, options)
    values = {
        source.position(name) for key in VALUE_KEYS for name in as_tuple(getattr(options, key))
    }
    keys = [*(options.where or {}), *(options.subtract_where or {})]
    filters = tuple(dict.fromkeys(map(source.position, keys)))
    time = time_columns(source, options, values)
    spare = [at for at in range(len(source.header)) if at not in time]
    day = day_columns(source, options, time, spare)
    taken = values | set(day.columns if day else ())
    free = [at for at in spare if at not in taken]
    units = tuple(at for at in free if _holds_units(source, at))
    described = () if units else tuple(at for at in free if _describes_unit(source, at))
    end = () if day else end_columns(source, time, free)
    layout = Layout(time, None, end, units, described, filters, day, tuple(free))
    layout = replace(
        layout, customer=_customer_column(source, options, wanted, layout, bool(taken))
    )
    for column in values.intersection(layout.texts):
        raise InputError(
            f"{source.label}: column {source.header[column]!r} cannot hold both the readings and "
            "their time, customer or kind. Name another in `column`."
        )
    texts = set(layout.texts) - set(described).difference(filters, [layout.customer])
    return replace(layout, spare=tuple(at for at in spare if at not in texts))


def _check_names(source: Source, options: MeterOptions) -> None:
    """Refuse a key that names no one column, with a fix that lets the next be checked."""
    for key in (*VALUE_KEYS, "time_column", "customer_column", "where", "subtract_where"):
        given = getattr(options, key)
        for name in given if isinstance(given, dict) else as_tuple(given):
            try:
                source.position(name, key)
            except FixableError as error:
                better = error.keys["name"]
                if isinstance(given, tuple):
                    better = tuple(better if own == name else own for own in given)
                fix = {} if isinstance(given, dict) else {key: better}
                raise FixableError(str(error), **fix) from None


def match_names(
    label: str, have: Sequence[str], wanted: Collection[str], *, headers: bool
) -> dict[str, int]:
    """Where each wanted name is in `have`: exactly, or else ignoring case, spaces and a unit."""
    forms: list[Callable[[str], str]] = [str, _squeeze]
    if headers:
        forms.append(lambda name: _squeeze(split_unit(name)[0]))
    found: dict[str, int] = {}
    for level, form in enumerate(forms):
        used, places, askers = set(found.values()), defaultdict(list), defaultdict(list)
        for at, name in enumerate(have):
            if name and at not in used:
                places[form(name)].append(at)
        for name in dict.fromkeys(wanted):
            if name not in found:
                askers[_squeeze(name) if level else name].append(name)
        for key in askers.keys() & places.keys():
            if len(places[key]) > 1 or len(askers[key]) > 1:
                raise InputError(
                    f"{label}: {listing(repr(have[at]) for at in places[key])} cannot be matched "
                    f"one to one with {listing(map(repr, askers[key]))}. Name each exactly as its "
                    "node, once."
                )
            found[askers[key][0]] = places[key][0]
    return {name: found[name] for name in wanted if name in found}


def _squeeze(name: str) -> str:
    """Without case and spaces, or the ".0" that a whole number gains in a column of floats."""
    return re.sub(r"^(\d+)\.0$", r"\1", fold(name).replace(" ", ""))


def _describes_unit(source: Source, column: int) -> bool:
    cells = source.cells(column)
    return bool(cells) and not is_number(cells[0]) and source.mostly(column, units_in_text)


def _holds_units(source: Source, column: int) -> bool:
    cells = source.cells(column)
    if fold(source.header[column]) in _UNIT_NAMES:  # may also be a flat's number
        return any(map(is_unit, cells)) or not any(re.search(r"\d", cell) for cell in cells)
    return bool(cells) and all(len(cell) > 1 and is_unit(cell) for cell in cells)


def _counts_or_measures(source: Source, column: int, time: tuple[int, ...]) -> bool:
    """Whether a column named "id" or "house" numbers the rows, or holds readings."""
    cells = source.cells(column)
    if not all(map(is_number, cells)):
        return False
    if any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells):
        return True
    stamps = [[row[at] for at in time] for row in source.sample]
    changes = sum(a != b for a, b in pairwise(cells))
    return all(a < b for a, b in pairwise(stamps)) and 2 * changes > len(cells)


def _customer_column(
    source: Source, options: MeterOptions, wanted: Collection[str], layout: Layout, known: bool
) -> int | None:
    """`known` says that the readings' columns are known already, and not among the spare."""
    if options.customer_column is not None:
        return source.position(options.customer_column)
    nodes = set(map(_squeeze, wanted))
    sought = nodes if options.customer is None else {_squeeze(options.customer)}
    ranks = {}
    for at in layout.spare if known or len(layout.spare) > 1 else ():
        cells, name = source.cells(at), source.header[at]
        if _squeeze(name) in nodes or not cells:
            continue
        named = at not in layout.filters and bool(CUSTOMER_NAME.fullmatch(fold(name)))
        if named and _counts_or_measures(source, at, layout.time):
            continue
        if named or not is_number(cells[0]):
            ranks[at] = (
                any(_squeeze(cell) in sought for cell in cells),
                named,
                len(set(cells)) > 1,
            )
    best = max(ranks, key=ranks.__getitem__, default=None)
    if best is not None and any(ranks[best][:2]):
        return best
    if options.customer is not None:
        raise InputError(
            f"{source.label}: `customer` is set, but no column of customers was found among "
            f"{listing(map(repr, source.header))}. Name it in `customer_column`. If each customer "
            "has a column, use `column` instead."
        )
    return None
