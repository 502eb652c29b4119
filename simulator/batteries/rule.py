"""What every rule is built from, and what it does."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from numpy.typing import NDArray

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.physics import Batteries, Flow

State = dict[str, NDArray[Any]]  # all that a rule carries from step to step, "charge" among it
Normals = Callable[[], Floats]  # standard normals for the same steps, (step, home)


@dataclass(frozen=True, eq=False)
class Noise:
    """The terms of correlated noise. Each array is (home,)."""

    beta: Floats  # MWh
    sigma: Floats  # MWh, of each innovation
    steps: int  # the run's planned length, which sets the filter


@dataclass(frozen=True, eq=False)
class Fleet:
    """Batteries and the rule that runs them. But for a custom rule's code, all of it is public."""

    batteries: Batteries
    rule: str  # a module of this package
    period: int | None = None  # steps
    noise: Noise | None = None
    custom: Any = None  # a BatteryRule

    def pick(self, homes: Ints) -> "Fleet":
        """These homes only. Naming one many times gives independent copies of it."""
        noise = self.noise and Noise(
            self.noise.beta[homes], self.noise.sigma[homes], self.noise.steps
        )
        return replace(self, batteries=self.batteries.pick(homes), noise=noise)

    def without(self, out: Bools) -> "Fleet":
        """During an outage of these homes' batteries."""
        return replace(self, batteries=self.batteries.without(out)) if out.any() else self

    def start(self) -> State:
        return {"charge": self.batteries.half} | self._module.start(self)

    def advance(
        self, state: State, first: int, load: Floats, normals: Normals | None = None
    ) -> tuple[Flow, State]:
        """The steps from `first`, for loads that are (step, home) in MW, and the state after them.

        `state` is left as it is, and no bit depends on how the steps are split between calls.
        """
        flow, memory = self._module.advance(self, state, first, load, normals)
        return flow, memory | {"charge": flow.charge[-1].copy()}

    @property
    def _module(self) -> "_Rule":
        return importlib.import_module(f"{__package__}.{self.rule}")


class _Rule(Protocol):
    """A rule's module. Its states need not hold the charge, which the fleet adds."""

    def start(self, fleet: Fleet) -> State: ...

    def advance(
        self, fleet: Fleet, state: State, first: int, load: Floats, normals: Normals | None
    ) -> tuple[Flow, State]: ...
