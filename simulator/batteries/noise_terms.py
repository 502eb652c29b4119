"""The σ, μ and δ floor of correlated noise in one battery, and the battery that a promise needs.

docs/battery-proofs.md derives the bounds. Energy is in MWh, and power in MW.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import expit, ndtr, ndtri

from simulator.batteries.noise_filter import noise_filter
from simulator.batteries.physics import Batteries
from simulator.privacy.budget import Budget

DRAW_GRAIN = 2.0**-30  # draws are rounded to at most this share of σ
_LOGITS = (-14.0, 5.0)  # of the floor's share of δ
_PEAKS = np.arange(2, 24, 0.25)  # bounds on one step's noise to try, in standard deviations
_SIZING_SHARE, _POWER_SHARE = 0.4, 0.03  # of δ: the whole floor, and the power limit's part


@dataclass(frozen=True)
class NoisyBattery:
    """One battery over one run."""

    capacity: float
    charge_power: float
    discharge_power: float
    efficiency: float
    step_hours: float
    steps: int

    @classmethod
    def of(cls, batteries: Batteries, home: int, steps: int) -> "NoisyBattery":
        b = batteries
        sizes = (b.capacity, b.charge_power, b.discharge_power, b.efficiency)
        capacity, charge, discharge, efficiency = (float(size[home]) for size in sizes)
        return cls(capacity, charge, discharge, efficiency, b.step_hours, steps)

    def mu(self, beta: float, sigma: float) -> float:
        return beta * noise_filter(self.steps).sensitivity / (self.efficiency * sigma)

    def floor(self, beta: float, sigma: float) -> float:
        """A bound on the chance that the battery, or a neighbour's, ever meets a limit."""
        return min(1.0, self._excursions(beta, sigma))

    def _excursions(self, beta: float, sigma: float) -> float:
        shape, eta = noise_filter(self.steps), self.efficiency
        apart = beta + self.steps * DRAW_GRAIN * sigma
        room = self.capacity * (0.5 - (self.steps + 2) * 2.0**-49) - apart / eta
        most = min(
            self.discharge_power * self.step_hours - apart,
            (self.charge_power * self.step_hours - apart) * eta,
        )
        # Any bound on one step's noise, up to `most`, gives a valid floor.
        peak = np.unique(np.clip(_PEAKS * sigma * shape.step_std[-1], 0, max(most, 0)))[:, None]
        chance = 2 * ndtr(-peak / (sigma * shape.step_std))
        chance += ndtr(((1 / eta - 1) * peak - room) / (sigma * shape.sum_std))
        chance += ndtr(-room / (sigma * shape.sum_std))
        return float((chance @ shape.batch_steps).min())


@lru_cache(maxsize=4096)
def calibrate(battery: NoisyBattery, beta: float, promise: Budget) -> float | None:
    """The least σ that keeps the promise with the floor inside δ, or None if there is none."""
    from scipy.optimize import brentq, minimize_scalar  # slow to import

    def excess(logit: float) -> float:
        share = float(expit(logit))
        floor = battery._excursions(beta, _sigma(battery, beta, promise, share))
        return math.log(max(floor, 1e-300) / (share * promise.delta)) + 1e-6

    logit = _LOGITS[0]
    if excess(logit) > 0:
        best = minimize_scalar(excess, bounds=_LOGITS, method="bounded", options={"xatol": 1e-2})
        if best.fun > 0:
            return None
        logit = brentq(excess, logit, best.x, xtol=1e-9)
    return _sigma(battery, beta, promise, float(expit(logit)))


@lru_cache(maxsize=256)
def smallest(battery: NoisyBattery, beta: float, promise: Budget) -> NoisyBattery:
    """A battery of the same efficiency that just keeps the promise, to three digits.

    The power limit gets a small part of the floor, and the capacity is the least that then fits.
    """
    sigma = _sigma(battery, beta, promise, _SIZING_SHARE)
    reach = -float(ndtri(_POWER_SHARE * promise.delta / (2 * battery.steps)))
    peak = reach * sigma * noise_filter(battery.steps).step_std[-1]
    apart = beta + battery.steps * DRAW_GRAIN * sigma
    power = rounded((peak / battery.efficiency + apart) / battery.step_hours, math.ceil)
    strong = replace(battery, charge_power=power, discharge_power=power)
    capacity = _edge(lambda size: calibrate(replace(strong, capacity=size), beta, promise), beta, 2)
    return replace(strong, capacity=rounded(capacity, math.ceil))


def largest_beta(battery: NoisyBattery, promise: Budget) -> float:
    """The largest β for which the battery keeps the promise, to three digits."""
    beta = _edge(lambda beta: calibrate(battery, beta, promise), battery.capacity, 0.5)
    return rounded(beta, math.floor)


def least_epsilon(battery: NoisyBattery, beta: float, delta: float) -> float:
    """The least ε that the battery can keep for this β, down to 1e-6."""
    if not calibrate(battery, beta, Budget(1e9, delta)):
        return math.inf
    return _edge(lambda epsilon: calibrate(battery, beta, Budget(epsilon, delta)), 1e-6, 8)


def rounded(value: float, direction: Callable[[float], int]) -> float:
    """To three significant digits."""
    if not 0 < value < math.inf:
        return value
    power = math.floor(math.log10(value)) - 2
    return float(f"{direction(round(value / 10.0**power, 9))}e{power}")


def _sigma(battery: NoisyBattery, beta: float, promise: Budget, floor_share: float) -> float:
    return battery.mu(beta, 1.0) / math.sqrt(promise.allowance(floor_share).mu_squared)


def _edge(fits: Callable[[float], object], failing: float, factor: float) -> float:
    """The value nearest to `failing` that fits, looking in the direction of `factor`."""
    for _ in range(64):
        if fits(fitting := failing * factor):
            break
        failing = fitting
    else:
        return math.inf if factor > 1 else 0.0
    for _ in range(12):
        middle = math.sqrt(failing * fitting)
        failing, fitting = (failing, middle) if fits(middle) else (middle, fitting)
    return fitting
