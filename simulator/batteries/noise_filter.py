"""The filter C, near the square root of a running sum, and the spread of the noise n = C⁻¹w.

C(z) = Π (1 − ζz)/(1 − πz), with z a delay of one step. Its poles π and zeros ζ interlace, and are
spaced logarithmically in their distance from 1 (Dvijotham, McMahan, Pillutla, Steinke, Thakurta).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from simulator.arrays import Floats, Ints

_SECTIONS = 6
_SLOWEST, _FASTEST = 0.25, 1.35  # decay rates of the roots: over the whole run, and over one step
_BATCHES = 64


@dataclass(frozen=True, eq=False)
class NoiseFilter:
    """Spreads are for innovations of σ = 1. They grow with time, and are those at a batch's end."""

    poles: Floats
    zeros: Floats
    sensitivity: float  # ‖c‖₂ over the run, where c is the impulse response of C
    batch_steps: Ints  # (batch,), adding up to the run
    step_std: Floats  # (batch,), of one step's noise
    sum_std: Floats  # (batch,), of the noise's running sum

    @property
    def inverse_sections(self) -> Floats:
        """C⁻¹ for scipy's sosfilt. Pairing slow roots with fast ones keeps them accurate."""
        pairs = [[k, _SECTIONS - 1 - k] for k in range(_SECTIONS // 2)]
        return np.array([[*np.poly(self.poles[p]), *np.poly(self.zeros[p])] for p in pairs])


@lru_cache(maxsize=16)
def noise_filter(steps: int) -> NoiseFilter:
    roots = np.exp(-np.geomspace(_SLOWEST / max(steps, 200), _FASTEST, 2 * _SECTIONS))
    poles, zeros = roots[::2], roots[1::2]
    ends = np.unique(np.ceil(steps * np.linspace(0, 1, _BATCHES + 1) ** 2).astype(np.int64))
    return NoiseFilter(
        poles,
        zeros,
        float(_norms(zeros, poles, ends[-1:])[0]),
        np.diff(ends),
        _norms(poles, zeros, ends[1:]),
        _norms(poles, np.r_[zeros, 1.0], ends[1:]),
    )


def _norms(zeros: Floats, poles: Floats, lengths: Ints) -> Floats:
    """The 2-norms of the first `lengths` terms of Π(1 − ζz)/Π(1 − πz), by partial fractions.

    Term 0 is 1, and term t after it is Σ weight·π^(t − 1).
    """
    apart = poles[:, None] - poles + np.eye(len(poles))
    weight = (poles[:, None] - zeros).prod(axis=1) / apart.prod(axis=1)
    weight *= poles ** (len(poles) - len(zeros))
    decay = np.minimum(np.log(poles)[:, None] + np.log(poles), -1e-100)
    sums = np.expm1((lengths[:, None, None] - 1) * decay) / np.expm1(decay)
    return np.sqrt(1 + sums @ weight @ weight)
