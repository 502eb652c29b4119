"""Opening a run file, finished or not."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from simulator.errors import PARTIAL, RESUME, DpopfError, InputError
from simulator.store.checkpoints import Checkpoints, LostCheckpointError
from simulator.store.integrity import UNREADABLE, damaged, open_file, verify_constants


@contextmanager
def opening(path: Path, partial: bool) -> Iterator[h5py.File]:
    """The checked file. It stays open afterwards, unless what reads it first finds it damaged."""
    file = _unfinished(path, partial) or open_file(path)
    try:
        if not partial and not file.attrs["complete"]:
            raise InputError(f"{path} is incomplete. {_finish_or_read()}")
        verify_constants(file)
        yield file
    except InputError:
        file.close()
        raise
    except UNREADABLE as error:
        file.close()
        raise damaged(path, error) from None


def _finish_or_read() -> str:
    return f"Finish it by running it again with {RESUME}, or read the saved steps with {PARTIAL}."


def _unfinished(path: Path, partial: bool) -> h5py.File | None:
    """A temporary run file of the saved steps, or None if `path` itself is the one to open."""
    if not path.name or (os.path.exists(path) and not partial):  # noqa: PTH110
        return None
    checkpoints = Checkpoints(path)
    if not os.path.exists(checkpoints.header) or checkpoints.delivered():  # noqa: PTH110
        return None
    if not checkpoints.saved():
        if os.path.exists(path):  # noqa: PTH110
            return None
        raise InputError(
            f"{path} is incomplete, and no step is saved yet. Wait for its run, or finish it with "
            f"{RESUME}."
        )
    if not partial:
        raise InputError(
            f"{path} is incomplete: {checkpoints.steps:,} steps are saved "
            f"in {checkpoints.folder}. {_finish_or_read()}"
        )
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            snapshot = Path(folder) / "saved.h5"
            checkpoints.copy_to(snapshot)
            return open_file(snapshot)
    except LostCheckpointError:  # its writer has finished or started over in the meantime
        return _unfinished(path, partial)
    except OSError as error:
        raise DpopfError(
            f"cannot copy the saved steps of {path} to a temporary folder: {error.strerror}. "
            "Make room, or name another folder in the environment variable TMPDIR."
        ) from None
