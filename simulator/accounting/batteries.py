"""What each battery did in a run, and what its noise costs."""

import math
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.batteries.noise_terms import NoisyBattery
from simulator.batteries.swing import energy_swing
from simulator.mechanisms.kinds import Perturbs
from simulator.privacy.ledger import Spent
from simulator.store.public_inputs import public_fleet
from simulator.store.run_file import RunFile


@dataclass(frozen=True)
class Usage:
    """One battery's energy over the run. The home draws its load + lost + gained + spilled."""

    lost_kwh: float
    discharged_kwh_per_day: float
    gained_kwh: float  # the last charge less the first
    spilled_kwh: float  # 0 if the run did not keep `spill_p`


def usage(run: RunFile) -> dict[str, Usage]:
    """It is empty for a run with no batteries or no steps, or that did not keep their power."""
    if (fleet := public_fleet(run)) is None or "truth/battery_p" not in run or not run.steps:
        return {}
    taken, given, spilled = np.zeros((3, len(run.nodes)))
    for batch in run.blocks():
        power = run.array("truth/battery_p", *batch)
        taken += np.maximum(power, 0).sum(axis=0)
        given -= np.minimum(power, 0).sum(axis=0)
        if "truth/spill_p" in run:
            spilled += run.array("truth/spill_p", *batch).sum(axis=0)
    position = {name: node for node, name in enumerate(run.nodes)}
    nodes, eta = [position[name] for name in run.customers], fleet.batteries.efficiency
    taken, given, spilled = (1e3 * run.axis.step_hours * x[nodes] for x in (taken, given, spilled))
    gained, days = taken * eta - given / eta, run.steps * run.axis.step_hours / 24
    rows = np.column_stack([taken - given - gained, given / days, gained, spilled]).tolist()
    return {name: Usage(*row) for name, row in zip(run.customers, rows, strict=True)}


def leftover(run: RunFile) -> tuple[float, float]:
    """The MWh that all batteries gained, and its worth at the substation's mean price.

    Take that worth off the run's cost before setting it against the feeder with no batteries.
    """
    if (fleet := public_fleet(run)) is None or not run.steps:
        return 0.0, 0.0
    gained = float(run.array("ledger/stored_energy", run.steps - 1)[0] - fleet.batteries.half.sum())
    return gained, gained * float(run.feeder.cost[0])


def noise_swing(run: RunFile) -> dict[str, float]:
    """The energy swing in MWh that each customer's noise would ask of a battery, on average.

    It is empty unless DERs carry noise of a known size. If σ changed, its RMS stands for it.
    """
    if run.kind.dispatch.perturbs in (None, Perturbs.UNKNOWN):
        return {}
    squares, steps = np.zeros((2, len(run.customers)))
    for batch in run.blocks():
        sigma = run.array("ledger/sigma", *batch)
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
