"""Telling a run file from one that is missing, damaged, foreign or too new."""

import stat
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from simulator.errors import FORCE, InputError
from simulator.store.layout import FORMAT, FORMAT_VERSION, SERIES

# What h5py raises, and what reading its answers raises, when a file's bytes are wrong.
UNREADABLE = (OSError, KeyError, RuntimeError, TypeError, ValueError)

_FIX = "Give a file that `dpopf run` wrote."


def open_file(path: Path) -> h5py.File:
    """The HDF5 file, if it is a run file of a format that this version knows."""
    _check_readable(path)
    with ExitStack() as stack:
        try:
            file = stack.enter_context(_open(path))
            kind, version, writer = (
                file.attrs[name] if name in file.attrs else "unknown"  # noqa: SIM401
                for name in ("format", "format_version", "package_version")
            )
        except UNREADABLE as error:
            raise damaged(path, error) from None
        if str(kind) != FORMAT:
            raise InputError(f"{path} is HDF5, but not a dpopf run. {_FIX}")
        if not isinstance(version, np.integer) or version < 1:
            raise damaged(path, ValueError(f"its format_version is {version}"))
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, from dpopf {writer}. This version reads formats up "
                f"to {FORMAT_VERSION}; upgrade to a newer dpopf."
            )
        try:
            _touch_all(file)
        except UNREADABLE as error:
            raise damaged(path, error) from None
        stack.pop_all()
        return file


def may_be_run(path: Path) -> bool:
    """True of a damaged run file too, which may still be mended."""
    if not h5py.is_hdf5(path):
        return False
    try:
        with _open(path) as file:
            return str(file.attrs.get("format")) == FORMAT
    except UNREADABLE:
        return True


def _touch_all(group: h5py.Group) -> None:
    """Open everything, reading no data, so that a broken part is met here and not by its user."""
    dict(group.attrs)
    for name in group:
        if isinstance(item := group[name], h5py.Group):
            _touch_all(item)


def verify_constants(file: h5py.File) -> None:
    """Read the datasets that do not grow with time, which has HDF5 test their checksums."""
    for group in ("feeder", "ledger", "truth/exposure"):
        for name, dataset in file.get(group, {}).items():
            if f"{group}/{name}" not in SERIES:
                dataset[()]


def _open(path: Path) -> h5py.File:
    """HDF5 refuses a second opening whose locking differs, so the user's default comes first."""
    try:
        return h5py.File(path, "r")
    except OSError:  # some network file systems have no locks
        return h5py.File(path, "r", locking=False)


def _check_readable(path: Path) -> None:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            cause = "is a folder" if stat.S_ISDIR(status.st_mode) else "is a device or a pipe"
        elif not status.st_size:
            cause = "is empty"
        else:
            path.open("rb").close()
            cause = "" if h5py.is_hdf5(path) else "is not an HDF5 file"
    except (FileNotFoundError, NotADirectoryError, ValueError):
        cause = "does not exist"
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror or error}. Check its permissions."
        ) from None
    if cause:
        raise InputError(f"{path} {cause}. {_FIX}")


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or unreadable ({error}). Copy it again, or rerun the "
        f"scenario with {FORCE}."
    )
