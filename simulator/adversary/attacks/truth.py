"""The secrets that attacks are scored against. No attack is given these."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simulator.accounting.run import Run
from simulator.adversary.sensing import States
from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing, suggest
from simulator.grid.physics import grid_model
from simulator.loads.patterns import PAPER_COMPONENTS, Component, periodic
from simulator.mechanisms.kinds import ALL_BUT_ENERGY
from simulator.store.layout import APPLIANCE
from simulator.store.public_inputs import public_fleet

# An attack's scores as plain values, and the arrays behind them.
Scored = tuple[dict[str, Any], dict[str, Floats]]
_CURTAILED = "truth/plan/nonprivate_curtailed_p"


class Truth:
    """One customer's secrets. Each is read when it is first asked for."""

    def __init__(self, run: Run, customer: str) -> None:
        if "truth" not in run:
            raise InputError(
                f"{run.path} has no /truth to score an attack against. Give the whole run file."
            )
        self._run, self._customer, self.axis = run, customer, run.axis
        self._node = run.nodes.index(customer)
        self.shows_only_energy = run.kind.hides == ALL_BUT_ENERGY and customer in run.customers
        self.half = run.steps // 2  # an attack that learns is scored from this step on
        # MW before solar is taken off: the guess of an attacker with no readings
        self.nominal = float(run.feeder.net_load_p[self._node])

    @cached_property
    def load(self) -> Floats:
        """(step,), MW net of solar."""
        return self._own("truth/load_p")

    @cached_property
    def solar(self) -> Floats:
        known = "truth/solar_p" in self._run
        return self._own("truth/solar_p") if known else np.zeros(self.axis.steps)

    @cached_property
    def gross_load(self) -> Floats:
        return self.load + self.solar

    def periods(self) -> tuple[Ints, Bools]:
        """Behind a battery: each step's period, counted from 0, and whether that is covered."""
        fleet = public_fleet(self._run)
        assert fleet is not None
        numbers = np.concatenate([fleet.period_numbers(*batch) for batch in self._run.blocks()])
        period = np.r_[0, np.cumsum(np.diff(numbers) != 0)]
        return period, ~np.isin(period, period[self._own("ledger/exposed") > 0])

    @cached_property
    def pattern(self) -> tuple[tuple[Component, ...], float]:
        """The terms of k(t), if the load is periodic, and the MW that it multiplies."""
        return _pattern(self._run, self._node, self.gross_load[:256])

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
        if _CURTAILED in run:
            drawn_p += run.array(_CURTAILED, first, stop)
        if ac:
            from simulator.grid.ac import ac_flow

            flow = ac_flow(feeder, drawn_p, drawn_q)
            return flow.flow_p, flow.flow_q, flow.voltage
        return grid.settled(drawn_p, drawn_q).measured()

    return states


def _pattern(run: Run, node: int, first_loads: Floats) -> tuple[tuple[Component, ...], float]:
    """The periodic entry that gave the customer's load: the one that its first steps follow."""
    start = first_loads + run.feeder.solar_p[node]
    for entry in json.loads(run.hdf5["truth"].attrs["scenario"]).get("loads", []):
        if entry.get("pattern") == "periodic":
            parts = tuple(Component(**part) for part in entry.get("components") or ())
            level = entry.get("scale", 1.0) * float(run.feeder.load_p[node])
            expected = level * periodic(np.arange(len(start)), parts or PAPER_COMPONENTS)
            if level and np.allclose(start, expected, rtol=0, atol=1e-9 * abs(level)):
                return parts or PAPER_COMPONENTS, level
    return (), 0.0
