"""The grid in a run file: all that its linear model and its AC flow are made from."""

from typing import Any

import h5py
import numpy as np

from simulator.grid.feeder import LINE_ARRAYS, NODE_ARRAYS, Feeder
from simulator.grid.load_curves import PARAMETERS
from simulator.grid.network import NO_REGULATORS, Network, Regulators
from simulator.store.labels import add_array, add_scale, label

# The dimensions and units of each array. One with the dimension `part` is complex.
_ArrayShapes = dict[str, tuple[tuple[str, ...], str]]
_NETWORK: _ArrayShapes = {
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
_REGULATORS: _ArrayShapes = {
    "tap": (("regulator",), "pu"),
    "tap_step": (("regulator",), "pu"),
    "tap_room": (("regulator", "pair"), "tap steps"),
    "direction": (("regulator",), "1"),
    "set_point": (("regulator",), "kV"),
    "band": (("regulator",), "kV"),
    "sensed_ends": (("regulator", "pair"), "index into wire"),
    "sensed_conductor": (("regulator",), "index into conductor"),
    "compensation": (("regulator", "part"), "ohm"),
    "conductor_wire": (("conductor",), "index into wire"),
    "conductor_regulator": (("conductor",), "index into regulator"),
    "conductor_branch": (("conductor",), "index into branch"),
    "admittance": (("entry", "part"), "S"),
    "admittance_at": (("entry", "pair"), "index into conductor"),
}


def write_network(file: h5py.File, network: Network) -> None:
    """Write the group /network, and /regulators if the model follows any."""
    names = {
        "bus": network.buses,
        "branch": network.branches,
        "wire": network.points[: len(network.voltage)],
        "parameter": PARAMETERS,
        "part": ("real", "imaginary"),
        "regulator": network.regulators.names,
    }
    _write(file.create_group("network"), network, _NETWORK, names)
    if network.regulators:
        _write(file.create_group("regulators"), network.regulators, _REGULATORS, names)


def read_feeder(file: h5py.File) -> Feeder:
    group, nodes = file["feeder"], tuple(file["node"].asstr()[()])
    arrays = {name: group[name][()] for name in (*NODE_ARRAYS, *LINE_ARRAYS)}
    arrays["network"] = _read_network(file) if "network" in file else None
    arrays["curtailable"] = tuple(np.flatnonzero(group.get("curtailable", ())).tolist())
    voltage = float(group.attrs["root_voltage"])
    return Feeder(name=group.attrs["name"], nodes=nodes, root_voltage=voltage, **arrays)


def _read_network(file: h5py.File) -> Network:
    """A file with no /regulators, as all of format 2 are, was run with every tap frozen."""
    group, regulators = file["network"], NO_REGULATORS
    if "regulators" in file:
        names = tuple(file["regulators/regulator"].asstr()[()])
        regulators = Regulators(names, **_read(file["regulators"], _REGULATORS))
    points, branches, buses = (
        tuple(scale.asstr()[()]) for scale in (file["point"], group["branch"], group["bus"])
    )
    return Network(points, branches, buses, **_read(group, _NETWORK), regulators=regulators)


def _write(
    group: h5py.Group, source: object, arrays: _ArrayShapes, names: dict[str, tuple[str, ...]]
) -> None:
    scales = {name: group.file[name] for name in ("node", "point")}
    for name, (dimensions, units) in arrays.items():
        values = getattr(source, name)
        if "part" in dimensions:
            values = np.column_stack([values.real, values.imag])
        dataset = add_array(group, name, values.astype("int8") if values.dtype == bool else values)
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in scales:
                labels = names.get(dimension, np.arange(size))
                scales[dimension] = add_scale(group, dimension, labels)
        label(dataset, units, [scales[dimension] for dimension in dimensions])


def _read(group: h5py.Group, arrays: _ArrayShapes) -> dict[str, Any]:
    found = {}
    for name, (dimensions, units) in arrays.items():
        values = group[name][()]
        if "part" in dimensions:
            values = values[:, 0] + 1j * values[:, 1]
        found[name] = values.astype(bool) if units == "true or false" else values
    return found
