"""Rates of detection and of false alarms, over every threshold."""

import numpy as np

from simulator.arrays import Floats, Ints

_MOST_POINTS = 400


def exceeding(scores: Floats, thresholds: Floats) -> Ints:
    """How many scores lie above each threshold."""
    return len(scores) - np.searchsorted(np.sort(scores), thresholds, side="right")


def roc(positive: Floats, negative: Floats) -> tuple[Floats, Floats]:
    """(false alarm rate, detection rate), from (0, 0) to (1, 1)."""
    thresholds = np.r_[np.unique(np.r_[positive, negative])[::-1], -np.inf]
    return (
        exceeding(negative, thresholds) / len(negative),
        exceeding(positive, thresholds) / len(positive),
    )


def area(curve: tuple[Floats, Floats]) -> float:
    return float(np.trapezoid(curve[1], curve[0]))


def detection_at(curve: tuple[Floats, Floats], false_alarms: float) -> float:
    """A test may toss a coin between two thresholds, so the curve is interpolated."""
    return float(np.interp(false_alarms, *curve))


def thinned(curve: tuple[Floats, Floats]) -> Floats:
    """(2, point), with few enough points to plot, spaced evenly along the curve."""
    length = curve[0] + curve[1]
    keep = np.unique(np.searchsorted(length, np.linspace(0, 2, _MOST_POINTS)))
    return np.array(curve)[:, keep]
