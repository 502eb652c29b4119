"""The leak of a Gaussian release whose noise is spread over several sensors."""

from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats

# Stored plans are exact to about this share of β, so sensors are given at least that much noise.
# A change that no noise covers then comes out as a very large μ, which is read as infinite.
RESOLUTION = 1e-5
UNCOVERED_MU = 100.0


@dataclass(frozen=True)
class SensedNoise:
    """The SVD of the privacy noise's effect on the sensors, in units of their own noise."""

    whiten: Floats  # (sensor,)
    basis: Floats  # (direction, sensor)
    spread: Floats  # (direction,)

    @classmethod
    def of(cls, effect: Floats, sensor_noise: Floats) -> "SensedNoise":
        """`effect` is that of one standard deviation of each noise, (noise, sensor)."""
        whiten = 1 / sensor_noise
        basis, spread, _ = np.linalg.svd((effect * whiten).T, full_matrices=False)
        return cls(whiten, basis.T, spread)

    @property
    def thin(self) -> bool:
        """Whether the privacy noise fills only a part of the sensors' space."""
        return bool((self.spread > UNCOVERED_MU).sum() < len(self.whiten))

    def mu(self, changes: Floats) -> float:
        """The largest of the `leaks`."""
        return float(self.leaks(changes).max())

    def leaks(self, changes: Floats) -> Floats:
        """The Mahalanobis norm of each of these changes in the mean readings, (case, sensor).

        A change that is NaN, as for a neighbour with no plan, is hidden by no noise.
        """
        changes = changes * self.whiten
        along = changes @ self.basis.T
        changes -= along @ self.basis
        squared = (along**2 / (self.spread**2 + 1)).sum(axis=1) + np.vecdot(changes, changes)
        return np.where(squared < UNCOVERED_MU**2, np.sqrt(squared), np.inf)
