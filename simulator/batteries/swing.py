"""The energy that independent noise would ask of a battery."""

import math

import numpy as np
from numpy.typing import ArrayLike

from simulator.arrays import Floats

_SUMMED = 1_000  # beyond so many steps, the sum's expansion is good to nine digits
_ZETA_HALF = -1.4603545088095868


def energy_swing(sigma: ArrayLike, steps: int, step_hours: float) -> Floats:
    """The expected distance from the lowest to the highest running sum of noise, in MWh.

    `sigma` is each step's standard deviation in MW. By Spitzer's identity, the highest point of a
    standard Gaussian walk has the mean Σ 1/√(2πk), over its steps k.
    """
    if steps <= _SUMMED:
        total = float((np.arange(1, steps + 1) ** -0.5).sum())
    else:
        total = 2 * math.sqrt(steps + 0.5) + _ZETA_HALF
    return np.asarray(sigma) * step_hours * math.sqrt(2 / math.pi) * total
