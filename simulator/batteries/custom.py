"""A researcher's own rule, from Python. It gets the same physics, and no guarantee."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from simulator.arrays import Floats
from simulator.batteries.physics import Batteries, Flow, follow
from simulator.batteries.rule import Fleet, Normals, State
from simulator.batteries.stepwise import one_step
from simulator.errors import InputError

_OWN = "own/"


@dataclass(frozen=True)
class BatteryStep:
    """What a rule sees of one step. Each array is (home,), in the order of `Run.customers`."""

    number: int
    load: Floats  # MW
    charge: Floats  # MWh as the step begins
    last_draw: Floats  # MW; the nominal load before the first step
    normals: Floats  # standard normals that depend on the seed, the step and the node alone
    batteries: Batteries  # their power limits are zero during an outage


class BatteryRule(Protocol):
    def __call__(self, step: BatteryStep, memory: dict[str, Any], /) -> ArrayLike:
        """The draw that each home should take in this step, in MW.

        `memory` starts empty, and keeps the numbers and arrays that the rule puts in it. Keep
        nothing anywhere else: steps are worked out ahead, and some are asked for again.
        """


def rule_name(rule: Any) -> str:
    return str(getattr(rule, "__qualname__", type(rule).__qualname__))


def start(fleet: Fleet) -> State:
    return {"draw": fleet.batteries.nominal_load}


def advance(
    fleet: Fleet, state: State, first: int, load: Floats, normals: Normals | None
) -> tuple[Flow, State]:
    if fleet.custom is None or normals is None:
        raise InputError("a custom rule is not kept in a run file. Give the rule again.")
    batteries, planned, noise = fleet.batteries, np.empty_like(load), normals()
    copies: dict[str, Any] = {name: array.copy() for name, array in batteries.arrays().items()}
    shown = Batteries(**copies, step_hours=batteries.step_hours)
    memory = {k.removeprefix(_OWN): v.copy()[()] for k, v in state.items() if k.startswith(_OWN)}
    charge, draw = state["charge"], state["draw"]
    for row, now in enumerate(load):
        step = BatteryStep(first + row, now.copy(), charge.copy(), draw.copy(), noise[row], shown)
        place = f"mechanism.rule {rule_name(fleet.custom)}, at step {step.number:,}"
        planned[row] = _checked(fleet.custom(step, memory), len(now), place)
        charge, draw = one_step(batteries, charge, planned[row], now)
    kept = {f"{_OWN}{key}": _kept(key, value, place) for key, value in memory.items()}
    return follow(batteries, state["charge"], planned, load), kept | {"draw": draw}


def _checked(answer: Any, homes: int, place: str) -> Floats:
    draws = _numbers(answer)
    if draws is None or draws.shape not in ((), (homes,)):
        given = repr(answer)[:60] if draws is None else f"the shape {draws.shape}"
        raise InputError(f"{place}: it returned {given}. Return {homes} draws in MW, one a home.")
    if not np.isfinite(draws).all():
        raise InputError(f"{place}: it returned NaN or infinity. Return finite draws in MW.")
    return draws


def _kept(key: Any, value: Any, place: str) -> Any:
    if not isinstance(key, str) or (array := _numbers(value)) is None or isinstance(value, list):
        raise InputError(
            f"{place}: memory[{key!r}] cannot be saved. Keep only numbers and NumPy arrays of "
            "numbers, under names that are text."
        )
    return array


def _numbers(value: Any) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
