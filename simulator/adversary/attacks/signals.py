"""What a detector sees of each step: the clock, and the shape of the readings around it.

Nothing here is given a label or a true load.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from simulator.adversary.attacks.estimates import estimates, nearby_readings
from simulator.adversary.attacks.smoothing import band_power
from simulator.adversary.attacks.unmasking import Unmasked, changes_of
from simulator.adversary.view import View, through
from simulator.arrays import Bools, Floats, Ints
from simulator.loads.axis import DAY, TimeAxis

_LAGS = (1, 2, 3, 4, 8, 16)
_WIDTHS = (3, 7, 15, 41, 121)
_MARGIN = 2 * _WIDTHS[-1]
_MOST_OTHERS, _FEW_SENSORS = 3, 4
_NEW = 1e-6  # a series is of use if this share of its spread is not in those already kept


def local_seconds(axis: TimeAxis) -> Ints:
    """The middle of each step on the local clock, in seconds since 1970."""
    return axis.local_clock(0, axis.steps) + axis.step_seconds // 2


def weekday(days: Ints) -> Ints:
    """Monday is 0, for days since 1970."""
    return (days + 3) % 7


@dataclass(frozen=True, eq=False)
class Signals:
    """Each array is (step,)."""

    clock: Ints  # local seconds
    draw: Floats  # the estimate of what the customer draws, in MW
    use: Floats  # of what they use, as far as a battery's charge can be told
    matched: Floats
    changes: Ints  # the steps at which the draw changes, from 0 to the number of steps
    others: tuple[Floats, ...]  # series that say something which the draw does not
    clues: tuple[Floats, ...]  # what a battery's rule gives away, and the public series that move

    @classmethod
    def of(
        cls,
        axis: TimeAxis,
        draw: Floats,
        noise: float = 0.0,
        unmasked: Unmasked | None = None,
        others: tuple[Floats, ...] = (),
        public: tuple[Floats, ...] = (),
    ) -> "Signals":
        """`noise` is the std of the error that is fresh at each step of the draw."""
        clock, behind = local_seconds(axis), unmasked or Unmasked(draw)
        changes = changes_of(draw, noise)
        clues = (*behind.clues, *public)
        return cls(clock, draw, behind.use, _matched(draw, clock), changes, others, clues)

    @property
    def moving(self) -> Bools:
        """The steps just before and just after a change of the draw."""
        moving = np.zeros(len(self.draw), dtype=bool)
        moving[self.changes[1:-1]] = moving[self.changes[1:-1] - 1] = True
        return moving

    def same_as(self, other: "Signals") -> bool:
        """Whether the two differ by no more than rounding, as they do without protection."""
        mine, theirs = ((s.draw, *s.others, *s.clues) for s in (self, other))
        return len(mine) == len(theirs) and all(
            np.abs(a - b).max() <= 1e-7 * np.ptp(a) for a, b in zip(mine, theirs, strict=True)
        )

    def table(self, steps: Ints) -> NDArray[np.float32]:
        """(step, feature) for these steps, which are sorted. Memory grows with their range."""
        first = max(int(steps[0]) - _MARGIN, 0)
        around, at = slice(first, int(steps[-1]) + 1 + _MARGIN), steps - first
        columns = [
            self.clock[steps] % DAY,
            weekday(self.clock[steps] // DAY) >= 5,
            *(series[steps] for series in self.clues),
            *self._holds(steps),
            *(column[at] for column in _shape(self.draw[around])),
            *(column[at] for column in _pulses(self.matched[around])),
            *(column[at] for series in self.others for column in _outline(series[around])),
        ]
        return np.array(columns, dtype=np.float32).T

    def _holds(self, steps: Ints) -> Iterator[Floats | Ints]:
        """The holds, or runs of constant draw, around each step.

        A battery gives up a draw when it is empty, full or at its power limit. So the step of a
        change shows the load, and the length of a hold shows the mean load during it.
        """
        changes, last = self.changes, len(self.changes) - 2
        hold = np.searchsorted(changes, steps, "right") - 1
        yield steps - changes[hold]
        yield changes[hold + 1] - steps
        for offset in (-2, -1, 0, 1, 2):
            other = np.clip(hold + offset, 0, last)
            yield changes[other + 1] - changes[other]
            if offset:
                yield self.draw[changes[other]] - self.draw[steps]


_MADE: WeakKeyDictionary[View, Signals] = WeakKeyDictionary()


def signals(view: View) -> Signals:
    if view in _MADE:
        return _MADE[view]
    found = estimates(view)
    others: list[Floats] = []
    draw = found.unsmoothed
    if found.unmasked and found.solar.any():  # a rule may hold the draw, or what the sun adds to it
        draw, others = draw - found.solar, [draw]
    if view.observer.sees_prices:
        prices = through(view, np.flatnonzero(view.observer.is_price))
        others += list(nearby_readings(prices, _FEW_SENSORS).T)
    if not found.chosen.isolated:
        others += [one.load for one in found.by_method.values()]
    if len(view.observer.sensors) <= _FEW_SENSORS:
        others += list(nearby_readings(view, _FEW_SENSORS).T)
    public = [found.solar, view.public.buy, view.public.sell] if view.battery else []
    moving = tuple(series for series in public if np.ptp(series))
    _MADE[view] = Signals.of(
        view.axis, draw, found.noise, found.unmasked, _novel(draw, others), moving
    )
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
            if series is not draw:
                kept.append(centred / centred.std())
    return tuple(kept[:_MOST_OTHERS])


def _shifted(series: Floats, lag: int) -> Floats:
    """The value `lag` steps before each step."""
    return series[np.clip(np.arange(len(series)) - lag, 0, len(series) - 1)]


def _outline(series: Floats) -> Iterator[Floats]:
    yield series
    for lag in (-2, -1, 1, 2):
        yield series - _shifted(series, lag)
    yield series - uniform_filter1d(series, _WIDTHS[2])


def _shape(draw: Floats) -> Iterator[Floats]:
    yield draw
    for lag in _LAGS:
        before, after = draw - _shifted(draw, lag), draw - _shifted(draw, -lag)
        yield from (before, after, np.minimum(before, after))
    change = draw - _shifted(draw, 1)
    for width in _WIDTHS:
        mean = uniform_filter1d(draw, width)
        yield from (draw - minimum_filter1d(draw, width), maximum_filter1d(draw, width) - draw)
        yield from (mean, uniform_filter1d(np.abs(change), width))
        if width > _WIDTHS[1]:
            # The edges that open and close a use, and the other phases of a programme.
            yield _shifted(maximum_filter1d(change, width), width // 2)
            yield _shifted(minimum_filter1d(change, width), -(width // 2) - 1)
            yield from (_shifted(mean, width), _shifted(mean, -width))


def _pulses(matched: Floats) -> Iterator[Floats]:
    """The best linear test for a pulse of each width, wherever it lies over the step."""
    yield matched
    for width in (2, 3, 5, 9, 17, 33):
        mean = uniform_filter1d(matched, width)
        yield mean
        yield maximum_filter1d(mean, width, origin=width % 2 - 1)


def _matched(draw: Floats, clock: Ints) -> Floats:
    """The draw, less its daily profile, times the inverse of its own covariance.

    Summed over a pulse, this is the likelihood ratio for that pulse in Gaussian noise of any
    colour. It undoes a battery's noise filter, and allows for the rest of the load as well.
    """
    usual = pd.Series(draw).groupby(clock % DAY // 1_800).transform("mean").to_numpy()
    waves = dct(draw - usual, norm="ortho")
    return np.asarray(idct(waves * waves.std() / band_power(waves), norm="ortho"))
