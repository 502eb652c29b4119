"""Scoring a detector that learns on the first half of a run, on the second half."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.arrays import Bools, Floats

_MOST_POINTS = 200
_KEYS = ("average_precision", "clock_only", "nonprivate", "f1", "clock_only_f1", "nonprivate_f1")


@dataclass(frozen=True, eq=False)
class Detector:
    """What was learnt from the first half's labels."""

    scores: Floats  # for the second half; high where a positive is likely
    threshold: float  # an alarm is a score of this or more


@dataclass(frozen=True, eq=False)
class Curve:
    """At each distinct score, from the highest down."""

    thresholds: Floats
    recall: Floats
    precision: Floats

    @classmethod
    def of(cls, scores: Floats, labels: Bools, weights: Floats | None = None) -> "Curve":
        order = np.argsort(-scores, kind="stable")
        weights = np.ones(len(order)) if weights is None else weights[order]
        ends = np.r_[np.flatnonzero(np.diff(scores[order])), len(order) - 1]
        hits = np.cumsum(weights * labels[order])[ends]
        return cls(scores[order][ends], hits / hits[-1], hits / np.cumsum(weights)[ends])

    @property
    def average_precision(self) -> float:
        return min(float(np.diff(self.recall, prepend=0) @ self.precision), 1.0)

    @property
    def best_threshold(self) -> float:
        """That of the highest F1, halfway to the next score down."""
        f1 = self.precision * self.recall / np.maximum(self.precision + self.recall, 1e-300)
        return float(self.thresholds[f1.argmax() :][:2].mean())

    def thinned(self) -> Floats:
        """(2, point): recall and precision."""
        keep = np.unique(np.searchsorted(self.recall, np.linspace(0, 1, _MOST_POINTS)[1:]))
        return np.array([self.recall, self.precision])[:, keep]


@dataclass(frozen=True, eq=False)
class Detection:
    """An attack beside the clock alone, and beside the same attack with no protection."""

    labels: Bools  # the second half's
    attack: Detector
    clock_only: Detector
    nonprivate: Detector | None

    def scored(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        detectors = {"": self.attack, "clock_only_": self.clock_only}
        detectors |= {"nonprivate_": self.nonprivate} if self.nonprivate else {}
        curves = {key: Curve.of(one.scores, self.labels) for key, one in detectors.items()}
        figures = {key[:-1] or _KEYS[0]: one.average_precision for key, one in curves.items()}
        figures |= {f"{key}f1": self._f1(one) for key, one in detectors.items()}
        alarms = self.attack.scores >= self.attack.threshold
        hits, positives = int((alarms & self.labels).sum()), int(self.labels.sum())
        scores: dict[str, Any] = {key: figures.get(key) for key in _KEYS} | {
            "tested": len(self.labels),
            "positives": positives,
            "found": hits,
            "false_alarms": int(alarms.sum()) - hits,
        }
        arrays = {f"{key}curve": curve.thinned() for key, curve in curves.items()}
        return scores, arrays | {"label": self.labels * 1.0, "alarm": alarms * 1.0}

    def _f1(self, detector: Detector) -> float:
        alarms = detector.scores >= detector.threshold
        return float(2 * (alarms & self.labels).sum() / (alarms.sum() + self.labels.sum()))


def too_few(labels: Bools, half: int, least: int, yes: str, no: str) -> str:
    """Why these labels cannot train and test a detector, or "". `yes` and `no` name the cases."""
    for part, name, needed in ((labels[:half], "first", least), (labels[half:], "second", 1)):
        for count, what in ((int(part.sum()), yes), (int((~part).sum()), no)):
            if count < needed:
                have = f"only {count} of the {needed} {what} that it needs" if count else ""
                return f"the {name} half of the run has {have or f'no {what}'}"
    return ""


def skipped(reason: str) -> dict[str, Any]:
    return {**dict.fromkeys(_KEYS), "skipped": reason}
