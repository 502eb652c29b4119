"""What every feeder must satisfy, wherever it came from."""

from collections.abc import Sequence

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.errors import InputError, listing
from simulator.grid.feeder import LINE_ARRAYS, MAX_NODES, NODE_ARRAYS, POINT_ARRAYS, Feeder

# Past this a value is a slip of unit or a stand-in for "no limit", and would overflow a solver.
LARGEST = 1e12

_UNLIMITED = {
    **dict.fromkeys(("rating", "p_max", "q_max", "v_max"), np.inf),
    **dict.fromkeys(("p_min", "q_min"), -np.inf),
}
_WORDS = {
    "load_p": "active load",
    "load_q": "reactive load",
    "solar_p": "uncontrolled generation",
    "shunt_p": "active shunt power",
    "shunt_q": "reactive shunt power",
    "v_min": "lower voltage limit",
    "v_max": "upper voltage limit",
    "p_min": "lower active limit",
    "p_max": "upper active limit",
    "q_min": "lower reactive limit",
    "q_max": "upper reactive limit",
    "tan_phi": "tan φ",
}


def check_size(nodes: int, where: str) -> None:
    """Refuse a feeder that is too large, or has no line."""
    if nodes > MAX_NODES:
        raise InputError(
            f"{where}: {nodes:,} nodes are more than the limit of {MAX_NODES:,}. "
            "Study one feeder of the network at a time."
        )
    if nodes < 2:
        raise InputError(f"{where}: a feeder needs a substation and at least one more node.")


def check_structure(feeder: Feeder, where: str) -> None:
    """Check the shapes and the tree of a feeder that was put together in Python."""
    count = len(feeder.nodes)
    check_size(count, where)
    if not all(isinstance(name, str) for name in feeder.nodes) or len(set(feeder.nodes)) < count:
        raise InputError(f"{where}: the node names must be strings, each used once.")
    for key in (*LINE_ARRAYS, *NODE_ARRAYS):
        array, size = getattr(feeder, key), len(_names(feeder, key))
        kinds, word = ("i", "integers") if key == "parent" else ("fi", "numbers")
        if not (isinstance(array, np.ndarray) and array.shape == (size,)) or (
            array.dtype.kind not in kinds
        ):
            raise InputError(f"{where}: {key} must be a NumPy array of {size} {word}.")
    if feeder.parent[0] != -1 or not ((feeder.parent[1:] >= 0) & (feeder.parent[1:] < count)).all():
        raise InputError(f"{where}: parent must be -1 at node 0, and a node's position elsewhere.")
    ancestor = np.maximum(feeder.parent, 0)
    for _ in range(count.bit_length()):
        ancestor = ancestor[ancestor]
    if ancestor.any():
        names = listing(feeder.nodes[node] for node in np.flatnonzero(ancestor))
        raise InputError(f"{where}: the parents of node {names} run in a loop. Make them a tree.")
    check_resistance(feeder, where, np.zeros(len(feeder.lines), dtype=bool))


def check_resistance(feeder: Feeder, where: str, exempt: Bools) -> None:
    """Refuse a negative resistance, but for lines that are only part of an equivalent circuit."""
    if (wrong := (feeder.resistance < 0) & ~exempt).any():
        raise InputError(
            f"{where}: the resistance of the line to node "
            f"{_places(feeder.lines, feeder.resistance, wrong)} is negative; give 0 or more."
        )


def check_values(feeder: Feeder, where: str) -> None:
    """Refuse values that have no physical meaning, naming the nodes or lines that hold them."""

    def refuse(key: str, wrong: Bools, problem: str) -> None:
        if wrong.any():
            on_line = key in LINE_ARRAYS
            places = _places(_names(feeder, key), getattr(feeder, key), wrong)
            raise InputError(
                f"{where}: the {_WORDS.get(key, key)} {'of the line to' if on_line else 'at'} "
                f"node {places} {problem}."
            )

    for key in (*LINE_ARRAYS, *NODE_ARRAYS):
        array = getattr(feeder, key)
        usable = (np.abs(array) <= LARGEST) | (array == _UNLIMITED.get(key, 0.0))
        refuse(key, ~usable, f"is missing or out of range; give a number within ±{LARGEST:g}")
    refuse("rating", feeder.rating <= 0, "must be above 0; leave it out for no limit")
    refuse("tap", (feeder.tap < 0.5) | (feeder.tap > 2), "must be a per-unit ratio, 0.5 to 2")
    refuse("load_p", feeder.load_p < 0, "is negative; enter it as uncontrolled generation")
    if not 0.5 <= feeder.root_voltage <= 1.5:
        raise InputError(
            f"{where}: the substation's voltage is {feeder.root_voltage:g}. "
            "Give it per unit, from 0.5 to 1.5."
        )
    refuse("v_min", (feeder.v_min < 0) | (feeder.v_min > 1.5), "must be per unit, such as 0.9")
    for low, high in (("v_min", "v_max"), ("p_min", "p_max"), ("q_min", "q_max")):
        crossed = getattr(feeder, low) > getattr(feeder, high)
        refuse(low, crossed, f"is above the {_WORDS[high]}; correct one of the two")


def narrowed_ders(feeder: Feeder, among: Bools) -> list[str]:
    """A note on DERs whose reactive limits keep them from an end of their active range."""
    with np.errstate(invalid="ignore"):
        reactive = feeder.tan_phi * np.array([feeder.p_min, feeder.p_max])
        beyond = np.fmax(reactive - feeder.q_max, feeder.q_min - reactive)
        narrowed = among & ((beyond > 1e-9 * np.abs(reactive)) | np.isposinf(beyond)).any(axis=0)
    if not narrowed.any():
        return []
    return [
        "assumed: reactive output is tan φ times active output, so the reactive limits narrow the "
        f"active range of the DER at node {listing(np.array(feeder.nodes)[narrowed])}"
    ]


def _names(feeder: Feeder, key: str) -> Sequence[str]:
    if key in LINE_ARRAYS:
        return feeder.lines
    return feeder.points if key in POINT_ARRAYS else feeder.nodes


def _places(names: Sequence[str], values: Floats, wrong: Bools) -> str:
    return listing(f"{names[at]} ({values[at]:g})" for at in np.flatnonzero(wrong).tolist())
