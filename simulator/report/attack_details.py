"""Every score of the attacks, for `--details`."""

from collections.abc import Callable
from typing import Any

from simulator.report.document import Block, Table
from simulator.report.habit_text import habits
from simulator.report.words import Unit, at_most, number, power

Scores = dict[str, Any]
EVENTS = {"ev": "EV charging", "appliance": "appliance switching"}
_BESIDE = ["attack", "blind guess", "unprotected"]


def attack_details(scores: Scores) -> list[Block]:
    known = "the other customers' loads" if scores["others_known"] else "no load"
    setting = (
        f"The attacker reads {scores['sensors']:,} of the grid's sensors{' in AC' * scores['ac']}, "
        f"and knows the feeder, the public settings and {known}."
    )
    if scores["sigma_mw"]:
        setting += f" β = {power(scores['beta_mw'])} and σ = {power(scores['sigma_mw'])}."
    blocks: list[Block] = [setting, *_habits(scores)]
    for name, found in scores.items():
        if isinstance(found, dict) and "skipped" not in found and name not in _LEARNT:
            other = Table(["score", "value"], list(found.items()), name.capitalize())
            blocks += _SECTIONS[name](found) if name in _SECTIONS else [other]
    return blocks


def _beside(scores: Scores, key: str) -> list[Any]:
    return [scores[f"{prefix}{key}"] for prefix in ("", "blind_", "nonprivate_")]


def _rates(scores: Scores, what: str = "") -> list[list[Any]]:
    spotted = f"{what}spotted at {scores['false_alarm_rate']:.0%} false alarms"
    return [
        [f"{what}area under the ROC", *_beside(scores, "auc")],
        [spotted, *_beside(scores, "detection_rate")],
    ]


def _habits(scores: Scores) -> list[Block]:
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


def _reconstruction(scores: Scores) -> list[Block]:
    unit = Unit.fitting(max(scores["blind_rmse_mw"], scores["rmse_mw"]))
    rows = [
        [name, *(e and unit.of(e) for e in (one["rmse_mw"], one["nonprivate_rmse_mw"]))]
        for name, one in scores["methods"].items()
    ]
    return [
        Table([f"RMS error, {unit.name}", "attack", "unprotected"], rows, "Reconstruction"),
        f"The best is {scores['best']}, chosen by {scores['best_chosen_by']}. The blind guess is "
        f"the nominal load. The true load's standard deviation is {power(scores['load_std_mw'])}.",
    ]


def _periodicity(scores: Scores) -> list[Block]:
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


def _events(scores: Scores) -> list[Block]:
    rows = [row for kind, one in scores.items() for row in _rates(one, f"{EVENTS[kind]}: ")]
    return [Table(["", *_BESIDE], rows, "Events")]


def _distinguishing(scores: Scores) -> list[Block]:
    return [
        Table(["", *_BESIDE], _rates(scores), "Distinguishing"),
        f"One release at nominal load against a load β {scores['neighbour']}, on "
        f"{scores['releases']:,} releases of each. The ledger's μ = "
        f"{at_most(scores['promised_mu'])} and floor of {at_most(scores['delta_floor'], 2)} allow "
        f"{number(scores['promised_detection_rate'])} to be spotted by an observer whom its claim "
        f"covers. Sampling can move a rate by {scores['rate_margin']:.2f}; "
        "`dpopf audit` gives bounds.",
    ]


_LEARNT = ("appliances", "absence")
_SECTIONS: dict[str, Callable[[Scores], list[Block]]] = {
    "reconstruction": _reconstruction,
    "periodicity": _periodicity,
    "events": _events,
    "distinguishing": _distinguishing,
}
