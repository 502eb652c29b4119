"""The paper's periodic load multiplier k(t)."""

import numpy as np
from pydantic import Field

from simulator.arrays import Floats, Ints
from simulator.settings import Settings


class Component(Settings):
    """max(amplitude·sin(frequency·t + phase), floor), with t the number of the step."""

    amplitude: float
    frequency: float = Field(ge=0)  # radians a step
    phase: float = 0.0
    floor: float | None = None


PAPER_COMPONENTS = (
    Component(amplitude=1.0, frequency=0.05, floor=0.7),
    Component(amplitude=0.05, frequency=0.05),
    Component(amplitude=0.025, frequency=0.75),
)


def periodic(steps: Ints, components: tuple[Component, ...] = PAPER_COMPONENTS) -> Floats:
    """k(t), the sum of the components, at these steps."""
    total = np.zeros(len(steps))
    for part in components:
        wave = part.amplitude * np.sin(part.frequency * steps + part.phase)
        total += wave if part.floor is None else np.maximum(wave, part.floor)
    return total
