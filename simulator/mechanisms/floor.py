"""An upper bound on the δ floor of a chance-constrained step.

Pair each draw with the neighbouring load's draw that gives the customer the same active flow.
If both are feasible, both are released and the Gaussian curve holds, re-sampling or not. So the
floor is at most the chance that either is refused, which is at most a sum over the limits.

The neighbour is taken to keep the policy, as the paper does, and to come no more than 2β nearer
to a slack limit. Its own chance constraints hold whatever it does.
"""

import numpy as np
from scipy.special import ndtr

from simulator.arrays import Floats
from simulator.mechanisms.base import Protection
from simulator.solving.policy import Mixture, PolicySpace

_FAR = 3.5  # standard deviations beyond its z, from where a limit gets one flat, tiny charge


def delta_floor(
    space: PolicySpace, protection: Protection, mixture: Mixture, mean: Floats, flow_std: Floats
) -> Floats:
    """(step, node), from the steps' mean states and the true std of their flows."""
    limits, mu = space.limits, protection.mu
    nearer, far = 2 * protection.beta.max(), max(space.z.max(), mu) + _FAR
    stds = np.array([policy.std for policy in mixture.policies])
    reach = far * stds.max(axis=0)
    rows, excess = limits.excess(mean, np.where(reach > limits.tolerance, nearer + reach, -np.inf))
    std = np.maximum(mixture.weights @ stds[:, rows], 1e-100)  # no less than the true one
    distance = np.maximum((-excess - nearer) / std, space.z[rows]) + limits.tolerance / 2 / std
    close = distance.min(axis=0, initial=far) < far
    rows, std, distance = rows[close], std[:, close], distance[:, close]

    # The paired draw moves a limit by β·cov(limit, flow)/var(flow): some share of μ, in its stds.
    states = np.array([policy.state for policy in mixture.policies])
    seen = limits.values(states.reshape(-1, states.shape[2]))[:, rows]
    seen = seen.reshape(*states.shape[:2], len(rows)).transpose(0, 2, 1)
    covariance = seen[:, None] @ states[None, :, :, limits.own_flow]  # (policy, policy, row, node)
    variance = np.maximum(flow_std.min(axis=0) ** 2, 1e-100)
    scale = np.outer(1 / std.min(axis=0), protection.beta / variance / mu)

    # Φ is convex below zero, so a chord bounds it. A limit nearer than μ is charged in full.
    alone = ndtr(-distance)
    extra, steep = ndtr(mu - distance) - alone, distance.min(axis=0)[:, None] < mu
    sides = (
        extra @ np.where(steep, 1, np.clip((side * covariance).max(axis=(0, 1)) * scale, 0, 1))
        for side in (1, -1)
    )
    common = alone.sum(axis=1, keepdims=True) + len(space.z) * ndtr(mu - far)
    return np.minimum(common + np.maximum(*sides), 1.0)
