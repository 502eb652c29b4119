"""Periodicity: noise that hides one step averages away over many.

Each frequency of the periodogram is compared with the median power of its neighbours, so the noise
level need not be known. For Gaussian noise that is white across those neighbours, the chance of
passing the threshold is an exact product over order statistics.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter
from scipy.optimize import brentq

from simulator.adversary.attacks.estimates import estimates
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Floats
from simulator.loads.patterns import periodic

FALSE_ALARMS = 0.01  # the chance that pure noise gives any line at all
FEWEST_STEPS = 16
_NEIGHBOURS = 64  # on each side
_RESOLUTION = 1e-9  # of the series' size; below this lies rounding, not noise
_LISTED = 10
_GROWTH = 1.1  # from one length of record that is tried to the next


def obstacle(view: View, truth: Truth) -> str:
    return f"it needs {FEWEST_STEPS} steps or more" if view.axis.steps < FEWEST_STEPS else ""


def infer(view: View) -> Floats:
    """The series in which to search; `spectrum` does so for any length of it."""
    return estimates(view).unsmoothed


def score(found: Floats, nonprivate: Floats, truth: Truth) -> Scored:
    whole, plain = spectrum(found), spectrum(nonprivate)
    lines, hours = whole.lines(), truth.axis.step_seconds / 3600
    true_lines = _true_lines(truth)
    frequencies = [line["frequency"] for line in true_lines]
    for line, survived, plain_survived in zip(
        true_lines, _survival(found, frequencies), _survival(nonprivate, frequencies), strict=True
    ):
        at = whole.near(line["frequency"])
        line |= {
            "height": float(whole.amplitude[at] / whole.noise[at]),
            "found": survived is not None,
            "steps_survived": survived,
            "nonprivate_steps_survived": plain_survived,
        }
    scores = {
        "false_alarm_rate": FALSE_ALARMS,
        "lines_found": len(lines),
        "blind_lines_found": len(spectrum(np.full(len(found), truth.nominal)).lines()),
        "nonprivate_lines_found": len(plain.lines()),
        "lines": [
            {
                "frequency": float(whole.frequency[at]),
                "period_hours": float(2 * np.pi / whole.frequency[at] * hours),
                "amplitude_mw": float(whole.amplitude[at]),
                "height": float(whole.amplitude[at] / whole.noise[at]),
            }
            for at in lines[:_LISTED]
        ],
        "components": true_lines,
    }
    arrays = {
        "frequency": whole.frequency,
        "amplitude": whole.amplitude,
        "threshold": whole.threshold,
        "nonprivate_amplitude": plain.amplitude,
        "true_amplitude": spectrum(truth.gross_load).amplitude,
    }
    return scores, arrays


def _true_lines(truth: Truth) -> list[dict[str, Any]]:
    """The fundamentals of k(t). Terms of one frequency make one line, and cannot be told apart."""
    groups: dict[float, list[int]] = {}
    components, level = truth.pattern
    for number, part in enumerate(components):
        groups.setdefault(part.frequency, []).append(number)
    turn, lines = np.arange(4096), []
    for frequency, numbers in groups.items():
        one_period = tuple(
            components[k].model_copy(update={"frequency": 2 * np.pi / len(turn)}) for k in numbers
        )
        size = 2 * abs(np.fft.rfft(periodic(turn, one_period))[1]) / len(turn)
        seen_at = abs((frequency + np.pi) % (2 * np.pi) - np.pi) if frequency > np.pi else frequency
        if seen_at and size > 1e-12:
            terms = [k + 1 for k in numbers]
            amplitude = float(size * abs(level))
            lines.append({"terms": terms, "frequency": seen_at, "amplitude_mw": amplitude})
    return lines


def _survival(series: Floats, frequencies: list[float]) -> list[int | None]:
    """The length of record from which each line is always found, or None if it is still hidden."""
    since: list[int | None] = [None] * len(frequencies)
    searching, steps = set(range(len(frequencies))), len(series)
    while searching and steps >= FEWEST_STEPS:
        seen = spectrum(series[:steps])
        found = seen.frequency[seen.lines()]
        searching = {
            k
            for k in searching
            if frequencies[k] * steps >= 2 * np.pi  # less than a period is only a trend
            and (abs(found - frequencies[k]) <= np.pi / steps).any()
        }
        for k in searching:
            since[k] = steps
        steps = int(steps / _GROWTH)
    return since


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
