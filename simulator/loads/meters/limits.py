"""The most steps and values that a meter file may make."""

from collections.abc import Collection

from simulator.errors import InputError
from simulator.files.numbers import is_number
from simulator.loads.axis import duration_text
from simulator.loads.meters.layout import Layout
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source
from simulator.loads.meters.timeline import Timeline

MAX_STEPS = 20_000_000
MAX_VALUES = 250_000_000


def refuse_many_steps(line: Timeline, series: int, place: str) -> None:
    if line.steps > MAX_STEPS or line.steps * series > MAX_VALUES:
        raise InputError(
            f"{place}: the readings run from {line.clock(0)} to {line.clock(line.steps - 1)}, "
            f"which makes {line.steps:,} steps of {duration_text(line.step_seconds)} and "
            f"{line.steps * series:,} values. The limits are {MAX_STEPS:,} and {MAX_VALUES:,}. "
            "Check those two dates, set a longer `interval`, or split the file."
        )


def refuse_many_rows(
    source: Source, layout: Layout, used: Collection[int], series: int, options: MeterOptions
) -> None:
    """Refuse a file before it is parsed, if each row is a step and there are too many.

    Where rows may share a step or be left out, only their times settle the number of steps.
    """
    shared = layout.customer is not None or layout.filters or options.duplicates != "refuse"
    if shared or options.hold or options.interval or layout.day or layout.time[0] != 0:
        return
    most = min(MAX_STEPS, MAX_VALUES // series)
    place = source.numbered_row(most + 1)
    # Another column may tell customers apart, and the refusal of duplicates then says so.
    unused = set(layout.spare).difference(used)
    if place and not any(_may_label(source.cells(at)) for at in unused):
        raise InputError(
            f"{place}: by this row the readings make {most + 1:,} steps and "
            f"{(most + 1) * series:,} values. The limits are {MAX_STEPS:,} and {MAX_VALUES:,}. "
            "Split the file, or set a longer `interval`, or `duplicates` if rows share a time."
        )


def _may_label(cells: list[str]) -> bool:
    return bool(cells) and not any(is_number(cell) and not cell.isdigit() for cell in cells)
