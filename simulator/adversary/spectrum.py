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
        """The entries that pass the threshold by more than stronger lines leak into them."""
        passed = np.flatnonzero(self.amplitude > self.threshold)
        passed = passed[np.argsort(-self.amplitude[passed], kind="stable")]
        margin, found = (self.amplitude - self.threshold)[passed], []
        while len(passed):
            found.append(line := int(passed[0]))
            bins = np.abs(passed - line) / 2
            margin -= 1.2 * self.amplitude[line] / (np.pi * np.maximum(bins - 0.25, 0.25))
            passed, margin = passed[margin > 0], margin[margin > 0]
        return found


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
