"""The secrets that attacks are scored against. No attack is given these."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simulator.adversary.sensing import States
from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.grid.physics import grid_model
from simulator.loads.axis import TimeAxis
from simulator.loads.patterns import PAPER_COMPONENTS, Component, periodic
from simulator.store.reader import Run

# An attack's scores as plain values, and the arrays behind them.
Scored = tuple[dict[str, Any], dict[str, Floats]]


@dataclass(frozen=True, eq=False)
class Truth:
    load: Floats  # (step,), MW
    nominal: float  # MW: the guess of an attacker with no readings
    axis: TimeAxis
    components: tuple[Component, ...]  # of k(t), if the load is periodic
    level: float  # MW that k(t) multiplies
    events: pd.DataFrame  # the customer's rows of `Run.events`
    floor: float  # the largest δ floor that the ledger gives one of the customer's steps


def read_truth(run: Run, customer: str) -> Truth:
    if "truth/load_p" not in run:
        raise InputError(
            f"{run.path} has no /truth to score an attack against. Give the whole run file."
        )
    node, events = run.nodes.index(customer), run.events()
    floor = 1.0
    if customer in run.customers:
        floor = float(run.array("ledger/delta_floor", columns=[customer]).max())
    return Truth(
        run.array("truth/load_p", columns=[customer])[:, 0],
        float(run.feeder.net_load_p[node]),
        run.axis,
        *_pattern(run, customer),
        events[events["node"] == customer],
        floor,
    )


def nonprivate_states(run: Run, ac: bool) -> States:
    """What the grid would have shown under non-private dispatch."""
    feeder, grid = run.feeder, grid_model(run.feeder)

    def states(first: int, stop: int) -> tuple[Floats, ...]:
        output = run.array("truth/plan/nonprivate_output_p", first, stop)
        drawn_p = run.array("truth/load_p", first, stop) - output
        drawn_q = run.array("truth/load_q", first, stop) - output * feeder.tan_phi
        if ac:
            from simulator.grid.ac import ac_flow

            flow = ac_flow(feeder, drawn_p, drawn_q)
            return flow.flow_p, flow.flow_q, flow.voltage
        state = grid.state(drawn_p, drawn_q)
        return state.flow_p[:, 1:], state.flow_q[:, 1:], state.voltage

    return states


def _pattern(run: Run, customer: str) -> tuple[tuple[Component, ...], float]:
    """The periodic entry that gave the customer's load: the one that its first steps follow."""
    node = run.nodes.index(customer)
    start = run.array("truth/load_p", 0, 256, [customer])[:, 0] + run.feeder.solar_p[node]
    for entry in json.loads(run.hdf5["truth"].attrs["scenario"]).get("loads", []):
        if entry.get("pattern") == "periodic":
            parts = tuple(Component(**part) for part in entry.get("components") or ())
            level = entry.get("scale", 1.0) * float(run.feeder.load_p[node])
            expected = level * periodic(np.arange(len(start)), parts or PAPER_COMPONENTS)
            if level and np.allclose(start, expected, rtol=0, atol=1e-9 * abs(level)):
                return parts or PAPER_COMPONENTS, level
    return (), 0.0
