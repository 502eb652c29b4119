"""A researcher's own rule, from Python. It gets the same physics as the built-in ones."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from simulator.arrays import Floats
from simulator.batteries.physics import Batteries, Flow, follow
from simulator.batteries.rule import Fleet, RuleInputs, State
from simulator.batteries.stepwise import BatteryFigures, plan_steps
from simulator.errors import InputError, function_name
from simulator.public_series import PublicSeries

_OWN = "own/"


@dataclass(frozen=True)
class BatteryStep:
    """What a `BatteryRule` sees of one step. Homes are in the order of `Run.customers`.

    Attributes
    ----------
    number : int
        The step, counted from 0.
    load : ndarray, (home,)
        The load in MW, net of solar.
    charge : ndarray, (home,)
        The stored energy in MWh as the step begins.
    last_draw : ndarray, (home,)
        The draw in the step before, in MW. Before the first step it is the nominal load.
    normals : ndarray, (home,)
        Standard normal samples that depend on the seed, the step and the node alone.
    batteries : Batteries
        Arrays by home: `capacity` in MWh; `charge_power`, `discharge_power` and `nominal_load` in
        MW; `reactive_power` in Mvar; and the one-way `efficiency`. The powers are zero during an
        outage. Its `step_hours` is the length of a step.
    public : PublicSeries
        This step's public series: `seconds`, `clock`, and the prices `price`, `buy` and `sell` per
        MWh as numbers, and `solar_p` in MW by home.
    """

    number: int
    load: Floats
    charge: Floats
    last_draw: Floats
    normals: Floats
    batteries: Batteries
    public: PublicSeries | None = None


class BatteryRule(Protocol):
    """A function that runs the batteries, given as ``mechanism = {"kind": "custom", "rule": f}``.

    Parameters
    ----------
    step : BatteryStep
        The loads, the charges and the public series of one step.
    memory : dict
        It starts empty, and keeps the numbers and NumPy arrays that the rule puts in it. Keep
        nothing anywhere else: steps are worked out ahead, and some are asked for again.

    Returns
    -------
    array_like, (home,), or a number
        The draw that each home should take in this step, in MW. Where a battery cannot hold it,
        the step is exposed and the grid takes the rest.
    """

    def __call__(self, step: BatteryStep, memory: dict[str, Any], /) -> ArrayLike: ...


def start(fleet: Fleet) -> State:
    return {"draw": fleet.batteries.nominal_load}


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    if fleet.custom is None or inputs.normals is None:
        raise InputError("a custom rule is not kept in a run file. Give the rule again.")
    batteries, first, normals = fleet.batteries, inputs.first, inputs.normals()
    shown = batteries.pick(np.arange(len(batteries.capacity)))  # a copy, which the rule may spoil
    series = fleet.series(first, first + len(normals)) if fleet.public else None
    memory = {k.removeprefix(_OWN): v.copy()[()] for k, v in state.items() if k.startswith(_OWN)}

    def decide(load: Floats, charge: Floats, draw: Floats, row: int) -> tuple[Floats, int]:
        public = None if series is None else series[row]
        step = BatteryStep(
            first + row, load.copy(), charge.copy(), draw.copy(), normals[row], shown, public
        )
        try:
            answer = fleet.custom(step, memory)
        except Exception as error:
            cause = f"it raised {error!r}. Mend the function."
            raise _refusal(fleet, step.number, cause) from error
        return _checked(fleet, step.number, answer), row + 1

    figures, charge = BatteryFigures.of(batteries), state["charge"]
    planned, steps = plan_steps(decide, figures, inputs.load, charge, state["draw"], 0)
    kept = {f"{_OWN}{k}": _kept(fleet, first + steps - 1, k, v) for k, v in memory.items()}
    flow = follow(batteries, charge, np.array(planned), inputs.load)
    return flow, kept | {"draw": flow.draw[-1].copy()}


def _checked(fleet: Fleet, step: int, answer: Any) -> Floats:
    draws, homes = _numbers(answer), len(fleet.batteries.capacity)
    if draws is None or draws.shape not in ((), (homes,)):
        given = repr(answer)[:60] if draws is None else f"the shape {draws.shape}"
        raise _refusal(fleet, step, f"it returned {given}. Return {homes} draws in MW, one a home.")
    if not np.isfinite(draws).all():
        raise _refusal(fleet, step, "it returned NaN or infinity. Return finite draws in MW.")
    return np.full(homes, draws, dtype=float)


def _kept(fleet: Fleet, step: int, key: Any, value: Any) -> Any:
    if not isinstance(key, str) or (array := _numbers(value)) is None or isinstance(value, list):
        raise _refusal(
            fleet,
            step,
            f"memory[{key!r}] cannot be saved. Keep only numbers and NumPy arrays of numbers, "
            "under names that are text.",
        )
    return array


def _refusal(fleet: Fleet, step: int, cause: str) -> InputError:
    return InputError(f"mechanism.rule {function_name(fleet.custom)}, at step {step:,}: {cause}")


def _numbers(value: Any) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
