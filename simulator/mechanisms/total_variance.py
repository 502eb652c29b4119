"""The paper's (6): expected cost plus ψ times the sum of the flows' standard deviations."""

from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Protection
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.options import MechanismOptions
from simulator.solving.limits import Limits
from simulator.solving.policy import Penalty, flow_functions


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> ChanceConstrained:
    limits = Limits(feeder)
    penalty = Penalty(flow_functions(limits), options.psi)
    return ChanceConstrained(limits, protection, options, penalty)
