"""Periodicity: noise that hides one step averages away over many."""

from typing import Any

import numpy as np

from simulator.adversary.attacks.estimates import estimates
from simulator.adversary.attacks.spectrum import FALSE_ALARMS, FEWEST_STEPS, spectrum
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Floats
from simulator.loads.patterns import periodic

_LISTED = 10
_GROWTH = 1.1  # from one length of record that is tried to the next


def obstacle(view: View, truth: Truth) -> str:
    return f"it needs {FEWEST_STEPS} steps or more" * (view.axis.steps < FEWEST_STEPS)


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
        "true_amplitude": spectrum(truth.load).amplitude,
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
