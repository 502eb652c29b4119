"""Run attacks on a customer, and score them beside a blind guess and non-private dispatch."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from simulator.adversary.attacks.truth import nonprivate_states, read_truth
from simulator.adversary.sensing import nearest, stored_states
from simulator.adversary.view import View, view_of, watching
from simulator.arrays import Floats
from simulator.errors import InputError, suggest
from simulator.store.reader import RunSource, opened

# Each module has `infer(view)`, which is the attack, and `score(found, nonprivate, truth)`.
ATTACKS = {
    "reconstruction": "reconstruction",
    "periodicity": "periodicity",
    "events": "events",
    "distinguishing": "distinguishing",
}

OwnAttack = Callable[[View], ArrayLike]


@dataclass(frozen=True, eq=False)
class AttackResult:
    scores: dict[str, Any]  # what `dpopf attack --json` prints
    arrays: dict[str, dict[str, Floats]]  # by attack, then by name; docs/attacks.md lists them


def attack(
    run: RunSource,
    observer: str | Sequence[str],
    customer: str,
    attacks: str | OwnAttack | Sequence[str | OwnAttack] | None = None,
    *,
    others_known: bool = False,
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
    ac: bool = False,
    seed: int = 0,
) -> AttackResult:
    """Attack one customer with what one observer sees.

    `attacks` holds names, by default all, and functions of your own. Such a function takes a
    `View` and returns the load in MW at each step; it is scored as a method of reconstruction.
    `seed` is that of the sensor noise.
    """
    customer, (names, own) = str(customer), _chosen(attacks)
    with opened(run) as source:
        sensors = watching(source, observer, customer, power_noise, voltage_noise)
        truth, node = read_truth(source, customer), source.nodes.index(customer)
        read = sensors if own else nearest(sensors, source.feeder, node)[0]
        real, plain = (
            view_of(source, read, customer, states, others_known, seed)
            for states in (stored_states(source, ac), nonprivate_states(source, ac))
        )
    kind = real.settings["mechanism"]["kind"]
    mechanism = plain.settings["mechanism"] | {"kind": "deterministic"}
    plain = replace(plain, settings=plain.settings | {"mechanism": mechanism})
    scores: dict[str, Any] = {
        "run": str(source.path),
        "mechanism": kind,
        "observer": sensors.name,
        "sensors": len(sensors.sensors),
        "customer": customer,
        "steps": source.steps,
        "others_known": bool(others_known),
        "power_noise": power_noise,
        "voltage_noise": voltage_noise,
        "ac": bool(ac),
        "beta_mw": float(real.protection.beta[node]),
        "sigma_mw": float(real.protection.sigma[node]) * (kind != "deterministic"),
    }
    arrays = {}
    for name in dict.fromkeys(["reconstruction"] * bool(own) + names):
        module = importlib.import_module(f"simulator.adversary.attacks.{ATTACKS[name]}")
        with threadpool_limits(1):
            found: list[Any] = [
                module.infer(view) if name in names else {} for view in (real, plain)
            ]
        for function in own if name == "reconstruction" else ():
            label = getattr(function, "__name__", type(function).__name__)
            while label in found[0]:
                label += "'"
            for estimates, view in zip(found, (real, plain), strict=True):
                estimates[label] = _checked(function(view), label, view)
        scores[name], arrays[name] = module.score(*found, truth)
        if name == "reconstruction":
            scores["rmse_mw"] = scores[name]["rmse_mw"]
    return AttackResult(scores, arrays)


def _chosen(attacks: Any) -> tuple[list[str], list[OwnAttack]]:
    if attacks is None:
        return list(ATTACKS), []
    given = list(attacks) if isinstance(attacks, list | tuple | set) else [attacks]
    names = [str(one) for one in given if not callable(one)]
    for name in names if given else [""]:
        if name not in ATTACKS:
            raise InputError(
                f"{name!r} is not an attack.{suggest(name, ATTACKS)} "
                f"Choose from {', '.join(ATTACKS)}."
            )
    return [name for name in ATTACKS if name in names], list(filter(callable, given))


def _checked(result: Any, label: str, view: View) -> Floats:
    wanted = f"return one finite load in MW for each of the {len(view.readings):,} steps"
    try:
        load = np.array(result, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the attack {label} gave a {type(result).__name__}; {wanted}.") from None
    if load.shape != (len(view.readings),):
        raise InputError(f"the attack {label} gave the shape {load.shape}; {wanted}.")
    if not np.isfinite(load).all():
        raise InputError(f"the attack {label} gave NaN or infinity; {wanted}.")
    return load
