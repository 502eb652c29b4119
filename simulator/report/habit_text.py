"""What the attacks on appliances and days away found, in words for the terminal and the page."""

from dataclasses import dataclass
from typing import Any

from simulator.adversary.attacks.detection import Detection
from simulator.mechanisms.kinds import ALL_BUT_ENERGY, ORDER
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
    clauses = []
    if most:
        clauses.append(f"can tell {_when(most)}")
    if some:
        clauses.append(f"can guess better than the clock {_when(some)}")
    sentences = [f"{who} {', and '.join(clauses)}."] if clauses else []
    if nothing:
        attacker = "This attack" if clauses else f"With this attack, {who[0].lower()}{who[1:]}"
        sentences.append(f"{attacker} does no better than the clock at telling {_when(nothing)}.")
    # An attack that fails is no evidence of protection, so no outcome is "good".
    return " ".join(sentences), "bad" if most else "caution" if some else "plain"


def habit_warnings(found: list[Habit], hides: str) -> list[str]:
    """What a reader could take the scores to say, and they do not. `hides` is the guarantee's."""
    scored = [(one.label, one.score) for one in found if one.score]
    texts = []
    if any(score.finding != "nothing" for _, score in scored):
        if hides in (ORDER, ALL_BUT_ENERGY):
            texts.append(
                f"This mechanism hides {hides}. Each period's energy shows, and so does the load "
                "in exposed steps."
            )
        elif hides:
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
    parts = ["on which days nobody is home"] if len(names) < len(found) else []
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more appliances"]
    if names:
        parts.insert(0, f"when the {joined(names)} {'run' if len(names) > 1 else 'runs'}")
    return (", and " if len(names) > 1 else " and ").join(parts)
