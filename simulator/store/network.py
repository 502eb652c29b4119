"""A three-phase circuit in a run file: all that its linear model and its AC flow are made from."""

from typing import Any

import h5py
import numpy as np

from simulator.grid.load_curves import PARAMETERS
from simulator.grid.network import Network
from simulator.store.labels import add_array, add_scale, label

# The dimensions and units of each array. One with the dimension `part` is complex.
_ARRAYS = {
    "bus_parent": (("bus",), "index into bus"),
    "bus_xy": (("bus", "pair"), "the circuit's own"),
    "point_ends": (("point", "pair"), "index into wire"),
    "point_bus": (("point",), "index into bus"),
    "point_kv": (("point",), "kV"),
    "limited": (("point",), "true or false"),
    "voltage": (("wire", "part"), "kV"),
    "admittance": (("entry", "part"), "S"),
    "admittance_at": (("entry", "pair"), "index into wire"),
    "branch_wire": (("branch",), "index into wire"),
    "branch_current": (("branch", "part"), "kA"),
    "supplies": (("branch",), "true or false"),
    "transfer": (("term", "part"), "S"),
    "transfer_at": (("term", "pair"), "index into branch, and into wire"),
    "drawn": (("node", "part"), "MVA"),
    "leg_ends": (("leg", "pair"), "index into wire"),
    "leg_node": (("leg",), "index into node"),
    "leg_kv": (("leg",), "kV"),
    "leg_curve": (("leg", "parameter"), "1"),
}


def write_network(file: h5py.File, network: Network) -> None:
    group = file.create_group("network")
    names = {
        "bus": network.buses,
        "branch": network.branches,
        "wire": network.points[: len(network.voltage)],
        "parameter": PARAMETERS,
        "part": ("real", "imaginary"),
    }
    scales = {name: file[name] for name in ("node", "point")}
    for name, (dimensions, units) in _ARRAYS.items():
        values = getattr(network, name)
        if "part" in dimensions:
            values = np.column_stack([values.real, values.imag])
        dataset = add_array(group, name, values.astype("int8") if values.dtype == bool else values)
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in scales:
                labels = names.get(dimension, np.arange(size))
                scales[dimension] = add_scale(group, dimension, labels)
        label(dataset, units, [scales[dimension] for dimension in dimensions])


def read_network(file: h5py.File) -> Network:
    group = file["network"]
    arrays: dict[str, Any] = {}
    for name, (dimensions, units) in _ARRAYS.items():
        values = group[name][()]
        if "part" in dimensions:
            values = values[:, 0] + 1j * values[:, 1]
        arrays[name] = values.astype(bool) if units == "true or false" else values
    points, branches, buses = (
        tuple(scale.asstr()[()]) for scale in (file["point"], group["branch"], group["bus"])
    )
    return Network(points, branches, buses, **arrays)
