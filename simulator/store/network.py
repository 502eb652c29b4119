"""A three-phase circuit in a run file."""

import h5py

from simulator.grid.network import Network


def write_network(file: h5py.File, network: Network) -> None:
    """Its names are in the scales `point` and `line`."""
    file.create_group("network")


def read_network(file: h5py.File) -> Network:
    points, lines = (tuple(file[name].asstr()[()]) for name in ("point", "line"))
    return Network(points, lines[len(file["node"]) - 1 :])
