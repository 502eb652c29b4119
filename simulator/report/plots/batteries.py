"""One customer's battery at work, and every customer's cover."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.battery_text import period
from simulator.report.plots.timeline import line, shade, time_axis
from simulator.report.words import Unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECONDS, _MOST_STEPS = 4 * 86_400, 3_000
_MOST_LABELS = 30
_KW = 1e-3


def battery(reported: ReportedRun) -> "Figure":
    """The load, the draw that the grid sees, and the charge, over a few days."""
    run, name = reported.run, reported.customer
    if not (run.kind.meter and name in run.customers):
        raise NothingToShowError(f"customer {style.short(name)} has no battery in use.")
    paths = ("truth/load_p", "truth/draw_p", "truth/charge", "ledger/exposed")
    reported.require(*paths)
    steps = int(np.clip(_SECONDS // run.axis.step_seconds, 48, _MOST_STEPS))
    first, stop = reported.start, min(reported.start + steps, run.steps)
    load, draw, charge, exposed = (run.array(path, first, stop, [name])[:, 0] for path in paths)
    assert reported.summary.batteries
    capacity = reported.summary.batteries.capacity_kwh[name] / 1e3
    power, energy = Unit.fitting(max(np.abs([load, draw]).max(), _KW)), Unit.fitting(capacity, "Wh")
    edges = np.arange(first, stop + 1)
    figure, (top, bottom) = style.new_figure(2, size=(style.SIZE[0], 4.2), sharex=True)
    line(top, run, edges, load / power.size, color=style.BLUE, lw=0.9, label="true load")
    line(top, run, edges, draw / power.size, color=style.RED, lw=1.2, label="draw from the grid")
    line(bottom, run, edges, charge / energy.size, color=style.GREEN, lw=1.2, label="charge")
    bottom.axhline(energy.of(capacity), color=style.INK, ls="--", lw=0.9, label="capacity")
    top.set_ylabel(power.name)
    bottom.set(ylabel=energy.name, ylim=(0, 1.08 * energy.of(capacity)))
    for axes in (top, bottom):
        shade(axes, run, edges, exposed > 0, "exposed")
    time_axis(bottom, run, edges)
    style.title(top, f"The battery of customer {style.short(name, 18)}")
    style.legend(figure)
    return figure


def cover(reported: ReportedRun) -> "Figure":
    reported.require()
    if not (found := reported.verdict.cover):
        raise NothingToShowError("the mechanism has no periods to cover.")
    names = sorted(found.shares, key=found.shares.__getitem__)
    shares = [100 * found.shares[name] for name in names]
    figure, (axes,) = style.new_figure(size=(style.SIZE[0], 4.2))
    if len(names) <= _MOST_LABELS:
        axes.bar(range(len(names)), shares, color=style.BLUE)
        labels = [style.short(name, 12) for name in names]
        axes.set_xticks(range(len(names)), labels, rotation=90, size=8, **style.LITERAL)
    else:
        axes.stairs(shares, fill=True, color=style.BLUE)
    axes.set(
        ylim=(0, 100), ylabel=f"% of {period(found)}s", xlabel="customers, the worst off first"
    )
    axes.grid(False, axis="x")
    style.title(axes, f"Covered {period(found)}s")
    return figure
