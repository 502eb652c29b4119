"""What a battery does when asked for a draw: its limits, its losses and its charge.

Each step's gain in charge is rounded to a binary grain, about 1e-15 of the capacity. Sums of gains
are then exact, so the charge does not depend on their order or on how steps are batched.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Bools, Floats, Ints

FEW_HOMES = 12  # up to here, a loop over floats beats one over arrays


class Cause(IntEnum):
    """Why a step was exposed. The values are stored in run files, with 0 for none."""

    EMPTY = 1
    FULL = 2
    POWER = 3
    REACTIVE = 4
    OUTAGE = 5
    NEGATIVE = 6  # a load below zero, which `stand-in` does not cover


@dataclass(frozen=True, eq=False)
class Batteries:
    """Each array is (home,). All of it is public."""

    capacity: Floats  # MWh
    charge_power: Floats  # MW, on the home's side of the inverter
    discharge_power: Floats
    reactive_power: Floats  # Mvar either way
    efficiency: Floats  # η, one way
    nominal_load: Floats  # MW
    step_hours: float

    def arrays(self) -> dict[str, Floats]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "step_hours"}

    def pick(self, homes: Ints) -> "Batteries":
        picked: dict[str, Any] = {name: array[homes] for name, array in self.arrays().items()}
        return replace(self, **picked)

    def without(self, out: Bools) -> "Batteries":
        """With these homes' inverters off. They keep their charge."""
        names = ("charge_power", "discharge_power", "reactive_power")
        off: dict[str, Any] = {name: np.where(out, 0.0, getattr(self, name)) for name in names}
        return replace(self, **off)

    @property
    def step_seconds(self) -> int:
        return round(self.step_hours * 3_600)

    @cached_property
    def fill(self) -> Floats:
        """MWh gained by charging at 1 MW for a step."""
        return self.step_hours * self.efficiency

    @cached_property
    def drain(self) -> Floats:
        return self.step_hours / self.efficiency

    @cached_property
    def grain_shift(self) -> Floats:
        """Adding this and taking it away again rounds to the grain."""
        return np.ldexp(6.0, np.frexp(self.capacity)[1])

    @cached_property
    def full(self) -> Floats:
        """The highest charge: the last whole grain within the capacity."""
        grain = np.spacing(self.grain_shift)
        return np.floor(self.capacity / grain) * grain

    @cached_property
    def half(self) -> Floats:
        """The charge before the first step."""
        return self.in_grains(self.capacity / 2)

    def limited(self, power: Floats) -> Floats:
        return np.minimum(np.maximum(power, -self.discharge_power), self.charge_power)

    def gain(self, power: Floats) -> Floats:
        """The MWh, in whole grains, by which this power changes the charge in a step."""
        return self.in_grains(np.minimum(power * self.fill, power * self.drain))

    def in_grains(self, energy: Floats) -> Floats:
        rounded = energy + self.grain_shift
        rounded -= self.grain_shift
        return rounded

    def power_for(self, gain: Floats) -> Floats:
        """The power in MW that changes the charge by `gain` MWh in a step."""
        return np.maximum(gain / self.fill, gain / self.drain)


@dataclass(frozen=True)
class Flow:
    """Consecutive steps. Each array is (step, home)."""

    draw: Floats  # MW from the grid: the planned draw itself, unless the step is exposed
    power: Floats  # MW into the battery
    charge: Floats  # MWh at the end of the step
    exposed: NDArray[np.int8]  # a Cause, or 0
    spill: Floats | None = None  # MW thrown away, under a rule that does so

    @staticmethod
    def joined(parts: list["Flow"]) -> "Flow":
        if len(parts) == 1:
            return parts[0]
        names = [name for name, values in vars(parts[0]).items() if values is not None]
        return Flow(**{name: np.concatenate([vars(p)[name] for p in parts]) for name in names})


def follow(batteries: Batteries, charge: Floats, planned: Floats, load: Floats) -> Flow:
    """Hold the planned draws as far as the batteries can, starting from `charge`.

    Where they cannot, they do what they can and the grid takes the rest.
    """
    wanted = planned - load
    power = batteries.limited(wanted)
    gain = batteries.gain(power)
    levels = charge_levels(charge, gain, batteries.full)
    draw, exposed = np.empty_like(load), np.zeros(load.shape, dtype=np.int8)
    draw[:] = planned
    gain += levels[:-1]
    missed = np.flatnonzero((gain != levels[1:]) | (power != wanted))
    if len(missed):
        at = np.divmod(missed, load.shape[1])
        homes, before, free = at[1], levels[at], gain[at]
        empty, full = free < 0, free > batteries.full[homes]
        possible = np.where(empty, -before / batteries.drain[homes], power[at])
        power[at] = np.where(
            full, (batteries.full[homes] - before) / batteries.fill[homes], possible
        )
        draw[at] = load[at] + power[at]
        exposed[at] = np.where(empty, Cause.EMPTY, np.where(full, Cause.FULL, Cause.POWER))
    return Flow(draw, power, levels[1:], exposed)


def charge_levels(start: Floats, gain: Floats, full: Floats) -> Floats:
    """The charge before the first step and after each, kept between empty and full."""
    levels = np.empty((len(gain) + 1, len(start)))
    levels[0], levels[1:] = start, gain
    if len(start) > 8 * FEW_HOMES:
        _walk_rows(levels, full)
        return levels
    np.cumsum(levels, axis=0, out=levels)
    strayed = np.flatnonzero((levels.min(axis=0) < 0) | (levels.max(axis=0) > full))
    if len(strayed) > 2 * FEW_HOMES:
        levels[1:] = gain
        _walk_rows(levels, full)
        return levels
    for home in strayed.tolist():
        level, top = float(start[home]), float(full[home])
        levels[1:, home] = [
            level := 0.0 if (free := level + step) < 0 else top if free > top else free
            for step in gain[:, home].tolist()
        ]
    return levels


def _walk_rows(levels: Floats, full: Floats) -> None:
    before = levels[0]
    for row in levels[1:]:
        row += before
        before = np.minimum(np.maximum(row, 0.0, out=row), full, out=row)


def hold_reactive(batteries: Batteries, planned: Floats, load: Floats) -> tuple[Floats, Bools]:
    """The reactive draw in Mvar, and where the inverter could not hold it at the planned one."""
    wanted = planned - load
    missed = np.abs(wanted) > batteries.reactive_power
    return np.where(missed, load + np.sign(wanted) * batteries.reactive_power, planned), missed
