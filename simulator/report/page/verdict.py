"""What a run guarantees, in plain words that are never stronger than its privacy statement."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from simulator.adversary.exposure import least_sure
from simulator.errors import listing, plural
from simulator.findings.statement import caveats
from simulator.findings.subject import Figures, Subject, grade
from simulator.loads.axis import duration_text
from simulator.report.statement_text import reach_text
from simulator.report.style import short
from simulator.report.text import number

TONES = {"holds": "good", "weak": "warn", "empty": "bad", "none": "bad"}
_FAULTS = {"empty": "too weak to mean anything", "weak": "weak"}


@dataclass(frozen=True)
class Point:
    label: str
    text: str
    tone: str = ""  # "good", "warn", "bad", or none


@dataclass(frozen=True)
class Verdict:
    headline: str
    tone: str
    points: tuple[Point, ...]


def verdict(subject: Subject) -> Verdict:
    run, ending = subject.run, _ending(subject)
    if not run.steps:
        return Verdict("Nothing was released: the run has no steps.", "warn", ending)
    if not subject.protected:
        text = "Flows and voltages follow the true loads, so no observer is kept from them."
        point = Point("Whole run", text, "bad")
        return Verdict("No protection: nobody gets noise.", "bad", (point, *ending))
    headline, tone = _headline(subject)
    points = (
        _observers(subject),
        _reach(subject),
        _scope(subject, "Whole run", None),
        *(_budget(subject, budget) for budget in subject.summary["budgets"][:4]),
        *_more_budgets(subject),
        _scope(subject, "One step", 1),
        *_caveats(subject),
        *ending,
    )
    return Verdict(headline, tone, points)


def names(items: Any, most: int = 6) -> str:
    return listing((short(name, 30) for name in items), most)


def percent(rate: float) -> str:
    """Rounded up, so that a leak is never understated."""
    return f"{math.ceil(round(rate * 1000, 6)) / 10:g}%"


def span_text(subject: Subject, window: int | None) -> str:
    if window is None:
        return "the whole run"
    length = duration_text(window * subject.run.axis.step_seconds)
    return f"any {plural(window, 'step')} ({length})"


def is_kept(budget: dict[str, Any], figures: Figures) -> bool:
    return bool(figures["epsilon_within_delta"] <= budget["epsilon"])


def basis(subject: Subject, observer: str) -> str:
    """The least sure of the grounds on which customers are protected from this observer."""
    entries = subject.statement["customers"].values()
    found = {entry["observers"][observer]["basis"] for entry in entries}
    return least_sure(found)


def exposed(subject: Subject, observer: str) -> int:
    """How many of the customers with noise have no protection from this observer."""
    entries = subject.statement["customers"].values()
    return sum(not entry["observers"][observer]["protected"] for entry in entries)


def _headline(subject: Subject) -> tuple[str, str]:
    """The whole run first, then whatever else a reader must not miss."""
    run, masked = subject.run, subject.kind == "masked"
    grades = Counter(grade(subject.figures(name)) for name in subject.protected)
    worst = next(one for one in ("none", "empty", "weak", "holds") if grades[one])
    sentences, tone = _whole_run(subject, grades, worst), TONES[worst]
    budgets = subject.summary["budgets"]
    if not all(is_kept(one, subject.budget_spent(one)[1]) for one in budgets):
        sentences.append("A budget was not kept.")
        tone = "bad"
    elif masked and worst != "holds":
        for window in sorted({one["window"] or 1 for one in budgets} | {1}, reverse=True):
            if grade(subject.worst(window)[1]) == "holds":
                span = "any single step" if window == 1 else span_text(subject, window)
                sentences.append(f"Privacy is proved over {span}.")
                tone = "bad" if worst == "none" else "warn"
                break
    flagged = sum(bool(entry["flags"]) for entry in subject.statement["customers"].values())
    if flagged and grades["none"] < len(subject.protected):
        sentences.append(f"The paper's assumptions fail for {plural(flagged, 'customer')}.")
    if count := exposed(subject, "everything"):
        whose = "" if count == len(subject.protected) else f" for {plural(count, 'customer')}"
        sentences.append(f"There is no protection{whose} from someone who watches the whole grid.")
        tone = "bad"
    if count := len(subject.bare):
        sentences.append(f"{plural(count, 'customer')} get{'s' * (count == 1)} no noise at all.")
    if count := len(caveats(subject.statement)):
        sentences.append(f"See the caveat{'s' * (count > 1)} below.")
        tone = "warn" if tone == "good" else tone
    if run.stopped or not run.complete:
        sentences.append(f"The run {'stopped early' if run.stopped else 'is unfinished'}.")
    return " ".join(sentences), "warn" if tone == "good" and (subject.bare or not masked) else tone


def _whole_run(subject: Subject, grades: Counter[str], worst: str) -> list[str]:
    everyone, masked = len(subject.protected) + len(subject.bare), subject.kind == "masked"
    # Bad news for all who get noise is no better for those who get none.
    whole = everyone if worst == "holds" else len(subject.protected)
    share = f" for {grades[worst]:,} of {everyone:,} customers" * (grades[worst] < whole)
    if worst == "holds" and masked:
        return [
            f"Privacy is proved over the whole run{share}, against anyone who watches the grid."
        ]
    if worst == "holds":
        return [
            f"Privacy over the whole run is {basis(subject, 'own-flow')}{share}, against an "
            "observer of the customer's own active flow only."
        ]
    promise = "The guarantee" if masked else "The paper's claim"
    rest = [
        f"{text} for {grades[g]:,} more" for g, text in _FAULTS.items() if g != worst and grades[g]
    ]
    return [
        f"Nothing is guaranteed over the whole run{share}."
        if worst == "none"
        else f"{promise} over the whole run is {_FAULTS[worst]}{share}.",
        *[f"{promise} is {', and '.join(rest)}."] * bool(rest),
    ]


def _observers(subject: Subject) -> Point:
    if subject.kind == "masked":
        text = (
            "The figures below are proved, for anyone who sees any flows and voltages. The output "
            "of the customer's own DER must stay behind the meter."
        )
        return Point("Against", text)
    text = (
        "The figures below cover an observer of the customer's own active flow only. They are "
        f"{basis(subject, 'own-flow')}, not proved."
    )
    specs = next(iter(subject.statement["customers"].values()))["observers"]
    total, counts = len(subject.protected), {spec: exposed(subject, spec) for spec in specs}
    open_to = [
        short(s, 30) + f" ({n:,} of {total:,})" * (n < total) for s, n in counts.items() if n
    ]
    if open_to:
        text += f" No protection, even in one step, from: {', '.join(open_to)}."
    return Point("Against", text, "bad" if open_to else "warn")


def _reach(subject: Subject) -> Point:
    entries = subject.statement["customers"]
    text = f"A {reach_text(subject.statement)}. Anything larger can show, whatever the figures say."
    if changed := [name for name, e in entries.items() if e["beta_mw"] < e["largest_beta_mw"]]:
        text += f" β varies during the run for {names(changed)}; the figures are for its smallest."
    return Point("Covers", text)


def _scope(subject: Subject, label: str, window: int | None) -> Point:
    name, figures = subject.worst(window)
    who = f"customer {short(name, 30)}"
    who = f"the worst off, {who}" if len(subject.protected) > 1 else who
    if figures["unprotected_steps"] and window:
        text = f"Nothing is guaranteed for {who}, in a step that had no protection."
    elif figures["unprotected_steps"]:
        steps = plural(figures["unprotected_steps"], "step")
        text = f"Nothing is guaranteed for {who}: {steps} went out with no protection."
    elif not math.isfinite(figures["epsilon"]):
        text = f"Nothing is guaranteed for {who}: one release can give a change of β away."
    elif figures["claim_refuted"]:
        text = f"Nothing is guaranteed for {who}: the measured leak is above the paper's claim."
    elif not figures["guaranteed"]:
        text = (
            f"Nothing is guaranteed for {who}: δ with its floor reaches 1, so "
            f"ε = {number(figures['epsilon'], 5)} promises nothing."
        )
    else:
        meaning = {"holds": "", "weak": " That is weak.", "empty": " That protects nothing."}
        text = (
            f"(ε, δ) = ({number(figures['epsilon'], 5)}, {number(figures['delta_total'])}) for "
            f"{who}. A change of β is spotted up to {percent(figures['detection_rate'])} of the "
            f"time, at 1% false alarms.{meaning[grade(figures)]}"
        )
    return Point(label, text, _tone(subject, figures))


def _tone(subject: Subject, figures: Figures) -> str:
    """Only what is proved is shown as good."""
    tone = TONES[grade(figures)]
    return "warn" if tone == "good" and subject.kind != "masked" else tone


def _budget(subject: Subject, budget: dict[str, Any]) -> Point:
    name, spent = subject.budget_spent(budget)
    terms = (
        f"(ε, δ) = ({budget['epsilon']:g}, {budget['delta']:g}) over "
        f"{span_text(subject, budget['window'])} for {names(budget['customers'], 4)}"
    )
    if not is_kept(budget, spent):
        return Point("Budget", f"Not kept for customer {short(name, 30)}: {terms}.", "bad")
    figures = subject.worst(budget["window"], None, budget["delta"], budget["customers"])[1]
    text = (
        f"Kept: {terms}. A change of β is spotted up to {percent(figures['detection_rate'])} of "
        f"the time{', so the budget protects nothing' * (TONES[grade(figures)] == 'bad')}."
    )
    return Point("Budget", text, _tone(subject, figures))


def _more_budgets(subject: Subject) -> list[Point]:
    if not (rest := subject.summary["budgets"][4:]):
        return []
    broken = sum(not is_kept(budget, subject.budget_spent(budget)[1]) for budget in rest)
    text = f"{plural(len(rest), 'more budget')}, of which {broken:,} not kept."
    return [Point("Budget", text, "bad" if broken else "")]


def _caveats(subject: Subject) -> list[Point]:
    points = []
    flags = {name: entry["flags"] for name, entry in subject.statement["customers"].items()}
    if flagged := [name for name, found in flags.items() if found]:
        text = (
            f"The paper's assumptions fail for {names(flagged)}, so even its claim is in doubt. "
            f"For {short(flagged[0], 30)}, {flags[flagged[0]][0]}."
        )
        points.append(Point("Flags", text, "bad"))
    for text, who in caveats(subject.statement).items():
        points.append(Point("Caveat", f"For {names(who)}, {text}.", "warn"))
    if subject.bare:
        points.append(Point("No noise", f"No protection for {names(subject.bare, 8)}.", "bad"))
    return points


def _ending(subject: Subject) -> tuple[Point, ...]:
    run = subject.run
    done = f"{run.steps:,} of {plural(int(run.hdf5.attrs['planned_steps']), 'step')}"
    if run.stopped:
        return (Point("Stopped", f"After {done}: {run.stopped}.", "warn"),)
    if not run.complete:
        return (Point("Unfinished", f"This covers the {done} saved so far.", "warn"),)
    return ()
