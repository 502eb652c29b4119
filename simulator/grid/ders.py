"""The `[ders]` section: where controllable DERs stand, how large they are and what they cost."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing, plural
from simulator.files.table import InputTable, read_table
from simulator.files.text import locate
from simulator.grid.checks import check_values, narrowed_ders
from simulator.grid.feeder import Feeder
from simulator.grid.placement import chosen_nodes, listed_nodes
from simulator.grid.readers import columns
from simulator.settings import Settings, as_list

_DEFAULT_SIZE = 4.0
# The default reactive range reaches this multiple of the DER's size past tan φ·p, either way.
_REACTIVE_ROOM = 0.5
_HEADERS = {
    "p_min": "p_min_mw",
    "p_max": "p_max_mw",
    "q_min": "q_min_mvar",
    "q_max": "q_max_mvar",
    "tan_phi": "tan_phi",
    "cost": "cost_per_mwh",
}


def _as_range(value: Any) -> Any:
    pair = value if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2 or any(isinstance(price, bool) for price in pair):
        raise ValueError("give one price, or a range such as [8, 12]")
    return pair


class DerOptions(Settings):
    """With no keys, every node that has a load gets a DER of four times that load."""

    nodes: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    share: float | None = Field(default=None, gt=0, le=1)  # of those nodes, picked at random
    file: str | None = Field(default=None, min_length=1)  # its blanks follow the other keys
    encoding: str | None = None
    size: float | None = Field(default=None, gt=0, le=1e6)  # a multiple of the nominal load
    size_mw: float | None = Field(default=None, gt=0, le=1e6)
    min_fraction: float = Field(default=0.0, ge=-100, le=1)  # of the size; -1 is like storage
    cost: Annotated[tuple[float, float], BeforeValidator(_as_range)] = (8.0, 12.0)  # $/MWh
    tan_phi: float = Field(default=0.5, ge=-100, le=100)
    reactive_fraction: float | None = Field(default=None, ge=0, le=1e6)  # ± this times the size
    keep_existing: bool = True  # the feeder's own DERs at other nodes
    seed: int = Field(default=0, ge=0)  # public, and apart from the seed of the noise

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        for one, other in (("size", "size_mw"), ("file", "nodes"), ("file", "share")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give {one} or {other}, not both")
        if not -1e9 <= self.cost[0] <= self.cost[1] <= 1e9:
            raise ValueError("cost must be [lowest, highest], in $/MWh")
        return self


def place_ders(feeder: Feeder, options: DerOptions, folder: Path) -> Feeder:
    """The feeder with the section's DERs. One placed on a node replaces any that stood there."""
    notes: list[str] = []
    table, where = None, "[ders]"
    if options.file is None:
        at = _nodes_by_rule(feeder, options)
    else:
        path = locate(folder, options.file)
        table = read_table(path, expect=("node", *_HEADERS.values()), encoding=options.encoding)
        table, where = columns.without_units(table), str(path)
        notes += columns.check_columns(table, where, ("node",), tuple(_HEADERS.values()))
        at = listed_nodes(feeder, table, "DER")
    placed = _describe(feeder, options, at, table)

    arrays: dict[str, Any] = {key: np.array(getattr(feeder, key), dtype=float) for key in _HEADERS}
    chosen = np.isin(np.arange(len(feeder.nodes)), at)
    dropped = feeder.has_der & chosen if options.keep_existing else feeder.has_der
    for key, array in arrays.items():
        array[dropped] = 0.0
        array[at] = placed[key]
    notes.append(_summary(placed, table))
    if dropped.any():
        names = listing(feeder.nodes[node] for node in np.flatnonzero(dropped))
        notes.append(f"ignored: the feeder's own DERs at node {names}, which [ders] replaces")
    result = replace(
        feeder,
        notes=(*feeder.notes, *notes),
        files=feeder.files if table is None else (*feeder.files, table.path),
        **arrays,
    )
    check_values(result, where)
    return replace(result, notes=(*result.notes, *narrowed_ders(result, chosen)))


def _nodes_by_rule(feeder: Feeder, options: DerOptions) -> Ints:
    at = chosen_nodes(feeder, options.nodes, feeder.load_p > 0, "ders", "DER")
    if options.share is None:
        return at
    shuffled = np.random.default_rng([options.seed, 0]).permutation(at)
    return np.sort(shuffled[: max(1, round(options.share * len(at)))])


def _describe(
    feeder: Feeder, options: DerOptions, at: Ints, table: InputTable | None
) -> dict[str, Floats]:
    """Each DER's limits, tan φ and price: from the table where it has them, or else by rule."""

    def value(key: str, by_rule: float | Floats) -> Floats:
        rule = np.zeros(len(at)) + by_rule
        return rule if table is None else columns.quantity(table, _HEADERS[key], rule)

    p_max = value("p_max", options.size_mw or (options.size or _DEFAULT_SIZE) * feeder.load_p[at])
    p_min = value("p_min", options.min_fraction * p_max)
    size = np.maximum(np.abs(p_min), np.abs(p_max))
    if (size == 0).any():
        raise InputError(
            f"{'[ders]' if table is None else table.path}: the DER at node "
            f"{listing(feeder.nodes[node] for node in at[size == 0])} has a size of 0. At a node "
            "with no load, give the size in MW: ders.size_mw, or p_max_mw in a table."
        )
    tan_phi = value("tan_phi", options.tan_phi)
    fraction = options.reactive_fraction
    reach = size * (np.abs(tan_phi) + _REACTIVE_ROOM if fraction is None else fraction)
    q_max = value("q_max", reach)
    # Every node gets a price, so that none depends on which other nodes are chosen.
    prices = np.random.default_rng([options.seed, 1]).uniform(*options.cost, len(feeder.nodes))
    return {
        "p_min": p_min,
        "p_max": p_max,
        "q_min": value("q_min", 0.0 - np.abs(q_max)),
        "q_max": q_max,
        "tan_phi": tan_phi,
        "cost": value("cost", prices[at]),
    }


def _summary(placed: dict[str, Floats], table: InputTable | None) -> str:
    def extent(key: str) -> str:
        low, high = placed[key].min(), placed[key].max()
        return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"

    origin = "assumed: by the rule of [ders]," if table is None else f"read: in {table.path.name},"
    total = {key: f"{array.sum():.4g}" for key, array in placed.items()}
    count = len(placed["cost"])
    return (
        f"{origin} {plural(count, 'DER')} of {total['p_min']} to {total['p_max']} MW and "
        f"{total['q_min']} to {total['q_max']} Mvar in all, with tan φ {extent('tan_phi')}, "
        f"at {extent('cost')} $/MWh"
    )
