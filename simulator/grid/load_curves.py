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

    `curve` is (leg, parameter) and `v` is (..., leg). Above vmaxpu a load is an impedance. Below
    vminpu its current falls along a straight line, to that of its rated impedance at vlowpu.
    """
    model, low, least, most, watts, vars_, *zipv, cutoff = curve.T
    inside, square = (v > least) & (v <= most), v**2
    along = (v - low) / np.where(least > low, least - low, 1.0)
    least = np.maximum(least, 1e-9)

    def outside(exponent: int) -> Floats:
        falling = v * (low + along * (least ** (exponent - 1) - low))
        return np.where(v > most, square * most ** (exponent - 2), falling)

    def power(within: Floats | float) -> Floats:
        return np.where(inside, within, outside(0))

    def mixed(impedance: Floats, current: Floats, constant: Floats) -> Floats:
        connected = np.where(cutoff > 0, expit(1000 * (v - cutoff)), 1.0)
        return (impedance * square + current * by_current + constant * by_power) * connected

    by_power, by_current = power(1.0), np.where(inside, v, outside(1))
    held = square / np.clip(v, least, most) ** 2
    models = {
        1: (by_power, by_power),
        2: (square, square),
        3: (by_power, power(square)),
        4: (power(v**watts), power(v**vars_)),
        5: (by_current, by_current),
        6: (held, np.where(inside, 1.0, square)),
        7: (held, square),
        8: (mixed(*zipv[:3]), mixed(*zipv[3:])),
    }
    cases = [v <= low, *(model == number for number in models)]
    active, reactive = zip((square, square), *models.values(), strict=True)
    return np.select(cases, active), np.select(cases, reactive)
