"""The ordinary home battery: it stores spare solar, and serves the load until it is empty."""

from collections.abc import Iterable, Iterator

import numpy as np

from simulator.arrays import Floats
from simulator.batteries.physics import Batteries, Flow, follow
from simulator.batteries.rule import Fleet, RuleInputs, State


def start(fleet: Fleet) -> State:
    return {}


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    return follow(fleet.batteries, state["charge"], np.zeros(1), inputs.load), {}


def self_consumption_draws(batteries: Batteries, loads: Iterable[Floats]) -> Iterator[Floats]:
    """Each batch's draws, for its loads net of solar. Both are (step, home), in MW."""
    charge = batteries.half
    for load in loads:
        flow = follow(batteries, charge, np.zeros(1), load)
        charge = flow.charge[-1]
        yield flow.draw
