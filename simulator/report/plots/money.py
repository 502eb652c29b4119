"""Prices over time, and each customer's bill."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.findings import operation
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.plots.timeline import band, close_up, line, time_axis
from simulator.report.words import length, sign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES = (("substation", style.INK), ("homes buy", style.BLUE), ("homes sell", style.GREEN))


def prices(reported: ReportedRun) -> "Figure":
    """Step by step from the start, and below that over the whole run, if it is longer."""
    reported.require()
    run, name = reported.run, reported.customer
    first, stop = close_up(reported)
    whole, close = operation.prices(run, name), operation.prices(run, name, first, stop)
    has_nodal = bool(np.isfinite(whole.mean[:, 3:]).any())
    if not (has_nodal or np.ptp([whole.low[:, :3], whole.high[:, :3]], axis=(0, 1)).any()):
        raise NothingToShowError("no price moves during the run.")
    views = [close] if stop - first == run.steps else [close, whole]
    figure, panels = style.new_figure(len(views), size=(style.SIZE[0], 2.2 + 1.3 * len(views)))
    for axes, bins in zip(panels, views, strict=True):
        for k, (label, colour) in enumerate(_LINES):
            if not k or not np.array_equal(whole.mean[:, k], whole.mean[:, 0]):
                line(axes, run, bins.edges, bins.mean[:, k], color=colour, lw=1.1, label=label)
        if has_nodal:
            low, high = bins.low[:, 3], bins.high[:, 4]
            band(axes, run, bins.edges, low, high, color=style.PALE_BLUE, label="all nodes")
            own = f"node {style.short(name, 12)}"
            line(axes, run, bins.edges, bins.mean[:, 5], color=style.RED, lw=0.8, label=own)
        axes.set_ylabel(f"{sign(run.currency)}/MWh", **style.LITERAL)
        time_axis(axes, run, bins.edges)
    style.title(panels[0], "Prices")
    style.legend(figure)
    return figure


def bills(reported: ReportedRun) -> "Figure":
    """Bars for what was paid, and marks for what would have been with other batteries."""
    run, found = reported.run, reported.bills.customers
    names = sorted(found, key=lambda name: -found[name].bill)
    figure, (axes,) = style.new_figure(size=style.TALL)
    style.bars(axes, names, [found[name].bill for name in names], "this run")
    baselines = {
        "no battery": ([found[name].no_battery for name in names], style.RED),
        "ordinary battery": ([found[name].self_consumption for name in names], style.INK),
    }
    if run.kind.meter:
        for label, (paid, colour) in baselines.items():
            axes.plot(paid, "_", color=colour, ms=7, mew=1.8, label=label)
        style.legend(figure)
    axes.set_xlabel("customers, the dearest first")
    axes.set_ylabel(sign(run.currency), **style.LITERAL)
    style.title(axes, f"Bills for {length(run.axis.end - run.axis.start)}")
    return figure
