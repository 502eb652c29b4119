"""The native format: one table with a row for each node and the line that feeds it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.errors import InputError
from simulator.files.table import InputTable, read_table
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.readers.columns import (
    check_columns,
    node_names,
    node_positions,
    quantity,
    refuse_rows,
    without_units,
)
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.supply import supplied_part
from simulator.grid.tree import Branch, RawFeeder, build_feeder

_REQUIRED = ("node", "parent", "kv", "r_ohm", "x_ohm", "load_mw")
_OPTIONAL = (
    *("load_mvar", "rating_mva", "tap", "solar_mw", "shunt_mw", "shunt_mvar"),
    *("v_min_pu", "v_max_pu", "v_set_pu"),
    *("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "tan_phi", "cost_per_mwh"),
)


def read_node_table(path: Path, options: FeederOptions) -> Feeder:
    """Read a feeder in the format that docs/feeders.md describes."""
    table = read_table(path, expect=("node", "parent"), encoding=options.encoding)
    ignored = check_columns(table, str(path), _REQUIRED, _OPTIONAL)
    table = without_units(table)
    if options.substation is None:
        check_size(len(table), str(path))
    nodes = node_names(table, "node")
    parents = node_positions(table, "parent", nodes, blank=-1)
    is_root = np.array(parents) < 0
    if not is_root.any():
        raise InputError(f"{path}: every node has a parent. Leave the substation's parent blank.")
    set_point = quantity(table, "v_set_pu")
    refuse_rows(
        table, ~is_root & ~np.isnan(set_point), "only the substation has a v_set_pu. Clear it."
    )

    whole = RawFeeder(
        name=path.stem,
        where=str(path),
        nodes=nodes,
        sources=np.flatnonzero(is_root).tolist(),
        branches=_branches(table, nodes, parents, is_root),
        values={
            "load_p": quantity(table, "load_mw", 0.0),
            "load_q": quantity(table, "load_mvar", 0.0),
            "solar_p": quantity(table, "solar_mw", 0.0),
            "shunt_p": quantity(table, "shunt_mw", 0.0),
            "shunt_q": quantity(table, "shunt_mvar", 0.0),
            "v_min": quantity(table, "v_min_pu"),
            "v_max": quantity(table, "v_max_pu"),
            **_generators(table, is_root),
        },
        notes=[f"read: {path.name}, a table of {len(nodes):,} nodes", *ignored],
        files=(path,),
    )
    raw, kept = supplied_part(whole, options)
    root, notes = np.flatnonzero(kept)[raw.sources[0]], list(raw.notes)
    if np.isnan(root_voltage := set_point[root]):
        root_voltage = 1.0
        notes.append("assumed: the substation holds 1 pu")
    if np.isnan(quantity(table, "load_mvar")).all():
        notes.append("assumed: loads draw no reactive power")
    if np.isnan(quantity(table, "p_min_mw")[root]):
        notes.append("assumed: the substation can export")
    return build_feeder(replace(raw, root_voltage=root_voltage, notes=notes))


def _branches(
    table: InputTable, nodes: list[str], parents: list[int], is_root: Bools
) -> list[Branch]:
    kv, r_ohm, x_ohm = (quantity(table, name) for name in ("kv", "r_ohm", "x_ohm"))
    refuse_rows(
        table,
        is_root & ((np.abs(r_ohm) > 0) | (np.abs(x_ohm) > 0)),
        "this node has an impedance but no parent, which makes it a second source or leaves the "
        "impedance unused. Name its parent, or clear r_ohm and x_ohm if it is the substation.",
    )
    refuse_rows(
        table,
        ~is_root & ~((kv >= 0.01) & (kv <= 380)),
        "kv must be the node's line-to-line voltage in kV, from 0.01 to 380.",
    )
    refuse_rows(
        table,
        ~is_root & (np.isnan(r_ohm) | np.isnan(x_ohm)),
        "the line needs both r_ohm and x_ohm. Write 0 for none.",
    )
    rating, tap = quantity(table, "rating_mva", np.inf), quantity(table, "tap", 1.0)
    refuse_rows(
        table,
        is_root & (np.isfinite(rating) | (tap != 1)),
        "no line feeds the substation, so it has no rating or tap. Limit it with p_max_mw, or add "
        "a node above it for the transformer.",
    )
    refuse_rows(
        table, (tap < 0.5) | (tap > 2), "tap must be a per-unit ratio such as 1.025, or blank."
    )
    branches = []
    for row in np.flatnonzero(~is_root).tolist():
        impedance = complex(r_ohm[row], x_ohm[row]) / float(kv[row]) ** 2
        label = f"the line to {nodes[row]}"
        branches.append(Branch(label, parents[row], row, impedance, rating[row], tap[row]))
    return branches


def _generators(table: InputTable, is_root: Bools) -> dict[str, Floats]:
    p_min, p_max, cost = (quantity(table, key) for key in ("p_min_mw", "p_max_mw", "cost_per_mwh"))
    q_min, q_max = quantity(table, "q_min_mvar"), quantity(table, "q_max_mvar")
    has_der_cells = (np.abs([p_min, q_min, q_max, cost]) > 0).any(axis=0)
    refuse_rows(
        table,
        ~is_root & has_der_cells & np.isnan(p_max),
        "the row describes a DER but has no p_max_mw. Give its size, or clear its other cells.",
    )
    has_der = ~is_root & ((np.abs(p_min) > 0) | (np.abs(p_max) > 0))
    refuse_rows(table, has_der & np.isnan(cost), "the DER has no cost_per_mwh. Give it a price.")
    unlimited_p, unlimited_q = np.where(is_root, np.inf, 0), np.where(is_root | has_der, np.inf, 0)
    return {
        "p_min": quantity(table, "p_min_mw", 0.0 - unlimited_p),
        "p_max": quantity(table, "p_max_mw", unlimited_p),
        "q_min": quantity(table, "q_min_mvar", 0.0 - unlimited_q),
        "q_max": quantity(table, "q_max_mvar", unlimited_q),
        "tan_phi": quantity(table, "tan_phi", 0.0),
        "cost": cost,
    }
