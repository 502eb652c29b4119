"""What privacy did to the grid over the whole run: cost, failed steps, limits, the AC check."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.findings import operation
from simulator.findings.ac_errors import AC_SERIES
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.plots.timeline import band, days, line, shade, time_axis
from simulator.report.words import Unit, sign

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def cost(reported: ReportedRun) -> "Figure":
    reported.require()
    run = reported.run
    bins = operation.costs(run)
    low, mean, high = (np.round(part[:, 2], 9) for part in (bins.low, bins.mean, bins.high))
    differs, unit = low.any() or high.any(), f"{sign(run.currency)}/h"
    figure, panels = style.new_figure(2 if differs else 1, size=style.TALL, sharex=True)
    top, bottom = panels[0], panels[-1]
    line(top, run, bins.edges, bins.mean[:, 0], color=style.BLUE, lw=1.1, label="this run")
    line(top, run, bins.edges, bins.mean[:, 1], color=style.GREY, lw=0.9, label="non-private")
    top.set_ylabel(f"cost, {unit}", **style.LITERAL)
    if differs:
        if bins.edges[1] > 1:
            band(bottom, run, bins.edges, low, high, color=style.PALE_BLUE, label="range of steps")
        line(bottom, run, bins.edges, mean, color=style.BLUE, lw=1.1)
        bottom.axhline(0, color=style.GREY, lw=0.8)
        bottom.set_ylabel(f"difference, {unit}", **style.LITERAL)
    time_axis(bottom, run, bins.edges)
    style.title(top, "The cost of privacy")
    style.legend(figure)
    return figure


def violations(reported: ReportedRun) -> "Figure":
    """A panel for each kind of failure that occurred, and one for the scenario's events."""
    reported.require()
    run = reported.run
    bins = operation.failures(run)
    counts = np.round(np.diff(bins.edges) @ bins.mean).astype(int)
    looks = [
        ("re-sampled", style.BLUE),
        ("break a limit", style.AMBER),
        ("saturate a DER", style.PURPLE),
        ("expose some home's load" if run.kind.meter else "lose their noise", style.RED),
    ]
    if not counts.any():
        reported.skip_blank("no step went wrong.")
    rows = np.flatnonzero(counts).tolist() or [1]
    events = [event for event in run.settings["events"] if event["at"] < run.steps]
    count = len(rows) + 1 if events else len(rows)
    size = style.SIZE if count == 1 else style.TALL
    figure, panels = style.new_figure(count, size=size, sharex=True)
    for axes, row in zip(panels, rows, strict=False):
        (label, colour), share = looks[row], 100 * bins.mean[:, row]
        band(axes, run, bins.edges, 0, share, color=colour)
        axes.set(ylim=(0, 1.05 * share.max() or 100), ylabel="% of steps")
        axes.set_title(f"{counts[row]:,} {label}", loc="right", size=9.5, color=style.INK)
    if events:
        kinds = list(dict.fromkeys(event["kind"] for event in events))
        for number, kind in enumerate(kinds):
            steps = [(e["at"], e["until"] or run.steps) for e in events if e["kind"] == kind]
            spans = [(start, end - start) for start, end in days(run, steps)]
            panels[-1].broken_barh(spans, (number - 0.3, 0.6), color=style.GREY)
        panels[-1].set_yticks(range(len(kinds)), [kind.replace("beta", "new β") for kind in kinds])
        panels[-1].set_ylim(len(kinds) - 0.4, -0.6)
        panels[-1].set_title("events", loc="right", size=9.5, color=style.INK)
    time_axis(panels[-1], run, bins.edges)
    style.title(panels[0], "Steps that went wrong")
    return figure


def limits(reported: ReportedRun) -> "Figure":
    """The extremes over all nodes and lines. Ratings are those before any derating."""
    reported.require("observed/voltage", "observed/flow_p", "observed/flow_q")
    run, feeder = reported.run, reported.run.feeder
    groups = operation.models(run)
    rated = operation.rated_lines(run)

    bins = operation.extremes(run)
    figure, (top, bottom) = style.new_figure(2, size=style.TALL, sharex=True)
    band(top, run, bins.edges, bins.low[:, 0], bins.high[:, 1], color=style.PALE_BLUE)
    for number, group in enumerate(groups):
        label, colour = ("AC", style.RED) if group == "ac" else ("linear model", style.BLUE)
        for axes, values in (
            (top, bins.low[:, 3 * number]),
            (top, bins.high[:, 3 * number + 1]),
            (bottom, bins.high[:, 3 * number + 2]),
        ):
            line(axes, run, bins.edges, values, color=colour, lw=0.8, label=label)
    bounds = [(top, feeder.v_min[1:].max()), (top, feeder.v_max[1:].min())]
    if rated.any():
        bounds.append((bottom, 100))
    for axes, bound in bounds:
        if 0 < bound < np.inf:
            axes.axhline(bound, color=style.INK, ls="--", lw=0.9, label="tightest limit")
    top.set_ylabel("voltage, pu")
    bottom.set(ylabel="% of rating" if rated.any() else "MVA", ylim=(0, None))
    time_axis(bottom, run, bins.edges)
    style.title(top, "Extreme voltages, and the fullest line")
    style.legend(figure)
    return figure


def ac(reported: ReportedRun) -> "Figure":
    reported.require()
    run = reported.run
    if "ac" not in run:
        raise NothingToShowError("the run has no AC check. Run with run.ac = true to get it.")
    reported.require(*AC_SERIES)

    bins = operation.ac_gaps(run)
    figure, panels = style.new_figure(2, size=style.TALL, sharex=True)
    flow = Unit.fitting(bins.high[:, 1].max())
    scales = (("voltage, pu", 1.0), (f"flow, {flow.name}", flow.size))
    for number, (axes, (label, size)) in enumerate(zip(panels, scales, strict=True)):
        line(axes, run, bins.edges, bins.high[:, number] / size, color=style.BLUE, lw=1)
        shade(axes, run, bins.edges, bins.high[:, 2], "a limit breaks in AC only, or no solution")
        axes.set(ylabel=label, ylim=(0, None))
    time_axis(panels[1], run, bins.edges)
    style.title(panels[0], "The largest error of the linear model against AC")
    style.legend(figure)
    return figure
