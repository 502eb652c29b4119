"""What the attacks on appliances and days away found, in words for the terminal and the page."""

from dataclasses import dataclass
from typing import Any

from simulator.adversary.attacks.detection import Detection
from simulator.mechanisms.kinds import Kind
from simulator.report.document import Tone
from simulator.report.words import joined, short

_MOST_NAMED, _FEW_CASES = 4, 10


@dataclass(frozen=True)
class Habit:
    appliance: str | None  # None stands for days away
    score: Detection | None
    skipped: str = ""  # why there is no score

    @property
    def label(self) -> str:
        return (
            "days away" if self.appliance is None else short(self.appliance.replace("_", " "), 24)
        )


def habits(scores: dict[str, Any]) -> list[Habit]:
    """From an attack's scores. It is empty if the run has no such truth."""
    entries = [*scores.get("appliances", {}).items(), (None, scores.get("absence", {}))]
    return [
        Habit(name, None, one["skipped"]) if "skipped" in one else Habit(name, Detection.of(one))
        for name, one in entries
        if isinstance(one, dict) and "average_precision" in one
    ]


def precision_cells(score: Detection) -> list[str]:
    """The average precision of the attack, of the clock alone, and with no protection."""
    figures = score.average_precision, score.clock_only, score.nonprivate
    return ["-" if figure is None else f"{figure:.3f}" for figure in figures]


def habit_verdict(found: list[Habit], who: str) -> tuple[str, Tone] | None:
    """`who` opens the sentence, as in "An observer of customer 7's meter"."""
    most, some, nothing = (
        [one for one in found if one.score and one.score.finding == finding]
        for finding in ("most", "some", "nothing")
    )
    if not (most or some or nothing):
        return None
    clauses = [f"can tell {_when(most)}"] * bool(most)
    clauses += [f"can guess better than the clock {_when(some)}"] * bool(some)
    text = f"{who} {', and '.join(clauses)}. " if clauses else ""
    if nothing:
        attacker = "This attack does" if clauses else f"{who} does"
        text += f"{attacker} no better than the clock at telling {_when(nothing)}."
    stopped = not any(one.score and one.score.fails_anyway for one in nothing)
    return text.strip(), "bad" if most else "caution" if some else "good" if stopped else "plain"


def habit_warnings(found: list[Habit], kind: Kind) -> list[str]:
    """What a reader could take the scores to say, and they do not."""
    scored = [(one.label, one.score) for one in found if one.score]
    texts = []
    if any(score.finding != "nothing" for _, score in scored):
        if kind.has_periods:
            texts.append(
                "This mechanism hides only the timing within covered periods. Each period's "
                "energy shows, and so does the load in exposed steps."
            )
        elif kind.has_epsilon:
            texts.append("The noise covers a change of β, not a larger one or a habit.")
    if blind := [label for label, s in scored if s.finding == "nothing" and s.fails_anyway]:
        texts.append(
            f"This attack fails on {joined(blind)} without protection too, so its failure says "
            "nothing of the mechanism."
        )
    if rare := [label for label, score in scored if score.positives < _FEW_CASES]:
        texts.append(f"Fewer than {_FEW_CASES} cases lie behind the score of {joined(rare)}.")
    return texts


def _when(found: list[Habit]) -> str:
    names = [one.label for one in found if one.appliance is not None]
    away = ["on which days nobody is home"] * (len(names) < len(found))
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more appliances"]
    runs = [f"when the {joined(names)} run{'s' * (len(names) == 1)}"] * bool(names)
    return ", and ".join(runs + away) if len(names) > 1 else " and ".join(runs + away)
