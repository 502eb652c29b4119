"""The paper's (7): noise on chosen lines, with each flow's spread drawn towards its σ.

The paper's t only bounds a flow's standard deviation from above, so its distance from σ charges
for too much noise and never for too little. Each plan's true spread is therefore checked.
"""

import numpy as np

from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Protection
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.limits import Limits
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.policy import Penalty, flow_functions


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> ChanceConstrained:
    limits = Limits(feeder)
    noisy = protection.protected
    if options.noisy_lines is not None:
        chosen = [feeder.index(line, "mechanism.noisy_lines") for line in options.noisy_lines]
        noisy = noisy & np.isin(np.arange(len(noisy)), chosen)
        if not noisy.any():
            raise InputError("mechanism.noisy_lines: name at least one protected customer's line.")
    # Aiming a hair above σ keeps the solver's last digits from landing below it.
    penalty = Penalty(flow_functions(limits), options.psi, protection.sigma[1:] * (1 + 1e-5))
    return ChanceConstrained(limits, protection, options, penalty, noisy)
