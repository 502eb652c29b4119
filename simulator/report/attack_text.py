"""The results of attacks, in words."""

from collections.abc import Callable
from typing import Any

from simulator.report.text import number, paragraph, table

Scores = dict[str, Any]
_BESIDE = ["attack", "blind guess", "non-private"]
_EVENTS = {"ev": "EV charging", "appliance": "appliance switching"}


def attack_text(scores: Scores) -> str:
    noise = f"β = {number(scores['beta_mw'])} MW, σ = {number(scores['sigma_mw'])} MW"
    opening = (
        f"Customer {scores['customer']} ({noise if scores['sigma_mw'] else 'no noise'}) as seen by "
        f"{scores['observer']}{' in AC' * scores['ac']}, over {scores['steps']:,} steps of the "
        f"{scores['mechanism']} mechanism. The attacker knows the feeder, the public settings"
        f"{' and the other loads' if scores['others_known'] else ' and no load'}."
    )
    parts = [paragraph(opening)]
    for name, found in scores.items():
        if isinstance(found, dict):
            write = _SECTIONS.get(name, lambda other: table(["score", "value"], other.items()))
            body = f"Skipped: {found['skipped']}." if "skipped" in found else write(found)
            parts.append(f"{name.capitalize()}\n{body}")
    return "\n\n".join(parts)


def _beside(scores: Scores, key: str) -> list[Any]:
    return [scores[f"{prefix}{key}"] for prefix in ("", "blind_", "nonprivate_")]


def _rates(scores: Scores, what: str = "") -> list[list[Any]]:
    spotted = f"{what}spotted at {scores['false_alarm_rate']:.0%} false alarms"
    return [
        [f"{what}area under the ROC", *_beside(scores, "auc")],
        [spotted, *_beside(scores, "detection_rate")],
    ]


def _reconstruction(scores: Scores) -> str:
    rows = [
        [name, one["rmse_mw"], scores["blind_rmse_mw"], one["nonprivate_rmse_mw"]]
        for name, one in scores["methods"].items()
    ]
    verdict = (
        f"The best is {scores['best']}, at {number(scores['rmse_mw'])} MW, chosen by "
        f"{scores['best_chosen_by']}. The blind guess is the nominal load; the true load has a "
        f"standard deviation of {number(scores['load_std_mw'])} MW."
    )
    return f"{table(['RMS error, MW', *_BESIDE], rows)}\n{paragraph(verdict)}"


def _periodicity(scores: Scores) -> str:
    label = f"lines found at {scores['false_alarm_rate']:.0%} false alarms"
    parts = [table(["", *_BESIDE], [[label, *_beside(scores, "lines_found")]])]
    if scores["lines"]:
        header = ["strongest lines, rad/step", "period h", "amplitude MW", "height in std"]
        parts.append(table(header, (line.values() for line in scores["lines"][:5])))
    if scores["components"]:
        header = ["true terms", "rad/step", "amplitude MW", "height in std", "steps survived"]
        rows = [
            [
                " + ".join(map(str, line["terms"])),
                *(line[key] for key in ("frequency", "amplitude_mw", "height")),
                *(line[f"{prefix}steps_survived"] or "all" for prefix in ("", "nonprivate_")),
            ]
            for line in scores["components"]
        ]
        parts.append(table([*header, "non-private"], rows))
    return "\n\n".join(parts)


def _events(scores: Scores) -> str:
    rows = [row for kind, one in scores.items() for row in _rates(one, f"{_EVENTS[kind]}: ")]
    return table(["", *_BESIDE], rows)


def _distinguishing(scores: Scores) -> str:
    note = (
        f"One release at nominal load against a load β {scores['neighbour']}, on "
        f"{scores['releases']:,} releases of each. The ledger's μ = "
        f"{number(scores['promised_mu'])} and floor of {number(scores['delta_floor'], 2)} allow "
        f"{number(scores['promised_detection_rate'])} to be spotted by an observer whom its claim "
        f"covers. Sampling can move a rate by {scores['rate_margin']:.2f}; "
        "`dpopf audit` gives bounds."
    )
    return f"{table(['', *_BESIDE], _rates(scores))}\n{paragraph(note)}"


def _detections(scores: Scores) -> str:
    keys = ("average_precision", "clock_only", "nonprivate", "f1")
    rows = ([name, *(one[key] for key in keys)] for name, one in scores.items())
    return table(["", "average precision", "clock alone", "non-private", "F1"], rows)


_SECTIONS: dict[str, Callable[[Any], str]] = {
    "appliances": _detections,
    "absence": lambda scores: _detections({"days away": scores}),
    "reconstruction": _reconstruction,
    "periodicity": _periodicity,
    "events": _events,
    "distinguishing": _distinguishing,
}
