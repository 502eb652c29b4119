"""The (ε, δ) curve of a Gaussian release.

One number describes such a release: μ = sensitivity/σ. Releases compose as μ² = Σ μ_t²
(Dong, Roth and Su, "Gaussian differential privacy"). A μ that is NaN or negative is the sign of
a fault, and reads as no privacy at all.
"""

import math
from functools import lru_cache

from scipy.optimize import brentq
from scipy.special import erfcx, log_ndtr, ndtr, ndtri

from simulator.errors import InputError

_ROOT_2 = math.sqrt(2)
# Below this μ the two terms of δ(ε) cancel, and their derivative is the more accurate.
_SMALL_MU = 1e-5


def delta_at(epsilon: float, mu: float) -> float:
    """The least δ for which a release of this μ is (ε, δ)-private."""
    _check_epsilon(epsilon)
    if not 0 <= mu < math.inf:
        return 1.0
    if mu == 0 or epsilon == math.inf:
        return 0.0
    return math.exp(_log_delta(epsilon, mu))


@lru_cache(maxsize=4096)
def epsilon_at(delta: float, mu: float) -> float:
    """The least ε for which a release of this μ is (ε, δ)-private."""
    _check_delta(delta)
    if mu == 0:
        return 0.0
    if not 0 < mu < 1e150 or delta == 0:
        return math.inf
    target = math.log(delta)
    if _log_delta(0.0, mu) <= target:
        return 0.0
    # δ(ε) is below its first term, which equals δ at this ε.
    high = mu * (mu / 2 - float(ndtri(delta)))
    if _log_delta(high, mu) >= target:
        return high
    return float(brentq(lambda e: _log_delta(e, mu) - target, 0, high, xtol=1e-300, maxiter=500))


@lru_cache(maxsize=4096)
def mu_at(epsilon: float, delta: float) -> float:
    """The largest μ that is (ε, δ)-private (Balle and Wang's analytic calibration)."""
    _check_epsilon(epsilon)
    _check_delta(delta)
    if epsilon == math.inf:
        return math.inf
    if delta == 0:
        return 0.0
    target = math.log(delta)
    low = high = 1.0
    while _log_delta(epsilon, low) > target:
        low, high = low / 2, low
    while _log_delta(epsilon, high) <= target:
        low, high = high, high * 2
    return float(brentq(lambda mu: _log_delta(epsilon, mu) - target, low, high, xtol=1e-300))


def detection_rate(mu: float, false_alarms: float = 0.01, floor: float = 0.0) -> float:
    """The most often that any test spots a change of β, at this rate of false alarms.

    With probability `floor` the release is not Gaussian and may give the change away.
    """
    if not (0 <= mu < math.inf and 0 <= floor < 1):
        return 1.0
    return min(1.0, float(ndtr(mu + ndtri(false_alarms))) + floor)


def _log_delta(epsilon: float, mu: float) -> float:
    """log(Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ)).

    The second term over the first is a ratio of Mills ratios, in which e^ε has cancelled.
    """
    middle = epsilon / mu
    first = float(log_ndtr(mu / 2 - middle))
    if mu < _SMALL_MU:
        remainder = mu * (1 / _mills(middle) - middle) * _mills(middle) / _mills(middle - mu / 2)
    else:
        remainder = 1 - _mills(middle + mu / 2) / _mills(middle - mu / 2)
    # Only far beyond any δ that a float can hold does the remainder round to nothing.
    return first + math.log(remainder) if remainder > 0 else first


def _mills(x: float) -> float:
    """Φ(−x)/φ(x), kept above zero."""
    return max(math.sqrt(math.pi / 2) * float(erfcx(x / _ROOT_2)), 1e-308)


def _check_epsilon(epsilon: float) -> None:
    if not epsilon >= 0:
        raise InputError(f"ε is {epsilon}; give a number that is 0 or more.")


def _check_delta(delta: float) -> None:
    if not 0 <= delta < 1:
        raise InputError(f"δ is {delta}; give a probability from 0 to below 1, such as 1e-5.")
