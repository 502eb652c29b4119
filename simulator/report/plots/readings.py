"""The customer's flow and voltage, step by step, inside the band of their noise."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.findings.subject import Subject
from simulator.grid.model import GridModel
from simulator.grid.physics import grid_model
from simulator.report import style
from simulator.report.plots.timeline import band, close_up, line, shade, time_axis
from simulator.store.public_inputs import starting_protection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 256


@dataclass(frozen=True)
class Trace:
    """Each is (step,)."""

    released: Floats
    planned: Floats  # with the true loads, and each DER at its output before the noise
    nonprivate: Floats
    std: Floats | None  # of `released` about `planned`, where the mechanism defines it
    unprotected: Bools


def trace(subject: Subject, quantity: str, first: int, stop: int) -> Trace:
    """`quantity` is "flow_p" or "voltage", at the subject's customer."""
    subject.require("truth/plan/output_p")
    run, name = subject.run, subject.customer
    grid, node = grid_model(run.feeder), run.nodes.index(name)

    def column(path: str) -> Floats:
        return run.array(path, first, stop, [name])[:, 0]

    def under(plan: str) -> Floats:
        output = run.array(f"truth/plan/{plan}", first, stop)
        drawn_p = run.array("truth/load_p", first, stop) - output
        drawn_q = run.array("truth/load_q", first, stop) - output * run.feeder.tan_phi
        return np.asarray(getattr(grid.state(drawn_p, drawn_q), quantity)[:, node])

    planned, std = under("output_p"), None
    unprotected = np.zeros(stop - first, dtype=bool)
    if name in subject.protected:
        unprotected = ~np.isfinite(column("ledger/mu_squared"))
    if f"truth/plan/{quantity}_std" in run:
        std = column(f"truth/plan/{quantity}_std")
    elif subject.protected and subject.kind == "masked":
        variance = run.array("ledger/sigma", first, stop) ** 2 @ _gain(subject, grid, quantity)
        std = np.sqrt(variance) / (2 * np.maximum(planned, 1e-6) if quantity == "voltage" else 1)
    elif name in subject.protected and quantity == "flow_p":
        std = column("ledger/sigma")
    released = column(f"observed/{quantity}")
    return Trace(released, planned, under("nonprivate_output_p"), std, unprotected)


def _gain(subject: Subject, grid: GridModel, quantity: str) -> Floats:
    """The variance that masking adds to the flow or squared voltage, for each customer's σ²."""
    run, reactive = subject.run, starting_protection(subject.run).reactive
    nodes = np.array([run.feeder.index(name, "customer") for name in run.customers])
    node, field = run.nodes.index(subject.customer), quantity.replace("volt", "squared_volt")
    per_p, per_q = np.zeros((2, len(nodes)))
    for first in range(0, len(nodes), _CHUNK):
        part = slice(first, first + _CHUNK)
        unit = (nodes[part, None] == np.arange(len(run.nodes))).astype(float)
        per_p[part] = getattr(grid.response(unit, 0 * unit), field)[:, node]
        per_q[part] = getattr(grid.response(0 * unit, unit), field)[:, node]
    ratio = np.where(reactive.metered, 0, reactive.ratio)[nodes]
    return np.asarray((per_p + ratio * per_q) ** 2 + (run.hdf5["ledger/beta_q_share"] * per_q) ** 2)


def flow(subject: Subject) -> "Figure":
    return _draw(subject, "flow_p", "Active flow into node {}", "MW")


def voltage(subject: Subject) -> "Figure":
    return _draw(subject, "voltage", "Voltage at node {}", "pu")


def _draw(subject: Subject, quantity: str, title: str, unit: str) -> "Figure":
    run, (first, stop) = subject.run, close_up(subject)
    seen, edges = trace(subject, quantity, first, stop), np.arange(first, stop + 1)
    figure, (axes,) = style.new_figure()
    if subject.protected:
        line(axes, run, edges, seen.nonprivate, color=style.GREY, lw=1, label="non-private")
        line(axes, run, edges, seen.planned, color=style.BLUE, lw=1.2, label="plan", zorder=3)
    if seen.std is not None:
        low, high = seen.planned - 3 * seen.std, seen.planned + 3 * seen.std
        band(axes, run, edges, low, high, color=style.PALE_BLUE, label="±3 std")
    line(axes, run, edges, seen.released, color=style.RED, lw=0.7, label="released")
    shade(axes, run, edges, seen.unprotected, "unprotected")
    axes.set_ylabel(unit)
    time_axis(axes, run, edges)
    style.title(axes, title.format(style.short(subject.customer)))
    style.legend(figure, 3 if seen.unprotected.any() else 4)
    return figure
