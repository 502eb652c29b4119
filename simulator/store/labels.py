"""Datasets with checksums, units and dimension scales, in the form that xarray reads."""

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from simulator.store.layout import POINT


def add_array(parent: h5py.Group, name: str, values: Any) -> h5py.Dataset:
    """HDF5 has no checksum for text, nor for a dataset with nothing in it."""
    checked = values.size > 0 and values.dtype != object
    return parent.create_dataset(name, data=values, fletcher32=checked)


def add_scale(parent: h5py.Group, name: str, values: Any) -> h5py.Dataset:
    """A coordinate, which xarray reads as a dimension of that name."""
    if isinstance(values, tuple):
        values = np.array(values, dtype=h5py.string_dtype())
    scale = add_array(parent, name, values)
    scale.make_scale(name.rpartition("/")[2])
    return scale


def scale_of(file: h5py.File, path: str) -> h5py.Dataset:
    return file["node" if path == POINT and path not in file else path]


def label(dataset: h5py.Dataset, units: str, scales: Sequence[h5py.Dataset]) -> None:
    dataset.attrs["units"] = units
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        dimension.attach_scale(scale)


def in_currency(units: str, file: h5py.File) -> str:
    """The layout's units, with the run's own currency. Formats 1 and 2 have only dollars."""
    return units.replace("$", file.attrs.get("currency", "$"))
