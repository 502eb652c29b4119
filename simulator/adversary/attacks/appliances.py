"""Appliances: in which steps each sub-metered appliance runs."""

from typing import Any

import numpy as np

from simulator.adversary.attacks.detection import Curve, Detector, margin, scored, skipped, too_few
from simulator.adversary.attacks.learning import clock_detector, detectors
from simulator.adversary.attacks.signals import Signals, local_seconds, signals
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Bools, Floats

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


def labels_of(truth: Truth) -> dict[str, Bools]:
    """The steps in which each appliance runs. Its level is set by the first half alone."""
    powers = truth.appliances.items()
    return {name: power > running_level(power[: truth.half]) for name, power in powers}


def score(found: Signals, nonprivate: Signals | None, truth: Truth) -> Scored:
    """The detectors get the labels of the first half, and nothing else of the truth."""
    labels = labels_of(truth)
    known = {name: on[: truth.half] for name, on in labels.items() if not _too_few(on, truth)}

    def learn(seen: Signals, what: str) -> dict[str, Detector]:
        learnt = detectors(seen, list(known.values()), what) if known else []
        return dict(zip(known, learnt, strict=True))

    attacked = learn(found, "appliances")
    plain = attacked if nonprivate else {}
    if nonprivate and not found.same_as(nonprivate):
        plain = learn(nonprivate, "unprotected appliances")
    scores, arrays = _scored(labels, attacked, plain, truth)
    if truth.shows_only_energy:
        period, covered = truth.periods()
        power = np.bincount(period, truth.gross_load) / np.bincount(period)
        told = learn(Signals.of(truth.axis, power[period]), "appliances from energy")
        for name, on in known.items():
            rivals = attacked[name], told[name], clock_detector(found.clock, on)
            scores[name]["covered"] = _in_covered_periods(labels[name], covered, rivals)
    return scores, arrays


def score_guesses(found: dict[str, Floats], nonprivate: dict[str, Floats], truth: Truth) -> Scored:
    """A user's own scores for each step, by appliance."""
    labels = {name: on for name, on in labels_of(truth).items() if name in found}
    known = {name: on[: truth.half] for name, on in labels.items() if not _too_few(on, truth)}
    attacked, plain = (
        {name: Detector.of(guess[name], on) for name, on in known.items() if name in guess}
        for guess in (found, nonprivate)
    )
    return _scored(labels, attacked, plain, truth)


def _too_few(labels: Bools, truth: Truth) -> str:
    cases = "steps in which it runs", "steps in which it is off"
    return too_few(labels, truth.half, _FEWEST_STEPS, *cases)


def _scored(
    labels: dict[str, Bools],
    attacked: dict[str, Detector],
    plain: dict[str, Detector],
    truth: Truth,
) -> Scored:
    scores, half, clock = {}, truth.half, local_seconds(truth.axis)
    arrays: dict[str, Floats] = {}
    for name, on in labels.items():
        if reason := _too_few(on, truth):
            scores[name] = skipped(reason)
            continue
        by_clock = clock_detector(clock, on[:half])
        detection, curves = scored(on[half:], attacked[name], by_clock, plain.get(name))
        level = running_level(truth.appliances[name][:half])
        scores[name] = detection.as_dict() | {"running_above_mw": level}
        arrays |= {f"{name}/{key}": values for key, values in curves.items()}
    return scores, arrays


def _in_covered_periods(
    labels: Bools, covered: Bools, rivals: tuple[Detector, Detector, Detector]
) -> dict[str, Any] | None:
    """The attack, one who is told only each period's energy, and the clock, on the same steps."""
    tested = len(rivals[0].scores)
    covered, labels = covered[-tested:], labels[-tested:]
    if not (on := labels[covered]).any():
        return None
    attack, energy, clock = (one.scores[covered] for one in rivals)
    return {
        "average_precision": Curve.of(attack, on).average_precision,
        "energy_only": Curve.of(energy, on).average_precision,
        "clock_only": Curve.of(clock, on).average_precision,
        "margin": margin(on, attack, energy),
        "tested": len(on),
        "positives": int(on.sum()),
    }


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
