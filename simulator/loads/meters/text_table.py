"""A meter file that is a table: its header, the rows of units below it, and its cells."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from simulator.errors import InputError, listing
from simulator.files.bulk import numbered_row, read_columns
from simulator.files.delimited import Delimited, Dialect, find_table, trim
from simulator.files.faults import FixableError
from simulator.files.numbers import decimal_mark, is_number, usual_mark
from simulator.files.stacked import later_tables, only_table
from simulator.loads.meters.body import Body
from simulator.loads.meters.dates import split_stamp
from simulator.loads.meters.header import find_header, is_unit_row
from simulator.loads.meters.options import MeterOptions, as_tuple
from simulator.loads.meters.source import Source
from simulator.loads.meters.units import is_unit, units_in_text

MAX_COLUMNS = 100_000


def open_table(data: bytes, path: Path, options: MeterOptions, *, plain: bool) -> Source:
    """`data` is a workbook, or UTF-8 text. `plain` says that `path` holds just that text."""
    table = _chosen_table(data, path, options)
    if plain and table.data is data and data.isascii():
        table = replace(table, plain_file=path)
    width = len(table.header)
    if width > MAX_COLUMNS:
        raise InputError(
            f"{table.label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Split it."
        )
    _refuse_stray_header(table, options)
    sample = [(row + [""] * width)[:width] for row in table.sample]
    units, skipped = [""] * width, 0
    while sample and (is_unit_row(sample[0]) or _is_worded(sample[0], options)):
        for at, cell in enumerate(sample.pop(0)):
            units[at] = cell.strip("()[] ") if is_unit(cell) else units[at]
        skipped += 1
    if not sample:
        raise InputError(f"{table.label} has no rows below its header. Export the readings again.")
    after = [table.header_line, *(line for line, _ in islice(table.rows(), skipped))][-1]
    titled = {unit for row in table.titles for unit in units_in_text(" ".join(row))}
    return Source(
        table.label,
        table.header,
        tuple(units),
        sample,
        options.blank_cells,
        partial(_load, table, after, options),
        partial(numbered_row, table, after),
        partial(later_tables, table) if options.table is None else list,
        titled.pop() if len(titled) == 1 else None,
    )


def _chosen_table(data: bytes, path: Path, options: MeterOptions) -> Delimited:
    finder = partial(find_header, names=as_tuple(options.column))
    dialect = Dialect(options.sheet, options.decimal, options.delimiter, options.header_row)
    if options.table is None:
        return find_table(data, path, finder, dialect)
    whole = find_table(data, path, find_header, replace(dialect, header_row=None))
    later = later_tables(whole)
    if options.table > len(later) + 1:
        raise InputError(
            f"{whole.label} has no table {options.table}, as it holds {len(later) + 1}. Lower "
            "`table`."
        )
    dialect = replace(dialect, sheet=None, delimiter=whole.delimiter)
    table = find_table(only_table(whole, later, options.table), path, finder, dialect)
    return replace(table, label=whole.label, line_word=whole.line_word)


def _refuse_stray_header(table: Delimited, options: MeterOptions) -> None:
    """Refuse a header that is a row of readings, or that the delimiter does not split."""
    header, place = table.header, table.place(table.header_line)
    if len(header) == 1 and options.delimiter is None and table.sample:
        line = table.sample[-1][0]
        marks = [m for m in "~^!@ :" if m in header[0] and m in line]
        if marks:
            raise FixableError(
                f"{place}: no comma, semicolon, tab or bar splits {header[0][:60]!r} into "
                f'columns. Set what does, as in delimiter = "{marks[0]}".',
                delimiter=marks[0],
            )
    dates = [cell for cell in header if split_stamp(cell)]
    if len(dates) > 3:
        raise InputError(
            f"{place} names its columns by dates ({listing(dates, 3)}), but time must run down the "
            "rows. Transpose the table, or from Python pass it as `data`."
        )
    if options.header_row is None and (dates or all(map(is_number, header))):
        raise FixableError(
            f"{place} holds readings, but should name the columns. If the file has no header row, "
            'set header_row = 0; its columns are then "#1", "#2" and so on.',
            header_row=0,
        )


def _is_worded(row: list[str], options: MeterOptions) -> bool:
    """Whether a row below a header that the user chose holds no reading, but more names."""
    chosen = options.header_row is not None or options.column is not None
    return chosen and not any(is_number(cell) or split_stamp(cell) for cell in row)


def _load(
    table: Delimited,
    after: int,
    options: MeterOptions,
    texts: Sequence[int],
    numbers: Sequence[int],
) -> Body:
    sample = [row[at] for at in numbers[:100] for row in table.sample if at < len(row)]
    mark = options.decimal or usual_mark(sample, table.delimiter)
    # A row may leave out the last columns if they are unused and hold no numbers. If they do hold
    # numbers, the cell that it lacks could be any.
    counted = (at for row in table.sample for at, cell in enumerate(row) if cell[:1].isdigit())
    needed = min(max(*texts, *numbers, *counted, 0) + 1, len(table.header))
    frame, lines, left_out = read_columns(
        replace(table, needed=needed),
        after,
        texts,
        numbers,
        mark,
        options.blank_cells,
        skip_misfits=options.bad_rows == "skip",
    )
    if mark is None:
        cells = (trim(cell) for at in numbers for cell in frame[at].cat.categories)
        mark = decimal_mark(islice(cells, 100_000))
    notes = [
        f"ignored: {what}, on {table.line_word} {listing(found, 5)}"
        for what, found in left_out.items()
        if found
    ]
    if mark == ",":
        notes.append("read: decimal commas")
    prefix = f"{table.label}, {table.line_word}"
    return Body(
        table.header, frame, lines, prefix, options.decimal, mark, options.blank_cells, tuple(notes)
    )
