"""A feeder's whole state as one dense, affine function of the DERs' output and a step's inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simulator.arrays import Floats

_LEADING_AXES = 24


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
        if not is_tall(*self.slopes.shape):
            centre, reach = box(causes)
            return self.at(centre), self._magnitudes @ reach
        axes, leading, rest = self._principal
        centre, reach = box(along := causes @ axes)
        apart = np.linalg.norm((along - centre)[:, _LEADING_AXES:], axis=1).max()
        return self.at(axes @ centre), leading @ reach[:_LEADING_AXES] + rest * apart

    @cached_property
    def _magnitudes(self) -> Floats:
        return np.abs(self.slopes)

    @cached_property
    def _principal(self) -> tuple[Floats, Floats, Floats]:
        """The principal axes, the sizes of the slopes along the first, and the norm of the rest.

        Along a circuit's wires, thousands of voltages follow a few sums of the loads. A box in
        those axes is far tighter than one in which every home peaks at once.
        """
        weighted = self.slopes * self.weights[:, None]
        axes = np.linalg.eigh(weighted.T @ weighted).eigenvectors[:, ::-1].copy()
        leading, rest = np.hsplit(self.slopes @ axes, [_LEADING_AXES])
        return axes, np.abs(leading), np.sqrt(np.einsum("sa,sa->s", rest, rest))


def is_tall(states: int, causes: int) -> bool:
    """Whether there are many more flows and voltages than loads, as on a three-phase circuit."""
    return states > 3 * causes


def box(cases: Floats) -> tuple[Floats, Floats]:
    """The centre of the cases' range in each column, and how far it reaches either way."""
    if not len(cases):
        return np.zeros(cases.shape[1]), np.zeros(cases.shape[1])
    high, low = cases.max(axis=0), cases.min(axis=0)
    return (high + low) / 2, (high - low) / 2
