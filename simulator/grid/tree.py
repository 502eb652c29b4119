"""From the nodes and branches of any format to a checked `Feeder`."""

import cmath
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing
from simulator.grid.checks import check_resistance, check_size, check_values, narrowed_ders
from simulator.grid.feeder import NODE_ARRAYS, Feeder

DEFAULT_COST = 20.0  # $/MWh at a substation whose file gives no price
DEFAULT_V_MIN, DEFAULT_V_MAX = 0.9, 1.1

_DER_ARRAYS = ("q_min", "q_max", "tan_phi", "cost")
_MOST_LOOPS = 12


@dataclass(frozen=True)
class Branch:
    """A line or transformer: an ideal tap at `start`, then an impedance, per unit on 1 MVA."""

    label: str  # how a message names it
    start: int  # positions in `RawFeeder.nodes`
    end: int
    impedance: complex
    rating: float = np.inf
    tap: float = 1.0
    shift: float = 0.0  # degrees; in a tree it turns voltages and changes no magnitude or flow
    star_arm: bool = False  # of a three-winding transformer, whose resistance may be negative

    def reversed(self) -> "Branch":
        """The same two-port seen from its other end."""
        impedance = self.impedance * (self.tap * self.tap)
        tap, shift = 1 / self.tap, -self.shift
        return replace(
            self, start=self.end, end=self.start, impedance=impedance, tap=tap, shift=shift
        )


@dataclass(frozen=True)
class RawFeeder:
    """What a reader found, in the file's order and the units of `Feeder`."""

    name: str
    where: str  # opens every message
    nodes: Sequence[str]
    sources: Sequence[int]
    branches: Sequence[Branch]
    # Keyed as the node arrays of `Feeder`; those left out are 0. NaN marks a voltage limit, or a
    # price at the source, that the file does not give.
    values: Mapping[str, Floats]
    root_voltage: float = 1.0
    notes: Sequence[str] = ()
    files: Sequence[Path] = ()


def build_feeder(raw: RawFeeder) -> Feeder:
    """Root the network at its source, which comes first. Other nodes keep their order."""
    count = len(raw.nodes)
    check_size(count, raw.where)
    _check_names(raw)
    root, feeding = _orient(raw)

    order = root_first(count, root)
    position = np.argsort(order)
    lines = [feeding[node] for node in order[1:]]
    values: dict[str, Any] = {
        key: np.asarray(raw.values.get(key, np.zeros(count)), dtype=float)[order]
        for key in NODE_ARRAYS
        if key != "parent"
    }
    nodes = tuple(raw.nodes[node] for node in order)
    assumed = _fill_gaps(values, nodes, raw.root_voltage)
    feeder = Feeder(
        name=raw.name,
        nodes=nodes,
        parent=np.array([-1, *(position[line.start] for line in lines)]),
        root_voltage=float(raw.root_voltage),
        resistance=np.array([line.impedance.real for line in lines], dtype=float),
        reactance=np.array([line.impedance.imag for line in lines], dtype=float),
        rating=np.array([line.rating for line in lines], dtype=float),
        tap=np.array([line.tap for line in lines], dtype=float),
        notes=(*raw.notes, *assumed),
        files=tuple(raw.files),
        **values,
    )
    check_values(feeder, raw.where)
    check_resistance(feeder, raw.where, np.array([line.star_arm for line in lines]))
    return replace(feeder, notes=(*feeder.notes, *narrowed_ders(feeder, feeder.has_der)))


def root_first(count: int, root: int) -> Ints:
    """For each node of the feeder, its position in the network."""
    return np.r_[root, np.delete(np.arange(count), root)]


def _only_source(raw: RawFeeder) -> int:
    sources = list(dict.fromkeys(raw.sources))
    if not sources:
        raise InputError(f"{raw.where}: no node is the substation. A feeder needs one source.")
    if len(sources) > 1:
        raise InputError(
            f"{raw.where}: there is more than one source, at nodes "
            f"{listing(raw.nodes[node] for node in sources)}. A radial feeder has one "
            "substation: keep one source and the nodes that it supplies."
        )
    return int(sources[0])


def _check_names(raw: RawFeeder) -> None:
    if repeated := [name for name, times in Counter(raw.nodes).items() if times > 1]:
        raise InputError(
            f"{raw.where}: more than one node is named {listing(map(repr, repeated))}. "
            "List each node once."
        )


def _orient(raw: RawFeeder) -> tuple[int, dict[int, Branch]]:
    """The root, and the branch that feeds each other node, pointing away from the root."""
    root = _only_source(raw)
    touching: list[list[int]] = [[] for _ in raw.nodes]
    for number, branch in enumerate(raw.branches):
        touching[branch.start].append(number)
        touching[branch.end].append(number)
    feeding: dict[int, Branch] = {}
    used: set[int] = set()
    reached, closing = [root], []
    for node in reached:
        for number in touching[node]:
            if number in used:
                continue
            used.add(number)
            branch = raw.branches[number]
            branch = branch if branch.start == node else branch.reversed()
            if branch.end == root or branch.end in feeding:
                closing.append(branch)
                continue
            feeding[branch.end] = branch
            reached.append(branch.end)
    if closing:
        raise _loop(raw, feeding, closing)
    if cut_off := sorted(set(range(len(raw.nodes))) - set(reached)):
        raise InputError(
            f"{raw.where}: an island: no path leads from the substation "
            f"{raw.nodes[root]} to node {listing(raw.nodes[node] for node in cut_off)}. "
            "Connect these nodes, or take them out."
        )
    return root, feeding


def _loop(raw: RawFeeder, feeding: dict[int, Branch], closing: list[Branch]) -> InputError:
    """The error for the first loop, with the key that opens them all if they are few."""

    def path_up(node: int) -> list[int]:
        path = [node]
        while path[-1] in feeding:
            path.append(feeding[path[-1]].start)
        return path

    left, right = path_up(closing[0].start), path_up(closing[0].end)
    shared = len(set(left) & set(right))
    ring = left[: len(left) - shared + 1] + right[: len(right) - shared][::-1]
    pairs = [[raw.nodes[branch.start], raw.nodes[branch.end]] for branch in closing]
    key = f"feeder.open_between = {json.dumps(pairs, ensure_ascii=False)}"
    fix = f"open a line of each loop, as {key} does"
    if len(closing) > _MOST_LOOPS:
        fix = f"this network has {len(closing):,} loops, and a line of each must be open"
    return InputError(
        f"{raw.where}: {closing[0].label} closes a loop through nodes "
        f"{listing((raw.nodes[node] for node in ring), most=24)}. A feeder must be radial: "
        f"{fix}."
    )


def _fill_gaps(values: dict[str, Floats], nodes: Sequence[str], root_voltage: float) -> list[str]:
    """Supply what the file leaves open, in place, and return the notes that say so."""
    notes = []
    for key, word, default, widen in (
        ("v_min", "lower", DEFAULT_V_MIN, min),
        ("v_max", "upper", DEFAULT_V_MAX, max),
    ):
        missing = np.isnan(values[key])
        values[key][missing] = default
        # The substation's voltage is fixed, so its limits must not be able to bind.
        values[key][0] = widen(values[key][0], root_voltage)
        if unset := int(missing[1:].sum()):
            notes.append(f"assumed: {word} voltage limit of {default} pu at {unset:,} nodes")
    if np.isnan(values["cost"][0]):
        values["cost"][0] = DEFAULT_COST
        notes.append(f"assumed: power from the substation costs ${DEFAULT_COST:g}/MWh")
    if (negative := values["load_p"] < 0).any():
        values["solar_p"][negative] -= values["load_p"][negative]
        values["load_p"][negative] = 0.0
        names = listing(nodes[node] for node in np.flatnonzero(negative).tolist())
        notes.append(f"assumed: the negative load at node {names} is uncontrolled generation")
    idle = (values["p_min"] == 0) & (values["p_max"] == 0)
    idle[0] = False
    if (reactive := idle & ((values["q_min"] != 0) | (values["q_max"] != 0))).any():
        names = listing(nodes[node] for node in np.flatnonzero(reactive).tolist())
        notes.append(f"ignored: the reactive range at node {names}, which has no active range")
    for key in _DER_ARRAYS:
        values[key][idle] = 0.0
    values["tan_phi"][0] = 0.0
    return notes


def merge_parallel(
    nodes: Sequence[str], sources: Sequence[int], branches: Sequence[Branch], where: str
) -> tuple[list[Branch], list[str]]:
    """One branch for each pair of joined nodes, and notes. The result must be a tree."""
    groups: dict[frozenset[int], list[Branch]] = {}
    for branch in branches:
        groups.setdefault(frozenset((branch.start, branch.end)), []).append(branch)
    # A meshed grid has many faults, and the loop is the one that its owner needs to hear of.
    _orient(RawFeeder("", where, nodes, sources, [group[0] for group in groups.values()], {}))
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
