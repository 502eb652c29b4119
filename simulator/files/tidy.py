"""A shortcut for tidy files, which pandas 3.1 reads from the disk in parallel.

Text is read as bytes of a fixed width, so that no cell needs a Python object. Whatever is in
doubt is left to the general reader, which alone refuses files.
"""

import os
import warnings
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from simulator.arrays import Ints
from simulator.files.delimited import Delimited

THREADS = min(4, os.cpu_count() or 1)
_PARALLEL_FROM_DISK = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_WORD = 8  # bytes that are compared at once
_WIDEST = 64  # wider cells take less memory as objects
_SLICE_ROWS = 1 << 19
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def read_tidy(
    table: Delimited,
    after: int,
    texts: Sequence[int],
    numbers: Sequence[int],
    mark: str,
    blanks: Collection[str],
) -> pd.DataFrame | None:
    """The columns of `bulk.read_columns`, if each line below `after` is a full row. Else None.

    A long row is an error to pandas here, and a short or blank one leaves the last column empty.
    """
    width = len(table.header)
    if not (_PARALLEL_FROM_DISK and table.plain_file) or 2 * (len(texts) + len(numbers)) < width:
        return None
    sizes = {at: _cell_size(table, at) for at in texts}
    if b'"' in table.data or max(sizes.values(), default=0) > _WIDEST:
        return None
    try:
        if _has_lone_return(table.plain_file, after):
            return None
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                table.plain_file.resolve(),
                compression=None,
                sep=table.delimiter,
                header=None,
                skiprows=after,
                dtype={at: f"S{size}" for at, size in sizes.items()},
                decimal=mark,
                keep_default_na=False,
                na_values=blanks,  # columns of bytes keep these as they are typed
                skip_blank_lines=False,
            )
    except (ValueError, OverflowError, OSError):
        return None
    kinds = [dtype.kind for dtype in frame.dtypes]
    if len(kinds) != width or any(kinds[at] not in "fiu" for at in numbers):
        return None
    if _has_empty(frame[width - 1], as_bytes=width - 1 in sizes):
        return None
    for at, size in sizes.items():
        codes, found = _distinct(np.ascontiguousarray(frame[at].to_numpy(), dtype=f"S{size}"))
        if np.strings.str_len(found).max() == size:  # pandas cuts longer cells without a word
            return None
        names = pd.Index(found.astype(str), dtype=object)
        frame[at] = pd.Categorical.from_codes(codes, names, validate=False)
    return frame[[*texts, *numbers]]


def _has_lone_return(path: Path, lines: int) -> bool:
    """Whether the first lines hold a CR with no LF, after which pandas skips the wrong bytes."""
    with path.open("rb") as file:
        return any(b"\r" in line.removesuffix(b"\r\n") for line in islice(file, lines))


def _has_empty(column: pd.Series, *, as_bytes: bool) -> bool:
    if as_bytes:
        return bool((column.to_numpy() == b"").any())
    return column.hasnans or (column.dtype.kind not in "fiu" and bool((column == "").any()))


def _cell_size(table: Delimited, column: int) -> int:
    """Whole words with room to spare for the column's cells in the first rows and in the last."""
    tail = table.data[table.data.rfind(b"\n", 0, -1) + 1 :].decode().split(table.delimiter)
    longest = max(len(row[column]) if column < len(row) else 0 for row in (*table.sample, tail))
    return ((longest + 2) // _WORD + 1) * _WORD


def _distinct(cells: np.ndarray) -> tuple[Ints, np.ndarray]:
    """Each cell's code, and the distinct cells in order of appearance."""
    spans = [slice(start, start + _SLICE_ROWS) for start in range(0, len(cells), _SLICE_ROWS)]
    codes = np.empty(len(cells), dtype=np.int32)

    def encode(span: slice) -> np.ndarray:
        codes[span], found = _factorize(cells[span])
        return found

    with ThreadPoolExecutor(THREADS) as pool:
        parts = list(pool.map(encode, spans))
    merged, found = _factorize(np.concatenate(parts))
    for span, part in zip(spans, parts, strict=True):
        codes[span], merged = merged.take(codes[span]), merged[len(part) :]
    return codes, found


def _factorize(cells: np.ndarray) -> tuple[Ints, np.ndarray]:
    """`pandas.factorize` for bytes: group the cells by a hash, then check that they are equal."""
    words = cells.view(np.uint64).reshape(len(cells), -1)
    keys = np.zeros(len(cells), dtype=np.uint64)
    for word in words.T:
        keys ^= word
        keys *= _MIXER
        keys ^= keys >> np.uint64(32)
    codes, groups = pd.factorize(keys, size_hint=1 << 16)
    members = np.empty(len(groups), dtype=np.intp)
    members[codes] = np.arange(len(cells))
    if np.array_equal(words[members].take(codes, axis=0), words):
        return codes, cells[members]
    codes, found = pd.factorize(cells.astype(object))
    return codes, found.astype(cells.dtype)
