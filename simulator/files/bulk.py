"""Large tables, read by pandas once every row is known to fit the header.

Left to itself, pandas pads short rows and cuts long ones without a word.
"""

import csv
import io
import os
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from simulator.arrays import Ints
from simulator.errors import InputError, listing
from simulator.files.delimited import Delimited, trim
from simulator.files.faults import RowError

_THREADS = min(4, os.cpu_count() or 1)
_SCAN_BYTES = 1 << 18  # small enough for the masks to stay in the processor's cache
_PARSE_BYTES = 1 << 25  # large enough to repay what pandas spends on setting up each column
_CELL_BYTES = 32  # longer cells of text are read more slowly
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

    def read(texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        """The columns, without those of the `numbers` that pandas cannot read as such."""

        def parse(chunk: tuple[int, int, int], size: int = _CELL_BYTES) -> dict[int, Any]:
            frame = pd.read_csv(
                io.BytesIO(data[chunk[0] : chunk[1]]),
                sep=table.delimiter,
                header=None,
                names=range(len(table.header)),
                usecols=[*texts, *numbers],
                # Bytes are quicker than objects, and "category" turns 007 into 7 in pandas 3.1.
                dtype=dict.fromkeys(texts, f"S{size}" if size else object),
                decimal=mark or ".",
                keep_default_na=False,
                na_values=dict.fromkeys(numbers, blanks),
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
            cells = {at: column.to_numpy() for at, column in frame.items()}
            for at in texts:
                codes, found = _distinct(cells[at]) if size else pd.factorize(cells[at])
                if size and max(map(len, found), default=0) == size:  # pandas cuts longer cells
                    return parse(chunk, 0)
                names = pd.Index([text.decode() for text in found] if size else found, dtype=object)
                cells[at] = pd.Categorical.from_codes(codes, names, validate=False)
            return cells

        with ThreadPoolExecutor(_THREADS) as pool:
            parts = list(pool.map(parse, _chunks(data, start, _PARSE_BYTES)))
        columns = {at: union_categoricals([part[at] for part in parts]) for at in texts}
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


def _end_of_line(data: bytes, line: int) -> int:
    stream = io.BytesIO(data)
    for _ in range(line):
        stream.readline()
    return stream.tell()


def _distinct(cells: np.ndarray) -> tuple[Ints, list[bytes]]:
    """`pandas.factorize` for bytes, which it would turn into objects. It takes eight at a time."""
    cells = np.ascontiguousarray(cells, dtype=f"S{_CELL_BYTES}")
    codes = np.zeros(len(cells), dtype=np.int64)
    for word in cells.view(np.uint64).reshape(len(cells), -1).T:
        if (word != word[0]).any():
            own, found = pd.factorize(word)
            codes = pd.factorize(codes * len(found) + own)[0] if codes.any() else own
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return codes, cells[firsts].tolist()


def _even_rows(
    table: Delimited, after: int, skip_misfits: bool
) -> tuple[bytes, int, Ints, dict[str, list[int]]]:
    """Text in which every row from some offset on has the header's width, and that offset."""
    data = table.data if table.data.endswith(b"\n") else table.data + b"\n"
    start = _end_of_line(data, after)
    ends, lines, odd = _scan(table, data, start, after + 1)
    if not len(odd):
        return data, start, lines, {}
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


def _chunks(data: bytes, start: int, size: int) -> Iterator[tuple[int, int, int]]:
    """Where runs of whole rows of about `size` bytes start and stop, and their count of quotes."""
    while start < len(data):
        stop = data.find(b"\n", start + size) + 1 or len(data)
        quotes = data.count(b'"', start, stop) if data.find(b'"', start, stop) >= 0 else 0
        while quotes % 2 and stop < len(data):  # a quoted cell runs on
            more = data.find(b"\n", stop) + 1
            quotes, stop = quotes + data.count(b'"', stop, more), more
        yield start, stop, quotes
        start = stop


def _scan(table: Delimited, data: bytes, start: int, line: int) -> tuple[Ints, Ints, Ints]:
    """Where each row ends, its line, and which rows have the wrong number of delimiters."""
    none = np.empty(0, dtype=np.int64)
    ends, lines, odd, rows = [none], [none], [none], 0
    for begin, stop, quotes in _chunks(data, start, _SCAN_BYTES):
        chunk = np.frombuffer(data, np.uint8, stop - begin, begin)
        breaks = np.flatnonzero(chunk == _NEWLINE)
        delimiters = chunk == ord(table.delimiter)
        closing = np.arange(len(breaks))
        if quotes:
            outside = ~np.logical_xor.accumulate(chunk == _QUOTE)
            delimiters &= outside
            closing = closing[outside[breaks]]
        if quotes % 2:
            opened = line + (closing[-1] + 1 if len(closing) else 0)
            raise InputError(f"{table.place(opened)}: a quote is never closed. Remove it.")
        counts = np.diff(np.searchsorted(np.flatnonzero(delimiters), breaks[closing]), prepend=0)
        ends.append(begin + breaks[closing] + 1)
        lines.append(line + closing)
        odd.append(rows + np.flatnonzero(counts != len(table.header) - 1))
        line, rows = line + len(breaks), rows + len(closing)
    return np.concatenate(ends), np.concatenate(lines), np.concatenate(odd)
