"""Sharing one chance of breaking any limit among all of a feeder's limits."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from simulator.arrays import Floats
from simulator.solving.conic import ConicSolver
from simulator.solving.policy import PolicySpace

_SPARE = 0.1  # of the chance, for the limits that are not expected to bind


def with_joint_chance(space: PolicySpace, eta: float, nominal: Floats) -> PolicySpace:
    """The space in which the limits' own chances add up to at most `eta`, by Boole's inequality.

    Most of it goes, in equal parts, to the limits that bind or nearly bind at the `nominal` inputs
    when all have an equal part. Those inputs are public, so the shares depend on no secret.
    """
    limits, count = space.limits, len(space.z)
    even = replace(space, z=np.maximum(space.z, -ndtri(eta / count)))
    outcome = ConicSolver(even).first_solve(nominal, limits.feeder.cost[0])
    likely = np.zeros(count, dtype=bool)
    if outcome.output is None or outcome.policy is None:
        likely[outcome.rows] = True
    else:
        slack = limits.bound - limits.values(limits.state(outcome.output[None], nominal[None]))[0]
        margin = outcome.policy.margin
        likely = (margin > 100 * limits.tolerance) & (slack < 2 * margin)
    if likely.all() or not likely.any():
        return even
    share = np.where(likely, (1 - _SPARE) / likely.sum(), _SPARE / (~likely).sum())
    return replace(space, z=np.maximum(space.z, -ndtri(eta * share)))
