"""What every rule is built from, and what it does."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.periods import period_numbers
from simulator.batteries.physics import Batteries, Flow
from simulator.public_series import PublicSeries, PublicSource

State = dict[str, NDArray[Any]]  # all that a rule carries from step to step, "charge" among it
RuleNormals = Callable[[], Floats]  # standard normals for the same steps, (step, home)
_LIMITS = ("import_limit", "export_limit")


@dataclass(frozen=True, eq=False)
class Noise:
    """The terms of correlated noise. Each array is (home,)."""

    beta: Floats  # MWh
    sigma: Floats  # MWh, of each innovation
    steps: int  # the run's planned length, which sets the filter


@dataclass(frozen=True, eq=False)
class StandInTerms:
    """The settings of `stand-in`. Each array is (home,)."""

    period_seconds: int
    import_limit: Floats  # MW, and may be infinite
    export_limit: Floats
    caution: float = 1.0  # what a covered period is worth, in capacities at the typical price
    wear: float = 0.0  # the cost of each MWh discharged
    sell_bought: bool = True
    hide_absence: bool = False

    def as_json(self) -> dict[str, Any]:
        """A limit that is infinite is written as null."""
        stored = dict(vars(self))
        for name in _LIMITS:
            stored[name] = [limit if limit < math.inf else None for limit in stored[name].tolist()]
        return stored

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "StandInTerms":
        terms = dict(stored)
        for name in _LIMITS:
            terms[name] = np.array([math.inf if limit is None else limit for limit in terms[name]])
        return StandInTerms(**terms)


@dataclass(frozen=True)
class RuleInputs:
    """What a rule is given of the steps from `first`. Arrays are (step, home)."""

    first: int
    load: Floats  # MW, net of solar
    normals: RuleNormals | None = None
    gross: Floats | None = None  # MW, before solar is taken off
    away: Floats | None = None  # the share of the step with nobody home, or NaN if unknown


@dataclass(frozen=True, eq=False)
class Fleet:
    """Batteries and the rule that runs them. But for a custom rule's code, all of it is public."""

    batteries: Batteries
    rule: str  # a module of this package
    period: int | None = None  # steps, unless the clocks change
    noise: Noise | None = None
    custom: Any = None  # a BatteryRule
    stand_in: StandInTerms | None = None
    public: PublicSource | None = None
    nodes: Ints | None = None  # (home,): the columns of the public series that are these homes'

    def pick(self, homes: Ints) -> "Fleet":
        """These homes only. Naming one many times gives independent copies of it."""
        picked: dict[str, Any] = {"batteries": self.batteries.pick(homes)}
        if noise := self.noise:
            picked["noise"] = replace(noise, beta=noise.beta[homes], sigma=noise.sigma[homes])
        if terms := self.stand_in:
            imports, exports = terms.import_limit[homes], terms.export_limit[homes]
            picked["stand_in"] = replace(terms, import_limit=imports, export_limit=exports)
        if self.nodes is not None:
            picked["nodes"] = self.nodes[homes]
        return replace(self, **picked)

    def without(self, out: Bools) -> "Fleet":
        """During an outage of these homes' batteries."""
        return replace(self, batteries=self.batteries.without(out)) if out.any() else self

    def series(self, first: int, stop: int) -> PublicSeries:
        """The public series of these steps, as far as the run goes, with solar by home."""
        if self.public is None:
            raise ValueError(f"the rule {self.rule} needs the run's public series")
        series = self.public.batch(first, min(stop, self.public.steps))
        return replace(series, solar_p=series.solar_p[:, self.nodes])

    def period_numbers(self, first: int, stop: int) -> Ints:
        """A number for each of these steps, which changes where a new period begins."""
        if self.stand_in and self.public:
            clock = self.public.batch(first, stop).clock
            return period_numbers(clock, self.stand_in.period_seconds)
        return np.arange(first, stop) // (self.period or 1)

    def start(self) -> State:
        return {"charge": self.batteries.half} | self._module.start(self)

    def advance(
        self,
        state: State,
        first: int,
        load: Floats,
        normals: RuleNormals | None = None,
        *,
        gross: Floats | None = None,
        away: Floats | None = None,
    ) -> tuple[Flow, State]:
        """The steps from `first`, and the state after them. `RuleInputs` describes the arguments.

        `state` is left as it is, and no bit depends on how the steps are split between calls.
        With no `gross` load, a rule that needs one adds the public solar to `load`.
        """
        flow, memory = self._module.advance(
            self, state, RuleInputs(first, load, normals, gross, away)
        )
        return flow, memory | {"charge": flow.charge[-1].copy()}

    @property
    def _module(self) -> "_Rule":
        return importlib.import_module(f"{__package__}.{self.rule}")


class _Rule(Protocol):
    """A rule's module. Its states need not hold the charge, which the fleet adds."""

    def start(self, fleet: Fleet) -> State: ...

    def advance(self, fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]: ...
