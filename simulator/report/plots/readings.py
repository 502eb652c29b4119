"""The customer's flow and voltage, step by step, inside the band of their noise."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.findings.reported_run import ReportedRun
from simulator.findings.trace import trace
from simulator.report import style
from simulator.report.plots.timeline import band, close_up, line, shade, time_axis
from simulator.report.words import Unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def flow(reported: ReportedRun) -> "Figure":
    return _draw(reported, "flow_p", "Active flow into node {}")


def voltage(reported: ReportedRun) -> "Figure":
    return _draw(reported, "voltage", "Voltage at node {}")


def _draw(reported: ReportedRun, quantity: str, title: str) -> "Figure":
    run, (first, stop) = reported.run, close_up(reported)
    seen, edges = trace(reported, quantity, first, stop), np.arange(first, stop + 1)
    unit = Unit.fitting(np.abs(seen.released).max()) if quantity == "flow_p" else Unit("pu", 1)
    figure, (axes,) = style.new_figure()
    if run.kind.dispatch.perturbs or run.kind.meter:
        plain = seen.nonprivate / unit.size
        line(axes, run, edges, plain, color=style.GREY, lw=1, label="non-private")
    if reported.protected and seen.planned is not None:
        planned = seen.planned / unit.size
        line(axes, run, edges, planned, color=style.BLUE, lw=1.2, label="plan", zorder=3)
        if seen.std is not None:
            low, high = (planned + reach * seen.std / unit.size for reach in (-3, 3))
            band(axes, run, edges, low, high, color=style.PALE_BLUE, label="±3 std")
    line(axes, run, edges, seen.released / unit.size, color=style.RED, lw=0.7, label="released")
    shade(axes, run, edges, seen.unprotected, "unprotected")
    axes.set_ylabel(unit.name)
    time_axis(axes, run, edges)
    style.title(axes, title.format(style.short(reported.customer)))
    style.legend(figure, 3 if seen.unprotected.any() else 4)
    return figure
