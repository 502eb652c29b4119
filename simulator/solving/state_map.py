"""A feeder's whole state as one dense, affine function of the DERs' output and a step's inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simulator.arrays import Floats


@dataclass(frozen=True, eq=False)
class StateMap:
    """The state is `causes @ slopes.T + idle`, where the causes are [DER output | inputs]."""

    slopes: Floats  # (state, cause)
    idle: Floats  # (state,)
    weights: Floats  # (state,): how much each entry counts in the limits

    def at(self, causes: Floats) -> Floats:
        state = causes @ self.slopes.T
        state += self.idle
        return state

    def box_around(self, causes: Floats) -> tuple[Floats, Floats]:
        """A centre and a reach, (state,), within which the state of each of these cases lies."""
        axes, slopes, magnitudes = self._turned
        centre, reach = box(causes if axes is None else causes @ axes)
        return slopes @ centre + self.idle, magnitudes @ reach

    @cached_property
    def _turned(self) -> tuple[Floats | None, Floats, Floats]:
        """The axes in which to box the causes, and the slopes along them with their sizes.

        Along a circuit's wires, thousands of voltages follow a few sums of the loads. A box in the
        principal axes is then far tighter than one in which every home peaks at once.
        """
        if not is_tall(*self.slopes.shape):
            return None, self.slopes, np.abs(self.slopes)
        weighted = self.slopes * self.weights[:, None]
        axes = np.linalg.eigh(weighted.T @ weighted).eigenvectors
        slopes = self.slopes @ axes
        return axes, slopes, np.abs(slopes)


def is_tall(states: int, causes: int) -> bool:
    """Whether there are many more flows and voltages than loads, as on a three-phase circuit."""
    return states > 3 * causes


def box(cases: Floats) -> tuple[Floats, Floats]:
    """The centre of the cases' range in each column, and how far it reaches either way."""
    if not len(cases):
        return np.zeros(cases.shape[1]), np.zeros(cases.shape[1])
    high, low = cases.max(axis=0), cases.min(axis=0)
    return (high + low) / 2, (high - low) / 2
