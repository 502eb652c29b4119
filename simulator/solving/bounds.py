"""Lower bounds on each step's objective, from the cuts of other steps' solves.

A cut holds at any load, but at its own price only. The optimal cost is concave in the price, so
the chord between two cuts at a lower and a higher price holds at every price between them.
"""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.solving.outcome import Cut

_ENTRIES = 60_000  # steps times cuts that are evaluated together
_CHORDS = 3  # tried for each step; each one's slope chooses the ends of the next


class Bounds:
    """The best bound so far at each step, in $/h over the base cost."""

    def __init__(self, inputs: Floats, price: Floats) -> None:
        self.inputs, self.price = inputs, price
        self.value = np.full(len(inputs), -np.inf)
        # The ends of each step's chord, (step, side): their heights, and their prices less its own.
        self._heights = np.full((len(inputs), 2), -np.inf)
        self._offsets = np.tile([-1.0, 1.0], (len(inputs), 1))

    def improve(self, steps: Ints, table: Floats) -> None:
        """Raise the bounds of these steps by the cuts of `as_table`."""
        if not len(table):
            return
        size = max(_ENTRIES // len(table), 32)
        for first in range(0, len(steps), size):
            some = steps[first : first + size]
            heights = self.inputs[some] @ table[:, 2:].T + table[:, 1]
            offsets = table[:, 0] - self.price[some, None]
            if offsets.any():
                self._draw_chords(some, heights, offsets)
                heights[offsets != 0] = -np.inf
            self.value[some] = np.maximum(self.value[some], heights.max(axis=1))

    def _draw_chords(self, steps: Ints, heights: Floats, offsets: Floats) -> None:
        end_heights, end_offsets = self._heights[steps], self._offsets[steps]
        heights, offsets = np.hstack([end_heights, heights]), np.hstack([end_offsets, offsets])
        sides = np.where(offsets < 0, heights, -np.inf), np.where(offsets > 0, heights, -np.inf)
        each, best = np.arange(len(steps)), self.value[steps]
        with np.errstate(invalid="ignore"):
            for _ in range(_CHORDS):
                slope = _slope(end_heights, end_offsets)
                tilt = np.where(np.isfinite(slope), slope, 0)[:, None] * offsets
                for k, side in enumerate(sides):
                    end = (side - tilt).argmax(axis=1)
                    end = np.where(np.isfinite(side[each, end]), end, k)
                    end_heights[:, k], end_offsets[:, k] = side[each, end], offsets[each, end]
                slope = _slope(end_heights, end_offsets)
                best = np.fmax(
                    best,
                    end_heights[:, 0] - slope * end_offsets[:, 0],
                    where=np.isfinite(slope),
                    out=best,
                )
        self._heights[steps], self._offsets[steps], self.value[steps] = (
            end_heights,
            end_offsets,
            best,
        )


def _slope(heights: Floats, offsets: Floats) -> Floats:
    return (heights[:, 1] - heights[:, 0]) / (offsets[:, 1] - offsets[:, 0])


def as_table(cuts: list[Cut]) -> Floats:
    """A row for each cut: its price, its constant, and then its slopes."""
    if not cuts:
        return np.zeros(0)
    return np.hstack([[(cut.price, cut.constant) for cut in cuts], [cut.slope for cut in cuts]])
