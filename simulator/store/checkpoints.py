"""The folder beside a run file that holds its finished stretches until the run is whole.

An HDF5 file that is open for writing does not survive a kill. So each stretch is a file of its
own, which is never touched again once it has its name, and the run file is assembled from them
at the end. A stretch's file is a line of JSON and then the bytes of its arrays. Checksums cover
all of it and tie it to the header, so one that is torn or of another run counts as not saved.
"""

import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from simulator.errors import DpopfError, InputError
from simulator.store.assembly import Assembly
from simulator.store.atomic import hdf5_on, replacing, stamp
from simulator.store.layout import SERIES

_MEMORY = "memory/"


@dataclass(frozen=True)
class Stretch:
    """Consecutive steps of a run."""

    first: int
    steps: int
    series: dict[str, NDArray[Any]]  # by path in the run file
    events: dict[str, NDArray[Any]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # "stopped" and "infeasible" say why
    memory: dict[str, NDArray[Any]] = field(default_factory=dict)  # for the next stretch only


class LostCheckpointError(DpopfError):
    """A stretch's file is missing or damaged."""


class Checkpoints:
    def __init__(self, output: Path) -> None:
        self.output = output
        real = _followed(output)
        self.folder = real.with_name(real.name + ".partial")
        self.header = self.folder / "header.h5"
        self.may_replace: list[int] | None = None  # the stamp of the file that --force gave up
        self._scratch = self.folder / "writing.tmp"
        self._stamps = self.folder / "stamps.json"
        self._image = b""  # the header's bytes
        self._key = 0  # their checksum
        self._waiting = False  # the header is not written yet
        self._saved: list[tuple[Stretch, int]] | None = None

    def begin(self, header: bytes) -> None:
        """Start a new run. An older one's stretches stay until this one has a stretch to save."""
        self._image, self._key, self._saved = header, zlib.crc32(header), []
        self._waiting = self.started()
        if not self._waiting:
            self._write_header()

    def started(self) -> bool:
        """Whether the folder holds steps, sound or not."""
        return os.path.exists(self.header) and any(self.folder.glob("steps-*.bin"))  # noqa: PTH110

    def noted(self, which: str) -> list[int] | None:
        """The stamp of the file that this run "replaces", or of its own "result"."""
        try:
            return json.loads(self._stamps.read_bytes())[which] if self.header.exists() else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def delivered(self) -> bool:
        """Whether the output is this run's finished file, and only the tidying is left."""
        return (result := self.noted("result")) is not None and result == stamp(self.output)

    def clear(self) -> None:
        """The header goes first: without it, nothing else counts."""
        records = (self._stamps, self._stamps.with_suffix(".tmp"), self._scratch)
        for path in (self.header, *records, *self.folder.glob("steps-*.bin")):
            path.unlink(missing_ok=True)
        self._saved = []

    def save(self, stretch: Stretch) -> None:
        if self._waiting:
            self._write_header()
        saved, count = self.saved(), len(stretch.events.get("on", ()))
        arrays = {path: _stored(path, values) for path, values in stretch.series.items()}
        arrays |= {f"truth/events/{k}": np.ascontiguousarray(v) for k, v in stretch.events.items()}
        arrays |= {_MEMORY + k: np.asarray(v, order="C") for k, v in stretch.memory.items()}
        index = {
            "first": stretch.first,
            "steps": stretch.steps,
            "events": count,
            "notes": stretch.notes,
            "arrays": {
                path: (a.dtype.str, a.shape, zlib.crc32(a.data)) for path, a in arrays.items()
            },
        }
        line = json.dumps(index).encode() + b"\n"
        path = self._path(stretch.first)
        with self._writing(), replacing(path, self._scratch, durable=False) as sink:
            sink.write(b"%08x" % zlib.crc32(line, self._key) + line)
            for values in arrays.values():
                sink.write(values.reshape(-1))
        saved.append((Stretch(stretch.first, stretch.steps, {}, {}, stretch.notes), count))

    def saved(self) -> list[tuple[Stretch, int]]:
        """The sound stretches from step 0, without their data, each with its count of events.

        The folder is read once. What another process saves later is not seen.
        """
        if self._saved is None:
            found: list[tuple[Stretch, int]] = []
            first = 0
            with suppress(OSError, LostCheckpointError):
                self._image = self.header.read_bytes()
                self._key = zlib.crc32(self._image)
                while not (found and "stopped" in found[-1][0].notes):
                    with self._open(first) as (file, index):
                        for _ in _arrays(file, index, ""):
                            pass
                    stretch = Stretch(first, index["steps"], {}, {}, index["notes"])
                    found.append((stretch, index["events"]))
                    first += stretch.steps
            self._saved = found
        return self._saved

    def unsound(self) -> Path | None:
        """The first stretch's file that is there but does not count as saved."""
        sound = {self._path(stretch.first) for stretch, _ in self.saved()}
        return min(set(self.folder.glob("steps-*.bin")) - sound, default=None)

    def read(self, first: int, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
        """The datasets of a stretch whose paths start with `prefix`, one at a time."""
        with self._open(first) as (file, index):
            yield from _arrays(file, index, prefix)

    def memory(self, first: int) -> dict[str, NDArray[Any]]:
        """What a saved stretch handed on to the next."""
        return {path.removeprefix(_MEMORY): a.copy() for path, a in self.read(first, _MEMORY)}

    def assemble(self, target: Path, complete: bool) -> None:
        """Write the header and every saved stretch as one run file."""
        if not complete:
            with replacing(target, target.with_suffix(".tmp"), durable=False) as sink:
                self._fill(sink, complete)
            return
        with self._writing(), replacing(_followed(target), self._scratch) as sink:
            with suppress(OSError):
                shutil.copymode(target, self._scratch)
            self._fill(sink, complete)
            sink.sync()
            if stamp(target) not in (None, self.may_replace):
                raise InputError(
                    f"another file was put at {target} during the run. Move it away and add "
                    "--resume, or add --resume --force to replace it. Every step is saved."
                )
            self._note(result=stamp(self._scratch))

    def _fill(self, sink: Any, complete: bool) -> None:
        saved = self.saved()
        sink.write(self._image)
        with hdf5_on(sink) as file:
            steps, events = sum(s.steps for s, _ in saved), sum(count for _, count in saved)
            assembly = Assembly(file, steps, events)
            for stretch, count in saved:
                arrays = (a for a in self.read(stretch.first) if not a[0].startswith(_MEMORY))
                assembly.add(stretch.steps, count, arrays, sink.check)
            notes = {k: v for stretch, _ in reversed(saved) for k, v in stretch.notes.items()}
            assembly.finish(complete, notes)

    def _write_header(self) -> None:
        with self._writing():
            self.clear()
            self._note()
            with replacing(self.header, self._scratch) as sink:
                sink.write(self._image)
        self._waiting = False

    def _note(self, result: list[int] | None = None) -> None:
        with replacing(self._stamps, self._stamps.with_suffix(".tmp"), durable=False) as sink:
            sink.write(json.dumps({"replaces": self.may_replace, "result": result}).encode())

    @contextmanager
    def _open(self, first: int) -> Iterator[tuple[BinaryIO, dict[str, Any]]]:
        path = self._path(first)
        try:
            with path.open("rb") as file:
                checksum, line = file.read(8), file.readline()
                if checksum != b"%08x" % zlib.crc32(line, self._key):
                    raise ValueError("wrong checksum")
                if (index := json.loads(line))["first"] != first:
                    raise ValueError("wrong steps")
                yield file, index
        except (OSError, ValueError) as error:
            raise LostCheckpointError(
                f"{path} is damaged or gone ({getattr(error, 'strerror', error)}). Run again with "
                "--resume, which simulates those steps anew."
            ) from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DpopfError(
                f"cannot write {self.output}: {error.strerror or error}. Any steps saved so far "
                f"are kept in {self.folder}. Make room or mend that, then run again with --resume."
            ) from None

    def _path(self, first: int) -> Path:
        return self.folder / f"steps-{first:09d}.bin"


def _followed(path: Path) -> Path:
    """A link stays a link: the file that it names is the one that is locked and written."""
    real = Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114
    return real if real.name else path


def _stored(path: str, values: NDArray[Any]) -> NDArray[Any]:
    """The series in its file's type. Where every step has the same row, one row stands for all."""
    values = np.ascontiguousarray(values, SERIES[path].dtype)
    bits = values.view(f"u{values.itemsize}")
    return values[:1] if SERIES[path].packed and (bits[1:] == bits[:-1]).all() else values


def _arrays(
    file: BinaryIO, index: dict[str, Any], prefix: str
) -> Iterator[tuple[str, NDArray[Any]]]:
    for path, (dtype, shape, checksum) in index["arrays"].items():
        size = np.dtype(dtype).itemsize * int(np.prod(shape))
        if not path.startswith(prefix):
            file.seek(size, os.SEEK_CUR)
            continue
        if zlib.crc32(data := file.read(size)) != checksum:
            raise ValueError("wrong checksum")
        values = np.frombuffer(data, dtype).reshape(shape)
        if path in SERIES:
            values = np.broadcast_to(values, (index["steps"], *shape[1:]))
        yield path, values
