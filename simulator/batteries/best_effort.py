"""Keep the last step's draw, as far as the battery allows (Kalogridis et al., 2010)."""

from simulator.batteries import stepwise
from simulator.batteries.physics import Flow
from simulator.batteries.rule import Fleet, RuleInputs, State


def start(fleet: Fleet) -> State:
    return stepwise.start(fleet.batteries)


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    return stepwise.advance(_rule, fleet.batteries, state, inputs.load)


def _rule(figures: stepwise.BatteryFigures) -> stepwise.Decide:
    return lambda load, charge, draw, memory: (draw, memory)
