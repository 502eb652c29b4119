"""From a battery mechanism's keys to its fleet, and to each owner's place in the ledger."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Ints
from simulator.batteries.noise_terms import NoisyBattery, calibrate, largest_beta, smallest
from simulator.batteries.rule import Fleet, Noise
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.loads.axis import MAX_STEPS, TimeAxis, span_steps
from simulator.loads.sources import Loads
from simulator.mechanisms.base import Reactive
from simulator.mechanisms.kinds import ONE_CHANGE, STAND_IN
from simulator.privacy.budget import Budget
from simulator.privacy.calibration import Calibration, Promise
from simulator.public_series import PublicSource
from simulator.scenario.battery_sites import Sites
from simulator.scenario.protection import Customers
from simulator.scenario.schema import Scenario, Terms
from simulator.scenario.stand_in_terms import stand_in_caveats, stand_in_terms
from simulator.scenario.timeline import Change
from simulator.tariffs.billing import Tariff

_NO_EPSILON = Calibration(math.inf, 1, 0.0, math.inf, 0.0, ())


@dataclass(frozen=True)
class FleetPlan:
    fleet: Fleet
    notes: list[str]
    caveats: list[tuple[str, Ints]]  # limits of the guarantee, each with its nodes


def plan_rule(
    scenario: Scenario,
    feeder: Feeder,
    loads: Loads,
    reactive: Reactive,
    public: PublicSource,
    tariff: Tariff,
    sites: Sites,
) -> FleetPlan:
    """The batteries under their rule. It needs no sizes, and so leaves out the terms of noise."""
    options, axis, homes = scenario.mechanism, loads.axis, sites.nodes
    assert options.parts.meter
    period = period_steps(scenario, axis) if options.parts.has_periods else None
    rule = options.parts.meter.module
    fleet = Fleet(sites.batteries, rule, period, custom=options.rule, public=public, nodes=homes)
    caveats = period_caveats(axis, homes, period)
    if options.kind != STAND_IN or period is None:
        return FleetPlan(fleet, [], caveats)
    seconds = period * axis.step_seconds
    terms, notes = stand_in_terms(scenario, feeder, reactive, public, homes, seconds)
    more_notes, more_caveats = stand_in_caveats(terms, feeder, loads, tariff, homes)
    return FleetPlan(replace(fleet, stand_in=terms), notes + more_notes, caveats + more_caveats)


def plan_owners(
    scenario: Scenario, feeder: Feeder, reactive: Reactive, sites: Sites, fleet: Fleet, steps: int
) -> tuple[Fleet, Customers]:
    """The fleet with any noise that it makes, and its owners' places in the ledger."""
    sites.require_sizes(feeder)
    count = len(sites.nodes)
    promises, terms = [Promise(Budget(math.inf, 0.0))] * count, [_NO_EPSILON] * count
    if scenario.mechanism.parts.hides == ONE_CHANGE:
        wishes = noise_wishes(scenario, feeder, sites.nodes)
        noise, terms = _calibrated(wishes, sites, feeder, steps)
        fleet = replace(fleet, noise=noise)
        promises = [Promise(promise, steps) for _, promise in wishes]
    zero = np.zeros(count)
    return fleet, Customers(sites.nodes, zero, zero, tuple(promises), tuple(terms), zero, reactive)


def period_steps(scenario: Scenario, axis: TimeAxis) -> int:
    try:
        steps = span_steps(scenario.mechanism.period, axis.step_seconds)
    except ValueError as error:
        raise InputError(f"mechanism.period: {error}.") from None
    if steps < 2:
        raise InputError("mechanism.period: a period of one step hides nothing. Lengthen it.")
    if steps > MAX_STEPS:
        raise InputError(f"mechanism.period: it is over {MAX_STEPS:,} steps. Shorten it.")
    return steps


def noise_wishes(scenario: Scenario, feeder: Feeder, nodes: Ints) -> list[tuple[float, Budget]]:
    """Each owner's β in MWh, and their promise for the whole run."""
    privacy, kind = scenario.privacy, scenario.mechanism.kind
    if privacy is None or privacy.beta_kwh is None:
        raise InputError(
            f"privacy.beta_kwh: {kind} needs it, with epsilon and delta. It is the energy of one "
            "use to hide, such as 0.1 for a kettle."
        )
    names = [feeder.nodes[node] for node in nodes]
    if privacy.cap or any(own.cap for own in privacy.per_customer.values()):
        raise InputError(f"privacy.cap: under {kind}, epsilon and delta cap the run. Remove it.")
    if strangers := listing(sorted({*privacy.per_customer, *(privacy.customers or ())} - {*names})):
        raise InputError(f"privacy: there is no battery at {strangers}. Add one under [batteries].")
    if privacy.customers is not None and set(privacy.customers) != set(names):
        raise InputError(
            f"privacy.customers: {kind} protects everyone with a battery. Choose them with "
            "batteries.nodes instead."
        )
    return [
        (
            (own.beta_kwh or privacy.beta_kwh) / 1e3,
            Budget(own.epsilon or privacy.epsilon, own.delta or privacy.delta),
        )
        for own in (privacy.per_customer.get(name, Terms()) for name in names)
    ]


def noise_caveats(
    feeder: Feeder, axis: TimeAxis, owners: Ints, reactive: Reactive, changes: Sequence[Change]
) -> list[tuple[str, Ints]]:
    """Where battery noise promises less than its ε and δ say, each with its nodes."""
    out = {c.node for c in changes if c.kind == "battery-outage" and c.at < axis.steps}
    found = {
        "reactive load is metered, so the figures hold only for changes that leave it the same": (
            owners[reactive.metered[owners]]
        ),
        "the scenario takes the battery out during the run, which voids the guarantee": (
            owners[[feeder.nodes[node] in out for node in owners]]
        ),
    }
    return [(text, nodes) for text, nodes in found.items() if len(nodes)]


def period_caveats(axis: TimeAxis, owners: Ints, period: int | None) -> list[tuple[str, Ints]]:
    text = "the run is shorter than one period, so its cover says nothing of a whole one"
    return [(text, owners)] if period and axis.steps < period else []


def _calibrated(
    wishes: Sequence[tuple[float, Budget]], sites: Sites, feeder: Feeder, steps: int
) -> tuple[Noise, list[Calibration]]:
    homes, small = defaultdict(list), []
    for home, (beta, promise) in enumerate(wishes):
        homes[NoisyBattery.of(sites.batteries, home, steps), beta, promise].append(home)
    sigmas, terms = np.zeros(len(wishes)), [_NO_EPSILON] * len(wishes)
    for (battery, beta, promise), alike in homes.items():
        if (sigma := calibrate(battery, beta, promise)) is None:
            small.append((battery, beta, promise))
            continue
        mu, floor = battery.mu(beta, sigma), battery.floor(beta, sigma)
        for home in alike:
            sigmas[home] = sigma
            terms[home] = Calibration(mu, 1, floor, promise.epsilon, promise.delta, ())
    if small:
        names = [feeder.nodes[sites.nodes[home]] for case in small for home in homes[case]]
        raise InputError(_too_small(*small[0], names))
    return Noise(np.array([beta for beta, _ in wishes]), sigmas, steps), terms


def _too_small(battery: NoisyBattery, beta: float, promise: Budget, names: list[str]) -> str:
    need, power = (
        smallest(battery, beta, promise),
        min(battery.charge_power, battery.discharge_power),
    )
    return (
        f"batteries: too small at {listing(names)}. To hide {1e3 * beta:g} kWh at ε = "
        f"{promise.epsilon:g} and δ = {promise.delta:g} for {battery.steps:,} steps, customer "
        f"{names[0]} needs {1e3 * need.capacity:g} kWh and {1e3 * need.charge_power:g} kW. Their "
        f"{1e3 * battery.capacity:g} kWh and {1e3 * power:g} kW could hide beta_kwh = "
        f"{1e3 * largest_beta(battery, promise):g}. Enlarge the battery, lower beta_kwh or raise "
        "ε; `dpopf size` lists every customer's need."
    )
