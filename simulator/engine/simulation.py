"""What processes and callbacks see of a run, and the changes that they can make to it."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import simpy

from simulator.engine.conditions import Conditions
from simulator.errors import InputError, listing
from simulator.mechanisms.base import Status
from simulator.scenario.study import Study
from simulator.scenario.timeline import Change, check_target
from simulator.store.layout import SERIES

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Controls:
    """What the loop reads before each step."""

    conditions: Conditions
    stopped: str = ""  # why, once the run is to end


class Simulation:
    """A running simulation, which each process is given and each `Step` refers to.

    A change holds from the next step to be released: the current one if a process makes it, the
    following one if a callback does.

    Attributes
    ----------
    env : simpy.Environment
        Its time, ``env.now``, counts steps.
    feeder : Feeder
        The feeder as it was before any change.
    """

    def __init__(self, study: Study, controls: Controls) -> None:
        self.env = simpy.Environment()
        self.feeder = study.feeder
        self._study, self._controls = study, controls

    def set_der(self, node: str, available: bool) -> None:
        """Take the DER at a node out of service, or put it back.

        Parameters
        ----------
        node : str
            The name of a node that has a DER.
        available : bool
            False takes it out, and True puts it back.
        """
        at = {self._target("outage", node, "set_der")}
        outages = self._controls.conditions.outages
        self._change(outages=outages - at if available else outages | at)

    def set_battery(self, node: str, available: bool) -> None:
        """Take the battery at a node out of service, or put it back. It keeps its charge.

        Parameters
        ----------
        node : str
            The name of a node that has a battery.
        available : bool
            False takes it out, and True puts it back.
        """
        at = {self._target("battery-outage", node, "set_battery")}
        outages = self._controls.conditions.battery_outages
        self._change(battery_outages=outages - at if available else outages | at)

    def set_rating(self, line: str, factor: float) -> None:
        """Change a line's rating.

        Parameters
        ----------
        line : str
            The line's name, which on a balanced feeder is that of the node it feeds.
        factor : float
            The new rating, as a multiple of the feeder's own. 1 restores it.
        """
        self._target("derating", line, "set_rating")
        flows = self.feeder.flow_indices(str(line), "set_rating")
        others = {pair for pair in self._controls.conditions.deratings if pair[0] not in flows}
        own = {(flow, _amount(factor, "set_rating")) for flow in flows if factor != 1}
        self._change(deratings=frozenset(others | own))

    def set_beta(self, customer: str, beta_mw: float) -> None:
        """Give a customer a new β.

        Parameters
        ----------
        customer : str
            A customer who is in the ledger.
        beta_mw : float
            The change of load to hide, in MW. Zero leaves them unprotected.
        """
        names = self._study.customer_names
        if str(customer) not in names:
            raise InputError(
                f"set_beta: {customer!r} is not in the ledger, which has {listing(names)}. "
                "Give them a β under [privacy]."
            )
        self._target("beta", customer, "set_beta")
        beta = list(self._controls.conditions.beta)
        beta[names.index(str(customer))] = _amount(beta_mw, "set_beta")
        self._change(beta=tuple(beta))

    def stop(self, reason: str = "a process or callback stopped it") -> None:
        """End the run cleanly. The file holds the steps released so far.

        Parameters
        ----------
        reason : str
            What `Run.stopped` will say.
        """
        self._controls.stopped = reason or "stopped"

    def _target(self, kind: str, name: str, place: str) -> int:
        return check_target(self.feeder, kind, str(name), place, self._study.owners)

    def _change(self, **changes: Any) -> None:
        self._controls.conditions = replace(self._controls.conditions, **changes)


@dataclass(frozen=True)
class Step:
    """One step, as `on_release` sees it. ``step[name]`` reads its row of any series.

    Attributes
    ----------
    simulation : Simulation
        The run, for changing what comes next.
    number : int
        The step's number, from 0.
    """

    simulation: Simulation
    number: int
    _series: dict[str, Any]
    _row: int

    @property
    def time(self) -> "pd.Timestamp":
        """When the step starts, in UTC."""
        import pandas as pd

        seconds = self.simulation._study.axis.seconds(self.number, self.number + 1)[0]
        return pd.Timestamp(seconds, unit="s", tz="UTC")

    @property
    def status(self) -> Status:
        """What became of the step."""
        return Status(self["status"])

    def __getitem__(self, name: str) -> Any:
        """This step's row of a series of the run file.

        Parameters
        ----------
        name : str
            A path or its end, such as "flow_p", "cost" or "ledger/draws".

        Returns
        -------
        pandas.Series or number
            By node, line or customer, in the run file's units; a number if it has no columns.
        """
        import pandas as pd

        paths = [
            path for path in SERIES if f"/{path}".endswith(f"/{name}") and path in self._series
        ]
        if not paths:
            raise KeyError(f"a step has no {name!r}; it has {', '.join(self._series)}")
        study, row = self.simulation._study, self._series[paths[0]][self._row]
        if (scale := SERIES[paths[0]].columns) is None:
            return row.item()
        return pd.Series(row, list(study.names(scale)), name=name, copy=True)


Process = Callable[[Simulation], Generator[simpy.Event, Any, Any]]
Callback = Callable[[Step], Any]


def start_events(simulation: Simulation) -> None:
    for _, changes in groupby(simulation._study.changes, lambda change: (change.kind, change.node)):
        simulation.env.process(_follow(simulation, list(changes)))


def schedule(study: Study) -> dict[Conditions, list[range]]:
    """The steps that the scenario's events put under each set of conditions."""
    controls = Controls(Conditions(tuple(study.customers.beta)))
    simulation, found = Simulation(study, controls), defaultdict(list)
    start_events(simulation)
    for first, stop in pairwise(study.event_steps):
        simulation.env.run(until=first + 0.5)
        found[controls.conditions].append(range(first, stop))
    return found


def _follow(simulation: Simulation, changes: list[Change]) -> Generator[simpy.Event, Any, None]:
    """The process for a scenario's events of one kind at one node, in order.

    When one ends, the latest that has no end holds again.
    """
    env, study = simulation.env, simulation._study

    def apply(change: Change, active: bool) -> None:
        if change.kind == "outage":
            simulation.set_der(change.node, not active)
        elif change.kind == "battery-outage":
            simulation.set_battery(change.node, not active)
        elif change.kind == "derating":
            simulation.set_rating(change.node, change.value if active else 1.0)
        else:
            usual = study.customers.beta[study.customer_names.index(change.node)]
            simulation.set_beta(change.node, change.value if active else usual)

    lasting = None
    for change in changes:
        yield env.timeout(change.at - env.now)
        apply(change, True)
        if change.until is None:
            lasting = change
        else:
            yield env.timeout(change.until - env.now)
            apply(lasting or change, lasting is not None)


def _amount(value: float, place: str) -> float:
    if not 0 <= value < math.inf:
        raise InputError(f"{place}: {value} is not usable; give a finite number, 0 or more.")
    return float(value)
