"""The results of attacks, in words: the verdict, the few figures behind it, and the details."""

from collections.abc import Callable
from typing import Any

from simulator.errors import plural
from simulator.report.document import Block, Document, Figure, Figures, Next, Table, Tone
from simulator.report.habit_text import (
    Habit,
    habit_verdict,
    habit_warnings,
    habits,
    precision_cells,
)
from simulator.report.words import (
    Unit,
    at_most,
    capital,
    command,
    joined,
    lasting,
    length,
    number,
    percent,
    power,
    rate,
    short,
)

AttackScores = dict[str, Any]
EVENTS = {"ev": "EV charging", "appliance": "appliance switching"}
_BESIDE = ["attack", "blind guess", "unprotected"]
_ALARM = ("plain", "caution", "bad")
_LEAST_SHARE = 0.01  # of the load's variance; an attack that explains less has failed
_SEES = {
    "prices": "the published prices, attacking {},",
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


def attack_document(scores: AttackScores) -> Document:
    customer, found = f"customer {short(scores['customer'], 40)}", habits(scores)
    seen = _SEES.get(scores["observer"], "").format(customer)
    seen = seen or f"{short(scores['observer'], 40)}, attacking {customer},"
    who = f"An observer of {seen}"
    ran = {name: one for name in _FIGURES if (one := scores.get(name)) and "skipped" not in one}
    verdict, tone = _verdict(ran, who, customer)
    if habit := habit_verdict(found, who):
        # A detector that fails must not hide that the load itself shows.
        shows = ran and _ALARM.index(tone) > _ALARM.index(habit[1])
        verdict, tone = (f"{verdict} {habit[0]}", tone) if shows else habit
    warnings = [*habit_warnings(found, scores["hides"]), *scores["caveats"]]
    if weak := [label for label, one in _covered(scores, found) if _falls_short(one)]:
        warnings.append(
            "Each period's energy, which this rule does not hide, tells more about the "
            f"{joined(weak)} than this attack found. A better attack could come close to that."
        )
    if not scores["protected"]:
        warnings.insert(0, f"{capital(customer)} has no protection in this run.")
    if (load := ran.get("reconstruction")) and _fails_anyway(load):
        warnings.append(
            "These attacks fail on the load without protection too, so their failure says nothing "
            "of the mechanism."
        )
    skipped = {
        name: one["skipped"]
        for name, one in scores.items()
        if isinstance(one, dict) and isinstance(one.get("skipped"), str)
        if "average_precision" not in one
    }
    # Attacks that do not apply are routine where others ran, unless they needed the user's labels.
    routine = [name for name in skipped if name in _FIGURES and ran]
    reasons = [f"{joined(routine)}; --details says why"] if routine else []
    reasons += [f"{name}: {why}" for name, why in skipped.items() if name not in routine]
    reasons += [f"{one.label}: {one.skipped}" for one in found if one.skipped]
    figures = [row for name, one in ran.items() for row in _FIGURES[name](one)]
    figures += [("Skipped", reason) for reason in reasons]
    run, step = scores["run"], scores["step_seconds"]
    return Document(
        verdict,
        tone,
        f"{run}: {length(scores['steps'] * step)} of {lasting(step)} steps, {scores['mechanism']}",
        body=[*_habit_tables(scores, found), Figures(figures)],
        warnings=warnings,
        details=lambda: [*_details(scores, ran), Figures(list(skipped.items()), "Skipped")],
        closing=_PROVES_NOTHING if ran or any(one.score for one in found) else "",
        next=[
            Next("What is proved", command("privacy", run)),
            Next("See it as a page", command("report", run, f"--customer={scores['customer']}")),
        ],
    )


def is_exact(scores: AttackScores, key: str = "rmse_mw") -> bool:
    """Whether an error of reconstruction is at the level of rounding."""
    return bool(scores[key] <= 1e-5 * max(scores["blind_rmse_mw"], 1e-3))


def error_text(scores: AttackScores, key: str = "rmse_mw") -> str:
    """An error of reconstruction. One at the level of rounding is called what it is."""
    if scores[key] is None:
        return "not known"
    return (
        "exact" if is_exact(scores, key) else power(scores[key]).replace(" ", "\N{NO-BREAK SPACE}")
    )


def _covered(scores: AttackScores, found: list[Habit]) -> list[tuple[str, AttackScores]]:
    """The scores in covered periods, under a rule that shows only their energy."""
    appliances = [one for one in found if one.appliance is not None]
    pairs = [(one.label, scores["appliances"][one.appliance].get("covered")) for one in appliances]
    return [(label, covered) for label, covered in pairs if covered]


def _falls_short(covered: AttackScores) -> bool:
    return bool(covered["energy_only"] - covered["average_precision"] > covered["margin"])


def _habit_tables(scores: AttackScores, found: list[Habit]) -> list[Block]:
    rows = [
        [one.label, *precision_cells(s), f"{s.f1:.2f}", f"{s.found:,} of {s.positives:,}"]
        for one in found
        if (s := one.score)
    ]
    keys = "average_precision", "clock_only", "energy_only"
    covered = [[label, *(f"{s[key]:.3f}" for key in keys)] for label, s in _covered(scores, found)]
    title = "Average precision on the second half of the run; 1 is perfect"
    return [
        Table(["", "attack", "clock alone", "unprotected", "F1", "found"], rows, title),
        Table(
            ["", "attack", "clock alone", "told each period's energy"],
            covered,
            "In covered periods",
        ),
    ]


def _recovered(scores: AttackScores, key: str = "rmse_mw") -> float:
    """The share of the load's variance that an error leaves explained."""
    spread = scores["blind_rmse_mw" if is_exact(scores, "load_std_mw") else "load_std_mw"]
    return float(1 - (scores[key] / spread) ** 2)


def _fails_anyway(scores: AttackScores) -> bool:
    if scores["nonprivate_rmse_mw"] is None or is_exact(scores, "blind_rmse_mw"):
        return False
    return max(_recovered(scores), _recovered(scores, "nonprivate_rmse_mw")) < _LEAST_SHARE


def _verdict(ran: AttackScores, who: str, customer: str) -> tuple[str, Tone]:
    """From the first attack that ran, as each says less than the one before."""
    if one := ran.get("reconstruction"):
        if is_exact(one, "blind_rmse_mw"):
            return f"The load of {customer} stays nominal, so a blind guess is exact.", "plain"
        if is_exact(one):
            return f"{who} recovers the load exactly.", "bad"
        if (share := _recovered(one)) < _LEAST_SHARE:
            return (
                f"{who} did no better than a constant guess at the load with these attacks. That "
                "does not show that the load is hidden."
            ), "plain"
        text = f"{who} recovers at least {percent(share, 2)} of the load's variance."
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


def _load(scores: AttackScores) -> list[Figure]:
    def off(key: str) -> str:
        return "exact" if is_exact(scores, key) else f"off by {power(scores[key])}"

    error = "exact" if is_exact(scores) else f"{off('rmse_mw')} RMS"
    if scores["scored_from_step"]:
        error += " in the second half, having learnt from the first"
    beside = f"blind guess {off('blind_rmse_mw')}"
    if scores["nonprivate_rmse_mw"] is not None:
        beside += f"; unprotected {off('nonprivate_rmse_mw')}"
    return [("Load", f"{error} ({beside})")]


def _cycles(scores: AttackScores) -> list[Figure]:
    text = f"{scores['lines_found']:,} found"
    if scores["lines"]:
        text += (
            f", the strongest with a period of {length(3_600 * scores['lines'][0]['period_hours'])}"
        )
    return [("Cycles", f"{text} (unprotected {scores['nonprivate_lines_found']:,})")]


def _spotted(scores: AttackScores, what: str) -> str:
    return (
        f"{rate(scores['detection_rate'])} of {what} spotted at {scores['false_alarm_rate']:.0%} "
        f"false alarms (unprotected {rate(scores['nonprivate_detection_rate'])})"
    )


_FIGURES: dict[str, Callable[[AttackScores], list[Figure]]] = {
    "reconstruction": _load,
    "periodicity": _cycles,
    "events": lambda scores: [("Events", _spotted(one, EVENTS[k])) for k, one in scores.items()],
    "distinguishing": lambda scores: [("One step", _spotted(scores, "changes of β"))],
}


def _details(scores: AttackScores, ran: AttackScores) -> list[Block]:
    known = "the other customers' loads" if scores["others_known"] else "no load"
    physics = " in AC" if scores["ac"] else ""
    setting = (
        f"The attacker reads {plural(scores['sensors'], 'sensor')}{physics}, and knows the feeder, "
        f"the public settings, the prices, the sun and {known}."
    )
    if scores["sigma_mw"]:
        setting += f" β = {power(scores['beta_mw'])} and σ = {power(scores['sigma_mw'])}."
    sections = {
        "reconstruction": _reconstruction,
        "periodicity": _periodicity,
        "events": _events,
        "distinguishing": _distinguishing,
    }
    return [setting, *_habits(scores), *(b for name in ran for b in sections[name](ran[name]))]


def _beside(scores: AttackScores, key: str) -> list[Any]:
    return [scores[f"{prefix}{key}"] for prefix in ("", "blind_", "nonprivate_")]


def _rates(scores: AttackScores, what: str = "") -> list[list[Any]]:
    spotted = f"{what}spotted at {scores['false_alarm_rate']:.0%} false alarms"
    return [
        [f"{what}area under the ROC", *_beside(scores, "auc")],
        [spotted, *_beside(scores, "detection_rate")],
    ]


def _habits(scores: AttackScores) -> list[Block]:
    rows = [
        [
            one.label,
            *(f1 and round(f1, 3) for f1 in (s.f1, s.clock_only_f1, s.nonprivate_f1)),
            f"{s.false_alarms:,} in {s.tested - s.positives:,}",
            f"{s.average_precision - s.clock_only:+.3f} ± {s.margin:.3f}",
            one.appliance and power(scores["appliances"][one.appliance]["running_above_mw"]),
        ]
        for one in habits(scores)
        if (s := one.score)
    ]
    header = ["", "F1", "clock's F1", "unprotected F1", "false alarms", "lead over the clock"]
    return [Table([*header, "runs above"], rows, "Appliances, by step, and absence, by day")]


def _reconstruction(scores: AttackScores) -> list[Block]:
    unit = Unit.fitting(max(scores["blind_rmse_mw"], scores["rmse_mw"]))
    keys, rows = ("rmse_mw", "second_half_rmse_mw", "nonprivate_rmse_mw"), []
    for name, one in scores["methods"].items():
        whole, late, plain = (one[key] and unit.of(one[key]) for key in keys)
        rows.append([name, None if one["learns"] else whole, late, plain])
    header = [f"RMS error, {unit.name}", "whole run", "second half", "unprotected"]
    return [
        Table(header, rows, "Reconstruction"),
        f"The best is {scores['best']}, chosen by {scores['best_chosen_by']}. The blind guess is "
        f"the nominal load. The true load's standard deviation is {power(scores['load_std_mw'])}.",
    ]


def _periodicity(scores: AttackScores) -> list[Block]:
    lines = [
        [one["frequency"], one["period_hours"], power(one["amplitude_mw"]), one["height"]]
        for one in scores["lines"][:5]
    ]
    terms = [
        [
            " + ".join(map(str, line["terms"])),
            *(line["frequency"], power(line["amplitude_mw"]), line["height"]),
            *(line[f"{prefix}steps_survived"] or "all" for prefix in ("", "nonprivate_")),
        ]
        for line in scores["components"]
    ]
    title = f"The strongest cycles, at {scores['false_alarm_rate']:.0%} false alarms"
    sizes = ["amplitude", "height in std"]
    return [
        Table(["rad/step", "period, h", *sizes], lines, title),
        Table(["true terms", "rad/step", *sizes, "steps survived", "unprotected"], terms),
    ]


def _events(scores: AttackScores) -> list[Block]:
    rows = [row for kind, one in scores.items() for row in _rates(one, f"{EVENTS[kind]}: ")]
    return [Table(["", *_BESIDE], rows, "Events")]


def _distinguishing(scores: AttackScores) -> list[Block]:
    return [
        Table(["", *_BESIDE], _rates(scores), "Distinguishing"),
        f"One release at nominal load against a load β {scores['neighbour']}, on "
        f"{scores['releases']:,} releases of each. The ledger's μ = "
        f"{at_most(scores['promised_mu'])} and floor of {at_most(scores['delta_floor'], 2)} allow "
        f"{number(scores['promised_detection_rate'])} to be spotted by an observer whom its claim "
        f"covers. Sampling can move a rate by {scores['rate_margin']:.2f}; "
        "`dpopf audit` gives bounds.",
    ]
