"""Telling a run file from one that is missing, damaged, foreign or too new."""

from pathlib import Path

import h5py
import numpy as np

from simulator.errors import InputError
from simulator.store.layout import FORMAT, FORMAT_VERSION


def open_file(path: Path) -> h5py.File:
    """The HDF5 file, if it is a run file of a format that this version knows."""
    if not path.is_file():
        cause = "is a folder" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}. Give a file that `dpopf run` wrote.")
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file. Give a file that `dpopf run` wrote.")
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise damaged(path, error) from None
    kind, version = file.attrs.get("format"), file.attrs.get("format_version")
    if str(kind) == FORMAT and isinstance(version, int | np.integer) and version <= FORMAT_VERSION:
        return file
    writer = file.attrs.get("package_version", "of an unknown version")
    file.close()
    if str(kind) == FORMAT:
        raise InputError(
            f"{path} has format {version}, from dpopf {writer}. This version reads formats up to "
            f"{FORMAT_VERSION}; upgrade to a newer dpopf."
        )
    raise InputError(f"{path} is HDF5, but not a dpopf run. Give a file that `dpopf run` wrote.")


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or unreadable ({error}). Copy it again, or rerun the "
        "scenario with --force."
    )
