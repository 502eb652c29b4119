"""A customer's flow or voltage, step by step, beside its plan and the spread of its noise."""

from dataclasses import dataclass

import numpy as np

from simulator.adversary.observers import resolve_observer
from simulator.arrays import Bools, Floats
from simulator.findings.reported_run import ReportedRun
from simulator.grid.model import GridModel
from simulator.grid.physics import grid_model
from simulator.mechanisms.kinds import Perturbs
from simulator.store.public_inputs import starting_protection

_CHUNK = 256
_PLAN = "truth/plan/output_p", "truth/curtailed_p"
_NONPRIVATE = "truth/plan/nonprivate_output_p", "truth/plan/nonprivate_curtailed_p"
_OWN = {"flow_p": "own-flow", "voltage": "own-voltage"}


@dataclass(frozen=True)
class Trace:
    """Each is (step,)."""

    released: Floats
    planned: Floats | None  # with the true loads and no noise on the DERs, where that is known
    nonprivate: Floats
    std: Floats | None  # of `released` about `planned`, where the mechanism defines it
    unprotected: Bools


def trace(reported: ReportedRun, quantity: str, first: int, stop: int) -> Trace:
    """`quantity` is "flow_p" or "voltage", at the reported's customer."""
    run, name = reported.run, reported.customer
    reported.require(
        f"observed/{quantity}", "truth/load_p", "truth/load_q", _PLAN[0], _NONPRIVATE[0]
    )
    grid, node, place = grid_model(run.feeder), *_place(reported, quantity)

    def column(path: str, label: str = name) -> Floats:
        return run.array(path, first, stop, [label])[:, 0]

    def under(output_series: str, curtailed_series: str) -> Floats:
        output = run.array(output_series, first, stop)
        drawn_p = run.array("truth/load_p", first, stop) - output
        drawn_q = run.array("truth/load_q", first, stop) - output * run.feeder.tan_phi
        if run.feeder.curtailable:
            reported.require(curtailed_series)
            drawn_p += run.array(curtailed_series, first, stop)
        return np.asarray(getattr(grid.settled(drawn_p, drawn_q), quantity)[:, node])

    released, nonprivate = column(f"observed/{quantity}", place), under(*_NONPRIVATE)
    unprotected = np.zeros(stop - first, dtype=bool)
    if run.kind.meter:
        exposed = column("ledger/exposed") > 0 if name in run.customers else unprotected
        return Trace(released, None, nonprivate, None, exposed)
    if name in reported.protected:
        unprotected = ~np.isfinite(column("ledger/mu_squared"))
    if run.kind.dispatch.perturbs is Perturbs.UNKNOWN:
        return Trace(released, None, nonprivate, None, unprotected)
    planned, std = under(*_PLAN), None
    if f"truth/plan/{quantity}_std" in run:
        std = column(f"truth/plan/{quantity}_std", place)
    elif reported.protected and run.kind.dispatch.perturbs is Perturbs.LOADS:
        variance = run.array("ledger/sigma", first, stop) ** 2 @ _gain(reported, grid, quantity)
        std = np.sqrt(variance) / (2 * np.maximum(planned, 1e-6) if quantity == "voltage" else 1)
    elif name in reported.protected and quantity == "flow_p":
        std = column("ledger/sigma")
    return Trace(released, planned, nonprivate, std, unprotected)


def _place(reported: ReportedRun, quantity: str) -> tuple[int, str]:
    """The position and the name of the customer's own flow, or of their first voltage."""
    feeder = reported.run.feeder
    _, position = resolve_observer(_OWN[quantity], feeder, reported.customer).sensors[0]
    return position, (feeder.points if quantity == "voltage" else feeder.flows)[position]


def _gain(reported: ReportedRun, grid: GridModel, quantity: str) -> Floats:
    """The variance that masking adds to the flow or squared voltage, for each customer's σ²."""
    run, reactive = reported.run, starting_protection(reported.run).reactive
    nodes = np.array([run.feeder.index(name, "customer") for name in run.customers])
    node, field = _place(reported, quantity)[0], quantity.replace("volt", "squared_volt")
    per_p, per_q = np.zeros((2, len(nodes)))
    for first in range(0, len(nodes), _CHUNK):
        part = slice(first, first + _CHUNK)
        unit = (nodes[part, None] == np.arange(len(run.nodes))).astype(float)
        per_p[part] = getattr(grid.response(unit, 0 * unit), field)[:, node]
        per_q[part] = getattr(grid.response(0 * unit, unit), field)[:, node]
    ratio = np.where(reactive.metered, 0, reactive.ratio)[nodes]
    return np.asarray((per_p + ratio * per_q) ** 2 + (run.hdf5["ledger/beta_q_share"] * per_q) ** 2)
