"""From a customer's promise to the noise and reserve of one sample.

Noise is given as μ = β/σ, so nothing here depends on β. A reserve z is room kept for the noise,
in standard deviations. The chance that the noise outgrows it is the δ floor.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, log_ndtr, ndtri

from simulator.errors import InputError
from simulator.privacy.budget import Allowance, Budget
from simulator.privacy.gaussian import epsilon_at

# The part of a budget's δ that is kept for the floor where the two are not optimised together.
FLOOR_SHARE = 0.1


@dataclass(frozen=True)
class Promise:
    """What a customer is promised.

    `target` sets the noise. It covers `steps` steps of `draws_per_step` samples each, or one sample
    if `steps` is None. `cap` is enforced too, but leaves the noise as it is.
    """

    target: Budget
    steps: int | None = None
    draws_per_step: int = 1
    cap: Budget | None = None

    @property
    def draws(self) -> int:
        return 1 if self.steps is None else self.steps * self.draws_per_step

    @property
    def budgets(self) -> list[Budget]:
        """Those that cover more than one sample, and so are checked before each."""
        target = None if self.steps is None else self.target
        return [budget for budget in (target, self.cap) if budget]


@dataclass(frozen=True)
class Calibration:
    """The terms of one sample."""

    mu: float
    channels: int  # independent noises that share μ² equally
    floor: float  # the most that one step may add to the δ floor; 1 if no budget limits it
    epsilon: float  # with `delta`, what the paper's linear rule charges
    delta: float
    allowances: tuple[Allowance, ...]
    reserve: float = 0.0  # z, for a DER that hides its own customer's noise

    @property
    def sigma_per_beta(self) -> float:
        return math.sqrt(self.channels) / self.mu


def classical_mu(epsilon: float, delta: float) -> float:
    """The paper's σ = β·√(2 ln(1.25/δ))/ε, whose proof needs ε ≤ 1."""
    if epsilon > 1:
        raise InputError(
            "classical calibration is not valid above ε = 1 for one sample of noise, and here "
            f'ε = {epsilon:g}. Set privacy.calibration = "analytic".'
        )
    return epsilon / math.sqrt(2 * math.log(1.25 / delta))


def reserve_for_limits(mu: float, floor: float, limits: int) -> float:
    """The z at which `limits` one-sided limits, each broken with Φ(μ − z), add up to `floor`."""
    return mu - float(ndtri(floor / limits)) if floor < 1 else 0.0


@lru_cache(maxsize=1024)
def calibrate(promise: Promise, classical: bool) -> Calibration:
    """Noise for the paper's mechanisms. With a target for one sample, the floor is added to δ."""
    target = promise.target
    allowance = target.allowance(0.0 if promise.steps is None else FLOOR_SHARE)
    if classical:
        share = 1 if promise.steps is None else 1 - FLOOR_SHARE
        mu = classical_mu(target.epsilon / promise.draws, target.delta * share / promise.draws)
    else:
        mu = math.sqrt(allowance.mu_squared / promise.draws)
    floor = 1.0 if promise.steps is None else allowance.floor / promise.draws
    return _with_cap(promise, allowance, mu, floor, channels=1)


def declare(promise: Promise, mu: float | None) -> Calibration:
    """The terms of a user's own part, which spends `mu` a step or, if None, all that it may."""
    allowance = promise.target.allowance(0.0)
    mu = mu or math.sqrt(allowance.mu_squared / promise.draws)
    terms = _with_cap(promise, allowance, mu, floor=0.0, channels=1)
    return replace(terms, epsilon=epsilon_at(terms.delta, mu))


@lru_cache(maxsize=1024)
def calibrate_masked(promise: Promise, channels: int) -> Calibration:
    """The σ and z with the least reserve z·σ whose δ, saturation included, meets the target."""

    def split(logit: float) -> tuple[Allowance, float, float]:
        allowance = promise.target.allowance(float(expit(logit)))
        mu = math.sqrt(allowance.mu_squared / promise.draws)
        return allowance, mu, allowance.floor / promise.draws

    def reserve_per_beta(logit: float) -> float:
        _, mu, floor = split(logit)
        return _masked_reserve(mu, floor, channels) / mu

    best = minimize_scalar(reserve_per_beta, bounds=(-8, 8), method="bounded")
    terms = _with_cap(promise, *split(best.x), channels=channels)
    return replace(terms, reserve=_masked_reserve(terms.mu, terms.floor, channels))


def _masked_reserve(mu: float, floor: float, channels: int) -> float:
    """The z at which the saturation of all channels adds up to `floor`.

    Noise leaves ±z·σ, at a load or at a neighbour μ·σ away, with probability Φ(μ − z) + Φ(−z).
    """
    each, target = mu / math.sqrt(channels), math.log(floor / channels)

    def excess(z: float) -> float:
        near, far = float(log_ndtr(each - z)), float(log_ndtr(-z))
        return near + math.log1p(math.exp(far - near)) - target

    return float(brentq(excess, 0, each + 40, xtol=1e-13)) + 1e-12


def _with_cap(
    promise: Promise, allowance: Allowance, mu: float, floor: float, channels: int
) -> Calibration:
    """Lower the floor of a step until it cannot exhaust the cap before the noise does."""
    target = promise.target
    allowances = [] if promise.steps is None else [allowance]
    if promise.cap is not None:
        cap = promise.cap.allowance(FLOOR_SHARE)
        allowances.append(cap)
        if draws := cap.draws(mu**2, 0.0):
            floor = min(floor, cap.floor / draws)
    delta = target.delta / promise.draws
    epsilon = target.epsilon if promise.steps is None else epsilon_at(delta, mu)
    return Calibration(mu, channels, floor, epsilon, delta, tuple(allowances))
