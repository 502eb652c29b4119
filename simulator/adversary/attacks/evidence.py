"""From an observer's readings to the series in which detectors look for a customer's habits."""

from weakref import WeakKeyDictionary

import numpy as np

from simulator.adversary.attacks.estimates import estimates
from simulator.adversary.attacks.signals import Signals
from simulator.adversary.view import View
from simulator.arrays import Floats

_MOST_OTHERS = 3
_FEW_SENSORS = 4
_NEW = 1e-6  # a series is of use if this share of its spread is not in those already kept
_MADE: WeakKeyDictionary[View, Signals] = WeakKeyDictionary()


def signals(view: View) -> Signals:
    if view not in _MADE:
        found = estimates(view)
        draw, others = found.unsmoothed, []
        if not found.chosen.isolated:
            others += [one.load for one in found.by_method.values()]
        if view.readings.shape[1] <= _FEW_SENSORS:
            others += [np.where(np.isnan(one), np.nanmean(one), one) for one in view.readings.T]
        _MADE[view] = Signals.of(view.axis, draw, found.noise, found.unmasked, _novel(draw, others))
    return _MADE[view]


def _novel(draw: Floats, candidates: list[Floats]) -> tuple[Floats, ...]:
    """Those that are not linear in the draw and each other, at a spread of 1."""
    basis: list[Floats] = []
    kept = []
    for series in (draw, *candidates):
        rest = centred = series - series.mean()
        for unit in basis:
            rest = rest - (rest @ unit) * unit
        size = float(np.linalg.norm(rest))
        if size > _NEW * np.linalg.norm(centred) + 1e-12 * np.linalg.norm(series):
            basis.append(rest / size)
            kept += [centred / centred.std()] * (series is not draw)
    return tuple(kept[:_MOST_OTHERS])
