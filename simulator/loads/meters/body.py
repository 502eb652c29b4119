"""Whole columns of a meter file, as text that repeats or as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.delimited import trim
from simulator.files.faults import FixableError, toml
from simulator.files.numbers import BLANKS, is_number, to_number, to_numbers

_FLAGS = {"": np.nan, "0": 0, "false": 0, "no": 0, "1": 1, "true": 1, "yes": 1}


@dataclass(frozen=True)
class Labels:
    """A column of text that repeats: row `i` holds `values[codes[i]]`."""

    codes: Ints
    values: list[str]

    def __getitem__(self, row: int) -> str:
        return self.values[self.codes[row]]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


@dataclass(frozen=True)
class Body:
    """Some columns of some rows. Columns go by their position in the header."""

    header: tuple[str, ...]
    frame: pd.DataFrame
    lines: Ints
    prefix: str  # what stands before a line number in a message
    decimal: str | None
    usual: str | None  # the decimal mark of the file at large
    blanks: frozenset[str]
    _labels: dict[int, Labels] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int, column: int | None = None) -> str:
        name = "" if column is None else f", column {self.header[column] or column + 1!r}"
        return f"{self.prefix} {self.lines[row]}{name}"

    def keep(self, rows: Bools) -> "Body":
        return self if rows.all() else replace(self, frame=self.frame[rows], lines=self.lines[rows])

    def first(self, column: int) -> str:
        return trim(as_text(self.frame[column].iloc[:1])[0])

    def has_datetimes(self, column: int) -> bool:
        """Whether a DataFrame's column holds times that need no parsing, with none missing."""
        return self.frame[column].dtype.kind == "M" and not self.frame[column].hasnans

    def labels(self, column: int) -> Labels:
        """The column as trimmed text. Every value occurs, and none is listed twice."""
        if column not in self._labels:
            self._labels[column] = self._label(column)
        return self._labels[column]

    def _label(self, column: int) -> Labels:
        cells = self.frame[column]
        if isinstance(cells.dtype, pd.CategoricalDtype) and not cells.hasnans:
            codes, found = cells.array.codes, cells.array.categories
            used = np.zeros(len(found), dtype=bool)
            used[codes] = True
            if not used.all():
                codes, found = (np.cumsum(used) - 1)[codes], found[used]
        else:
            try:
                codes, found = pd.factorize(cells)
            except TypeError:  # a DataFrame can hold lists and the like
                codes, found = pd.factorize(cells.map(str))
        texts = [trim(text) for text in as_text(found)]
        if codes.min(initial=0) < 0:
            texts.append("")
        merged, values = pd.factorize(np.array(texts, dtype=object))
        if len(values) < len(texts) or len(found) < len(texts):
            codes = merged.astype(np.int32)[codes]
        return Labels(codes.astype(np.int32, copy=False), list(values))

    def numbers(self, columns: Sequence[int]) -> Floats:
        """The values as (row, column), with NaN for the blanks."""
        values = np.empty((len(self), len(columns)), order="F")
        self._refuse_words([at for at in columns if self.frame[at].dtype.kind not in "fiu"])
        markers = [to_number(word, self.usual or ".") for word in self.blanks - BLANKS]
        for at, column in enumerate(columns):
            cells = self.frame[column]
            if cells.dtype.kind in "fiu":
                values[:, at] = cells.to_numpy(dtype=float, na_value=np.nan)
            else:
                values[:, at] = self._parse(column)
            if markers:
                values[np.isin(values[:, at], markers), at] = np.nan
            infinite = np.isinf(values[:, at])
            if infinite.any():
                words = sorted(self.blanks - BLANKS | {"inf", "-inf"})
                raise FixableError(
                    f"{self.place(int(infinite.argmax()), column)}: the reading is infinite. If "
                    f"that stands for no reading, set blank_words = {toml(words)}.",
                    blank_words=words,
                )
        return values

    def flags(self, column: int) -> Floats:
        """A column of yes and no as 1 and 0, with NaN for the blanks."""
        labels = self.labels(column)
        texts = ["" if text in self.blanks else text.casefold() for text in labels.values]
        texts = [text.removesuffix(".0").removesuffix(",0") for text in texts]
        for code, text in enumerate(texts):
            if text not in _FLAGS:
                raise InputError(
                    f"{self.place(labels.first_row(code), column)}: {labels.values[code]!r} is "
                    "not 0, 1, true or false. Name a column of those in `away_column`."
                )
        return np.array([_FLAGS[text] for text in texts], dtype=float)[labels.codes]

    def _refuse_words(self, columns: Sequence[int]) -> None:
        """Name in one go all the words that stand among numbers."""
        places: dict[str, str] = {}
        for column in columns:
            labels = self.labels(column)
            if not any(map(is_number, labels.values)):
                continue
            for code, text in enumerate(labels.values):
                known = text in self.blanks or text in places or len(places) >= 20
                worded = text.startswith("#") or not any(map(str.isdigit, text))  # as is #DIV/0!
                if worded and not (known or is_number(text)):
                    places[text] = self.place(labels.first_row(code), column)
        if places:
            (word, place), *others = places.items()
            words = [*sorted(self.blanks - BLANKS), *places]
            more = f", nor is {listing(repr(text) for text, _ in others)}" if others else ""
            raise FixableError(
                f"{place}: {word!r} is not a number{more}. If that stands for no reading, set "
                f"blank_words = {toml(words)}.",
                blank_words=words,
            )

    def _parse(self, column: int) -> Floats:
        labels = self.labels(column)
        texts = ["" if text in self.blanks else text for text in labels.values]

        def place(code: int) -> str:
            return self.place(labels.first_row(code), column)

        return to_numbers(texts, place, decimal=self.decimal, usual=self.usual)[labels.codes]


def as_text(cells: pd.Index | pd.Series) -> list[str]:
    index = pd.Index(cells)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type == "string" and not index.hasnans:
        return index.tolist()
    return [
        "" if absent else str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
        for cell, absent in zip(index.tolist(), index.isna(), strict=True)
    ]
