"""The results of attacks, in words: the verdict and the few figures behind it."""

from collections.abc import Callable
from typing import Any

from simulator.errors import plural
from simulator.mechanisms.kinds import KINDS, NONPRIVATE
from simulator.report.attack_details import EVENTS, attack_details
from simulator.report.document import Block, Document, Figure, Figures, Next, Table, Tone
from simulator.report.habit_text import (
    Habit,
    habit_verdict,
    habit_warnings,
    habits,
    precision_cells,
)
from simulator.report.words import (
    capital,
    command,
    joined,
    lasting,
    length,
    percent,
    power,
    rate,
    short,
)

Scores = dict[str, Any]
_SEES = {
    "own-flow": "{}'s active power",
    "own-voltage": "{}'s voltage",
    "own-meter": "{}'s meter",
    "neighbour-voltage": "a neighbour's voltage, attacking {},",
    "other-phase-voltage": "a voltage on another phase, attacking {},",
    "substation": "the substation, attacking {},",
    "all-flows": "all active flows, attacking {},",
    "all-voltages": "all voltages, attacking {},",
    "everything": "the whole grid, attacking {},",
}
_PROVES_NOTHING = "An attack that fails proves nothing: a better one may exist."


def attack_document(scores: Scores) -> Document:
    customer, found = f"customer {short(scores['customer'], 40)}", habits(scores)
    seen = _SEES.get(scores["observer"], "").format(customer)
    seen = seen or f"{short(scores['observer'], 40)}, attacking {customer},"
    who = f"An observer of {seen}"
    ran = {
        name: scores[name] for name in _FIGURES if "skipped" not in scores.get(name, ["skipped"])
    }
    figures = [row for name, one in ran.items() for row in _FIGURES[name](one)]
    verdict, tone = _verdict(ran, who, customer)
    if habit := habit_verdict(found, who):
        # A detector that fails must not hide that the load itself shows.
        shows = tone == "bad" != habit[1]
        verdict, tone = (f"{verdict} {habit[0]}", tone) if shows else habit
    kind = KINDS[scores["mechanism"] if scores["protected"] else NONPRIVATE]
    bare = [f"{capital(customer)} has no protection in this run."] * (not scores["protected"])
    skipped = {
        name: one["skipped"]
        for name, one in scores.items()
        if isinstance(one, dict) and isinstance(one.get("skipped"), str)
        if "average_precision" not in one
    }
    # Attacks that do not apply are routine where others ran, unless they needed the user's labels.
    routine = [name for name in skipped if name in _FIGURES and ran]
    figures += [("Skipped", f"{joined(routine)}; --details says why")] * bool(routine)
    figures += [
        ("Skipped", f"{name}: {why}") for name, why in skipped.items() if name not in routine
    ]
    figures += [("Skipped", f"{one.label}: {one.skipped}") for one in found if one.skipped]
    run, step = scores["run"], scores["step_seconds"]
    return Document(
        verdict,
        tone,
        f"{run}: {length(scores['steps'] * step)} of {lasting(step)} steps, {scores['mechanism']}",
        body=[*_habit_table(found), Figures(figures)],
        warnings=[*bare, *habit_warnings(found, kind)],
        details=lambda: [*attack_details(scores), Figures(list(skipped.items()), "Skipped")],
        closing=_PROVES_NOTHING if ran or any(one.score for one in found) else "",
        next=[
            Next("What is proved", command("privacy", run)),
            Next("See it as a page", command("report", run, f"--customer={scores['customer']}")),
        ],
    )


def is_exact(scores: Scores, key: str = "rmse_mw") -> bool:
    """Whether an error of reconstruction is at the level of rounding."""
    return bool(scores[key] <= 1e-5 * max(scores["blind_rmse_mw"], 1e-3))


def _habit_table(found: list[Habit]) -> list[Block]:
    rows = [
        [one.label, *precision_cells(s), f"{s.f1:.2f}", f"{s.found:,} of {s.positives:,}"]
        for one in found
        if (s := one.score)
    ]
    title = "Average precision on the second half of the run; 1 is perfect"
    return [Table(["", "attack", "clock alone", "unprotected", "F1", "found"], rows, title)]


def _verdict(ran: Scores, who: str, customer: str) -> tuple[str, Tone]:
    """From the first attack that ran, as each says less than the one before."""
    if one := ran.get("reconstruction"):
        if is_exact(one, "blind_rmse_mw"):
            return f"The load of {customer} stays nominal, so a blind guess is exact.", "plain"
        if is_exact(one):
            return f"{who} recovers the load exactly.", "bad"
        spread = one["blind_rmse_mw"] if is_exact(one, "load_std_mw") else one["load_std_mw"]
        share = 1 - (one["rmse_mw"] / spread) ** 2
        if share < 0.01:
            return f"{who} recovers next to none of the load's variation.", "plain"
        text = f"{who} recovers {percent(share, 2)} of the load's variance."
        return text, "bad" if share > 0.5 else "caution"
    if one := ran.get("distinguishing"):
        spotted = one["detection_rate"]
        text = f"{who} spots {rate(spotted)} of changes of β from one step, at 1% false alarms."
        return text, "bad" if spotted > 0.5 else "plain"
    if one := ran.get("events"):
        spotted, kind = max((rates["detection_rate"], kind) for kind, rates in one.items())
        text = f"{who} spots {rate(spotted)} of {EVENTS[kind]}, at 1% false alarms."
        return text, "bad" if spotted > 0.5 else "plain"
    if one := ran.get("periodicity"):
        count = one["lines_found"]
        text = f"{who} finds {plural(count, 'cycle') if count else 'no cycle'} in the readings."
        return text, "caution" if count else "plain"
    return f"No attack on {customer} could be scored.", "caution"


def _load(scores: Scores) -> list[Figure]:
    error, blind, plain = (
        "exact" if is_exact(scores, key) else f"off by {power(scores[key])}"
        for key in ("rmse_mw", "blind_rmse_mw", "nonprivate_rmse_mw")
    )
    error += " RMS" * (error != "exact")
    return [("Load", f"{error} (blind guess {blind}; unprotected {plain})")]


def _cycles(scores: Scores) -> list[Figure]:
    text = f"{scores['lines_found']:,} found"
    if scores["lines"]:
        text += (
            f", the strongest with a period of {length(3_600 * scores['lines'][0]['period_hours'])}"
        )
    return [("Cycles", f"{text} (unprotected {scores['nonprivate_lines_found']:,})")]


def _spotted(scores: Scores, what: str) -> str:
    return (
        f"{rate(scores['detection_rate'])} of {what} spotted at {scores['false_alarm_rate']:.0%} "
        f"false alarms (unprotected {rate(scores['nonprivate_detection_rate'])})"
    )


_FIGURES: dict[str, Callable[[Scores], list[Figure]]] = {
    "reconstruction": _load,
    "periodicity": _cycles,
    "events": lambda scores: [("Events", _spotted(one, EVENTS[k])) for k, one in scores.items()],
    "distinguishing": lambda scores: [("One step", _spotted(scores, "changes of β"))],
}
