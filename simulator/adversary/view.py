"""All that an attack is given: an observer's readings, and what is public."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from simulator.accounting.run import Run, RunSource, opened
from simulator.adversary.observers import Observer, resolve_observer
from simulator.adversary.sensing import States, read_blocks, stored_states
from simulator.arrays import Floats
from simulator.batteries.rule import Fleet
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis
from simulator.mechanisms.base import Protection
from simulator.mechanisms.kinds import KINDS, NONPRIVATE, Kind
from simulator.progress import shown
from simulator.store.public_inputs import public_fleet, starting_protection


@dataclass(frozen=True, eq=False)
class View:
    """Read-only copies, with no way back to the run, its seed or the customer's load."""

    readings: Floats  # (step, sensor), in MW, Mvar and per unit
    observer: Observer
    customer: str
    axis: TimeAxis
    feeder: Feeder
    protection: Protection  # β, σ and the reactive rule, before any event
    settings: dict[str, Any]  # the scenario's mechanism, privacy, events and budgets
    # (step, node), if the attacker knows them: loads, or draws where there are batteries. The
    # customer's own column is NaN.
    other_load_p: Floats | None = None
    other_load_q: Floats | None = None
    battery: Fleet | None = None  # the customer's own, with its rule's public settings
    ac: bool = False  # the readings are of AC physics, not of the linear model

    @property
    def sensors(self) -> list[str]:
        """The columns of `readings`, such as "flow_p:7"."""
        return self.observer.labels(self.feeder)

    @property
    def kind(self) -> Kind:
        return Kind.from_json(self.settings["parts"])

    @property
    def node(self) -> int:
        """The customer's position in the feeder's arrays."""
        return self.feeder.nodes.index(self.customer)


def observe(
    run: RunSource,
    observer: str | Sequence[str],
    customer: str,
    *,
    others_known: bool = False,
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
    ac: bool = False,
    seed: int = 0,
) -> View:
    """What an observer has to attack a customer with. `seed` is that of the sensor noise."""
    with opened(run) as source:
        sensors = watching(source, observer, str(customer), power_noise, voltage_noise)
        return view_of(source, sensors, str(customer), stored_states, ac, others_known, seed)


def watching(
    run: Run, observer: str | Sequence[str], customer: str, power_noise: float, voltage_noise: float
) -> Observer:
    """The observer, once the run and the customer are known to be fit for an attack."""
    if not run.steps:
        raise InputError(f"{run.path} has no steps to attack: {run.stopped or 'none are saved'}.")
    if run.feeder.index(customer, f"{run.path}: customer") == 0:
        raise InputError(f"{run.path}: {customer!r} is the substation; name a customer.")
    return resolve_observer(observer, run.feeder, customer, power_noise, voltage_noise)


def view_of(
    run: Run,
    observer: Observer,
    customer: str,
    states: Callable[[Run, bool], States],
    ac: bool,
    others_known: bool,
    seed: int,
    protected: bool = True,
) -> View:
    """With `protected` false, `states` are those of the same loads with no noise or batteries."""
    fleet = public_fleet(run) if protected else None
    known = "draw" if fleet else "load"
    others = [run.array(f"truth/{known}_{part}") for part in "pq"] if others_known else []
    for load in others:
        load[:, run.nodes.index(customer)] = np.nan
    blocks = read_blocks(run, observer, states(run, ac), seed)
    view = View(
        np.concatenate(list(shown(blocks, "reading sensors", len(list(run.blocks()))))),
        observer,
        customer,
        run.axis,
        deepcopy(replace(run.feeder, name="feeder")),  # its name may come from a path
        starting_protection(run),
        deepcopy(run.settings),
        others[0] if others else None,
        others[1] if others else None,
        ac=bool(ac),
    )
    if fleet and customer in run.customers:
        view = replace(view, battery=fleet.pick(np.array([run.customers.index(customer)])))
    _freeze(view)
    return view if protected else unprotected(view)


def unprotected(view: View) -> View:
    """The same readings, taken to come from non-private dispatch."""
    mechanism = view.settings["mechanism"] | {"kind": NONPRIVATE}
    changed = {"mechanism": mechanism | {"mu": None}, "parts": KINDS[NONPRIVATE].as_json()}
    return replace(view, settings=view.settings | changed, battery=None)


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif is_dataclass(value):
        for field in fields(value):
            _freeze(getattr(value, field.name))
