"""The folder beside a run file that holds its finished checkpoints until the run is whole.

An HDF5 file that is open for writing does not survive a kill. So each checkpoint is a file of its
own, whose steps are never touched again once it has its name, and one that is torn or of another
run counts as not saved. A draft of the run file is filled alongside, but nothing depends on it: if
it is lost, or the run ends early, the run file is assembled from the checkpoints.
"""

import json
import os
import shutil
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray

from simulator.errors import FORCE, RESUME, DpopfError, InputError
from simulator.progress import bar
from simulator.store.atomic import replacing, stamp, sync_folder
from simulator.store.checkpoint_file import (
    DRAWN,
    MEMORY,
    Checkpoint,
    Index,
    read_arrays,
    read_index,
    write_checkpoint,
)
from simulator.store.draft import Draft
from simulator.store.keeping import EVENTS_PATH, kept_paths
from simulator.store.layout import SERIES
from simulator.store.observed import Observing

# The bytes that checkpoints' memories may take, as a share of the bytes of their steps. The share
# falls as the draft grows, so that the folder never holds more than twice the final file.
_FIRST_MEMORY_SHARE, _LAST_MEMORY_SHARE = 0.5, 0.001


class LostCheckpointError(DpopfError):
    """A checkpoint's file is missing or damaged."""


class Checkpoints:
    """The folder of the run file `output`, which need not exist yet."""

    def __init__(self, output: Path) -> None:
        self.output = output
        real = _followed(output)
        self.folder = real.with_name(real.name + ".partial")
        self.header = self.folder / "header.h5"
        self.may_replace: list[int] | None = None  # the stamp of the file that `force` gave up
        self.kept = kept_paths(["all"], ac=False)
        self.progress: bool | None = None  # whether to show a bar; None is only on a terminal
        self._scratch = self.folder / "writing.tmp"
        self._draft: Draft | None = None  # if there is one, it holds every saved step
        self._draft_path = self.folder / "draft.tmp"
        self._stamps = self.folder / "stamps.json"
        self._header_bytes = b""
        self._checksum = 0  # of the header, which ties each checkpoint to this run
        self._header_due = False  # the header is not written yet
        self._saved: list[Index] | None = None
        self._memories: list[Index] = []  # the checkpoints whose files still hold theirs
        self._synced = 0  # how many checkpoints are known to be on the disk

    def begin(self, header: bytes) -> None:
        """Start a new run. An older one's checkpoints stay until this one has steps to save."""
        self._header_bytes, self._checksum, self._saved = header, zlib.crc32(header), []
        self._header_due = self.started()
        if not self._header_due:
            self._write_header()

    def started(self) -> bool:
        """Whether the folder holds steps, sound or not."""
        return os.path.exists(self.header) and any(self.folder.glob("steps-*.bin"))  # noqa: PTH110

    def noted_stamp(self, which: str) -> list[int] | None:
        """The stamp of the file that this run "replaces", or of its own "result"."""
        try:
            return json.loads(self._stamps.read_bytes())[which] if self.header.exists() else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def delivered(self) -> bool:
        """Whether the output is this run's finished file, and only the tidying is left."""
        return (result := self.noted_stamp("result")) is not None and result == stamp(self.output)

    def clear(self) -> None:
        """The header goes first: without it, nothing else counts."""
        records = (self._stamps, self._stamps.with_suffix(".tmp"), self._scratch)
        for path in (self.header, *records, *self.folder.glob("steps-*.bin")):
            path.unlink(missing_ok=True)
        if self._draft is None:  # a killed run may have left one
            self._draft_path.unlink(missing_ok=True)
        self._saved, self._memories, self._synced = [], [], 0

    def save(self, checkpoint: Checkpoint) -> None:
        if self._header_due:
            self._write_header()
        saved, kept = self.saved(), self.kept
        series = {path: values for path, values in checkpoint.series.items() if path in kept}
        checkpoint = replace(
            checkpoint, series=series, events=checkpoint.events if EVENTS_PATH in kept else {}
        )
        with self._writing():
            with replacing(self._path(checkpoint.first), self._scratch, durable=False) as sink:
                self._on_draft(lambda draft: draft.add(checkpoint.steps, series))
                index = write_checkpoint(sink, checkpoint, self._checksum)
                self._on_draft(Draft.wait)
            saved.append(index)
            if index.memory_bytes:
                self._memories.append(index)
            left = 1 - (index.first + index.steps) / self._draft.steps if self._draft else 1
            self._trim_memories(max(_FIRST_MEMORY_SHARE * left, _LAST_MEMORY_SHARE))

    @contextmanager
    def drafting(self, steps: int) -> Iterator[None]:
        """Fill a run file of this many steps while they are saved, for `assemble` to finish."""
        self._draft = self._new_draft(steps)
        try:
            self._on_draft(self._add_saved)
            yield
        finally:
            self._drop_draft()

    def _on_draft(self, action: Callable[[Draft], None]) -> None:
        """If the draft cannot be written, the run goes on without it."""
        try:
            if self._draft:
                action(self._draft)
        except OSError:
            self._drop_draft()

    def _drop_draft(self) -> None:
        if self._draft:
            self._draft.close()
            self._draft = None
            with suppress(OSError):
                self._draft_path.unlink()

    @contextmanager
    def saving(self, behind: bool) -> Iterator[Callable[[Checkpoint], None]]:
        """A function that saves checkpoints in order: at once, or `behind` the caller's work.

        The failure of a save is then raised by the next, or at the end. None is left running.
        """
        if not behind:
            yield self.save
            return
        with ThreadPoolExecutor(1) as thread:
            last: Future[Any] = thread.submit(self.saved)

            def save(checkpoint: Checkpoint) -> None:
                nonlocal last
                last.result()
                last = thread.submit(self.save, checkpoint)

            yield save
            last.result()

    def saved(self) -> list[Index]:
        """The sound checkpoints from step 0, as far as the last one that a run can go on from.

        The folder is read once. What another process saves later is not seen.
        """
        if self._saved is None:
            found: list[Index] = []
            first = usable = 0
            with suppress(OSError, LostCheckpointError):
                self._header_bytes = self.header.read_bytes()
                self._checksum = zlib.crc32(self._header_bytes)
                while not (found and "stopped" in found[-1].notes):
                    with self._open(first) as (file, index):
                        deque(read_arrays(file, index, ""), maxlen=0)  # tests every checksum
                    found.append(index)
                    with suppress(LostCheckpointError):
                        self.memory(first)
                        usable = len(found)
                        if index.memory_bytes:
                            self._memories.append(index)
                    first += index.steps
            self._saved = found[:usable]
        return self._saved

    @property
    def steps(self) -> int:
        """How many steps are saved."""
        return sum(index.steps for index in self.saved())

    def _trim_memories(self, share: float) -> None:
        """Cut the oldest memories off their files, once later steps are safely on the disk."""
        saved = self.saved()
        if not self._memories:
            return
        room = share * sum(index.step_bytes for index in saved)
        held = sum(index.memory_bytes for index in self._memories)
        while held > room and self._memories[0] is not saved[-1]:
            for index in saved[self._synced :]:
                with self._path(index.first).open("r+b") as file:
                    os.fsync(file.fileno())
            self._synced, oldest = len(saved), self._memories.pop(0)
            path = self._path(oldest.first)
            os.truncate(path, path.stat().st_size - oldest.memory_bytes)
            held -= oldest.memory_bytes

    def first_damaged(self) -> Path | None:
        """The first checkpoint's file that is there but does not count as saved."""
        sound = {self._path(index.first) for index in self.saved()}
        return min(set(self.folder.glob("steps-*.bin")) - sound, default=None)

    def read(self, first: int, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
        """The datasets of a checkpoint whose paths start with `prefix`, one at a time."""
        with self._open(first) as (file, index):
            yield from read_arrays(file, index, prefix)

    def memory(self, first: int) -> dict[str, NDArray[Any]]:
        """What a saved checkpoint handed on to the next."""
        return self._named(first, MEMORY)

    def _named(self, first: int, prefix: str) -> dict[str, NDArray[Any]]:
        return {path.removeprefix(prefix): a.copy() for path, a in self.read(first, prefix)}

    def copy_to(self, target: Path) -> None:
        """Write the steps that are saved so far as an incomplete run file."""
        steps = self.steps  # which reads the header too
        with closing(Draft(target, self._header_bytes, steps, complete=False)) as draft:
            self._add_saved(draft)
            self._finish(draft)

    def assemble(self) -> None:
        """Make a whole run file of the saved steps, and move it into place."""
        with self._writing(), ExitStack() as tidy:
            tidy.callback(self._drop_draft)
            self._trim_memories(_LAST_MEMORY_SHARE)
            if self._draft is None or self._draft.steps != self.steps:
                self._drop_draft()
                self._draft = self._new_draft(self.steps)
                self._add_saved(self._draft)
            self._finish(self._draft)
            self._deliver()

    def _new_draft(self, steps: int) -> Draft:
        self.saved()  # which reads the header of a run that is resumed
        return Draft(self._draft_path, self._header_bytes, steps, complete=True)

    def _add_saved(self, draft: Draft) -> None:
        if not self.saved():
            return
        observing = None
        with bar("reading saved steps", self.steps, show=self.progress) as advance:
            for part in self.saved():
                series = {path: values for path, values in self.read(part.first) if path in SERIES}
                if part.derived:
                    observing = observing or Observing(self._header_bytes)
                    series |= observing.series(part.derived, self._named(part.first, DRAWN))
                draft.add(part.steps, series)
                advance(part.first + part.steps)

    def _finish(self, draft: Draft) -> None:
        saved = self.saved()
        events = (dict(self.read(part.first, EVENTS_PATH)) for part in saved if part.events)
        notes = {k: v for part in reversed(saved) for k, v in part.notes.items()}
        draft.finish(sum(part.events for part in saved), events, notes)

    def _deliver(self) -> None:
        target = self.output
        if stamp(target) not in (None, self.may_replace):
            raise InputError(
                f"another file was put at {target} during the run. Move it away and add "
                f"{RESUME}, or add {RESUME} and {FORCE} to replace it. Every step is saved."
            )
        with suppress(OSError):
            shutil.copymode(target, self._draft_path)
        self._note(result=stamp(self._draft_path))
        self._draft_path.replace(_followed(target))
        sync_folder(_followed(target).parent)

    def _write_header(self) -> None:
        with self._writing():
            self.clear()
            self._note()
            with replacing(self.header, self._scratch) as sink:
                sink.write(self._header_bytes)
        self._header_due = False

    def _note(self, result: list[int] | None = None) -> None:
        with replacing(self._stamps, self._stamps.with_suffix(".tmp"), durable=False) as sink:
            sink.write(json.dumps({"replaces": self.may_replace, "result": result}).encode())

    @contextmanager
    def _open(self, first: int) -> Iterator[tuple[BinaryIO, Index]]:
        path = self._path(first)
        try:
            with path.open("rb") as file:
                if (index := read_index(file, self._checksum)).first != first:
                    raise ValueError("wrong steps")
                yield file, index
        except (OSError, ValueError) as error:
            raise LostCheckpointError(
                f"{path} is damaged or gone ({getattr(error, 'strerror', error)}). Run again with "
                f"{RESUME}, which simulates those steps anew."
            ) from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DpopfError(
                f"cannot write {self.output}: {error.strerror or error}. Any steps saved so far "
                f"are kept in {self.folder}. Make room or mend that, then run again with {RESUME}."
            ) from None

    def _path(self, first: int) -> Path:
        return self.folder / f"steps-{first:09d}.bin"


def _followed(path: Path) -> Path:
    """A link stays a link: the file that it names is the one that is locked and written."""
    real = Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114
    return real if real.name else path
