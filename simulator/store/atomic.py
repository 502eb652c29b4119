"""Writing a file so that it appears whole or not at all, with one writer at a time."""

import io
import os
import signal
import stat
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
from filelock import FileLock, Timeout

from simulator.errors import OUTPUT, InputError
from simulator.store.layout import HDF5_FORMAT

_LOCK_TRIES = 5


class Sink(io.FileIO):
    """A file that keeps its first failure to itself.

    HDF5 cannot close a file once a write has failed, and may crash trying. So it is told that
    all went well, and the failure is raised when it has let go.
    """

    failure: OSError | None = None
    interrupted = False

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
        if self.interrupted:
            raise KeyboardInterrupt
        if self.failure:
            raise self.failure

    def sync(self) -> None:
        self.check()
        os.fsync(self.fileno())


@contextmanager
def replacing(path: Path, scratch: Path, durable: bool = True) -> Iterator[Sink]:
    """Write to `scratch`, and move it over `path` once it is whole.

    A `durable` file is on the disk by then, so that it also survives a power cut.
    """
    try:
        with Sink(scratch, "w+") as sink:
            try:
                yield sink
            finally:
                sink.check()
            if durable:
                sink.sync()
        scratch.replace(path)
        if durable:
            sync_folder(path.parent)
    finally:
        with suppress(OSError):
            scratch.unlink()


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def hdf5_on(sink: Sink) -> Iterator[h5py.File]:
    """The sink as an HDF5 file: a new one, or the one that was already written to it.

    HDF5 calls back into Python to write, and does not survive an exception there. So Ctrl-C
    waits, to be raised by the sink's next `check`.
    """

    def interrupt(*_: object) -> None:
        sink.interrupted = True

    sink.check()
    in_main_thread = threading.current_thread() is threading.main_thread()
    deferring = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if deferring:
        signal.signal(signal.SIGINT, interrupt)
    try:
        mode = "r+" if sink.tell() else "w"
        with h5py.File(sink, mode, libver=HDF5_FORMAT, rdcc_nbytes=0) as file:
            yield file
    finally:
        if deferring:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def cannot_write(path: Path, cause: object) -> InputError:
    """The error for a place that cannot be written to. `cause` is text or an exception."""
    cause = getattr(cause, "strerror", None) or cause
    return InputError(f"cannot write {path}: {cause}. Choose another place with {OUTPUT}.")


def stamp(path: Path) -> list[int] | None:
    """The size and time of a file, which tell it from another of the same name. None if absent."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]


@contextmanager
def only_writer(folder: Path, output: Path) -> Iterator[None]:
    """Hold the lock of a folder, which exists for as long as it is locked or holds anything."""
    path = folder / "writer.lock"
    lock = FileLock(path)
    try:
        _acquire(lock, path)
    except Timeout:
        raise InputError(
            f"another process is writing {output}. Wait for it, or choose another place "
            f"with {OUTPUT}."
        ) from None
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise cannot_write(output, f"{error.filename or folder}: {cause}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()


def _acquire(lock: FileLock, path: Path) -> None:
    """A writer that leaves removes the lock's file, and a lock on a removed file bars nobody.

    So the lock counts only if its name meant one file both before and after it was taken.
    A folder or file that vanishes on the way is another writer's doing, not a fault of the path.
    """
    for _ in range(_LOCK_TRIES):
        _make_folder(path.parent)
        with (
            suppress(FileNotFoundError, FileExistsError),
            path.open("ab") as before,
            ExitStack() as undo,
        ):
            lock.acquire(timeout=0)
            undo.callback(lock.release)
            if os.path.samestat(os.fstat(before.fileno()), path.stat()):
                undo.pop_all()
                return
    raise Timeout(str(path))


def _make_folder(path: Path) -> None:
    """`mkdir` may report a name as taken if another writer removes that folder just then."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        with suppress(FileNotFoundError):
            if not stat.S_ISDIR(Path(error.filename).lstat().st_mode):
                raise
