"""What each battery did in a run, and what it hid."""

import math
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.batteries.noise_terms import NoisyBattery
from simulator.batteries.physics import Cause
from simulator.batteries.scheduled import covered_share
from simulator.batteries.swing import energy_swing
from simulator.privacy.ledger import Spent
from simulator.store.public_inputs import public_fleet
from simulator.store.run_file import RunFile


@dataclass(frozen=True)
class Cover:
    """One customer's exposed steps. Only a rule with periods has the figures for them."""

    exposed_steps: dict[str, int]  # by cause: empty, full, power, reactive and outage
    periods: int | None = None  # a last part-period counts as one
    covered_periods: int | None = None
    covered_share: float | None = None  # a last part-period weighs by its length


@dataclass(frozen=True)
class Usage:
    """One battery's energy over the run."""

    lost_kwh: float
    discharged_kwh_per_day: float
    gained_kwh: float  # the last charge less the first


def cover(run: RunFile) -> dict[str, Cover]:
    """From the ledger alone. It is empty for a run with no batteries."""
    if (fleet := public_fleet(run)) is None:
        return {}
    count, period = len(run.customers), fleet.period or 1
    causes = np.zeros((count, max(Cause) + 1), dtype=int)
    uncovered, latest = np.zeros(count, dtype=int), np.full(count, -1)
    for first, stop in run.blocks():
        exposed = run.array("ledger/exposed", first, stop)
        homes, rows = np.nonzero(exposed.T)
        np.add.at(causes, (homes, exposed[rows, homes]), 1)
        numbers = (first + rows) // period
        before = np.where(np.diff(homes, prepend=-1), latest[homes], np.roll(numbers, 1))
        uncovered += np.bincount(homes[numbers != before], minlength=count)
        np.maximum.at(latest, homes, numbers)
    periods = -(-run.steps // period)
    shares = (
        covered_share(uncovered, latest, run.steps, period).tolist() if periods else [None] * count
    )
    return {
        name: Cover(
            {cause.name.lower(): int(causes[k, cause]) for cause in Cause},
            *((periods, periods - int(uncovered[k]), shares[k]) if fleet.period else ()),
        )
        for k, name in enumerate(run.customers)
    }


def usage(run: RunFile) -> dict[str, Usage]:
    """It is empty for a run with no batteries or no steps, or that did not keep their power."""
    if (fleet := public_fleet(run)) is None or "truth/battery_p" not in run or not run.steps:
        return {}
    net, gross = np.zeros((2, len(run.nodes)))
    for span in run.blocks():
        power = run.array("truth/battery_p", *span)
        net += power.sum(axis=0)
        gross += np.abs(power, out=power).sum(axis=0)
    position = {name: node for node, name in enumerate(run.nodes)}
    nodes, eta = [position[name] for name in run.customers], fleet.batteries.efficiency
    taken, given = ((gross + sign * net)[nodes] * 500 * run.axis.step_hours for sign in (1, -1))
    gained, days = taken * eta - given / eta, run.steps * run.axis.step_hours / 24
    rows = np.column_stack([taken - given - gained, given / days, gained]).tolist()
    return {name: Usage(*row) for name, row in zip(run.customers, rows, strict=True)}


def leftover(run: RunFile) -> tuple[float, float]:
    """The MWh that all batteries gained over the run, and its worth in $ at the substation.

    Take that worth off the run's cost before setting it against the feeder with no batteries.
    """
    if (fleet := public_fleet(run)) is None or not run.steps:
        return 0.0, 0.0
    gained = float(run.array("ledger/stored_energy", run.steps - 1)[0] - fleet.batteries.half.sum())
    return gained, gained * float(run.feeder.cost[0])


def noise_swing(run: RunFile) -> dict[str, float]:
    """The energy swing in MWh that each customer's noise would ask of a battery, on average.

    It is empty unless DERs carry the noise. Where σ changed, its root mean square stands for it.
    """
    if not run.kind.dispatch.perturbs:
        return {}
    squares, steps = np.zeros((2, len(run.customers)))
    for span in run.blocks():
        sigma = run.array("ledger/sigma", *span)
        squares += np.einsum("sc,sc->c", sigma, sigma)
        steps += np.count_nonzero(sigma, axis=0)
    spread = np.sqrt(squares / np.maximum(steps, 1))
    return {
        name: float(energy_swing(spread[k], int(steps[k]), run.axis.step_hours))
        for k, name in enumerate(run.customers)
    }


def repeated(
    run: RunFile, spent: dict[str, Spent], uses: float | Floats | Ints
) -> dict[str, Spent]:
    """What `spent`, a ledger of battery noise, becomes for a change of `uses` times β.

    μ grows in proportion. The floor is worked out anew, for a charge that is further off.
    """
    if (fleet := public_fleet(run)) is None or (noise := fleet.noise) is None:
        raise ValueError(f"{run.path} has no battery noise")
    found, floors = {}, {}
    for k, times in enumerate(np.broadcast_to(uses, len(run.customers)).tolist()):
        own = spent[run.customers[k]]
        battery = NoisyBattery.of(fleet.batteries, k, noise.steps)
        case = battery, times * float(noise.beta[k]), float(noise.sigma[k])
        if case not in floors:
            floors[case] = NoisyBattery.floor(*case)
        found[run.customers[k]] = Spent(
            own.protected_mu_squared * times**2,
            floors[case] if own.draws else 0.0,
            own.draws,
            own.protected_epsilon_linear if times <= 1 else math.inf,
            own.delta_linear,
            own.unprotected_steps,
        )
    return found
