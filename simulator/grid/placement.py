"""The nodes at which a section of a scenario puts its devices, one to a node."""

from collections.abc import Sequence

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.errors import InputError, listing
from simulator.files.table import InputTable
from simulator.grid.feeder import Feeder
from simulator.grid.readers import columns


def chosen_nodes(
    feeder: Feeder, names: Sequence[str] | None, usual: Bools, section: str, device: str
) -> Ints:
    """Those of `section.nodes`, or else the `usual` ones but for the substation, ascending."""
    key = f"{section}.nodes"
    if names is None:
        at = np.flatnonzero(usual[1:]) + 1
    else:
        at = np.array([feeder.index(name.strip(), key) for name in names], int)
    if not len(at):
        raise InputError(f"{key}: no node of {feeder.name} is chosen. List some.")
    if 0 in at:
        raise InputError(f"{key}: {feeder.nodes[0]} is the substation. Choose another node.")
    at, times = np.unique(at, return_counts=True)
    if twice := listing(feeder.nodes[node] for node in at[times > 1]):
        raise InputError(f"{key}: {twice} is listed twice, and a node holds one {device}.")
    return at


def listed_nodes(feeder: Feeder, table: InputTable, device: str) -> Ints:
    """The node of each row."""
    if not len(table):
        raise InputError(f"{table.path} lists no {device}. Add a row for each.")
    at = np.array(columns.node_positions(table, "node", feeder.nodes))
    columns.refuse_rows(table, at == 0, "this node is the substation. Choose another node.")
    names = [feeder.nodes[node] for node in at]
    columns.refuse_repeats(table, names, f"has a second {device}. Merge the two rows.")
    return at
