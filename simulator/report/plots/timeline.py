"""Lines, bands and shading on a calendar axis."""

from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np

from simulator.accounting.run import Run
from simulator.arrays import Floats, Ints
from simulator.findings.reported_run import ReportedRun
from simulator.loads.axis import DAY, duration_text
from simulator.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALL_STEPS, _CLOSE_STEPS = 500, 192  # a run up to the first is shown whole, step by step
_MOSTLY = 0.6


def close_up(reported: ReportedRun) -> tuple[int, int]:
    """The (first, stop) of the plots that show every step."""
    left = reported.run.steps - reported.start
    return reported.start, reported.start + (left if left <= _ALL_STEPS else _CLOSE_STEPS)


def days(run: Run, steps: Any) -> Floats:
    """When these steps start, on matplotlib's time scale."""
    from matplotlib.dates import date2num

    seconds = run.axis.start + np.asarray(steps, dtype=float) * run.axis.step_seconds
    return np.asarray(seconds / DAY + date2num(np.datetime64(0, "s")))


def line(axes: "Axes", run: Run, edges: Ints, values: Floats, **look: Any) -> None:
    """Values that each hold from one edge to the next. A few are drawn as steps."""
    times = days(run, edges)
    if len(values) <= 60:
        axes.plot(times, np.r_[values, values[-1]], drawstyle="steps-post", **look)
    else:
        axes.plot((times[:-1] + times[1:]) / 2, values, **look)


def band(axes: "Axes", run: Run, edges: Ints, low: Any, high: Floats, **look: Any) -> None:
    times = np.repeat(days(run, edges), 2)[1:-1]
    low = np.broadcast_to(low, high.shape)
    axes.fill_between(times, np.repeat(low, 2), np.repeat(high, 2), lw=0, **look)


def shade(axes: "Axes", run: Run, edges: Ints, where: Any, label: str) -> None:
    """Mark the bins in which something is wrong. If that is most of them, use a thin strip."""
    extent = (0.96, 0.04) if np.count_nonzero(where) > _MOSTLY * len(where) else (0, 1)
    colour = style.RED if extent[0] else style.PALE_RED
    flips = np.flatnonzero(np.diff(np.r_[0, np.asarray(where, dtype=int), 0]))
    if len(flips):
        spans = [(a, b - a) for a, b in days(run, edges)[flips].reshape(-1, 2)]
        look: dict[str, Any] = {"facecolor": colour, "edgecolor": colour}
        axes.broken_barh(
            spans, extent, transform=axes.get_xaxis_transform(), label=label, zorder=0, **look
        )


def time_axis(axes: "Axes", run: Run, edges: Ints) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    zone, length = ZoneInfo(run.axis.timezone), int(edges[1] - edges[0])
    locator = AutoDateLocator(zone, minticks=3, maxticks=8)
    axes.set_xlim(*days(run, edges[[0, -1]]))
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone, show_offset=False))
    label = f"from {run.axis.clock(run.axis.seconds(edges[0], edges[0] + 1)[0])[:16]} {zone.key}"
    if length > 1:
        label += f", in bins of {duration_text(length * run.axis.step_seconds)}"
    elif edges[-1] - edges[0] < run.steps:
        label += f": {edges[-1] - edges[0]:,} of {run.steps:,} steps"
    axes.set_xlabel(label, color=style.GREY, size=8.5)
