"""Lower bounds on ε and μ from how often an event occurs at each of two adjacent loads."""

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri
from scipy.stats import binom

from simulator.arrays import Floats, Ints

FEWEST_SAMPLES, MOST_SAMPLES = 100, 1_000_000
_SIZES = [*(n * 10**k for k in range(1, 5) for n in range(10, 100, 2)), MOST_SAMPLES]


def least_rate(hits: Ints | int, trials: int, risk: float) -> Floats:
    """Clopper and Pearson's lower bound, which is too high with probability `risk` at most."""
    return np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, risk), 0.0)


def greatest_rate(hits: Ints | int, trials: int, risk: float) -> Floats:
    return 1 - least_rate(trials - hits, trials, risk)


def epsilon_bound(often: Floats, seldom: Floats, delta: float) -> Floats:
    """(ε, δ)-privacy needs often ≤ e^ε·seldom + δ. The bound is negative if it says nothing."""
    return np.log(np.maximum(often - delta, 1e-300) / seldom)


def mu_bound(often: Floats, seldom: Floats, floor: float) -> Floats:
    """A Gaussian release of μ, with a floor, needs often ≤ Φ(μ + Φ⁻¹(seldom)) + floor."""
    return ndtri(np.maximum(often - floor, 1e-300)) - ndtri(seldom)


def gap_at(mu: float) -> float:
    """The most by which an event's two rates can differ under a Gaussian release of μ."""
    return float(2 * ndtr(mu / 2) - 1)


def least_gap(ahead: int, behind: int, trials: int, risk: float) -> float:
    """A lower bound on the difference of two rates, from the trials in which only one load passed.

    It takes two intervals. Loads that share their noise seldom disagree, which keeps both narrow.
    """
    return float(least_rate(ahead, trials, risk) - greatest_rate(behind, trials, risk))


def mu_of_gap(gap: float, floor: float) -> float:
    """The inverse of `gap_at`, after the floor has explained what it can."""
    return float(2 * ndtri((1 + max(gap - floor, 0.0)) / 2))


def trials_to_show(
    mu: float, beyond: float, floor: float, risk: float, chance: float, behind: float = 0.0
) -> int | None:
    """How many trials of a release of μ put its bound above `beyond` with this chance.

    `behind` is the share of trials that go the wrong way. None if no audit is large enough.
    """
    ahead = min(gap_at(mu) + behind, 1.0)

    def enough(trials: int) -> bool:
        unlucky = int(binom.ppf(1 - chance, trials, ahead))
        return least_gap(unlucky, round(behind * trials), trials, risk) - floor > gap_at(beyond)

    return next(filter(enough, _SIZES), None)
