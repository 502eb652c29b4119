"""A run file in the making, which a thread of its own fills while its caller goes on."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from simulator.store.assembly import Arrays, Assembly
from simulator.store.atomic import Sink, hdf5_on

_UNSYNCED_BYTES = 32_000_000


class Draft:
    """The file at `path`, for exactly this many steps. It is whole only after `finish`.

    HDF5 is called on that thread alone, where Ctrl-C cannot break into it. A `complete` file holds
    a whole run, and is on the disk once it is finished. Any other is a passing copy.
    """

    def __init__(self, path: Path, header: bytes, steps: int, complete: bool) -> None:
        self.path, self.steps, self.complete = path, steps, complete
        self._thread, self._opened, self._synced = ThreadPoolExecutor(1), ExitStack(), 0
        self._last: Future[None] = self._thread.submit(self._begin, header)

    def add(self, steps: int, series: Arrays) -> None:
        """Start on the next steps. A failure to write them is raised by a later call."""
        self._after_the_last(lambda: self._assembly.add(steps, series))
        size = os.fstat(self._sink.fileno()).st_size
        if self.complete and size > self._synced + _UNSYNCED_BYTES:
            os.fsync(self._sink.fileno())  # now, so that little is left to wait for at the end
            self._synced = size

    def wait(self) -> None:
        self._last.result()

    def finish(self, events: int, tables: Iterable[Arrays], notes: dict[str, str]) -> None:
        """`tables` hold this many events."""
        self._after_the_last(lambda: self._assembly.add_events(events, tables))
        self._after_the_last(lambda: self._assembly.finish(self.complete, notes))
        self._after_the_last(self._assembly.file.close)
        if self.complete:
            self._after_the_last(self._sink.sync)
        self._after_the_last(self._opened.close)
        self.wait()

    def close(self) -> None:
        self._thread.submit(self._opened.close)
        self._thread.shutdown()

    def _begin(self, header: bytes) -> None:
        self._sink = self._opened.enter_context(Sink(self.path, "w+"))
        with self._checked():
            self._sink.write(header)
            self._assembly = Assembly(self._opened.enter_context(hdf5_on(self._sink)), self.steps)

    def _after_the_last(self, task: Callable[[], Any]) -> None:
        self.wait()
        self._last = self._thread.submit(self._checked()(task))

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """A failure to write is the cause of whatever else HDF5 then raises."""
        try:
            yield
        finally:
            self._sink.check()
