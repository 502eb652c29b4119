"""Smoothing over time: a Wiener filter that takes the load's spectrum from the series itself."""

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import uniform_filter1d

from simulator.arrays import Floats

_MEDIAN_SQUARE = 0.4549364231195727  # of a standard normal


def smooth(series: Floats, noise: float) -> Floats:
    """Remove white noise of variance `noise`, or as much of it as the series can hold."""
    steps = len(series)
    coefficients = dct(series, norm="ortho")
    power = coefficients**2
    if steps >= 32:
        noise = min(noise, 1.2 * float(np.median(power[steps // 2 :])) / _MEDIAN_SQUARE)
    if noise <= 0:
        return series
    # A line that noise could not have made keeps its own power. The rest share their neighbours'.
    lines = power > noise * (2 * np.log(steps) + 2)
    width = 2 * int(np.sqrt(steps)) + 1
    level = np.where(lines, power, uniform_filter1d(np.where(lines, noise, power), width))
    gain = 1 - noise / np.maximum(level, noise)
    return np.asarray(idct(coefficients * gain, norm="ortho"))
