"""Finding lines in a periodogram, at a known rate of false alarms.

Each frequency is compared with the median power of its neighbours, so the noise level need not be
known. For Gaussian noise that is white across those neighbours, the chance of passing the
threshold is an exact product over order statistics.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter
from scipy.optimize import brentq

from simulator.arrays import Floats

FALSE_ALARMS = 0.01  # the chance that pure noise gives any line at all
FEWEST_STEPS = 16
_NEIGHBOURS = 64  # on each side
_RESOLUTION = 1e-9  # of the series' size; below this lies rounding, not noise


@dataclass(frozen=True, eq=False)
class Spectrum:
    """At the Fourier frequencies and halfway between them, so that no line falls in a gap."""

    steps: int
    frequency: Floats  # radians a step
    amplitude: Floats
    noise: Floats  # the standard deviation of a fitted amplitude
    threshold: Floats

    def near(self, frequency: float) -> int:
        """The highest entry within half a Fourier bin of a frequency."""
        close = np.argsort(np.abs(self.frequency - frequency))[:2]
        return int(close[self.amplitude[close].argmax()])

    def lines(self) -> list[int]:
        """The entries that pass the threshold, and not through what stronger lines leak.

        Leakage up to the level of the noise is part of the median, and so of the threshold.
        """
        passed = np.flatnonzero(self.amplitude > self.threshold)
        passed = passed[np.argsort(-self.amplitude[passed], kind="stable")]
        margin, found = (self.amplitude - self.threshold + self.noise)[passed], []
        while len(passed):
            found.append(line := int(passed[0]))
            leak = self._leak(self.frequency[line], self.frequency[passed])
            margin -= self.amplitude[line] * leak
            passed, margin = passed[margin > 0], margin[margin > 0]
        return found

    def _leak(self, source: float, at: Floats) -> Floats:
        """The most of a line's amplitude that shows elsewhere: itself, its mirror, and its mean."""

        def envelope(apart: Floats | float) -> Floats:
            grid = np.pi / self.steps  # the true line is within half of this of `source`
            reach = np.maximum(np.abs(np.sin(apart / 2)) - grid / 4, grid / 4)
            return np.asarray(1 / (self.steps * reach))

        mean = 2 * envelope(source) * envelope(at)
        return 1.2 * (envelope(at - source) + envelope(at + source) + mean)


def spectrum(series: Floats, false_alarms: float = FALSE_ALARMS) -> Spectrum:
    """The series needs FEWEST_STEPS steps."""
    steps = len(series)
    bins = (steps - 2) // 2
    amplitude = np.abs(rfft(series - series.mean(), 2 * steps))[2 : 2 + 2 * bins] * 2 / steps
    side = min(_NEIGHBOURS, (bins - 1) // 2)
    median = np.empty_like(amplitude)
    # Within each of the two grids, noise is independent from one frequency to the next.
    for grid in (slice(0, None, 2), slice(1, None, 2)):
        inner = median_filter(amplitude[grid], 2 * side + 1)[side:-side]
        median[grid] = np.pad(inner, side, mode="edge")
    median = np.maximum(median, _RESOLUTION * np.abs(series).max() + 1e-300)
    return Spectrum(
        steps,
        np.pi * np.arange(2, 2 + 2 * bins) / steps,
        amplitude,
        median / np.sqrt(2 * np.log(2)),
        median * threshold_over_median(steps, false_alarms),
    )


@lru_cache(maxsize=256)
def threshold_over_median(steps: int, false_alarms: float) -> float:
    """The amplitude ratio that noise passes, at any of the frequencies, with this probability."""
    bins = (steps - 2) // 2
    side = min(_NEIGHBOURS, (bins - 1) // 2)
    ranks = np.arange(side, 2 * side + 1)

    def excess(ratio: float) -> float:
        return float(-np.log1p(ratio**2 / ranks).sum() - np.log(false_alarms / (2 * bins)))

    return float(brentq(excess, 0, 1e6))
