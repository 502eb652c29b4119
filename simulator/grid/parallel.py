"""Lines and transformers in parallel, as one branch."""

import cmath
import math
from collections.abc import Sequence

from simulator.errors import InputError, listing
from simulator.grid.tree import Branch, Network, orient


def merge_parallel(
    nodes: Sequence[str], sources: Sequence[int], branches: Sequence[Branch], where: str
) -> tuple[list[Branch], list[str]]:
    """One branch for each pair of joined nodes, and notes. The result must be a tree."""
    groups: dict[frozenset[int], list[Branch]] = {}
    for branch in branches:
        groups.setdefault(frozenset((branch.start, branch.end)), []).append(branch)
    # A meshed grid has many faults, and the loop is the one that its owner needs to hear of.
    orient(Network("", where, nodes, sources, [group[0] for group in groups.values()], {}))
    for branch in branches:
        if not 0.5 <= branch.tap <= 2:
            raise InputError(
                f"{where}: {branch.label} has a ratio of {branch.tap:g} per unit, outside 0.5 to "
                "2. Check its tap and rated voltages against those of its buses."
            )
    merged = [_equivalent(group, where) for group in groups.values()]
    joined = [one.label for one, many in zip(merged, groups.values(), strict=True) if len(many) > 1]
    notes = [f"read: parallel branches as one line each: {listing(joined)}"] if joined else []
    return merged, notes


def _equivalent(group: list[Branch], where: str) -> Branch:
    first = group[0]
    if len(group) == 1:
        return first
    group = [branch if branch.start == first.start else branch.reversed() for branch in group]
    label = " with ".join(branch.label for branch in group)
    ratios = [cmath.rect(branch.tap, math.radians(branch.shift)) for branch in group]
    if not all(cmath.isclose(ratio, ratios[0]) for ratio in ratios):
        raise InputError(
            f"{where}: {label} are in parallel at different ratios, so a current circulates "
            "between them, which a radial model cannot show. Give them one tap position."
        )
    if solid := [branch.rating for branch in group if branch.impedance == 0]:
        return Branch(label, first.start, first.end, 0j, sum(solid), first.tap)
    admittance = sum(1 / branch.impedance for branch in group)
    if admittance == 0:
        raise InputError(f"{where}: the impedances of {label} cancel. Take one out of service.")
    # Flow divides by admittance, and the first branch to fill up limits the group.
    rating = min(branch.rating * abs(branch.impedance * admittance) for branch in group)
    return Branch(label, first.start, first.end, 1 / admittance, rating, first.tap)
