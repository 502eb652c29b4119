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
from simulator.grid.tree import RawFeeder


def supplied_part(network: RawFeeder, options: FeederOptions) -> tuple[RawFeeder, Bools]:
    """The network with one source and no node that it cannot reach, and which nodes remain."""
    network = _opened(network, options.open_between)
    count, sources = len(network.nodes), list(dict.fromkeys(network.sources))
    ends = np.array([(branch.start, branch.end) for branch in network.branches], int).reshape(-1, 2)
    links = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    _, area = connected_components(links, directed=False)
    root = _chosen_source(network, sources, area, options.substation)
    kept = area == area[root]
    notes = _account_for_rest(network, root, kept, np.isin(area, area[sources]), options)
    check_size(int(kept.sum()), network.where)
    position = (np.cumsum(kept) - 1).tolist()
    part = replace(
        network,
        nodes=list(compress(network.nodes, kept)),
        sources=[position[root]],
        branches=[
            replace(branch, start=position[branch.start], end=position[branch.end])
            for branch in network.branches
            if kept[branch.start]
        ],
        values={key: values[kept] for key, values in network.values.items()},
        notes=[*network.notes, *notes],
    )
    return part, kept


def _opened(network: RawFeeder, pairs: tuple[tuple[str, str], ...]) -> RawFeeder:
    if not pairs:
        return network
    ends = [frozenset((network.nodes[b.start], network.nodes[b.end])) for b in network.branches]
    joined, opened = set(ends), set(map(frozenset, pairs))
    for one, other in pairs:
        if frozenset((one, other)) not in joined:
            raise InputError(
                f"feeder.open_between: no closed branch of {network.where} joins {one!r} and "
                f"{other!r}. Name the nodes at the two ends of one."
            )
    labelled = list(zip(network.branches, ends, strict=True))
    names = listing(branch.label for branch, pair in labelled if pair in opened)
    return replace(
        network,
        branches=[branch for branch, pair in labelled if pair not in opened],
        notes=[*network.notes, f"assumed: {names} is open, by feeder.open_between"],
    )


def _chosen_source(network: RawFeeder, sources: list[int], area: Ints, wanted: str | None) -> int:
    named = {network.nodes[node]: node for node in sources}
    if wanted is not None and wanted not in named:
        raise InputError(
            f"feeder.substation: {network.where} has no source at node {wanted!r}."
            f"{suggest(wanted, named)} Choose one of {listing(named, most=24)}."
        )
    sharing = np.bincount(area[sources])
    apart = [name for name, node in named.items() if sharing[area[node]] == 1]
    if wanted is None and len(sources) > 1 and apart:
        load = np.bincount(area, network.values["load_p"])
        loads = listing((f"{name} has {load[area[named[name]]]:.4g} MW" for name in apart), most=24)
        raise InputError(
            f"{network.where}: there is more than one source, at nodes {listing(named)}. Choose "
            f"one, such as feeder.substation = {json.dumps(apart[0], ensure_ascii=False)}. Of the "
            f"load, {loads}."
        )
    root = sources[0] if wanted is None else named[wanted]
    if sharing[area[root]] > 1:
        rivals = listing(name for name, node in named.items() if area[node] == area[root])
        raise InputError(
            f"{network.where}: there is more than one source, at nodes {rivals}, and closed "
            "branches join them. Take all but one out of service, or part them with "
            "feeder.open_between and choose one with feeder.substation."
        )
    return root


def _account_for_rest(
    network: RawFeeder, root: int, kept: Bools, supplied: Bools, options: FeederOptions
) -> list[str]:
    """Notes on the nodes that are left out. Cut-off customers need the user's consent."""
    power: dict[str, Floats] = {
        key: network.values.get(key, np.zeros(len(kept))) for key in ("load_p", "load_q", "solar_p")
    }

    def describe(nodes: Bools) -> str:
        load, made = (power[key][nodes].sum() for key in ("load_p", "solar_p"))
        names = listing(compress(network.nodes, nodes))
        generation = f" and {made:.4g} MW of generation" if made else ""
        return f"node {names}, with {load:.4g} MW of load{generation}"

    notes = []
    if (elsewhere := supplied & ~kept).any():
        notes.append(f"ignored: {describe(elsewhere)}, which another substation supplies")
    if (cut_off := ~supplied).any():
        loaded = any(values[cut_off].any() for values in power.values())
        if loaded and not options.drop_unsupplied:
            other_way = ", or leave them out with feeder.drop_unsupplied = true"
            raise InputError(
                f"{network.where}: an island: no path leads from the substation "
                f"{network.nodes[root]} to {describe(cut_off)}. Connect these nodes"
                f"{other_way if kept.sum() > 1 else ''}."
            )
        notes.append(f"ignored: {describe(cut_off)}, which no substation supplies")
    return notes
