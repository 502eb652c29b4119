"""Smoothing over time: a Wiener filter that takes the load's spectrum from the series itself."""

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import uniform_filter1d

from simulator.arrays import Floats

_MEDIAN_SQUARE = 0.4549364231195727  # of a standard normal
_BANDS, _NARROWEST_BAND = 60, 30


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


def smooth_coloured(series: Floats, noise: Floats) -> Floats:
    """Remove noise whose variance in each of the series' cosine waves is known."""
    mean = series.mean()
    waves = dct(series - mean, norm="ortho")
    level = band_power(waves)
    level = np.where(waves**2 > level * (2 * np.log(len(waves)) + 2), waves**2, level)
    return np.asarray(mean + idct(waves * (1 - noise / np.maximum(level, noise)), norm="ortho"))


def band_power(waves: Floats) -> Floats:
    """The mean power around each wave, over bands that widen with the frequency. It is above 0."""
    edges = np.geomspace(1, len(waves), _BANDS)[:-1] // _NARROWEST_BAND * _NARROWEST_BAND
    starts = np.unique(edges.astype(int))
    sizes = np.diff(np.r_[starts, len(waves)])
    power = np.add.reduceat(waves**2, starts) / sizes
    power += 1e-12 * power.max() + 1e-300
    return np.asarray(np.interp(np.arange(len(waves)), starts + sizes / 2, power))
