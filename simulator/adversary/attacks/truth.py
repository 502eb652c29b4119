"""The secrets that attacks are scored against. No attack is given these."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simulator.accounting.run import Run
from simulator.adversary.sensing import States
from simulator.arrays import Floats
from simulator.errors import InputError, listing, suggest
from simulator.grid.physics import grid_model
from simulator.loads.patterns import PAPER_COMPONENTS, Component, periodic
from simulator.store.layout import APPLIANCE

# An attack's scores as plain values, and the arrays behind them.
Scored = tuple[dict[str, Any], dict[str, Floats]]


class Truth:
    """One customer's secrets. Each is read when it is first asked for."""

    def __init__(self, run: Run, customer: str) -> None:
        if "truth" not in run:
            raise InputError(
                f"{run.path} has no /truth to score an attack against. Give the whole run file."
            )
        self._run, self._customer, self.axis = run, customer, run.axis
        self._node = run.nodes.index(customer)
        # MW: the guess of an attacker with no readings
        self.nominal = float(run.feeder.net_load_p[self._node])

    @cached_property
    def load(self) -> Floats:
        """(step,), MW."""
        return self._own("truth/load_p")

    @cached_property
    def pattern(self) -> tuple[tuple[Component, ...], float]:
        """The terms of k(t), if the load is periodic, and the MW that it multiplies."""
        return _pattern(self._run, self._customer)

    @cached_property
    def events(self) -> pd.DataFrame:
        """The customer's rows of `Run.events`."""
        events = self._run.events()
        return events[events["node"] == self._customer]

    @cached_property
    def floor(self) -> float:
        """The largest δ floor that the ledger gives one of the customer's steps."""
        listed = self._customer in self._run.customers
        return float(self._own("ledger/delta_floor").max()) if listed else 1.0

    @cached_property
    def appliances(self) -> dict[str, Floats]:
        """Each sub-metered appliance's power, (step,) in MW."""
        run = self._run
        if "truth/appliance_p" not in run:
            return {}
        own = run.hdf5["truth/appliance_node"][()] == self._node
        columns = run.hdf5[APPLIANCE].asstr()[()][own].tolist()
        names = (column.removeprefix(f"{self._customer}/") for column in columns)
        return dict(zip(names, run.array("truth/appliance_p", columns=columns).T, strict=True))

    @cached_property
    def away(self) -> Floats:
        """The share of each step for which nobody is home, or NaN where that is not known."""
        known = "truth/away" in self._run
        return self._own("truth/away") if known else np.full(self.axis.steps, np.nan)

    def keep_appliances(self, wanted: Sequence[str]) -> None:
        """Drop all others. Case does not matter."""
        known, folded = self.appliances, {str(name).casefold(): str(name) for name in wanted}
        self.appliances = {name: one for name, one in known.items() if name.casefold() in folded}
        for name in sorted(folded.keys() - {name.casefold() for name in known}):
            raise InputError(
                f"{self._run.path}: customer {self._customer} has no appliance {folded[name]!r}."
                f"{suggest(name, known)} They have {listing(known) or 'none'}."
            )

    def _own(self, path: str) -> Floats:
        return self._run.array(path, columns=[self._customer])[:, 0]


def nonprivate_states(run: Run, ac: bool) -> States:
    """What the grid would have shown under non-private dispatch."""
    feeder, grid = run.feeder, grid_model(run.feeder)

    def states(first: int, stop: int) -> tuple[Floats, ...]:
        output = np.zeros(len(feeder.nodes))
        if feeder.has_der.any():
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
