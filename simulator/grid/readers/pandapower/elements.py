"""The tables of a pandapower net, with every cell checked as it is read."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing

Net = Mapping[str, Any]  # a pandapowerNet, or a dict with the same tables


@dataclass(frozen=True)
class Elements:
    """Rows of one table, such as `net.load`."""

    kind: str
    frame: pd.DataFrame
    where: str

    @classmethod
    def of(cls, net: Net, kind: str, where: str) -> "Elements":
        """A table of the net, or an empty one if the net has none."""
        frame = net.get(kind)
        frame = pd.DataFrame() if frame is None else frame
        if not (
            isinstance(frame, pd.DataFrame) and frame.index.is_unique and frame.columns.is_unique
        ):
            raise InputError(f"{where}: net.{kind} must be a table with no index or column twice.")
        return cls(kind, frame, where)

    def __len__(self) -> int:
        return len(self.frame)

    def only(self, rows: Bools) -> "Elements":
        return Elements(self.kind, self.frame.loc[rows], self.where)

    def in_service(self, notes: list[str], connected: Bools | np.bool_ | bool = True) -> "Elements":
        """The rows that are in service and `connected`. The others are noted."""
        on = self.flag("in_service", True) & connected
        if not on.all():
            notes.append(f"ignored: out of service, {self.names(~on)}")
        return self.only(on)

    @cached_property
    def labels(self) -> list[str]:
        """How messages name each row: "line 4 (Mill Lane)"."""
        return [
            f"{self.kind} {index}" + (f" ({name})" if name and name != str(index) else "")
            for index, name in zip(self.frame.index, self.text("name"), strict=True)
        ]

    def names(self, rows: Bools) -> str:
        return listing(self.labels[row] for row in np.flatnonzero(rows).tolist())

    def refuse(self, rows: Bools, problem: str) -> None:
        if rows.any():
            raise InputError(f"{self.where}: {self.names(rows)}: {problem}")

    def refuse_row(self, row: int, problem: str) -> NoReturn:
        raise InputError(f"{self.where}: {self.labels[row]}: {problem}")

    def cells(self, column: str) -> list[Any]:
        return list(self.frame[column]) if column in self.frame else [None] * len(self)

    def holds_numbers(self, column: Hashable) -> bool:
        """Whether any cell of a column is true, or a number other than 0."""
        cells = self.frame.get(column, ())
        return any(isinstance(c, Real | np.bool_) and not pd.isna(c) and c != 0 for c in cells)

    def text(self, column: str) -> list[str]:
        """A column as strings, with "" for a missing cell."""
        if column not in self.frame:
            return [""] * len(self)
        cells = self.frame[column]
        return [
            "" if missing else str(int(cell) if _is_whole(cell) else cell).strip()
            for cell, missing in zip(cells, cells.isna(), strict=True)
        ]

    def words(self, column: str) -> NDArray[np.str_]:
        """`text` as an array, to compare."""
        return np.array(self.text(column), dtype=str)

    def number(self, column: str, default: float | Floats | None = None) -> Floats:
        """A column's values. Without a default, each must be there and be finite."""
        values = np.full(len(self), np.nan)
        if column in self.frame:
            cells = self.frame[column]
            values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            self.refuse(np.isnan(values) & cells.notna().to_numpy(), f"{column} must be a number.")
        if default is None:
            self.refuse(~np.isfinite(values), f"{column} is missing. Give it a finite value.")
            return values
        return np.where(np.isnan(values), default, values)

    def positive(self, column: str, default: float | None = None) -> Floats:
        values = self.number(column, default)
        self.refuse(values <= 0, f"{column} must be above 0.")
        return values

    def flag(self, column: str, default: bool = False) -> Bools:
        return self.number(column, float(default)) != 0

    def rows_in(self, column: str, other: "Elements") -> Ints:
        """The row of `other` that each cell of a column refers to."""
        rows = other.frame.index.get_indexer(pd.Index(self.number(column)))
        self.refuse(rows < 0, f"its {column} is not in net.{other.kind}. Correct it, or drop it.")
        return np.asarray(rows)


def _is_whole(cell: object) -> bool:
    return isinstance(cell, float) and cell.is_integer()


def switches_of(net: Net, element_type: str, where: str) -> Elements:
    """The switches to a bus ("b"), a line ("l") or a transformer ("t")."""
    switches = Elements.of(net, "switch", where)
    types = switches.words("et")
    switches.refuse(~np.isin(types, ("b", "l", "t", "t3")), "et must be b, l, t or t3.")
    return switches.only(types == element_type)
