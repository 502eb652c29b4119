"""The part of a network that one substation supplies."""

import json
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing, suggest
from simulator.grid.checks import check_size
from simulator.grid.readers.options import FeederOptions
from simulator.grid.tree import RawFeeder, merge_parallel


def supplied_part(raw: RawFeeder, options: FeederOptions) -> tuple[RawFeeder, Bools]:
    """The network with one source and no node that it cannot reach, and which nodes remain."""
    raw = _opened(raw, options.open_between)
    sources = list(dict.fromkeys(raw.sources))
    starts, ends = [line.start for line in raw.branches], [line.end for line in raw.branches]
    area = joined_groups(len(raw.nodes), np.array(starts, int), np.array(ends, int))
    root = _chosen_source(raw, sources, area, options.substation)
    kept = area == area[root]
    notes = _notes_on_the_rest(raw, root, kept, np.isin(area, area[sources]), options)
    check_size(int(kept.sum()), raw.where)
    position = kept_positions(kept).tolist()
    part = replace(
        raw,
        nodes=list(compress(raw.nodes, kept)),
        sources=[position[root]],
        branches=[
            replace(branch, start=position[branch.start], end=position[branch.end])
            for branch in raw.branches
            if kept[branch.start]
        ],
        values={key: values[kept] for key, values in raw.values.items()},
        notes=[*raw.notes, *notes],
    )
    return part, kept


def merged_part(raw: RawFeeder, options: FeederOptions) -> tuple[RawFeeder, Bools]:
    """`supplied_part`, for a format that allows parallel branches. Each set becomes one line."""
    part, kept = supplied_part(raw, options)
    branches, notes = merge_parallel(part.nodes, part.sources, part.branches, part.where)
    return replace(part, branches=branches, notes=[*part.notes, *notes]), kept


def joined_groups(count: int, starts: Ints, ends: Ints) -> Ints:
    """A number for each of `count` nodes, which is the same for nodes that these links join."""
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def kept_positions(kept: Bools) -> Ints:
    """Where each entry stands among those kept, or -1. An added last entry maps -1 to itself."""
    return np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1]


def _opened(raw: RawFeeder, pairs: tuple[tuple[str, str], ...]) -> RawFeeder:
    if not pairs:
        return raw
    ends = [frozenset((raw.nodes[b.start], raw.nodes[b.end])) for b in raw.branches]
    joined, opened = set(ends), set(map(frozenset, pairs))
    for one, other in pairs:
        if frozenset((one, other)) not in joined:
            raise InputError(
                f"feeder.open_between: no closed branch of {raw.where} joins {one!r} and "
                f"{other!r}. Name the nodes at the two ends of one."
            )
    labelled = list(zip(raw.branches, ends, strict=True))
    names = listing(branch.label for branch, pair in labelled if pair in opened)
    return replace(
        raw,
        branches=[branch for branch, pair in labelled if pair not in opened],
        notes=[*raw.notes, f"assumed: {names} is open, by feeder.open_between"],
    )


def _chosen_source(raw: RawFeeder, sources: list[int], area: Ints, wanted: str | None) -> int:
    named = {raw.nodes[node]: node for node in sources}
    if wanted is not None and wanted not in named:
        raise InputError(
            f"feeder.substation: {raw.where} has no source at node {wanted!r}."
            f"{suggest(wanted, named)} Choose one of {listing(named, most=24)}."
        )
    sources_in = np.bincount(area[sources])
    alone = [name for name, node in named.items() if sources_in[area[node]] == 1]
    if wanted is None and len(sources) > 1 and alone:
        load = np.bincount(area, raw.values["load_p"])
        loads = listing((f"{name} has {load[area[named[name]]]:.4g} MW" for name in alone), most=24)
        raise InputError(
            f"{raw.where}: there is more than one source, at nodes {listing(named)}. Choose "
            f"one, such as feeder.substation = {json.dumps(alone[0], ensure_ascii=False)}. Of the "
            f"load, {loads}."
        )
    root = sources[0] if wanted is None else named[wanted]
    if sources_in[area[root]] > 1:
        rivals = listing(name for name, node in named.items() if area[node] == area[root])
        raise InputError(
            f"{raw.where}: there is more than one source, at nodes {rivals}, and closed "
            "branches join them. Take all but one out of service, or part them with "
            "feeder.open_between and choose one with feeder.substation."
        )
    return root


def _notes_on_the_rest(
    raw: RawFeeder, root: int, kept: Bools, supplied: Bools, options: FeederOptions
) -> list[str]:
    """Notes on the nodes that are left out. Cut-off customers need the user's consent."""
    power: dict[str, Floats] = {
        key: raw.values.get(key, np.zeros(len(kept))) for key in ("load_p", "load_q", "solar_p")
    }

    def describe(nodes: Bools) -> str:
        load, generated = (power[key][nodes].sum() for key in ("load_p", "solar_p"))
        names = listing(compress(raw.nodes, nodes))
        generation = f" and {generated:.4g} MW of generation" if generated else ""
        return f"node {names}, with {load:.4g} MW of load{generation}"

    notes = []
    if (elsewhere := supplied & ~kept).any():
        notes.append(f"ignored: {describe(elsewhere)}, which another substation supplies")
    if (cut_off := ~supplied).any():
        loaded = any(values[cut_off].any() for values in power.values())
        if loaded and not options.drop_unsupplied:
            other_way = ", or leave them out with feeder.drop_unsupplied = true"
            raise InputError(
                f"{raw.where}: an island: no path leads from the substation "
                f"{raw.nodes[root]} to {describe(cut_off)}. Connect these nodes"
                f"{other_way if kept.sum() > 1 else ''}."
            )
        notes.append(f"ignored: {describe(cut_off)}, which no substation supplies")
    return notes
