"""The folder beside a run file that holds its finished stretches until the run is whole.

An HDF5 file that is open for writing does not survive a kill. So each stretch is a small file of
its own, which is never touched again once it has its name, and the run file is assembled from
them at the end.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from simulator.loads.household import EVENT_KINDS
from simulator.mechanisms.base import Status
from simulator.store.atomic import hdf5_on, replacing
from simulator.store.labels import add_scale, label
from simulator.store.layout import EVENTS, SERIES, TIME_UNITS

_CHUNK_STEPS, _CHUNK_COLUMNS = 2_048, 32


@dataclass
class Stretch:
    """Consecutive steps of a run."""

    first: int
    steps: int
    series: dict[str, NDArray[Any]]  # by path in the run file
    events: dict[str, NDArray[Any]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # "stopped" and "infeasible" say why


class Checkpoints:
    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self.header = self.folder / "header.h5"
        self._scratch = self.folder / "writing.tmp"

    def begin(self, header: bytes) -> None:
        self.clear()
        with replacing(self.header, self._scratch) as sink:
            sink.write(header)

    def clear(self) -> None:
        """The header goes first: without it, no stretch counts."""
        for path in (self.header, self._scratch, *self.folder.glob("steps-*.h5")):
            path.unlink(missing_ok=True)

    def save(self, stretch: Stretch) -> None:
        with replacing(self._path(stretch.first), self._scratch) as sink, hdf5_on(sink) as file:
            file.attrs.update(
                steps=stretch.steps,
                events=len(stretch.events.get("on", ())),
                notes=json.dumps(stretch.notes),
            )
            for path, values in stretch.series.items():
                file[path] = values.astype(SERIES[path].dtype, copy=False)
            for name, values in stretch.events.items():
                file[f"truth/events/{name}"] = values

    def saved(self) -> list[tuple[Stretch, int]]:
        """The unbroken stretches from step 0, without their data, each with its count of events."""
        found: list[tuple[Stretch, int]] = []
        first = 0
        while self.header.exists() and not (found and "stopped" in found[-1][0].notes):
            try:
                with h5py.File(self._path(first), "r", locking=False) as file:
                    steps, notes = int(file.attrs["steps"]), json.loads(file.attrs["notes"])
                    found.append((Stretch(first, steps, {}, {}, notes), int(file.attrs["events"])))
            except (OSError, KeyError):
                break
            first += steps
        return found

    def read(self, first: int, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
        """The datasets of a stretch whose paths start with `prefix`, one at a time."""
        with h5py.File(self._path(first), "r", locking=False) as file:
            for path in (*SERIES, *(f"truth/events/{name}" for name in EVENTS)):
                if path.startswith(prefix) and path in file:
                    yield path, file[path][()]

    def assemble(self, target: Path, complete: bool) -> None:
        """Write the header and every saved stretch as one run file."""
        saved = self.saved()
        steps = sum(stretch.steps for stretch, _ in saved)
        scratch = self._scratch if complete else target.with_suffix(".tmp")
        with replacing(target, scratch) as sink:
            sink.write(self.header.read_bytes())
            with hdf5_on(sink) as file:
                seconds = file.attrs["start"] + file.attrs["step_seconds"] * np.arange(steps)
                add_scale(file, "time", seconds).attrs["units"] = TIME_UNITS
                _add_events(file, sum(count for _, count in saved))
                datasets: dict[str, h5py.Dataset] = {}
                event = 0
                for stretch, count in saved:
                    for path, values in self.read(stretch.first):
                        if path not in datasets:
                            series = path in SERIES
                            datasets[path] = (
                                _add_series(file, path, saved) if series else file[path]
                            )
                        row = stretch.first if path in SERIES else event
                        if values.size:
                            datasets[path][row : row + len(values)] = values
                        sink.check()
                    event += count
                notes = {k: v for stretch, _ in reversed(saved) for k, v in stretch.notes.items()}
                file.attrs.update(complete=complete, stopped=notes.get("stopped", ""))
                file["truth"].attrs["infeasible"] = notes.get("infeasible", "")

    def _path(self, first: int) -> Path:
        return self.folder / f"steps-{first:09d}.h5"


def _add_series(file: h5py.File, path: str, saved: list[tuple[Stretch, int]]) -> h5py.Dataset:
    series = SERIES[path]
    scales = [file["time"], *([file[series.columns]] if series.columns else [])]
    shape = tuple(len(scale) for scale in scales)
    storage: dict[str, Any] = {}
    if all(shape):
        # Even column chunks waste no space, and row chunks that tile a stretch are written once.
        rows = min(_CHUNK_STEPS, saved[0][0].steps)
        columns = [-(-size // -(-size // _CHUNK_COLUMNS)) for size in shape[1:]]
        storage = {"chunks": (rows, *columns)}
        if series.packed:
            storage.update(compression="gzip", compression_opts=1)
    dataset = file.create_dataset(path, shape, series.dtype, **storage)
    label(dataset, series.units, scales)
    if path == "steps/status":
        dataset.attrs["flag_values"] = np.array(list(Status), dtype=series.dtype)
        dataset.attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    return dataset


def _add_events(file: h5py.File, count: int) -> None:
    if count:
        group = file.create_group("truth/events")
        group.attrs["kinds"] = " ".join(EVENT_KINDS)
        scale = add_scale(group, "event", np.arange(count))
        for name, (units, dtype) in EVENTS.items():
            label(group.create_dataset(name, (count,), dtype), units, [scale])
