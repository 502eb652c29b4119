"""Scoring a detector that learns on the first half of a run, on the second half."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

import numpy as np

from simulator.arrays import Bools, Floats

Finding = Literal["most", "some", "nothing"]

_MOST, _SOME, _LEAST = 0.5, 0.1, 0.005  # shares of the way from the clock alone to certainty
_PARTS = 12  # of the tested half, for the jackknife
_MOST_POINTS = 200
_KEYS = ("average_precision", "clock_only", "nonprivate", "f1", "clock_only_f1", "nonprivate_f1")


@dataclass(frozen=True, eq=False)
class Detector:
    """What was learnt from the first half's labels."""

    scores: Floats  # for the second half; high where a positive is likely
    threshold: float  # an alarm is a score of this or more

    @classmethod
    def of(cls, scores: Floats, labels: Bools) -> "Detector":
        """From scores for both halves, and the first half's labels."""
        known = len(labels)
        return cls(scores[known:], Curve.of(scores[:known], labels).best_threshold)

    def f1(self, labels: Bools) -> float:
        alarms = self.scores >= self.threshold
        return float(2 * (alarms & labels).sum() / (alarms.sum() + labels.sum()))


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


@dataclass(frozen=True)
class Detection:
    """An attack's scores, beside the clock alone and the same attack with no protection."""

    average_precision: float
    clock_only: float
    nonprivate: float | None
    f1: float
    clock_only_f1: float
    nonprivate_f1: float | None
    margin: float  # two standard errors of the attack's lead over the clock
    tested: int  # steps or days
    positives: int
    found: int  # positives with an alarm
    false_alarms: int

    @classmethod
    def of(cls, scores: dict[str, Any]) -> "Detection":
        return cls(**{field.name: scores[field.name] for field in fields(cls)})

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"finding": self.finding}

    @property
    def finding(self) -> Finding:
        return self._judged(self.average_precision)

    @property
    def fails_anyway(self) -> bool:
        """Whether it finds nothing without protection either, which is then not what stops it."""
        return self.nonprivate is not None and self._judged(self.nonprivate) == "nothing"

    def _judged(self, precision: float) -> Finding:
        """By how far it gets from the clock to certainty. A small lead has to be beyond chance."""
        lead, room = precision - self.clock_only, 1 - self.clock_only
        if lead > _MOST * room:
            return "most"
        return "some" if lead > min(max(self.margin, _LEAST * room), _SOME * room) else "nothing"


def scored(
    labels: Bools, attack: Detector, clock: Detector, nonprivate: Detector | None
) -> tuple[Detection, dict[str, Floats]]:
    """`labels` are the second half's."""
    detectors = {"": attack, "clock_only_": clock, "nonprivate_": nonprivate}
    curves = {key: Curve.of(one.scores, labels) for key, one in detectors.items() if one}
    alarms = attack.scores >= attack.threshold
    detection = Detection(
        curves[""].average_precision,
        curves["clock_only_"].average_precision,
        curves["nonprivate_"].average_precision if nonprivate else None,
        attack.f1(labels),
        clock.f1(labels),
        nonprivate.f1(labels) if nonprivate else None,
        margin(labels, attack.scores, clock.scores),
        len(labels),
        int(labels.sum()),
        int((alarms & labels).sum()),
        int((alarms & ~labels).sum()),
    )
    arrays = {f"{key}curve": curve.thinned() for key, curve in curves.items()}
    return detection, arrays | {"label": labels.astype(float), "alarm": alarms.astype(float)}


def margin(labels: Bools, attack: Floats, rival: Floats) -> float:
    """Two standard errors of the attack's lead, from leaving out each part of the time in turn."""
    part = np.arange(len(labels)) * _PARTS // len(labels)
    kept = [k for k in np.unique(part) if labels[part != k].any()]
    if len(kept) < len(np.unique(part)):  # one part holds every positive
        return 1.0
    leads = np.zeros(len(kept))
    for sign, scores in ((1, attack), (-1, rival)):
        order = np.argsort(-scores)  # sorting once makes each curve quick
        rests = (order[part[order] != k] for k in kept)
        leads += [sign * Curve.of(scores[rest], labels[rest]).average_precision for rest in rests]
    return min(2 * float(np.sqrt((len(kept) - 1) * leads.var())), 1.0)


def too_few(labels: Bools, half: int, least: int, yes: str, no: str) -> str:
    """Why these labels cannot train and test a detector, or "". `yes` and `no` name the cases."""
    for part, name, needed in ((labels[:half], "first", least), (labels[half:], "second", 1)):
        for count, what in ((int(part.sum()), yes), (int((~part).sum()), no)):
            if count < needed:
                have = f"only {count}" if count else "no"
                return (
                    f"the {name} half of the run has {have} {what}, and the attack needs {needed}"
                )
    return ""


def skipped(reason: str) -> dict[str, Any]:
    return {**dict.fromkeys(_KEYS), "skipped": reason}
