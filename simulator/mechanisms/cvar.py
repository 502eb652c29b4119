"""The paper's (9): expected cost plus θ times its distance to the CVaR of (8)."""

from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Protection
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.options import MechanismOptions
from simulator.solving.limits import Limits
from simulator.solving.policy import Penalty, cost_function, tail_factor


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> ChanceConstrained:
    limits = Limits(feeder)
    penalty = Penalty(cost_function(limits)[None], options.theta * tail_factor(options.tail))
    return ChanceConstrained(limits, protection, options, penalty)
