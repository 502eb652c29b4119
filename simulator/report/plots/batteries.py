"""One customer's battery at work, and every customer's cover."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.battery_text import period
from simulator.report.plots.timeline import band, line, shade, time_axis
from simulator.report.words import Unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECONDS, _MOST_STEPS = 4 * 86_400, 3_000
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
    solar = run.public.batch(first, stop).solar_p[:, run.nodes.index(name)]
    load = load + solar
    assert reported.summary.batteries
    capacity = reported.summary.batteries.capacity_kwh[name] / 1e3
    power, energy = Unit.fitting(max(np.abs([load, draw]).max(), _KW)), Unit.fitting(capacity, "Wh")
    edges = np.arange(first, stop + 1)
    figure, (top, bottom) = style.new_figure(2, size=style.TALL, sharex=True)
    if solar.any():
        band(top, run, edges, 0, solar / power.size, color=style.SUN, label="solar")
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
    if not found.mean_share:
        reported.skip_blank(f"no {period(found)} is covered.")
    names = sorted(found.shares, key=found.shares.__getitem__)
    figure, (axes,) = style.new_figure(size=style.TALL)
    style.bars(axes, names, [100 * found.shares[name] for name in names], f"{period(found)}s")
    days = [found.homes[name].covered_days_share for name in names]
    energy = [found.homes[name].covered_energy_share for name in names]
    for label, shares, colour in (("whole days", days, style.INK), ("energy", energy, style.RED)):
        if any(shares) and shares != [found.shares[name] for name in names]:
            percent = 100 * np.array(shares, dtype=float)
            axes.plot(percent, "_", color=colour, ms=7, mew=1.8, label=label)
    axes.set(ylim=(0, 102), ylabel="% covered", xlabel="customers, the worst off first")
    style.title(axes, f"Covered {period(found)}s")
    style.legend(figure)
    return figure
