"""One checkpoint's bytes: a line of JSON, the arrays of its steps, and last its memory.

Checksums cover all of it and tie it to the run's header. The memory, which only the next checkpoint
needs, can be cut off the end without harm to the rest.
"""

import json
import os
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from simulator.store.assembly import deflated
from simulator.store.keeping import EVENTS_PATH
from simulator.store.layout import SERIES

MEMORY, DRAWN = "memory/", "drawn/"


@dataclass(frozen=True)
class Checkpoint:
    """Consecutive steps of a run."""

    first: int
    steps: int
    series: dict[str, NDArray[Any]]  # by path in the run file
    events: dict[str, NDArray[Any]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # "stopped" and "infeasible" say why
    memory: dict[str, NDArray[Any]] = field(default_factory=dict)  # for the next checkpoint only
    # The "p" and "q" that gave the observed series, if they were worked out in one piece.
    drawn: dict[str, NDArray[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Index:
    """The line of JSON that says what a checkpoint's file holds."""

    first: int
    steps: int
    events: int
    notes: dict[str, str]
    arrays: dict[str, tuple[str, tuple[int, ...], int, int]]  # type, shape, bytes and checksum
    derived: list[str] = field(default_factory=list)  # left out, since they follow from the draws

    @cached_property
    def step_bytes(self) -> int:
        return sum(size for _, _, size, _ in self.arrays.values()) - self.memory_bytes

    @cached_property
    def memory_bytes(self) -> int:
        return sum(entry[2] for path, entry in self.arrays.items() if path.startswith(MEMORY))


def write_checkpoint(sink: Any, checkpoint: Checkpoint, key: int) -> Index:
    series, derived = checkpoint.series, _derivable(checkpoint)
    arrays = {path: _stored(path, series[path]) for path in series if path not in derived}
    if derived:
        arrays |= {DRAWN + name: values for name, values in checkpoint.drawn.items()}
    arrays |= {f"{EVENTS_PATH}/{name}": values for name, values in checkpoint.events.items()}
    arrays |= {MEMORY + name: values for name, values in checkpoint.memory.items()}
    entries, parts = {}, []
    for path, values in arrays.items():
        data: Any = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        if _is_packed(path):
            data = deflated(data)
        parts.append(data)
        entries[path] = values.dtype.str, values.shape, len(data), zlib.crc32(data)
    events = len(checkpoint.events.get("on", ()))
    index = Index(checkpoint.first, checkpoint.steps, events, checkpoint.notes, entries, derived)
    line = json.dumps(asdict(index)).encode() + b"\n"
    for data in (b"%08x" % zlib.crc32(line, key) + line, *parts):
        sink.write(data)
    return index


def read_index(file: BinaryIO, key: int) -> Index:
    """Raises ValueError if the file is torn, or of another run."""
    checksum, line = file.read(8), file.readline()
    if checksum != b"%08x" % zlib.crc32(line, key):
        raise ValueError("wrong checksum")
    return Index(**json.loads(line))


def read_arrays(file: BinaryIO, index: Index, prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """The arrays whose paths start with `prefix`. Those of the memory come only for `MEMORY`."""
    for path, (dtype, shape, size, checksum) in index.arrays.items():
        if not path.startswith(prefix) or path.startswith(MEMORY) != (prefix == MEMORY):
            file.seek(size, os.SEEK_CUR)
            continue
        if zlib.crc32(data := file.read(size)) != checksum:
            raise ValueError("wrong checksum")
        values = np.frombuffer(zlib.decompress(data) if _is_packed(path) else data, dtype)
        values = values.reshape(shape)
        yield path, np.broadcast_to(values, (index.steps, *shape[1:])) if path in SERIES else values


def _derivable(checkpoint: Checkpoint) -> list[str]:
    """The observed series, if they take more than twice the room of the draws behind them."""
    paths = [path for path in checkpoint.series if path.startswith("observed/")]
    observed = sum(checkpoint.series[path].size for path in paths)
    drawn = sum(values.size for values in checkpoint.drawn.values())
    return paths if 0 < 2 * drawn < observed else []


def _is_packed(path: str) -> bool:
    return path in SERIES and SERIES[path].packed


def _stored(path: str, values: NDArray[Any]) -> NDArray[Any]:
    """The series in its file's type. Where every step has the same row, one row stands for all."""
    if SERIES[path].packed and not values.strides[0]:
        values = values[:1]
    values = np.ascontiguousarray(values, SERIES[path].dtype)
    bits = values.view(f"u{values.itemsize}")
    return values[:1] if SERIES[path].packed and (bits[1:] == bits[:-1]).all() else values
