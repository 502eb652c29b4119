"""Lower bounds on ε and μ from how often an event occurs at each of two adjacent loads."""

import numpy as np
from scipy.special import betaincinv, ndtri

from simulator.arrays import Floats, Ints


def least_rate(hits: Ints, trials: int, risk: float) -> Floats:
    """Clopper and Pearson's lower bound, which is too high with probability `risk` at most."""
    return np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, risk), 0.0)


def greatest_rate(hits: Ints, trials: int, risk: float) -> Floats:
    return 1 - least_rate(trials - hits, trials, risk)


def epsilon_bound(often: Floats, seldom: Floats, delta: float) -> Floats:
    """(ε, δ)-privacy needs often ≤ e^ε·seldom + δ. The bound is negative if it says nothing."""
    return np.log(np.maximum(often - delta, 1e-300) / seldom)


def mu_bound(often: Floats, seldom: Floats, floor: float) -> Floats:
    """A Gaussian release of μ, with a floor, needs often ≤ Φ(μ + Φ⁻¹(seldom)) + floor."""
    return ndtri(np.maximum(often - floor, 1e-300)) - ndtri(seldom)
