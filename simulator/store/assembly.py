"""Filling a run file with its steps, in chunks that do not depend on how the steps arrive."""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from simulator.loads.household import EVENT_KINDS
from simulator.mechanisms.base import Status
from simulator.store.keeping import EVENTS_PATH
from simulator.store.labels import in_currency, label, scale_of
from simulator.store.layout import EVENTS, SERIES, TIME_UNITS

_CHUNK_STEPS, _CHUNK_COLUMNS = 2_048, 32
_LEAST_CHUNK_ENTRIES = 16_384  # so a short chunk is wider, since each costs a call to write
_PROBE_BYTES = 4_096
_BUFFER_ENTRIES = 250_000  # of one series; wide feeders get shorter chunks


Arrays = dict[str, NDArray[Any]]  # by path in the run file


class Assembly:
    """Adds steps, in order, to a file that holds only a header."""

    def __init__(self, file: h5py.File, steps: int) -> None:
        self.file, self._step = file, 0
        self._series: dict[str, _Chunker] = {}
        self._start, self._seconds = int(file.attrs["start"]), int(file.attrs["step_seconds"])
        self._time = _empty_scale(file, "time", steps)
        self._time.attrs["units"] = TIME_UNITS

    def add(self, steps: int, series: Arrays) -> None:
        """The next steps. A series that they lack is zero there."""
        first, self._step = self._step, self._step + steps
        if steps:
            numbers = np.arange(first, self._step)
            self._time[first : self._step] = self._start + self._seconds * numbers
        for path, values in series.items():
            if path not in self._series:
                self._series[path] = _Chunker(_add_series(self.file, path))
            self._series[path].put(first, values)

    def add_events(self, events: int, tables: Iterable[Arrays]) -> None:
        """All of them, from tables that have this many rows in all."""
        if not events:
            return
        group = self.file.create_group(EVENTS_PATH)
        group.attrs["kinds"] = " ".join(EVENT_KINDS)
        scale = _empty_scale(group, "event", events)
        for name, (units, dtype) in EVENTS.items():
            label(_empty(group, name, events, dtype), units, [scale])
        first = 0
        for table in tables:
            stop = first + len(table[f"{EVENTS_PATH}/on"])
            scale[first:stop] = np.arange(first, stop)
            for path, values in table.items():
                self.file[path][first:stop] = values
            first = stop

    def finish(self, complete: bool, notes: dict[str, str]) -> None:
        for chunker in self._series.values():
            chunker.flush()
        self.file.attrs.update(complete=complete, stopped=notes.get("stopped", ""))
        self.file["truth"].attrs["infeasible"] = notes.get("infeasible", "")


class _Chunker:
    """Gathers a series' rows until they fill a row of chunks, so that each is written once."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._packed = dataset, bool(dataset.compression)
        self._rows, self._columns = _as_matrix(dataset.chunks or (1, 1))
        self._width = _as_matrix(dataset.shape)[1]
        padded = math.ceil(self._width / self._columns) * self._columns
        self._buffer = np.zeros(
            (self._rows, padded if self._packed else self._width), dataset.dtype
        )
        self._filled = 0  # rows of the buffer; those beyond hold older steps
        self._first: int | None = None  # the step of the buffer's first row, if it is in use
        self._last = (b"", b"")  # a chunk and its compressed form; a ledger's often repeat

    def put(self, step: int, values: NDArray[Any]) -> None:
        values = values.reshape(len(values), self._width)
        while values.size:
            row = step % self._rows
            if self._first != step - row:
                self.flush()
                self._first = step - row
            part, values = values[: self._rows - row], values[self._rows - row :]
            self._buffer[self._filled : row] = 0
            self._filled = row + len(part)
            self._buffer[row : self._filled, : self._width] = part
            step += len(part)

    def flush(self) -> None:
        if self._first is None:
            return
        dataset, first = self._dataset, self._first
        self._buffer[self._filled :] = 0
        if self._packed:
            for column in range(0, self._width, self._columns):
                data = self._buffer[:, column : column + self._columns].tobytes()
                if data != self._last[0]:
                    self._last = data, deflated(data)
                dataset.id.write_direct_chunk((first, column)[: dataset.ndim], self._last[1])
        else:
            values = self._buffer[: len(dataset) - first]
            dataset[first : first + len(values)] = values if dataset.ndim > 1 else values[:, 0]
        self._filled, self._first = 0, None


def deflated(data: Any) -> bytes:
    """Bytes that hardly shrink are slow to compress, so they only get the checksum."""
    probe = data[:_PROBE_BYTES]
    shrinks = len(zlib.compress(probe, 1)) < len(probe) / 2
    return zlib.compress(data, 1 if shrinks else 0)


def _empty(parent: h5py.Group, name: str, length: int, dtype: str) -> h5py.Dataset:
    chunks = (_even_part(length, _CHUNK_STEPS),) if length else None
    return parent.create_dataset(name, (length,), dtype, chunks=chunks, fletcher32=length > 0)


def _empty_scale(parent: h5py.Group, name: str, length: int) -> h5py.Dataset:
    scale = _empty(parent, name, length, "int64")
    scale.make_scale(name)
    return scale


def _add_series(file: h5py.File, path: str) -> h5py.Dataset:
    series = SERIES[path]
    scales = [file["time"], *([scale_of(file, series.columns)] if series.columns else [])]
    shape = tuple(len(scale) for scale in scales)
    storage: dict[str, Any] = {}
    if all(shape):
        rows = min(_CHUNK_STEPS, max(_BUFFER_ENTRIES // _as_matrix(shape)[1], 64))
        columns = max(_CHUNK_COLUMNS, _LEAST_CHUNK_ENTRIES // rows)
        storage["chunks"] = tuple(map(_even_part, shape, (rows, columns)))
        if series.packed:
            storage.update(compression="gzip", compression_opts=1)  # which has its own checksum
        else:
            storage.update(fletcher32=True)
    dataset = file.create_dataset(path, shape, series.dtype, **storage)
    label(dataset, in_currency(series.units, file), scales)
    if path == "steps/status":
        dataset.attrs["flag_values"] = np.array(list(Status), dtype=series.dtype)
        dataset.attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    return dataset


def _even_part(size: int, most: int) -> int:
    """The length, at most `most`, that cuts `size` into parts with the least left empty."""
    return math.ceil(size / math.ceil(size / most))


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """Rows and columns. A series of one dimension has one column."""
    return shape[0], shape[1] if len(shape) > 1 else 1
