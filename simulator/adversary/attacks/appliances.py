"""Appliances: in which steps each sub-metered appliance runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simulator.adversary.attacks.detection import Detector, scored, skipped, too_few
from simulator.adversary.attacks.evidence import signals
from simulator.adversary.attacks.learning import clock_detector, detectors
from simulator.adversary.attacks.signals import Signals
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Floats

_RUNNING_MW = 500e-6
_FEWEST_STEPS = 6


def obstacle(view: View, truth: Truth) -> str:
    if truth.appliances:
        return ""
    return (
        f"the run has no appliances of customer {view.customer}; name their columns with "
        '`appliances` in [[loads]], or use pattern = "home"'
    )


def infer(view: View) -> Signals:
    return signals(view)


def score(found: Signals, nonprivate: Signals | None, truth: Truth) -> Scored:
    """The detectors get the labels of the first half, and nothing else of the truth."""
    half = truth.axis.steps // 2
    levels = {name: running_level(power[:half]) for name, power in truth.appliances.items()}
    labels = {name: power > levels[name] for name, power in truth.appliances.items()}
    cases = "steps in which it runs", "steps in which it is off"
    reasons = {name: too_few(on, half, _FEWEST_STEPS, *cases) for name, on in labels.items()}
    scores: dict[str, Any] = {name: skipped(reason) for name, reason in reasons.items()}
    arrays: dict[str, Floats] = {}
    if not (known := {name: on[:half] for name, on in labels.items() if not reasons[name]}):
        return scores, arrays
    attacked = detectors(found, list(known.values()), "appliances")
    plain: Sequence[Detector | None] = attacked if nonprivate else [None] * len(known)
    if nonprivate and not found.same_as(nonprivate):
        plain = detectors(nonprivate, list(known.values()), "unprotected appliances")
    for name, attack, baseline in zip(known, attacked, plain, strict=True):
        clock = clock_detector(found.clock, known[name])
        detection, curves = scored(labels[name][half:], attack, clock, baseline)
        scores[name] = detection.as_dict() | {"running_above_mw": levels[name]}
        arrays |= {f"{name}/{key}": values for key, values in curves.items()}
    return scores, arrays


def running_level(power: Floats) -> float:
    """The mean power in a step above which an appliance counts as running, in MW.

    It is 500 W, or less for one that is small or that runs for a small part of a step: a third of
    the way from standby to the power above which it uses a quarter of its energy.
    """
    if not len(power):
        return _RUNNING_MW
    standby = float(np.quantile(power, 0.1))
    above = np.sort(np.maximum(power - standby, 0))
    energy = np.cumsum(above)
    return standby + min(_RUNNING_MW, float(above[np.searchsorted(energy, 0.75 * energy[-1])]) / 3)
