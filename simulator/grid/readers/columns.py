"""Tables whose headers carry their units, such as `load_mw` or `load_kw`."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.errors import InputError, listing, suggest
from simulator.files.table import InputTable

_KILO = {"_mw": "_kw", "_mvar": "_kvar", "_mva": "_kva"}
_WHOLE = re.compile(r"^(\d+)[.,]0+$")  # pandas writes 7 as 7.0 once its column has a blank
_NAME_COLUMNS = ("node", "parent", "index", "node_f", "node_t")
_UNITS = {"kv", "kwh", "ohm", "pu", "per mwh", "mw", "kw", "mvar", "kvar", "mva", "kva"}
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_REMARK = re.compile(r"#.*|(note|comment|remark|description)s?")


def spellings(name: str) -> dict[str, float]:
    """The headers that may stand for a column, each with the divisor that gives its unit."""
    kilo = {name.removesuffix(mega) + k: 1e3 for mega, k in _KILO.items() if name.endswith(mega)}
    return {name: 1.0, **kilo}


def _plain(header: str) -> str:
    """A header such as "load (kw)" as "load_kw"."""
    return "_".join(re.findall(r"[^\s_()\[\]-]+", header))


def without_units(table: InputTable) -> InputTable:
    """The table less a row of units under its header, which must agree with the headers."""
    first = {column: table.text(column)[0] for column in table.columns if len(table)}
    stated = {
        column: _unit(cell)
        for column, cell in first.items()
        if _plain(column) not in _NAME_COLUMNS and not _REMARK.fullmatch(column)
    }
    has_number = any(map(_NUMBER.fullmatch, first.values()))
    has_name = any(first.get(column) for column in _NAME_COLUMNS)
    if not first or has_number or (has_name and _UNITS.isdisjoint(stated.values())):
        return table
    for column, unit in stated.items():
        named = "per mwh" if "cost" in column else _plain(column).rpartition("_")[2]
        expected = named if named in _UNITS else "pu"
        if unit not in ("", expected):
            raise InputError(
                f"{table.place(0)}: the row of units has {first[column]!r} under {column}, which "
                f"is read as {expected}. Make the header and the unit agree."
            )
    return table.from_row(1)


def _unit(cell: str) -> str:
    """A unit as headers spell it: "[kVAr]" as "kvar", and a dash as none."""
    unit = re.sub(r"^in |[\s.()\[\]–-]", "", unicodedata.normalize("NFKC", cell).casefold())
    if unit.endswith(("/mwh", "permwh")) or unit in ("$", "€", "£"):
        return "per mwh"
    return {"ω": "ohm", "ohms": "ohm", "perunit": "pu"}.get(unit, unit)


def check_columns(
    table: InputTable, where: str, required: Sequence[str], optional: Sequence[str]
) -> list[str]:
    """Refuse unknown, missing and doubled columns. Returns a note on any column of remarks."""
    known = [header for name in (*required, *optional) for header in spellings(name)]
    remarks = [column for column in table.columns if _REMARK.fullmatch(column)]
    for column in table.columns:
        if _plain(column) not in known and column not in remarks:
            raise InputError(
                f"{where}: unknown column {column!r}.{suggest(column, known)} The columns are "
                f"{', '.join((*required, *optional))}. Start a header with # to skip its column."
            )
    for name in (*required, *optional):
        found = [column for column in table.columns if _plain(column) in spellings(name)]
        if len(found) > 1:
            raise InputError(f"{where}: {' and '.join(found)} give the same thing. Keep one.")
        if not found and name in required:
            raise InputError(
                f"{where}: there is no column {name!r}. The table needs {', '.join(required)}."
            )
    return [f"ignored: the column {column!r} of {where}" for column in remarks]


def quantity(table: InputTable, name: str, blank: float | Floats = np.nan) -> Floats:
    """A column in the unit of `name`, with `blank` where a cell or the whole column is absent."""
    values = np.full(len(table), np.nan)
    for column in table.columns:
        if divisor := spellings(name).get(_plain(column)):
            values = table.numbers(column, blank=np.nan) / divisor
    return np.where(np.isnan(values), blank, values)


def node_names(table: InputTable, column: str) -> list[str]:
    """The column that defines the nodes. If every name is like 7.0, it is read as 7."""
    names = [_composed(cell) for cell in table.text(column)]
    if all(map(_WHOLE.fullmatch, names)):
        names = [_WHOLE.sub(r"\1", name) for name in names]
    refuse_rows(table, [not name for name in names], "the node has no name. Give it one.")
    refuse_repeats(table, names, "is listed twice. Give each node one row.")
    return names


def _composed(name: str) -> str:
    """macOS may store ü as u and a mark, which looks the same and compares unequal."""
    return unicodedata.normalize("NFC", name)


def node_positions(
    table: InputTable, column: str, nodes: Sequence[str], blank: int | None = None
) -> list[int]:
    """Where in `nodes` each cell of a column points. An empty cell gives `blank`, if set."""
    position = {_composed(name): at for at, name in enumerate(nodes)}
    if blank is not None:
        position[""] = blank
    found = []
    for row, cell in enumerate(map(_composed, table.text(column))):
        name = cell if cell in position else _WHOLE.sub(r"\1", cell)
        if name not in position:
            raise InputError(
                f"{table.place(row)}: {column} is {cell!r}, which is not a node."
                f"{suggest(cell, nodes)} The nodes are {listing(nodes)}."
            )
        found.append(position[name])
    return found


def refuse_repeats(table: InputTable, keys: Sequence[object], problem: str) -> None:
    """Raise for the first row whose key an earlier row has. `problem` follows that key."""
    seen = set()
    for row, key in enumerate(keys):
        if key in seen:
            raise InputError(f"{table.place(row)}: node {key} {problem}")
        seen.add(key)


def refuse_rows(table: InputTable, wrong: Bools | Sequence[bool], problem: str) -> None:
    """Raise for the first row that is marked."""
    if len(rows := np.flatnonzero(wrong)):
        raise InputError(f"{table.place(int(rows[0]))}: {problem}")
