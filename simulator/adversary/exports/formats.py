"""Writing tables with one row a step as HDF5, CSV or Parquet, a batch at a time."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simulator.arrays import Ints
from simulator.errors import require
from simulator.files.formulas import defused
from simulator.store.atomic import hdf5_on
from simulator.store.labels import add_scale, label
from simulator.store.layout import TIME_UNITS

FORMAT, FORMAT_VERSION = "dpopf export", 1


@dataclass(frozen=True)
class ExportTable:
    name: str
    units: str
    dtype: str
    places: tuple[str, ...] | None  # the node, line or customer of each column, if it has columns

    @property
    def columns(self) -> list[str]:
        """No cell opens with a user's name, so no spreadsheet reads one as a number or formula."""
        return [self.name] if self.places is None else [f"{self.name}:{p}" for p in self.places]


@dataclass(frozen=True)
class Contents:
    seconds: Ints  # (step,), since 1970
    tables: Sequence[ExportTable]
    batches: Iterator[list[NDArray[Any]]]  # each holds the next rows of every table

    @property
    def columns(self) -> list[str]:
        return [column for table in self.tables for column in table.columns]

    def numbered(self) -> Iterator[tuple[slice, list[NDArray[Any]]]]:
        first = 0
        for batch in self.batches:
            yield slice(first, first := first + len(batch[0])), batch

    def flat(self) -> Iterator[tuple[NDArray[np.datetime64], list[NDArray[Any]]]]:
        """Each batch as its times and its single columns."""
        for rows, batch in self.numbered():
            columns = [column for values in batch for column in np.atleast_2d(values.T)]
            yield self.seconds[rows].astype("datetime64[s]"), columns


def write_hdf5(sink: Any, contents: Contents) -> None:
    with hdf5_on(sink) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        time = add_scale(file, "time", contents.seconds)
        time.attrs["units"] = TIME_UNITS
        datasets = []
        for table in contents.tables:
            scales = [time]
            if table.places is not None:
                scales.append(add_scale(file, f"{table.name}_at", table.places))
            shape = tuple(map(len, scales))
            datasets.append(file.create_dataset(table.name, shape, table.dtype))
            label(datasets[-1], table.units, scales)
        for rows, batch in contents.numbered():
            for dataset, values in zip(datasets, batch, strict=True):
                dataset[rows] = values
            sink.check()


def write_csv(sink: Any, contents: Contents) -> None:
    names, header = ["time", *contents.columns], io.StringIO()
    csv.writer(header, lineterminator="\r\n").writerow(defused(n) for n in names)
    text = header.getvalue().removesuffix("\r\n") + "\n"
    sink.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))  # Excel needs the mark
    for times, columns in contents.flat():
        frame = pd.DataFrame(dict(enumerate(columns)), np.datetime_as_string(times, timezone="UTC"))
        sink.write(frame.to_csv(header=False, lineterminator="\n").encode())
        sink.check()


def write_parquet(sink: Any, contents: Contents) -> None:
    arrow = require("pyarrow", "parquet", "Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Parquet")
    fields = [arrow.field("time", arrow.timestamp("s", "UTC"))] + [
        arrow.field(column, arrow.from_numpy_dtype(table.dtype), metadata={"units": table.units})
        for table in contents.tables
        for column in table.columns
    ]
    schema = arrow.schema(fields)
    with parquet.ParquetWriter(sink, schema, use_dictionary=False) as writer:
        for times, columns in contents.flat():
            writer.write_table(arrow.table([times, *columns], schema=schema))
            sink.check()


# By the ending of the file's name.
WRITERS: dict[str, Callable[[Any, Contents], None]] = {
    ".h5": write_hdf5,
    ".hdf5": write_hdf5,
    ".csv": write_csv,
    ".parquet": write_parquet,
}
