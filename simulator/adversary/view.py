"""All that an attack is given: an observer's readings, and what is public."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from simulator.accounting.run import Run, RunSource, opened
from simulator.adversary.observers import Observer, resolve_observer
from simulator.adversary.sensing import States, read_batches, stored_states
from simulator.arrays import Floats, Ints
from simulator.batteries.rule import Fleet
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis
from simulator.mechanisms.base import Protection
from simulator.mechanisms.kinds import KINDS, NONPRIVATE, Kind
from simulator.progress import shown
from simulator.public_series import PublicSeries
from simulator.store.public_inputs import public_fleet, starting_protection


@dataclass(frozen=True, eq=False)
class View:
    """What an attacker has: read-only copies, with no way back to the run, its seed or the load.

    Attributes
    ----------
    readings : ndarray, (step, sensor)
        In MW, Mvar, per unit of voltage, or the run's currency per MWh. A reading is NaN where
        an AC power flow did not converge, or where a step had no plan to price.
    observer : Observer
        Its `name`, and the standard deviation of each sensor's `noise`.
    customer : str
        The node under attack.
    axis : TimeAxis
        `start` in seconds since 1970, `step_seconds`, `steps` and `timezone`.
    feeder : Feeder
        The feeder before any event, with its nominal loads.
    protection : Protection
        `beta` and `sigma` in MW, (node,), and the `reactive` rule, before any event.
    settings : dict
        The scenario's mechanism, privacy terms, batteries, events and budgets.
    other_load_p : ndarray, (step, node), or None
        With ``others_known``, the other customers' loads net of solar, or their draws where
        there are batteries, in MW. The customer's own column is NaN.
    other_load_q : ndarray, (step, node), or None
        The same for reactive power, in Mvar.
    battery : Fleet or None
        The customer's own battery, with its rule's public settings.
    ac : bool
        Whether the readings are of AC physics, and not of the linear model.
    public : PublicSeries
        Each step's local `clock`, the substation's `price`, the tariff's `buy` and `sell`, and
        every node's `solar_p`.
    """

    readings: Floats
    observer: Observer
    customer: str
    axis: TimeAxis
    feeder: Feeder
    protection: Protection
    settings: dict[str, Any]
    other_load_p: Floats | None = None
    other_load_q: Floats | None = None
    battery: Fleet | None = None
    ac: bool = False
    public: PublicSeries = field(kw_only=True)

    @property
    def sensors(self) -> list[str]:
        """The names of the columns of `readings`, such as "flow_p:7"."""
        return self.observer.labels(self.feeder)

    @property
    def kind(self) -> Kind:
        """The run's meter rule and dispatch mechanism, with their `guarantee` or None."""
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
    """Gather what an observer has to attack a customer with.

    Parameters
    ----------
    run : Run or path
    observer : str or sequence of str
        A named observer such as "own-meter", or sensors such as "flow_p:7,voltage:8".
    customer : str
        The node under attack.
    others_known : bool
        Give the attacker every other customer's load, or draw behind a battery.
    power_noise : float
        The standard deviation of each flow sensor's error, in MW or Mvar.
    voltage_noise : float
        That of each voltage sensor's error, in per unit.
    ac : bool
        Read the run's AC flows and voltages.
    seed : int
        The seed of the sensors' errors.

    Returns
    -------
    View
    """
    with opened(run) as source:
        sensors = watching(source, observer, str(customer), power_noise, voltage_noise)
        states = stored_states(source, sensors, ac)
        return view_of(source, sensors, str(customer), states, ac, others_known, seed)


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
    states: States,
    ac: bool,
    others_known: bool,
    seed: int,
    protected: bool = True,
) -> View:
    """With `protected` false, `states` are those of the same loads with no noise or batteries."""
    fleet, public = public_fleet(run) if protected else None, _public_series(run)
    other_p = other_q = battery = None
    if others_known:
        known = "truth/draw" if fleet else "truth/load"
        other_p, other_q = run.array(f"{known}_p"), run.array(f"{known}_q")
        other_p[:, run.nodes.index(customer)] = other_q[:, run.nodes.index(customer)] = np.nan
    if fleet and customer in run.customers:
        battery = fleet.pick(np.array([run.customers.index(customer)]))
        battery = replace(battery, public=_HeldSeries(public))  # the run's own leads to its file
    batches = read_batches(run, observer, states, seed)
    view = View(
        np.concatenate(list(shown(batches, "reading sensors", len(list(run.blocks()))))),
        observer,
        customer,
        run.axis,
        deepcopy(replace(run.feeder, name="feeder")),  # its name may come from a path
        starting_protection(run),
        deepcopy(run.settings),
        other_p,
        other_q,
        battery,
        bool(ac),
        public=public,
    )
    _freeze(view)
    return view if protected else unprotected(view)


def unprotected(view: View) -> View:
    """The same readings, taken to come from non-private dispatch."""
    mechanism = view.settings["mechanism"] | {"kind": NONPRIVATE, "mu": None, "function": None}
    changed = {"mechanism": mechanism, "parts": KINDS[NONPRIVATE].as_json()}
    return replace(view, settings=view.settings | changed, battery=None)


def through(view: View, columns: Ints) -> View:
    """The view through only these of its sensors."""
    return replace(view, observer=view.observer.pick(columns), readings=view.readings[:, columns])


@dataclass(frozen=True, eq=False)
class _HeldSeries:
    series: PublicSeries

    @property
    def steps(self) -> int:
        return len(self.series)

    def batch(self, first: int, stop: int) -> PublicSeries:
        return self.series[first:stop]


def _public_series(run: Run) -> PublicSeries:
    """All steps at once. A run with no sun takes no memory for it."""
    shape = run.steps, len(run.nodes)
    sunless = np.broadcast_to(0.0, shape)
    parts, solar_p = [], sunless
    for first, stop in run.blocks():
        part = run.public.batch(first, stop)
        parts.append((part.seconds, part.clock, part.price, part.buy, part.sell))
        if part.solar_p.any():
            solar_p = np.zeros(shape) if solar_p is sunless else solar_p
            solar_p[first:stop] = part.solar_p
    seconds, clock, price, buy, sell = map(np.concatenate, zip(*parts, strict=True))
    return PublicSeries(seconds, clock, price, buy, sell, solar_p)


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif is_dataclass(value):
        for part in fields(value):
            _freeze(getattr(value, part.name))
