"""Large tables, read by pandas once every row is known to fit the header.

Left to itself, pandas pads short rows and cuts long ones without a word.
"""

import csv
import io
import os
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from simulator.arrays import Ints
from simulator.errors import InputError, listing
from simulator.files.delimited import Delimited, trim
from simulator.files.faults import RowError

_THREADS = min(4, os.cpu_count() or 1)
_SAMPLE_BYTES = 1 << 18
_PARSE_BYTES, _MOST_BYTES = 1 << 22, 1 << 25  # the least and the most of a chunk
_COLUMN_BYTES = 1 << 18  # of a chunk for each column, to repay what pandas spends on setting it up
_WORD = 8  # bytes of text that are compared at once
_WIDEST = 64  # longer cells take less memory as objects
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_NEWLINE, _QUOTE = b'\n"'


def read_columns(
    table: Delimited,
    after: int,
    texts: Sequence[int],
    numbers: Sequence[int],
    mark: str | None,
    blanks: Collection[str],
    *,
    skip_misfits: bool = False,
) -> tuple[pd.DataFrame, Ints, dict[str, list[int]]]:
    """Columns by position, from the rows below line `after`; each row's line; lines left out.

    The `texts` come as categories. So does any of the `numbers` that holds more than `blanks`
    and plain numbers with the decimal `mark`, and all of them if `mark` is None.
    """
    data, start, lines, left_out = _even_rows(table, after, skip_misfits)
    size = min(max(_PARSE_BYTES, _COLUMN_BYTES * len(table.header)), _MOST_BYTES)
    size = min(size, max(len(data) // 2, _PARSE_BYTES // 2))  # so that a second core has a part
    spaced = b'"' in data or f"{table.delimiter} ".encode() in data[start : start + _SAMPLE_BYTES]

    def parse(chunk: slice, types: dict[int, str], numbers: Sequence[int]) -> dict[int, Any]:
        """Each column of `numbers` as an array, and each other as its codes and distinct cells."""
        frame = pd.read_csv(
            io.BytesIO(data[chunk]),
            sep=table.delimiter,
            header=None,
            names=range(len(table.header)),
            usecols=[*types, *numbers],
            dtype=types,
            decimal=mark or ".",
            keep_default_na=False,
            na_values=dict.fromkeys(numbers, blanks),
            skipinitialspace=spaced,
            skip_blank_lines=False,
            low_memory=False,
        )
        columns = {at: column.to_numpy() for at, column in frame.items()}
        for at, kind in types.items():
            columns[at] = _, found = _distinct(np.ascontiguousarray(columns[at], kind))
            if kind != "O" and np.char.str_len(found).max() == found.itemsize:
                return parse(chunk, types | {at: "O"}, numbers)  # pandas may have cut a cell
        return columns

    def read(texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        """The columns, without those of the `numbers` that pandas cannot read as such."""
        types = {at: _text_type(table, at) for at in texts}
        with ThreadPoolExecutor(_THREADS) as pool:
            chunks = _chunks(data, start, size)
            parts = list(pool.map(lambda chunk: parse(chunk, types, numbers), chunks))
        columns = {at: _categories([part[at] for part in parts]) for at in texts}
        for at in numbers:
            if all(part[at].dtype.kind in "fiu" for part in parts):
                columns[at] = np.concatenate([part[at] for part in parts], dtype=float)
        return columns

    if not len(lines):
        raise InputError(f"{table.label} has no rows below its header. Export the data again.")
    try:
        columns = read(texts, numbers) if mark else read([*texts, *numbers], [])
        if unread := [at for at in numbers if at not in columns]:
            columns |= read(unread, [])
        frame = pd.DataFrame(columns, copy=False)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{table.label} cannot be split into cells ({error}). Check its quotes."
        ) from None
    if len(frame) != len(lines):
        raise InputError(
            f"{table.label} has a stray quote inside a cell. Remove it, or save the file again "
            "from a spreadsheet program."
        )
    return frame, lines, left_out


def _text_type(table: Delimited, column: int) -> str:
    """Bytes with room for the sample's cells, if those are short. They are quicker than objects."""
    longest = max((len(row[column]) for row in table.sample if column < len(row)), default=0)
    return f"S{((longest + 2) // _WORD + 1) * _WORD}" if longest < _WIDEST else "O"


def _distinct(cells: np.ndarray) -> tuple[Ints, np.ndarray]:
    """`pandas.factorize` without turning bytes into objects. They go by a hash that is checked."""
    if cells.dtype.kind == "S":
        words = cells.view(np.uint64).reshape(len(cells), -1)
        keys = words[:, 0]
        for word in words.T[1:]:
            keys = (keys ^ (keys >> np.uint64(32))) * _MIXER + word
        codes, found = pd.factorize(keys, size_hint=1 << 15)
        rows = np.empty(len(found), dtype=int)
        rows[codes] = np.arange(len(cells))
        if np.array_equal(words[rows].take(codes, axis=0), words):
            return codes.astype(np.int32), cells[rows]
    codes, found = pd.factorize(cells.astype(object))
    return codes.astype(np.int32), found.astype(cells.dtype)


def _categories(parts: list[tuple[Ints, np.ndarray]]) -> pd.Categorical:
    """One column, from the codes and the distinct cells of each chunk."""
    merged, found = _distinct(np.concatenate([cells for _, cells in parts]))
    texts = [cell.decode() if isinstance(cell, bytes) else cell for cell in found.tolist()]
    same, names = pd.factorize(np.array(texts, dtype=object))  # chunks may differ in type
    tables = np.split(same[merged].astype(np.int32), np.cumsum([len(cells) for _, cells in parts]))
    codes = np.concatenate([table[own] for table, (own, _) in zip(tables, parts, strict=False)])
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object), validate=False)


def _even_rows(
    table: Delimited, after: int, skip_misfits: bool
) -> tuple[bytes, int, Ints, dict[str, list[int]]]:
    """Text in which every row from some offset on has the header's width, and that offset."""
    data = table.data if table.data.endswith(b"\n") else table.data + b"\n"
    start = sum(map(len, islice(io.BytesIO(data), after)))
    lines, odd = _scan(table, data, start, after + 1)
    if not len(odd):
        return data, start, lines, {}
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE)[lines - 1] + 1
    view, keep = memoryview(data), np.ones(len(ends), dtype=bool)
    pieces: list[bytes | memoryview] = []
    remarks, misfits, first_fault, done = [], [], None, start
    for row in odd.tolist():
        begin = int(ends[row - 1]) if row else start
        pieces.append(view[done:begin])
        done = int(ends[row])
        record = data[begin:done]
        filled = record.rstrip(table.delimiter.encode() + b" \t\n")
        if not filled or _is_remark(filled, table.delimiter):
            keep[row] = False
            remarks += [int(lines[row])] if filled else []
        else:
            try:
                pieces.append(_fitted(table, record, filled, int(lines[row])))
            except RowError as error:
                keep[row], first_fault = False, first_fault or error
                misfits.append(int(lines[row]))
    if first_fault and not skip_misfits:
        more = f" The same goes for {table.line_word} {listing(misfits[1:], 5)}."
        raise RowError(f"{first_fault}{more if misfits[1:] else ''}")
    left_out = {"remarks": remarks, "rows that do not fit the header": misfits}
    return b"".join([*pieces, view[done:]]), 0, lines[keep], left_out


def _is_remark(filled: bytes, delimiter: str) -> bool:
    text = filled.lstrip(b'" ')
    return text.startswith(b"#") or (not text[:1].isdigit() and delimiter.encode() not in text)


def _fitted(table: Delimited, record: bytes, filled: bytes, line: int) -> bytes:
    delimiter, gaps = table.delimiter.encode(), len(table.header) - 1
    least = gaps if table.needed is None else table.needed - 1
    if b'"' not in record and filled.count(delimiter) <= gaps and least <= record.count(delimiter):
        return filled + delimiter * (gaps - filled.count(delimiter)) + b"\n"
    try:
        raw = next(csv.reader([record.decode()], delimiter=table.delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"{table.place(line)} has a stray quote. Remove it.") from None
    cells = [trim(cell) for cell in raw]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=table.delimiter, lineterminator="\n")
    writer.writerow(table.fitted(cells, line) if any(cells) else [""] * (gaps + 1))
    return text.getvalue().encode()


def _chunks(data: bytes, start: int, size: int) -> Iterator[slice]:
    """Runs of whole rows of about `size` bytes."""
    while start < len(data):
        stop = data.find(b"\n", start + size) + 1 or len(data)
        quotes = data.count(b'"', start, stop) if data.find(b'"', start, stop) >= 0 else 0
        while quotes % 2:  # a quoted cell runs on
            more = data.find(b"\n", stop) + 1
            quotes, stop = quotes + data.count(b'"', stop, more), more
        yield slice(start, stop)
        start = stop


def _scan(table: Delimited, data: bytes, start: int, line: int) -> tuple[Ints, Ints]:
    """The line on which each row ends, and which rows have the wrong number of delimiters."""
    others = bytes(set(range(256)) - {ord(table.delimiter), _NEWLINE, _QUOTE})
    above = len(data[:start].translate(None, others))
    marks = np.frombuffer(data.translate(None, others), np.uint8)[above:]
    lines = np.arange(line, line + np.count_nonzero(marks == _NEWLINE))
    if (quotes := marks == _QUOTE).any():
        quoted = np.logical_xor.accumulate(quotes)
        lines, marks = lines[~quoted[marks == _NEWLINE]], marks[~quoted & ~quotes]
        if quoted[-1]:
            opened = lines.max(initial=line - 1) + 1
            raise InputError(f"{table.place(opened)}: a quote is never closed. Remove it.")
    cells = np.diff(np.flatnonzero(marks == _NEWLINE), prepend=-1)
    return lines, np.flatnonzero(cells != len(table.header))
