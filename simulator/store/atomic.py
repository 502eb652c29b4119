"""Writing an HDF5 file so that it appears whole or not at all."""

import io
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py


class _Sink(io.FileIO):
    """A file that keeps its first failure to itself.

    HDF5 cannot close a file once a write has failed, and may crash trying. So it is told that
    all went well, and the failure is raised when it has let go.
    """

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def replacing(path: Path, scratch: Path) -> Iterator[_Sink]:
    """Write to `scratch`, and move it over `path` once it is safely on the disk."""
    try:
        with _Sink(scratch, "w+") as sink:
            try:
                yield sink
            finally:
                sink.check()
            os.fsync(sink.fileno())
        scratch.replace(path)
        with suppress(OSError):  # Windows cannot open a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def hdf5_on(sink: _Sink) -> Iterator[h5py.File]:
    """The sink as an HDF5 file: a new one, or the one that was already written to it.

    HDF5 calls back into Python to write, and does not survive an exception there. So Ctrl-C
    counts as a failed write, to be raised by the sink's next `check`.
    """

    def interrupt(*_: object) -> None:
        sink.failure = KeyboardInterrupt()

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        with h5py.File(sink, "r+" if sink.tell() else "w", rdcc_nbytes=0) as file:
            yield file
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
