"""Gaussian noise, correlated over time so that its running sum fits in a battery.

The battery takes each step's noise, and the energy that it lost in the step before. What it takes
never depends on the load. docs/battery-proofs.md has the guarantee.
"""

import numpy as np
from scipy.signal import sosfilt

from simulator.arrays import Floats
from simulator.batteries.noise_filter import noise_filter
from simulator.batteries.noise_terms import DRAW_GRAIN
from simulator.batteries.physics import FEW_HOMES, Flow, follow
from simulator.batteries.rule import Fleet, RuleInputs, State


def start(fleet: Fleet) -> State:
    homes = len(fleet.batteries.capacity)
    return {"filter": np.zeros((3, 2, homes)), "taken": np.zeros(homes)}


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    if fleet.noise is None or inputs.normals is None:
        raise ValueError("correlated noise needs its terms and its normals")
    batteries, sigma = fleet.batteries, fleet.noise.sigma / fleet.batteries.step_hours
    sections = noise_filter(fleet.noise.steps).inverse_sections
    shaped, memory = sosfilt(sections, inputs.normals(), axis=0, zi=state["filter"])
    taken = np.multiply(shaped, sigma, order="C")
    _repay_losses(taken, state["taken"], batteries.efficiency)
    # The last bits of a sum tell how large its terms were, so they are rounded away.
    grain = np.ldexp(DRAW_GRAIN, np.frexp(sigma)[1] - 1)
    planned = np.rint((inputs.load + taken) / grain) * grain + 0.0
    flow = follow(batteries, state["charge"], planned, inputs.load)
    return flow, {"filter": memory, "taken": taken[-1].copy()}


def _repay_losses(taken: Floats, before: Floats, efficiency: Floats) -> None:
    """Add to each step's power, in place, the loss of the step before."""
    charging, discharging = 1 - efficiency, 1 - 1 / efficiency
    if len(before) > 2 * FEW_HOMES:
        for row in taken:
            row += np.maximum(before * charging, before * discharging)
            before = row
        return
    homes = zip(before.tolist(), charging.tolist(), discharging.tolist(), strict=True)
    for home, (last, up, down) in enumerate(homes):
        taken[:, home] = [
            last := noise + last * (up if last > 0 else down) for noise in taken[:, home].tolist()
        ]
