"""Reading slices of a run file, with their labels."""

import json
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from simulator.errors import InputError, listing, suggest
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis, instant
from simulator.mechanisms.kinds import KINDS, Kind
from simulator.public_series import PublicSeries, PublicSource, steady_series
from simulator.store.integrity import damaged
from simulator.store.keeping import EVENTS_PATH, kept_paths, matching
from simulator.store.labels import scale_of
from simulator.store.layout import CUSTOMER, EVENTS, POINT, SERIES
from simulator.store.network import read_feeder

if TYPE_CHECKING:
    import pandas as pd

When = int | str | datetime | None

_BATCH_ENTRIES = 250_000


class RunFile:
    """A run file, open for reading. Nothing is read until it is asked for."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self.hdf5 = path, file
        attrs = file.attrs
        self.name: str = attrs["name"]
        self.complete = bool(attrs["complete"])
        self.stopped: str = attrs["stopped"]  # why the run ended early, or ""
        self.steps = len(file["time"])
        self.nodes, self.lines = self._names("node"), self._names("line")
        self.customers = self._names(CUSTOMER)
        self.settings: dict[str, Any] = json.loads(file["ledger"].attrs["settings"])
        self.currency: str = attrs.get("currency", "$")
        self._kind = self._stored_kind()
        self.settings["parts"] = self._kind.as_json()
        self.axis = TimeAxis(
            int(attrs["start"]), int(attrs["step_seconds"]), self.steps, attrs["timezone"]
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.steps:,} steps, {len(self.nodes)} nodes>"

    def __contains__(self, path: str) -> bool:
        self.require_open()
        return path in self.hdf5

    def close(self) -> None:
        """Close the file. Closing it again does no harm."""
        self.hdf5.close()

    def require_open(self) -> None:
        """Raise `InputError` if the file has been closed."""
        if not self.hdf5:
            raise InputError(
                f"{self.path} has been closed. Read it inside the `with` block, or open it again "
                "with simulator.open_run."
            )

    def frame(
        self,
        name: str,
        start: When = None,
        stop: When = None,
        columns: Sequence[str] | str | None = None,
    ) -> "pd.DataFrame":
        """Read a series, or a slice of it, with its labels.

        Parameters
        ----------
        name : str
            A path such as "observed/flow_p", its end, such as "flow_p", or "steps" for the table
            of statuses and costs. docs/run-file.md gives each series' units.
        start, stop : int, str or datetime, optional
            Step numbers or times; `stop` is left out. A time with no offset is on the local clock.
        columns : str or sequence of str, optional
            The nodes, lines or customers to read. A line-to-line voltage, such as "701.1-2", is
            given only if it is named here.

        Returns
        -------
        pandas.DataFrame, (step, column)
            Its index is the start of each step, in UTC.
        """
        import pandas as pd

        first = self._step(start, 0)
        last = max(first, self._step(stop, self.steps))
        index = _times(self.axis.seconds(first, last)).rename("time")
        wanted = [columns] if isinstance(columns, str | int | np.integer) else columns
        wanted = None if wanted is None else [str(column) for column in wanted]
        if name.strip("/") == "steps":
            names = [path[6:] for path in SERIES if path.startswith("steps/") and path in self]
            names = names if wanted is None else wanted
            return pd.DataFrame({n: self.array(f"steps/{n}", first, last) for n in names}, index)
        path = self._find(name)
        scale = SERIES[path].columns
        if wanted is None and scale == POINT and (network := self.feeder.network):
            wanted = list(network.points[: len(network.voltage)])
        values = self.array(path, first, last, wanted)
        if scale is None:
            return pd.DataFrame({path.rpartition("/")[2]: values}, index)
        names = list(self._names(scale)) if wanted is None else wanted
        dimension = scale_of(self.hdf5, scale).name.rpartition("/")[2]
        return pd.DataFrame(values, index, pd.Index(names, name=dimension))

    def events(self) -> "pd.DataFrame":
        """The true on and off times of appliances and EV charging, for household loads.

        Returns
        -------
        pandas.DataFrame
            A row for each use, with its `node`, `kind`, `on` and `off` (UTC) and `power_mw`.
        """
        import pandas as pd

        self.require(EVENTS_PATH)
        group = self.hdf5.get(EVENTS_PATH)
        try:
            data = {
                name: group[name][()] if group else np.zeros(0, dtype)
                for name, (_, dtype) in EVENTS.items()
            }
        except OSError as error:
            raise damaged(self.path, error) from None
        kinds = np.array(group.attrs["kinds"].split() if group else [], dtype=object)
        table = {
            "node": np.array(self.nodes, dtype=object)[data["node_index"]],
            "kind": kinds[data["kind"]],
            "on": _times(data["on"]),
            "off": _times(data["off"]),
            "power_mw": data["power"],
        }
        return pd.DataFrame(table).sort_values(["on", "node", "off"], ignore_index=True)

    @property
    def seed(self) -> int | None:
        """The seed of the noise, which is as secret as the loads. None if /truth was removed."""
        return int(self.hdf5["truth"].attrs["seed"]) if "truth" in self else None

    @property
    def typed_seed(self) -> bool:
        """Whether the noise came from a seed that someone chose, and so one that can be guessed."""
        has_jitter = self.settings["mechanism"].get("hide_absence")
        has_noise = self.kind.has_epsilon or self.kind.dispatch.perturbs or has_jitter
        if not (self.customers and has_noise and "truth" in self):
            return False
        truth = self.hdf5["truth"].attrs
        stated = json.loads(truth["scenario"]).get("seed") is not None  # all that format 1 says
        return bool(truth.get("typed_seed", stated))

    @property
    def kind(self) -> Kind:
        """The run's meter rule and dispatch mechanism, with their `guarantee` or None."""
        return self._kind

    def _stored_kind(self) -> Kind:
        """Formats 1 and 2 hold only the name of a preset."""
        name = self.settings["mechanism"]["kind"]
        try:
            parts = self.settings.get("parts")
            return Kind.from_json(parts) if parts else KINDS[name]
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{self.path} is a run of the mechanism {name!r}, whose guarantee this version "
                f"does not know. dpopf {self.hdf5.attrs['package_version']} wrote it; open it with "
                "that version or a newer one."
            ) from None

    @property
    def public(self) -> PublicSource:
        """Prices, sun and the clock: ``run.public.batch(first, stop)`` is a `PublicSeries`."""
        return _StoredSeries(self)

    @cached_property
    def feeder(self) -> Feeder:
        """The feeder before any event: its nodes, impedances, limits, nominal loads and DERs."""
        self.require_open()
        return read_feeder(self.hdf5)

    def blocks(self) -> Iterator[tuple[int, int]]:
        """Walk through the run in batches that fit in memory.

        Returns
        -------
        iterator of (int, int)
            Each batch's `first` and `stop`, to give to `array` or `frame`.
        """
        length = 2 ** max(int(np.log2(_BATCH_ENTRIES / (len(self.lines) + 1))), 10)
        return ((first, min(first + length, self.steps)) for first in range(0, self.steps, length))

    def array(
        self, name: str, first: int = 0, stop: int | None = None, columns: list[str] | None = None
    ) -> NDArray[Any]:
        """Read a series without its labels.

        Parameters
        ----------
        name : str
            As for `frame`.
        first, stop : int
            The steps `first` to `stop - 1`; by default, all of them.
        columns : list of str, optional
            The nodes, lines or customers to read, in the order wanted.

        Returns
        -------
        ndarray, (step, column) or (step,)
        """
        path = self._find(name)
        dataset, scale = self.hdf5[path], SERIES[path].columns
        try:
            if columns is None or scale is None:
                return np.asarray(dataset[first:stop])
            known = {name: position for position, name in enumerate(self._names(scale))}
            if missing := [column for column in columns if column not in known]:
                raise InputError(
                    f"{self.path}: {path} has no column {missing[0]!r}."
                    f"{suggest(missing[0], known)} It has {listing(known)}."
                )
            if not columns:
                return np.asarray(dataset[first:stop, :0])
            picked, order = np.unique([known[c] for c in columns], return_inverse=True)
            return np.asarray(dataset[first:stop, picked.tolist()][:, order])
        except OSError as error:
            raise damaged(self.path, error) from None

    def require(self, *names: str) -> None:
        """Raise `InputError`, saying how to get them, if `run.keep` left any of these out.

        Parameters
        ----------
        *names : str
            Series, or groups of them such as "observed".
        """
        self.require_open()
        truth = self.hdf5.get("truth")
        options = json.loads(truth.attrs["scenario"]).get("run", {}) if truth else {}
        kept = kept_paths(options.get("keep", ["all"]), options.get("ac", False))
        paths = [path for name in names for path in matching(name, (*SERIES, EVENTS_PATH))]
        if dropped := [path for path in paths if path not in kept]:
            raise InputError(
                f"{self.path} did not keep {', '.join(dropped)}. Add that to run.keep, or set "
                'run.keep = "all", and run the scenario again.'
            )

    def _find(self, name: str) -> str:
        name = name.strip("/")
        for path in (name, *(path for path in SERIES if path.endswith(f"/{name}"))):
            if path in SERIES and path in self:
                return path
        self.require(name)
        held = [path for path in SERIES if path in self]
        hint = (
            " Run with run.ac = true to get it." if name.startswith("ac/") else suggest(name, held)
        )
        raise InputError(f"{self.path} has no series {name!r}.{hint} It has {listing(held, 40)}.")

    def _names(self, path: str) -> tuple[str, ...]:
        return tuple(scale_of(self.hdf5, path).asstr()[()])

    def _step(self, when: When, default: int) -> int:
        """The first step at or after a time, or a step number, counted from the end if negative."""
        if when is None:
            return default
        if isinstance(when, int | np.integer):
            step = int(when) + (self.steps if when < 0 else 0)
        else:
            try:
                moment = datetime.fromisoformat(str(when))
                seconds = instant(moment, self.axis.timezone)
            except ValueError as error:
                raise InputError(
                    f'{when!r} is not a step or a time such as "2016-01-31 12:00": {error}.'
                ) from None
            step = -((self.axis.start - seconds) // self.axis.step_seconds)
        return min(max(step, 0), self.steps)


class _StoredSeries:
    def __init__(self, run: RunFile) -> None:
        self._run, self.steps = run, run.steps

    def batch(self, first: int, stop: int) -> PublicSeries:
        run = self._run
        seconds, clock = run.axis.seconds(first, stop), run.axis.local_clock(first, stop)
        if "public" not in run:  # formats 1 and 2 had one price, and no sun
            return steady_series(seconds, run.feeder.cost[0], len(run.nodes), clock)
        price, buy, sell = (
            run.array(f"public/{name}", first, stop) for name in ("substation_price", "buy", "sell")
        )
        solar_p = np.broadcast_to(0.0, (len(seconds), len(run.nodes)))
        if "truth" in run:
            solar_p = run.array("truth/solar_p", first, stop)
        return PublicSeries(seconds, clock, price, buy, sell, solar_p)


def _times(seconds: NDArray[Any]) -> "pd.DatetimeIndex":
    import pandas as pd

    return pd.DatetimeIndex(seconds.astype("datetime64[s]")).tz_localize("UTC")
