"""The layout in which the paper's feeder is published: nodes.csv, lines.csv, generators.csv."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.files.table import InputTable, read_table
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.readers.columns import (
    node_names,
    node_positions,
    refuse_repeats,
    refuse_rows,
    without_units,
)
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.supply import supplied_part
from simulator.grid.tree import Branch, RawFeeder, build_feeder

_BASE_MVA = 100.0
_TAN_PHI = 0.5
_COLUMNS = {
    "nodes.csv": ("index", "d_p", "d_q", "v_max", "v_min"),
    "lines.csv": ("node_f", "node_t", "r", "x", "s_max"),
    "generators.csv": ("node", "p_max", "q_max", "cost"),
}
FILE_NAMES = tuple(_COLUMNS)


def read_three_files(folder: Path, options: FeederOptions) -> Feeder:
    """Read the layout: per unit on 100 MVA, with bounds on the squared voltage."""
    paths = _find_files(folder)
    tables = [_read(path, options.encoding) for path in paths]
    nodes, lines, generators = tables
    check_size(len(nodes), str(paths[0]))
    names = node_names(nodes, "index")
    root = names.index("0") if "0" in names else 0

    squared = {key: nodes.numbers(key) for key in ("v_min", "v_max")}
    for key, bound in squared.items():
        refuse_rows(nodes, bound < 0, f"{key} bounds the squared voltage, so give 0 or more.")
    notes = [
        f"read: {listing(FILE_NAMES)}, per unit on {_BASE_MVA:g} MVA with squared voltage bounds",
        f"assumed: node {names[root]} is the substation, and holds 1 pu",
        f"assumed: lower generator limits are 0, the substation's too, and tan φ is {_TAN_PHI}",
    ]
    for path, table in zip(paths, tables, strict=True):
        used = ("index", *_COLUMNS[path.name.casefold()])
        if unused := [column for column in table.columns if column not in used]:
            notes.append(f"ignored: the columns {listing(unused)} of {path.name}")
    whole = RawFeeder(
        name=folder.resolve().name,
        where=str(folder),
        nodes=names,
        sources=[root],
        branches=_branches(lines, names),
        values={
            "load_p": nodes.numbers("d_p") * _BASE_MVA,
            "load_q": nodes.numbers("d_q") * _BASE_MVA,
            **{key: np.sqrt(bound) for key, bound in squared.items()},
            **_generators(generators, names, root, paths[2]),
        },
        notes=notes,
        files=paths,
    )
    return build_feeder(supplied_part(whole, options)[0])


def _find_files(folder: Path) -> list[Path]:
    present = {path.name.casefold(): path for path in sorted(folder.iterdir())}
    if missing := [name for name in FILE_NAMES if name not in present]:
        raise InputError(
            f"{folder}: the folder has no {listing(missing)}. A feeder folder holds "
            f"{listing(FILE_NAMES)}; for any other format, name the file itself."
        )
    return [present[name] for name in FILE_NAMES]


def _read(path: Path, encoding: str | None) -> InputTable:
    needed = _COLUMNS[path.name.casefold()]
    table = read_table(path, expect=needed, encoding=encoding)
    if missing := [name for name in needed if not table.has(name)]:
        raise InputError(f"{path}: no column {listing(missing)}. It needs {listing(needed)}.")
    return without_units(table)


def _branches(lines: InputTable, nodes: Sequence[str]) -> list[Branch]:
    starts, ends = node_positions(lines, "node_f", nodes), node_positions(lines, "node_t", nodes)
    impedance = (lines.numbers("r") + 1j * lines.numbers("x")) / _BASE_MVA
    rating = lines.numbers("s_max") * _BASE_MVA
    return [
        Branch(f"the line {nodes[start]}–{nodes[end]}", start, end, impedance[row], rating[row])
        for row, (start, end) in enumerate(zip(starts, ends, strict=True))
    ]


def _generators(
    table: InputTable, nodes: Sequence[str], root: int, path: Path
) -> dict[str, Floats]:
    at = node_positions(table, "node", nodes)
    refuse_repeats(table, [nodes[node] for node in at], "has a second generator. Merge the two.")
    if root not in at:
        raise InputError(
            f"{path}: no generator is at node {nodes[root]}, the substation. "
            "Add a row with its limits and price."
        )
    values: dict[str, Floats] = {
        key: np.zeros(len(nodes)) for key in ("p_max", "q_max", "cost", "tan_phi")
    }
    values["p_max"][at] = table.numbers("p_max") * _BASE_MVA
    values["q_max"][at] = table.numbers("q_max") * _BASE_MVA
    values["cost"][at] = table.numbers("cost")
    values["tan_phi"][at] = _TAN_PHI
    return values
