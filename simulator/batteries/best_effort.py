"""Keep the last step's draw, as far as the battery allows (Kalogridis et al., 2010)."""

from simulator.arrays import Floats
from simulator.batteries import stepwise
from simulator.batteries.physics import Flow
from simulator.batteries.rule import Fleet, Normals, State


def start(fleet: Fleet) -> State:
    return stepwise.start(fleet.batteries)


def advance(
    fleet: Fleet, state: State, first: int, load: Floats, normals: Normals | None
) -> tuple[Flow, State]:
    return stepwise.advance(_rule, fleet.batteries, state, load)


def _rule(homes: stepwise.Homes) -> stepwise.Decide:
    return lambda load, charge, draw, memory: (draw, memory)
