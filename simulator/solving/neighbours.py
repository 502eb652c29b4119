"""Whether the loads next to each step's have a plan too.

If a neighbouring load has none, it gets the non-private fallback, which gives it away. Most steps
are cleared at once: one dispatch keeps enough room for the noise and for any one customer's β.
Only the rest are planned at each neighbour.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.dispatch import plan_dispatch
from simulator.solving.limits import Limits
from simulator.solving.policy import Policy

_CHUNK_ENTRIES = 500_000
_ANY_GAP = 1e-2
_OWN_SHARES = (0.7, 0.4, 0.9)  # of its node's load that each DER makes, in dispatches to try first


def unplanned_neighbours(
    limits: Limits,
    inputs: Floats,
    changes: Floats,
    push: Floats,
    policies: Sequence[Policy],
    has_plan: Callable[[Floats, Ints], Bools],
) -> Bools:
    """(step, change): where `inputs` plus or minus the change is not known to have a plan.

    `push` is the changes' `Limits.push`. `has_plan` takes some inputs, and the step that each is
    next to. A change that fails once is not planned again: its later steps count only if cleared at
    once.
    """
    doubtful = np.arange(len(inputs))
    tightened = [limits.tightened(policy.margin + push) for policy in policies]
    for share, tight in product(_OWN_SHARES, tightened):
        if len(doubtful):
            output = np.clip(share * inputs[:, limits.ders][doubtful], tight.lower, tight.upper)
            doubtful = doubtful[tight.violation_at(output, inputs[doubtful]) > 0]
    for tight in tightened:
        if len(doubtful):
            free, within = np.zeros(len(doubtful)), (tight.lower, tight.upper)
            plans = plan_dispatch(tight, inputs[doubtful], free, _ANY_GAP, within, nearest=False)
            doubtful = doubtful[~plans.feasible]

    unplanned = np.zeros((len(inputs), len(changes)), dtype=bool)
    unplanned[doubtful] = True
    sound = np.arange(len(changes))
    size = 1
    while len(doubtful) and len(sound):
        steps, doubtful = doubtful[:size], doubtful[size:]
        both = np.stack([changes[sound], -changes[sound]])
        tried = inputs[steps, None, None] + both
        found = has_plan(tried.reshape(-1, inputs.shape[1]), steps.repeat(2 * len(sound)))
        planned = found.reshape(tried.shape[:3]).all(axis=1)
        unplanned[np.ix_(steps, sound)] = ~planned
        sound = sound[planned.all(axis=0)]
        size = min(4 * size, max(_CHUNK_ENTRIES // both.size, 1))
    return unplanned
