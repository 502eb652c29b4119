"""How the power of each of OpenDSS's eight load models follows its voltage."""

import numpy as np
from scipy.special import expit

from simulator.arrays import Floats

# The names are those of OpenDSS's properties; the last seven are its ZIPV.
PARAMETERS = (
    *("model", "vlowpu", "vminpu", "vmaxpu", "cvrwatts", "cvrvars"),
    *("z_p", "i_p", "p_p", "z_q", "i_q", "p_q", "cutoff"),
)


def power_factors(curve: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Active and reactive power over their rated values, at `v` times the rated voltage.

    `curve` is (leg, parameter) and `v` is (..., leg).
    """
    return active_factor(curve, v), _factor(curve, v, reactive=True)


def active_factor(curve: Floats, v: Floats) -> Floats:
    return _factor(curve, v, reactive=False)


def _factor(curve: Floats, v: Floats, reactive: bool) -> Floats:
    """Every load is its rated impedance up to vlowpu."""
    factor, curve = np.empty(v.shape), np.broadcast_to(curve, (v.shape[-1], len(PARAMETERS)))
    for model in np.unique(curve[:, 0]):
        legs = curve[:, 0] == model
        factor[..., legs] = _above_low(int(model), curve[legs], v[..., legs], reactive)
    return np.where(v <= curve[:, 1], v**2, factor)


def _above_low(model: int, curve: Floats, v: Floats, reactive: bool) -> Floats:
    _, low, least, most, watts, vars_, *zipv, cutoff = curve.T
    width, least = np.where(least > low, least - low, 1.0), np.maximum(least, 1e-9)
    inside, square = (v > least) & (v <= most), v**2

    def banded(within: Floats | float, exponent: int = 0) -> Floats:
        """Above vmaxpu an impedance. Below vminpu the current falls along a straight line."""
        falling = v * (low + (v - low) * ((least ** (exponent - 1) - low) / width))
        outside = np.where(v > most, square * most ** (exponent - 2), falling)
        return np.where(inside, within, outside)

    match model, reactive:
        case (1, _) | (3, False):
            return banded(1.0)
        case (2, _) | (7, True):
            return square
        case (3, True):
            return banded(square)
        case (4, _):
            return banded(v ** (vars_ if reactive else watts))
        case (5, _):
            return banded(v, 1)
        case (6 | 7, False):
            return square / np.clip(v, least, most) ** 2
        case (6, True):
            return np.where(inside, 1.0, square)
    impedance, current, constant = zipv[3:] if reactive else zipv[:3]
    connected = np.where(cutoff > 0, expit(1000 * (v - cutoff)), 1.0)
    return (impedance * square + current * banded(v, 1) + constant * banded(1.0)) * connected
