"""What batteries hid from the grid, for each customer, over one run or several."""

from collections import Counter
from collections.abc import Sequence

from simulator.findings.books import Books
from simulator.store.battery_accounts import Cover
from simulator.store.reader import Run


def joint_cover(books: Sequence[Books], name: str) -> Cover | None:
    """A customer's exposed steps and covered periods, in all the runs that show their load.

    A period is not covered once another run shows any of its time. The time of a run that has no
    periods for them counts as periods that are not covered.
    """
    showing = [one for one in books if name in one.nodes]
    own = [(one.run, one.covers[name]) for one in showing if name in one.covers]
    if len(showing) == 1 or not own:
        return own[0][1] if own else None
    exposed: Counter[str] = Counter()
    for _, cover in own:
        exposed.update(cover.exposed_steps)
    if not (timed := [(run, cover) for run, cover in own if cover.periods]):
        return Cover(dict(exposed))
    periods = covered = 0
    for k, one in enumerate(showing):
        if (found := one.covers.get(name)) and found.periods:
            others = [other.run for j, other in enumerate(showing) if j != k]
            periods += found.periods
            covered += max(0, (found.covered_periods or 0) - _periods_shown(one.run, others))
        else:
            periods += -((one.run.axis.start - one.run.axis.end) // period_seconds(timed[0][0]))
    return Cover(dict(exposed), periods, covered)


def period_seconds(run: Run) -> int:
    return int(run.settings["batteries"]["period_steps"]) * run.axis.step_seconds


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
