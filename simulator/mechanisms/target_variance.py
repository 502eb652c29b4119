"""The paper's (7): noise on chosen lines, with each flow's spread drawn towards its σ.

The paper's t only bounds a flow's standard deviation from above, so its distance from σ charges
for too much noise and never for too little. Each plan's true spread is therefore checked.
"""

import numpy as np

from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Protection
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.options import MechanismOptions
from simulator.solving.limits import Limits
from simulator.solving.policy import Penalty, flow_functions

# A hair more noise than σ keeps the solver's last digits from landing below it.
_PADDING = 1 + 5e-5


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> ChanceConstrained:
    limits = Limits(feeder)
    noisy = protection.protected
    if options.noisy_lines is not None:
        chosen = [feeder.index(line, "mechanism.noisy_lines") for line in options.noisy_lines]
        # An event can leave none of the chosen customers protected.
        if noisy[chosen].any():
            noisy = noisy & np.isin(np.arange(len(noisy)), chosen)
    padded = protection.sigma * _PADDING
    penalty = Penalty(flow_functions(limits), options.psi, padded[1:])
    return ChanceConstrained(limits, protection, options, penalty, padded * noisy)
