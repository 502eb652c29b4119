"""Telling a load from its two neighbours by likelihood ratio, on releases of the real mechanism."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lstsq

from simulator.adversary.observers import Observer
from simulator.adversary.replica import Replica, fresh_normals
from simulator.adversary.sensing import linear_form, nearest, sensitivities
from simulator.arrays import Floats

# The customer's load is changed by these multiples of β. The first is the load itself.
SHIFTS = (0, -1, 1)
_BATCH_ENTRIES = 400_000
_RESOLUTION = 1e-4  # of β: finer differences in a reading are put down to the solver

# From readings (..., sensor) to a number that is high where the neighbour is the likelier.
Statistic = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Sample:
    readings: Floats  # (shift, release, sensor), scaled so that a change of β moves each by about 1
    floor: float  # the mechanism's bound on the δ floor at the load itself


class Experiment:
    """One customer's load and its neighbours, with all other loads held. Loads are (1, node)."""

    def __init__(
        self, replica: Replica, observer: Observer, node: int, load_p: Floats, load_q: Floats
    ) -> None:
        feeder, protection = replica.feeder, replica.protection
        self.replica, self.node = replica, node
        self.observer = nearest(observer, feeder, node)[0]
        own, beta = np.arange(len(feeder.nodes)) == node, protection.beta[node]
        # Reactive load that is metered and masked apart is a second secret, with a β of its own.
        ratio = protection.reactive.ratio + own * protection.sigma_q[node] / protection.sigma[node]
        self.change = own * beta, own * beta * ratio  # (node,), MW and Mvar
        self.loads = tuple(
            load + np.outer(SHIFTS, change)
            for load, change in zip((load_p, load_q), self.change, strict=True)
        )
        per_mw, per_mvar = sensitivities(replica.nonprivate.limits.grid, self.observer)
        self.unit = beta * np.maximum(np.hypot(per_mw, per_mvar).max(axis=0), 1e-12)
        # The weights under which the DERs and the other loads cancel, as nearly as they can.
        loads = per_mw + ratio[:, None] * per_mvar
        ders = (per_mw + feeder.tan_phi[:, None] * per_mvar)[feeder.has_der]
        effects = np.vstack([loads, ders]) * beta / self.unit
        self._balance = lstsq(effects, np.r_[own, np.zeros(len(ders))], cond=1e-10)[0]

    def sample(self, count: int, rng: np.random.Generator, paired: bool = False) -> Sample:
        """`count` releases at each load. If `paired`, the loads share their privacy noise.

        The loads take turns within a batch, so that what a batch reuses is common to all three.
        """
        replica, observer, nodes = self.replica, self.observer, len(self.replica.feeder.nodes)
        parts, floor, batch = [], 0.0, max(_BATCH_ENTRIES // (3 * nodes), 1)
        for first in range(0, count, batch):
            size, repeat = min(batch, count - first), 3 if paired else 1
            normals = fresh_normals(rng, 3 * size // repeat, nodes, repeat)
            load_p, load_q = (np.tile(load, (size, 1)) for load in self.loads)
            release = replica.release(load_p, load_q, normals)
            parts.append(linear_form(observer, replica.read(observer, release, rng)) / self.unit)
            floor = max(floor, float(release.floor[::3, self.node].max()))
        return Sample(np.concatenate(parts).reshape(count, 3, -1).swapaxes(0, 1), floor)

    def statistics(self, fit: Sample, side: int) -> dict[str, Statistic]:
        """Log-likelihood ratios between the load and the neighbour at this index of SHIFTS.

        `linear` and `quadratic` are those of Gaussians fitted with one covariance and with two.
        `balance` is the exact one where the nodal balance shows the load, masked or not.
        """
        releases = fit.readings[0], fit.readings[side]
        means = [one.mean(axis=0) for one in releases]
        spread = [np.atleast_2d(np.cov(one.T)) for one in releases]
        pooled, *whiten = map(_whitening, [(spread[0] + spread[1]) / 2, *spread])

        # Rounding keeps the last bits of equal readings from passing for a difference.
        def along(direction: Floats) -> Statistic:
            return lambda readings: np.round((readings - means[0]) @ direction, 6)

        def quadratic(readings: Floats) -> Floats:
            own, other = (((readings - m) @ w) ** 2 for m, w in zip(means, whiten, strict=True))
            return np.round((own - other).sum(axis=-1), 6)

        return {
            "balance": along(SHIFTS[side] * self._balance),
            "linear": along(pooled @ (pooled.T @ (means[1] - means[0]))),
            "quadratic": quadratic,
        }


def _whitening(covariance: Floats) -> Floats:
    variance, axes = np.linalg.eigh(covariance)
    return np.asarray(axes / np.sqrt(np.maximum(variance, 0) + _RESOLUTION**2))
