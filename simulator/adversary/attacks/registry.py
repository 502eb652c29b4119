"""Run attacks on a customer, and score them beside a blind guess and non-private dispatch."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from simulator.accounting.run import Run, RunSource, opened
from simulator.adversary.attacks.truth import Truth, nonprivate_states
from simulator.adversary.sensing import nearest, stored_states
from simulator.adversary.view import View, view_of, watching
from simulator.arrays import Floats
from simulator.errors import InputError, require, suggest
from simulator.progress import shown


@dataclass(frozen=True)
class Attack:
    """A module of this package, of the attack's name.

    It has `infer(view)`, which is given no truth, and `score(found, nonprivate, truth)`. It may
    have `obstacle(view, truth)`, which says why the attack does not apply, or gives "".
    """

    truth: str = "truth/load_p"  # the series that it is scored against
    learns: bool = False  # from labels, with scikit-learn; it runs unasked only if it has both


ATTACKS = {
    "reconstruction": Attack(),
    "periodicity": Attack(),
    "events": Attack("truth/events"),
    "distinguishing": Attack(),
    "appliances": Attack("truth/appliance_p", learns=True),
    "absence": Attack("truth/away", learns=True),
}

OwnAttack = Callable[[View], ArrayLike]


@dataclass(frozen=True, eq=False)
class AttackResult:
    """`arrays` goes by attack, and then by these names.

    reconstruction: load, estimate, blind_estimate and nonprivate_estimate, (step,) in MW.
    periodicity: frequency in radians a step; amplitude, threshold, nonprivate_amplitude and
        true_amplitude in MW.
    events: ev_roc and appliance_roc, also after blind_ and nonprivate_. Each is (2, point): false
        alarms and detections.
    distinguishing: roc, blind_roc, nonprivate_roc, promised_roc, and gaussian_roc with no floor.
    absence: curve, clock_only_curve and nonprivate_curve, (2, point): recall and precision. For
        each tested day: label, alarm, day since 1970, and the estimated energy in MWh.
    appliances: the same curves, and label and alarm for each tested step, after "<name>/".
    """

    scores: dict[str, Any]  # what `dpopf attack --json` prints
    arrays: dict[str, dict[str, Floats]]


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
    appliances: str | Sequence[str] | None = None,
    baseline: bool = True,
) -> AttackResult:
    """Attack one customer with what one observer sees.

    `attacks` holds names, by default all that the run allows, and functions of your own. Such a
    function takes a `View` and returns the load in MW at each step; it is scored as a method of
    reconstruction. `seed` is that of the sensor noise. To save time, `appliances` names those to
    look for, and `baseline=False` leaves `nonprivate` out of the attacks that learn.
    """
    customer, (names, own) = str(customer), _chosen(attacks)
    with opened(run) as source, threadpool_limits(1):
        sensors = watching(source, observer, customer, power_noise, voltage_noise)
        source.require("observed", "truth/load_p", "truth/load_q")
        truth, node = Truth(source, customer), source.nodes.index(customer)
        if appliances:
            source.require(ATTACKS["appliances"].truth)
            truth.keep_appliances([appliances] if isinstance(appliances, str) else appliances)
        read = sensors if own else nearest(sensors, source.feeder, node)[0]
        real = view_of(source, read, customer, stored_states, ac, others_known, seed)
        views = [real]
        if baseline or own or not all(ATTACKS[name].learns for name in names):
            views.append(
                view_of(source, read, customer, nonprivate_states, ac, others_known, seed, False)
            )
        scores: dict[str, Any] = {
            "run": str(source.path),
            "mechanism": real.settings["mechanism"]["kind"],
            "observer": sensors.name,
            "sensors": len(sensors.sensors),
            "customer": customer,
            "protected": customer in source.customers
            and bool(source.kind.dispatch.perturbs or source.kind.meter),
            "steps": source.steps,
            "step_seconds": source.axis.step_seconds,
            "others_known": bool(others_known),
            "power_noise": power_noise,
            "voltage_noise": voltage_noise,
            "ac": bool(ac),
            "beta_mw": float(real.protection.beta[node]),
            "sigma_mw": float(real.protection.sigma[node]) if real.kind.dispatch.perturbs else 0.0,
        }
        arrays: dict[str, dict[str, Floats]] = {}
        order = list(dict.fromkeys(["reconstruction"] * bool(own) + names))
        for name in shown(order, "attacks"):
            module = importlib.import_module(f"{__package__}.{name}")
            if reason := _obstacle(name, module, source, real, truth, asked=attacks is not None):
                if attacks is not None or not ATTACKS[name].learns:
                    scores[name], arrays[name] = {"skipped": reason}, {}
                continue
            seen = views if baseline or not ATTACKS[name].learns else views[:1]
            found: list[Any] = [module.infer(view) if name in names else {} for view in seen]
            if name == "reconstruction":
                _add_own(own, found, views)
            with threadpool_limits(1):  # again, for the libraries that have loaded since
                scores[name], arrays[name] = module.score(*[*found, None][:2], truth)
            if name == "reconstruction":
                scores["rmse_mw"] = scores[name]["rmse_mw"]
    return AttackResult(scores, arrays)


def _obstacle(
    name: str, module: ModuleType, run: Run, view: View, truth: Truth, asked: bool
) -> str:
    """Why an attack is skipped, or "". What the user can mend is an error, if they asked for it."""
    try:
        run.require(ATTACKS[name].truth)
        reason: str = module.obstacle(view, truth) if hasattr(module, "obstacle") else ""
        if ATTACKS[name].learns and not reason:
            require("sklearn.ensemble", "attacks", f"the {name} attack")
    except InputError as error:
        if asked:
            raise
        return str(error).replace(str(run.path), "the run").rstrip(".")
    return reason


def _add_own(own: list[OwnAttack], found: list[dict[str, Floats]], views: Sequence[View]) -> None:
    for function in own:
        label = getattr(function, "__name__", type(function).__name__)
        while label in found[0]:
            label += "'"
        for estimates, view in zip(found, views, strict=True):
            estimates[label] = _checked(function(view), label, view)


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
