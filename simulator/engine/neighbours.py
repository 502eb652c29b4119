"""Plans at neighbouring loads, from which any observer's leak can be measured later."""

import numpy as np

from simulator.arrays import Floats
from simulator.grid.lindistflow import LinDistFlow
from simulator.mechanisms.base import Mechanism
from simulator.scenario.study import Study

_MOST_SAMPLES, _MOST_SOLVES = 4, 128
_LARGEST = 40_000  # customers times nodes; beyond it, each of hundreds of solves takes seconds
_GOLDEN = (np.sqrt(5) - 1) / 2  # spreads the sample over seasons and times of day alike


def measure_exposure(study: Study, mechanism: Mechanism) -> dict[str, Floats]:
    """The arrays of /truth/exposure, under the conditions before any event.

    Neighbour 2k has customer k's load lowered by β, and 2k + 1 has it raised. Its shift is the
    change in the mean power drawn at each node, and is NaN if it has no plan.
    """
    customers, feeder = study.customers, study.feeder
    count = 2 * len(customers.nodes)
    wanted = study.scenario.run.measure_steps
    if wanted is None:
        wanted = int(np.clip(_MOST_SOLVES // max(count, 1), 1, _MOST_SAMPLES))
        wanted *= len(customers.nodes) * len(feeder.nodes) <= _LARGEST
    if not wanted:
        return {}
    change = np.zeros((count + 1, len(feeder.nodes)))
    change[np.arange(1, count + 1), np.repeat(customers.nodes, 2)] = np.outer(
        customers.beta, [-1, 1]
    ).ravel()
    grid = LinDistFlow(feeder)

    def flow_std(response: Floats) -> Floats:
        return np.linalg.norm(grid.response(response, response).flow_p[:, 1:], axis=0)

    samples: list[dict[str, Floats]] = []
    spread = (np.arange(4 * wanted) * _GOLDEN % 1 * study.axis.steps).astype(int)
    for step in dict.fromkeys(spread.tolist()):
        if len(samples) == wanted:
            break
        block = study.loads.block(step, step + 1)
        load_p, load_q = block.load_p + change, block.load_q + change * customers.reactive.ratio
        plans = mechanism.linearise(load_p, load_q)
        if plans is None:
            break
        if not plans.planned[0]:
            continue
        drawn_p, drawn_q = load_p - plans.output_p, load_q - plans.output_p * feeder.tan_phi
        drawn_p[~plans.planned] = drawn_q[~plans.planned] = np.nan
        response = plans.response(0)
        std = flow_std(response)
        std_change = np.full(count, np.nan)
        for k in np.flatnonzero(plans.planned[1:]).tolist():
            difference = np.abs(flow_std(plans.response(k + 1)) - std)
            std_change[k] = (difference / np.maximum(std, std.max() / 100)).max()
        samples.append(
            {
                "step": np.array(step),
                "response": response,
                "squared_voltage": grid.state(drawn_p[:1], drawn_q[:1]).squared_voltage[0],
                "shift_p": drawn_p[1:] - drawn_p[0],
                "shift_q": drawn_q[1:] - drawn_q[0],
                "std_change": std_change,
            }
        )
    return {name: np.array([s[name] for s in samples]) for name in samples[0]} if samples else {}
