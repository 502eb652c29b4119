"""What batteries hid from the grid, for each customer, over one run or several."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from simulator.accounting.run import Run
from simulator.findings.run_ledger import RunLedger
from simulator.findings.values import fields_of

BARE = "other_run"  # the cause for the steps of a run that has no periods for this customer


@dataclass(frozen=True)
class JointCover:
    """One customer's, in all the runs that show their load. Only some rules have periods."""

    exposed_steps: dict[str, int]  # by cause
    periods: int | None
    covered_periods: int | None
    covered_share: float | None  # of the runs' time
    steps: int

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "steps")


def joint_cover(books: Sequence[RunLedger], name: str, void: bool) -> JointCover | None:
    """A period is not covered once another run may show any of its load, or if all is `void`."""
    showing = [one for one in books if name in one.nodes]
    own = {k: one.covers[name] for k, one in enumerate(showing) if name in one.covers}
    if not own:
        return None
    steps = sum(one.run.steps for one in showing)
    if len(showing) == 1:
        return JointCover(**vars(own[0]), steps=steps)
    timed = {k: cover for k, cover in own.items() if cover.periods}
    exposed: Counter[str] = Counter()
    for cover in (timed or own).values():
        exposed.update(cover.exposed_steps)
    if not timed:
        return JointCover(dict(exposed), None, None, None, steps)
    if bare := sum(one.run.steps for k, one in enumerate(showing) if k not in timed):
        exposed[BARE] = bare
    runs, covered, seconds = [one.run for one in showing], 0, 0
    for k, cover in () if void or any(one.shifted for one in showing) else timed.items():
        run, length = runs[k], period_seconds(runs[k])
        left = max(0, (cover.covered_periods or 0) - _periods_shown(run, runs[:k] + runs[k + 1 :]))
        covered += left
        seconds += max(0, left * length - (-_seconds(run)) % length)  # the last may be short
    periods = sum(cover.periods or 0 for cover in timed.values())
    return JointCover(dict(exposed), periods, covered, seconds / sum(map(_seconds, runs)), steps)


def period_seconds(run: Run) -> int:
    return int(run.settings["batteries"]["period_steps"]) * run.axis.step_seconds


def _seconds(run: Run) -> int:
    return run.steps * run.axis.step_seconds


def _periods_shown(run: Run, others: Sequence[Run]) -> int:
    """How many of a run's periods the others overlap."""
    start, length = run.axis.start, period_seconds(run)
    count = reached = 0
    for other in sorted(others, key=lambda other: other.axis.start):
        first, last = max(other.axis.start, start), min(other.axis.end, run.axis.end)
        if first < last:
            stop = -((start - last) // length)
            count += max(0, stop - max((first - start) // length, reached))
            reached = max(reached, stop)
    return count
