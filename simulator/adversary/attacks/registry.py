"""Run attacks on a customer, and score them beside a blind guess and non-private dispatch."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from simulator.accounting.run import Run, RunSource, opened
from simulator.adversary.attacks import reconstruction
from simulator.adversary.attacks.own import Guess, OwnAttack, guess_of, learns, score_habits
from simulator.adversary.attacks.truth import Scored, Truth, nonprivate_states
from simulator.adversary.sensing import stored_states
from simulator.adversary.view import View, view_of, watching
from simulator.arrays import Floats
from simulator.errors import InputError, require, suggest
from simulator.mechanisms.kinds import Perturbs
from simulator.progress import shown


@dataclass(frozen=True)
class Attack:
    """A module of this package, of the attack's name.

    It has `infer(view)`, which is given no truth, and `score(found, nonprivate, truth)`. It may
    have `obstacle(view, truth)`, which says why the attack does not apply, or gives "".
    """

    truth: str = "truth/load_p"  # the series that it is scored against
    learns: bool = False  # from labels, with scikit-learn; it runs unasked only if there are any
    reads_prices: bool = False  # any other needs flows or voltages


ATTACKS = {
    "reconstruction": Attack(reads_prices=True),
    "periodicity": Attack(),
    "events": Attack("truth/events"),
    "distinguishing": Attack(),
    "appliances": Attack("truth/appliance_p", learns=True, reads_prices=True),
    "absence": Attack("truth/away", learns=True, reads_prices=True),
}


@dataclass(frozen=True, eq=False)
class AttackResult:
    """What `attack` found.

    Attributes
    ----------
    scores : dict
        What ``dpopf attack --json`` prints, with an entry for each attack. One that could not be
        made holds only `skipped`, the reason. Your own attacks' loads are among the `methods` of
        "reconstruction", and their other scores are under "own", by the function's name.
    arrays : dict of dict of ndarray
        The series and curves behind the scores, by attack and then by these names.

        - reconstruction: `load`, `estimate`, `blind_estimate` and `nonprivate_estimate`, each
          (step,) in MW net of solar.
        - periodicity: `frequency` in radians a step; `amplitude`, `threshold`,
          `nonprivate_amplitude` and `true_amplitude` in MW.
        - events: `ev_roc` and `appliance_roc`, also after ``blind_`` and ``nonprivate_``. Each is
          (2, point): the rates of false alarms and of detections.
        - distinguishing: `roc`, `blind_roc`, `nonprivate_roc`, `promised_roc`, and `gaussian_roc`,
          which has no δ floor.
        - absence: `curve`, `clock_only_curve` and `nonprivate_curve`, (2, point): recall and
          precision. For each tested day: `label`, `alarm`, `day` since 1970, and the estimated
          `energy` in MWh.
        - appliances: the same curves, and `label` and `alarm` for each tested step, each after
          the appliance's name and a slash.
        - own: those of the last two, as in "my_attack/absence/curve".
    """

    scores: dict[str, Any]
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
    function: Callable[..., Any] | None = None,
) -> AttackResult:
    """Attack one customer with what one observer sees, and score the result against the truth.

    Parameters
    ----------
    run : Run or path
    observer : str or sequence of str
        A named observer such as "own-meter", or sensors such as "flow_p:7,voltage:8".
    customer : str
        The node to attack.
    attacks : str, callable or a sequence of them, optional
        By default, all that the run allows of "reconstruction", "periodicity", "events",
        "distinguishing", "appliances" and "absence". A function of your own takes a `View`, and
        returns the load in MW, (step,), or a `Guess`. If it has a second argument, it gets the
        first half's `Training` and is scored on the second half.
    others_known : bool
        Give the attacker every other customer's load, or draw behind a battery.
    power_noise : float
        The standard deviation of each flow sensor's error, in MW or Mvar.
    voltage_noise : float
        That of each voltage sensor's error, in per unit.
    ac : bool
        Read the run's AC flows and voltages.
    seed : int
        The seed of the sensors' errors.
    appliances : str or sequence of str, optional
        Look only for these, which saves time.
    baseline : bool
        False saves time by not repeating "appliances" and "absence" with no protection.
    function : callable, optional
        The run's ``mechanism.function``, which its file does not hold. Only "distinguishing" and
        the estimate `learned` need it, since they run the mechanism afresh.

    Returns
    -------
    AttackResult
    """
    customer, (names, own) = str(customer), _chosen(attacks)
    with opened(run) as source, threadpool_limits(1):
        sensors = watching(source, observer, customer, power_noise, voltage_noise)
        source.require("observed", "truth/load_p", "truth/load_q")
        truth, node = Truth(source, customer), source.nodes.index(customer)
        if appliances:
            source.require(ATTACKS["appliances"].truth)
            truth.keep_appliances([appliances] if isinstance(appliances, str) else appliances)
        read = sensors if own else sensors.pick(sensors.nearest(source.feeder, node))
        states = stored_states(source, read, ac)
        views = [real := view_of(source, read, customer, states, ac, others_known, seed)]
        if function is not None:
            if real.kind.dispatch.perturbs is not Perturbs.UNKNOWN or not callable(function):
                raise InputError(
                    f"{source.path}: `function` must be the mechanism.function that made the run. "
                    "Leave it out if there was none, and give an attack of your own in `attacks`."
                )
            real.settings["mechanism"]["function"] = function
        # A run does not store the prices that it would have had with no protection.
        on_grid = read.pick(np.flatnonzero(~read.is_price))
        wanted = baseline or own or not all(ATTACKS[name].learns for name in names)
        if wanted and on_grid.sensors:
            states = nonprivate_states(source, ac)
            views.append(view_of(source, on_grid, customer, states, ac, others_known, seed, False))

        perturbs = source.kind.dispatch.perturbs
        scores: dict[str, Any] = {
            "run": str(source.path),
            "mechanism": real.settings["mechanism"]["kind"],
            "observer": sensors.name,
            "sensors": len(sensors.sensors),
            "customer": customer,
            "protected": customer in source.customers and bool(perturbs or source.kind.meter),
            "hides": source.kind.hides if customer in source.customers else "",
            "steps": source.steps,
            "step_seconds": source.axis.step_seconds,
            "others_known": bool(others_known),
            "power_noise": power_noise,
            "voltage_noise": voltage_noise,
            "ac": bool(ac),
            "beta_mw": float(real.protection.beta[node]),
            "sigma_mw": float(real.protection.sigma[node]) if perturbs else 0.0,
            "caveats": _caveats(real),
        }
        # Your own attack may read prices, so it is repeated only where it would get the same ones.
        own_views = views[:1] if read.sees_prices else views
        guesses = {
            label: [guess_of(one, label, view, truth) for view in own_views]
            for label, one in own.items()
        }
        results: dict[str, Scored] = {}
        for name in shown([name for name in names if name != "reconstruction"], "attacks"):
            module = importlib.import_module(f"{__package__}.{name}")
            reason = _obstacle(name, module, source, real, truth, asked=attacks is not None)
            if reason == "":
                seen = views if baseline or not ATTACKS[name].learns else views[:1]
                found = [module.infer(view) for view in seen]
                with threadpool_limits(1):  # again, for the libraries that have loaded since
                    results[name] = module.score(*[*found, None][:2], truth)
            elif reason is not None:
                results[name] = {"skipped": reason}, {}
        if loads := _reconstructed(views, "reconstruction" in names, own, guesses, truth):
            results = {"reconstruction": loads} | results
            scores["rmse_mw"] = loads[0].get("rmse_mw")
        if habits := _own_habits(guesses, truth):
            results["own"] = habits
    scores |= {name: found for name, (found, _) in results.items()}
    return AttackResult(scores, {name: arrays for name, (_, arrays) in results.items()})


def _chosen(attacks: Any) -> tuple[list[str], dict[str, OwnAttack]]:
    """The names of built-in attacks, and the user's own by a label that each has alone."""
    if attacks is None:
        return list(ATTACKS), {}
    given = list(attacks) if isinstance(attacks, list | tuple | set) else [attacks]
    names = [str(one) for one in given if not callable(one)]
    own: dict[str, Any] = {}
    for name in names if given else [""]:
        if name not in ATTACKS:
            raise InputError(
                f"{name!r} is not an attack.{suggest(name, ATTACKS)} "
                f"Choose from {', '.join(ATTACKS)}."
            )
    for function in filter(callable, given):
        label = getattr(function, "__name__", type(function).__name__)
        while label in own or ("reconstruction" in names and label in reconstruction.BUILT_IN):
            label += "'"
        own[label] = function
    return [name for name in ATTACKS if name in names], own


def _obstacle(
    name: str, module: ModuleType, run: Run, view: View, truth: Truth, asked: bool
) -> str | None:
    """Why an attack is skipped, or "". None if it was not asked for and the run has no labels.

    What the user can mend is an error, if they asked for the attack.
    """
    if view.observer.is_price.all() and not ATTACKS[name].reads_prices:
        return "it needs flows or voltages, and this observer sees only prices"
    try:
        run.require(ATTACKS[name].truth)
        reason: str = module.obstacle(view, truth) if hasattr(module, "obstacle") else ""
        if ATTACKS[name].learns and not reason:
            require("sklearn.ensemble", "attacks", f"the {name} attack")
    except InputError as error:
        if asked:
            raise
        return str(error).replace(str(run.path), "the run").rstrip(".")
    return None if reason and ATTACKS[name].learns and not asked else reason


def _reconstructed(
    views: list[View],
    built_in: bool,
    own: dict[str, OwnAttack],
    guesses: dict[str, list[Guess]],
    truth: Truth,
) -> Scored | None:
    reason = reconstruction.obstacle(views[0], truth) if built_in else ""
    found = [
        reconstruction.infer(view) if built_in and not reason else reconstruction.Methods()
        for view in views
    ]
    for label, function in own.items():
        for methods, guess in zip(found, guesses[label], strict=False):
            if guess.load is not None:
                loads = methods.trained if learns(function) else methods.untrained
                loads[label] = guess.load + truth.solar
    if found[0].loads or found[0].features is not None:
        return reconstruction.score(found[0], found[1] if found[1:] else None, truth)
    return ({"skipped": reason}, {}) if reason else None


def _own_habits(guesses: dict[str, list[Guess]], truth: Truth) -> Scored | None:
    scores = {}
    arrays: dict[str, Floats] = {}
    for label, (found, *plain) in guesses.items():
        habits, curves = score_habits(found, plain[0] if plain else Guess(), truth)
        if habits:
            scores[label] = habits
            arrays |= {f"{label}/{key}": values for key, values in curves.items()}
    return (scores, arrays) if scores else None


def _caveats(view: View) -> list[str]:
    network = view.feeder.network
    if network and network.regulators and view.observer.is_voltage.any() and not view.ac:
        return [
            "The model's regulators move smoothly, while real taps stay put within their band. A "
            "real voltage sensor may show more; feeder.freeze_controls = true tries that case."
        ]
    return []
