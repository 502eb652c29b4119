"""A researcher's own attack: what it may learn from, what it returns, and how that is checked."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simulator.adversary.attacks import absence, appliances
from simulator.adversary.attacks.signals import local_seconds
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Bools, Floats
from simulator.errors import InputError, listing, suggest
from simulator.loads.axis import DAY


@dataclass(frozen=True, eq=False)
class Training:
    """The truth of the run's first half, for an attack of your own that takes two arguments.

    Attributes
    ----------
    steps : int
        How many steps it covers, from the first. It ends before the first day that is tested.
    load : ndarray, (steps,)
        The customer's load, in MW net of solar.
    appliances : dict of ndarray of bool, (steps,)
        For each sub-metered appliance, the steps in which it runs.
    away : ndarray of bool, (steps,), or None
        The steps of the local days that count as days away. None if the run does not say.
    """

    steps: int
    load: Floats
    appliances: dict[str, Bools]
    away: Bools | None


@dataclass(frozen=True, eq=False)
class Guess:
    """What an attack of your own finds. Give any of these, each for every step of the run.

    Attributes
    ----------
    load : array_like, (step,), optional
        The customer's load, in MW net of solar.
    appliances : dict of array_like, (step,)
        By appliance, a score on any scale that is high where it runs.
    away : array_like, (step,), optional
        A score that is high where nobody is home. A day's score is its mean.
    """

    load: Any = None
    appliances: Mapping[str, Any] = field(default_factory=dict)
    away: Any = None


OwnAttack = Callable[[View], ArrayLike | Guess] | Callable[[View, Training], ArrayLike | Guess]


def learns(function: OwnAttack) -> bool:
    """Whether it needs a second argument, which is then the `Training`."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # a compiled function may not say
        pass
    return False


def guess_of(function: Any, label: str, view: View, truth: Truth) -> Guess:
    """The function's answer, checked, and with arrays of floats."""
    arguments = (view, _training(truth)) if learns(function) else (view,)
    try:
        answer = function(*arguments)
    except Exception as error:
        raise InputError(f"the attack {label} raised {error!r}. Mend the function.") from error
    guess = answer if isinstance(answer, Guess) else Guess(load=answer)
    if not isinstance(guess.appliances, Mapping):
        raise InputError(f"the attack {label} must give `appliances` as a dict, by their names.")
    if guess.load is None and guess.away is None and not guess.appliances:
        raise InputError(f"the attack {label} gave nothing. Return the load, or a Guess.")
    for name in guess.appliances.keys() - truth.appliances.keys():
        raise InputError(
            f"the attack {label} scored {name!r}, which is not an appliance of customer "
            f"{view.customer}.{suggest(str(name), truth.appliances)} They have "
            f"{listing(truth.appliances) or 'none'}."
        )
    if guess.away is not None and (reason := absence.obstacle(view, truth)):
        raise InputError(f"the attack {label} cannot be scored on days away: {reason}.")

    def checked(values: Any, what: str) -> Floats:
        return _series(values, len(view.readings), f"the attack {label}", what)

    return Guess(
        None if guess.load is None else checked(guess.load, "load in MW"),
        {name: checked(one, f"score of {name}") for name, one in guess.appliances.items()},
        None if guess.away is None else checked(guess.away, "score of absence"),
    )


def score_habits(found: Guess, nonprivate: Guess, truth: Truth) -> Scored:
    """Under "appliances" and "absence", as the built-in attacks are."""
    parts = {}
    if found.appliances:
        guesses = dict(found.appliances), dict(nonprivate.appliances)
        parts["appliances"] = appliances.score_guesses(*guesses, truth)
    if found.away is not None:
        parts["absence"] = absence.score_guesses(found.away, nonprivate.away, truth)
    arrays = {f"{name}/{key}": one for name in parts for key, one in parts[name][1].items()}
    return {name: scores for name, (scores, _) in parts.items()}, arrays


def _training(truth: Truth) -> Training:
    steps, away = truth.half, None
    days, labels = absence.days_of(truth)
    if len(days):
        day = local_seconds(truth.axis) // DAY
        steps = min(steps, int(np.argmax(day >= days[len(days) // 2]))) or steps
        away = np.isin(day[:steps], days[labels])
    running = {name: on[:steps].copy() for name, on in appliances.labels_of(truth).items()}
    return Training(steps, truth.load[:steps].copy(), running, away)


def _series(values: Any, steps: int, who: str, what: str) -> Floats:
    wanted = f"Give one finite {what} for each of the {steps:,} steps."
    try:
        series = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{who} gave a {type(values).__name__}. {wanted}") from None
    if series.shape != (steps,):
        raise InputError(f"{who} gave the shape {series.shape}. {wanted}")
    if len(bad := np.flatnonzero(~np.isfinite(series))):
        raise InputError(f"{who} gave NaN or infinity at step {bad[0]:,}. {wanted}")
    return series
