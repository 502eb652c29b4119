"""Lower bounds on each step's objective, from the cuts of other steps' solves.

A cut holds at any load, but at its own price only. The optimal cost is concave in the price, so
the chord between two cuts at a lower and a higher price holds at every price between them.
"""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.solving.outcome import Cut

_ENTRIES = 60_000  # steps times cuts that are evaluated together
_NEAR = 32  # a step is tried on at least this many cuts to either side of its price
_NONE = -1e100  # the height of a chord's end that is not yet found
_CHORDS = 8  # tried at most for each step; each one's slope chooses the ends of the next


class Bounds:
    """The best bound so far at each step, in $/h over the base cost."""

    def __init__(self, inputs: Floats, price: Floats) -> None:
        self.inputs, self.price = inputs, price
        self.value = np.full(len(inputs), -np.inf)
        # The ends of each step's chord, (step, side): their heights, and their prices less its own.
        self._heights = np.full((len(inputs), 2), _NONE)
        self._offsets = np.tile([-1.0, 1.0], (len(inputs), 1))
        self._slopes = np.zeros(len(inputs))

    def improve(self, steps: Ints, table: Floats) -> None:
        """Raise the bounds of these steps by the cuts of `as_table`."""
        if not len(table):
            return
        table = table[np.argsort(table[:, 0], kind="stable")]
        prices = table[:, 0]
        starts = np.searchsorted(prices, self.price[steps]) // _NEAR * _NEAR
        for start in np.unique(starts):
            alike = steps[starts == start]
            highest = prices[min(start + 2 * _NEAR, len(prices)) - 1]
            near = table[max(start - _NEAR, 0) : np.searchsorted(prices, highest, side="right")]
            size = max(_ENTRIES // len(near), 32)
            for first in range(0, len(alike), size):
                self._raise(alike[first : first + size], near)

    def _raise(self, steps: Ints, table: Floats) -> None:
        heights = self.inputs[steps] @ table[:, 2:].T + table[:, 1]
        offsets = table[:, 0] - self.price[steps, None]
        if offsets.any():
            self._draw_chords(steps, heights, offsets)
            heights = np.where(offsets == 0, heights, -np.inf)
        self.value[steps] = np.maximum(self.value[steps], heights.max(axis=1))

    def _draw_chords(self, steps: Ints, heights: Floats, offsets: Floats) -> None:
        heights = np.hstack([self._heights[steps], heights])
        offsets = np.hstack([self._offsets[steps], offsets])
        for _ in range(_CHORDS):
            above = heights - self._slopes[steps, None] * offsets
            left = np.where(offsets < 0, above, _NONE * 2).argmax(axis=1)
            right = np.where(offsets > 0, above, _NONE * 2).argmax(axis=1)
            ends = np.arange(len(steps))[:, None], np.column_stack([left, right])
            self._heights[steps], self._offsets[steps] = high, off = heights[ends], offsets[ends]
            whole = high.min(axis=1) > _NONE
            slope = np.where(whole, (high[:, 1] - high[:, 0]) / (off[:, 1] - off[:, 0]), 0)
            chord = np.where(whole, high[:, 0] - slope * off[:, 0], -np.inf)
            self.value[steps] = np.maximum(self.value[steps], chord)
            turned, self._slopes[steps] = slope != self._slopes[steps], slope
            if not turned.any():
                return
            steps, heights, offsets = steps[turned], heights[turned], offsets[turned]


def as_table(cuts: list[Cut]) -> Floats:
    """A row for each cut: its price, its constant, and then its slopes."""
    if not cuts:
        return np.zeros(0)
    return np.hstack([[(cut.price, cut.constant) for cut in cuts], [cut.slope for cut in cuts]])
