"""From the nodes and branches of any format to a checked `Feeder`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing
from simulator.grid.checks import check_size, check_values
from simulator.grid.feeder import NODE_ARRAYS, Feeder

DEFAULT_COST = 20.0  # $/MWh at a substation whose file gives no price
DEFAULT_V_MIN, DEFAULT_V_MAX = 0.9, 1.1

_DER_ARRAYS = ("q_min", "q_max", "tan_phi", "cost")


@dataclass(frozen=True)
class Branch:
    """A line or transformer: an ideal tap at `start`, then an impedance, per unit on 1 MVA."""

    label: str  # how a message names it
    start: int  # positions in `Network.nodes`
    end: int
    impedance: complex
    rating: float = np.inf
    tap: float = 1.0
    shift: float = 0.0  # degrees; in a tree it turns voltages and changes no magnitude or flow

    def reversed(self) -> "Branch":
        """The same two-port seen from its other end."""
        impedance = self.impedance * (self.tap * self.tap)
        tap, shift = 1 / self.tap, -self.shift
        return Branch(self.label, self.end, self.start, impedance, self.rating, tap, shift)


@dataclass(frozen=True)
class Network:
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


def build_feeder(network: Network) -> Feeder:
    """Root the network at its source, which comes first. Other nodes keep their order."""
    count = len(network.nodes)
    check_size(count, network.where)
    _check_names(network)
    root, feeding = orient(network)

    order = root_first(count, root)
    position = np.argsort(order)
    lines = [feeding[node] for node in order[1:]]
    values = {
        key: np.asarray(network.values.get(key, np.zeros(count)), dtype=float)[order]
        for key in NODE_ARRAYS
        if key != "parent"
    }
    nodes = tuple(network.nodes[node] for node in order)
    assumed = _fill_gaps(values, nodes, network.root_voltage)
    feeder = Feeder(
        name=network.name,
        nodes=nodes,
        parent=np.array([-1, *(position[line.start] for line in lines)]),
        root_voltage=float(network.root_voltage),
        resistance=np.array([line.impedance.real for line in lines], dtype=float),
        reactance=np.array([line.impedance.imag for line in lines], dtype=float),
        rating=np.array([line.rating for line in lines], dtype=float),
        tap=np.array([line.tap for line in lines], dtype=float),
        notes=(*network.notes, *assumed),
        files=tuple(network.files),
        profiles=None,
        **values,
    )
    check_values(feeder, network.where)
    return feeder


def root_first(count: int, root: int) -> Ints:
    """For each node of the feeder, its position in the network."""
    return np.r_[root, np.delete(np.arange(count), root)]


def _only_source(network: Network) -> int:
    sources = list(dict.fromkeys(network.sources))
    if not sources:
        raise InputError(f"{network.where}: no node is the substation. A feeder needs one source.")
    if len(sources) > 1:
        raise InputError(
            f"{network.where}: there is more than one source, at nodes "
            f"{listing(network.nodes[node] for node in sources)}. A radial feeder has one "
            "substation: keep one source and the nodes that it supplies."
        )
    return int(sources[0])


def _check_names(network: Network) -> None:
    if repeated := [name for name, times in Counter(network.nodes).items() if times > 1]:
        raise InputError(
            f"{network.where}: more than one node is named {listing(map(repr, repeated))}. "
            "List each node once."
        )


def orient(network: Network) -> tuple[int, dict[int, Branch]]:
    """The root, and the branch that feeds each other node, pointing away from the root."""
    root = _only_source(network)
    touching: list[list[int]] = [[] for _ in network.nodes]
    for number, branch in enumerate(network.branches):
        touching[branch.start].append(number)
        touching[branch.end].append(number)
    feeding: dict[int, Branch] = {}
    used: set[int] = set()
    reached = [root]
    for node in reached:
        for number in touching[node]:
            if number in used:
                continue
            used.add(number)
            branch = network.branches[number]
            branch = branch if branch.start == node else branch.reversed()
            if branch.end == root or branch.end in feeding:
                raise _loop(network, feeding, branch)
            feeding[branch.end] = branch
            reached.append(branch.end)
    if cut_off := sorted(set(range(len(network.nodes))) - set(reached)):
        raise InputError(
            f"{network.where}: an island: no path leads from the substation "
            f"{network.nodes[root]} to node {listing(network.nodes[node] for node in cut_off)}. "
            "Connect these nodes, or take them out."
        )
    return root, feeding


def _loop(network: Network, feeding: dict[int, Branch], closing: Branch) -> InputError:
    def path_up(node: int) -> list[int]:
        path = [node]
        while path[-1] in feeding:
            path.append(feeding[path[-1]].start)
        return path

    left, right = path_up(closing.start), path_up(closing.end)
    shared = len(set(left) & set(right))
    ring = left[: len(left) - shared + 1] + right[: len(right) - shared][::-1]
    return InputError(
        f"{network.where}: {closing.label} closes a loop through nodes "
        f"{listing((network.nodes[node] for node in ring), most=24)}. A feeder must be radial: "
        "open or remove one line of the loop."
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
