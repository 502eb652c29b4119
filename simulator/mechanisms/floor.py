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
from simulator.solving.policy import PolicySpace, Stack

_FAR = 3.5  # standard deviations beyond its z, from where a limit gets one flat, tiny charge


def delta_floor(
    space: PolicySpace,
    protection: Protection,
    stack: Stack,
    states: Floats,
    mean: Floats,
    flow_std: Floats,
) -> Floats:
    """The floor, (mixture, step, node).

    `states` are the policies' own. `mean` is each step's mean state, and `flow_std` the true std of
    each node's own flow, both (mixture, step, entry).
    """
    limits, mu = space.limits, protection.mu
    nearer, far = 2 * protection.beta.max(), max(space.z.max(), mu) + _FAR
    reach = far * stack.stds.max(axis=(0, 1))
    margin = np.where(reach > limits.tolerance, nearer + reach, -np.inf)
    rows, excess = limits.excess(mean.reshape(-1, mean.shape[2]), margin)
    std = np.maximum(stack.weights @ stack.stds[..., rows], 1e-100)  # no less than the true one
    distance = np.maximum((-excess.reshape(std.shape) - nearer) / std, space.z[rows])
    distance += limits.tolerance / 2 / std
    close = distance.min(axis=(0, 1), initial=far) < far
    rows, std, distance = rows[close], std[..., close], distance[..., close]
    alone = ndtr(-distance)
    common = alone.sum(axis=2, keepdims=True) + len(space.z) * ndtr(mu - far)
    if common.min() >= 1:
        return np.ones_like(flow_std)

    # The paired draw moves a limit by β·cov(limit, flow)/var(flow): some share of μ, in its stds.
    seen = limits.of_rows(rows, states).swapaxes(2, 3)
    covariance = seen[:, :, None] @ states[:, None, ..., limits.own_flow]
    variance = np.maximum(flow_std.min(axis=1) ** 2, 1e-100)
    scale = (protection.beta / variance / mu)[:, None] / std.min(axis=1)[..., None]

    # Φ is convex below zero, so a chord bounds it. A limit nearer than μ is charged in full.
    extra, steep = ndtr(mu - distance) - alone, distance.min(axis=1)[..., None] < mu
    sides = (
        extra @ np.where(steep, 1, np.clip(widest * scale, 0, 1))
        for widest in (covariance.max(axis=(1, 2)), -covariance.min(axis=(1, 2)))
    )
    return np.minimum(common + np.maximum(*sides), 1.0)
