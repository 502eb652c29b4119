"""The run's time axis, from the `[time]` section and the spans of the data."""

from collections.abc import Sequence
from datetime import date, datetime
from zoneinfo import ZoneInfo

from simulator.errors import InputError, listing
from simulator.loads.axis import MAX_STEPS, TimeAxis, duration_seconds, duration_text, instant
from simulator.scenario.schema import Time

_DEFAULT_START, _DEFAULT_STEP, _DEFAULT_STEPS = datetime(2016, 1, 1), 900, 96
_LAST_SECOND = 253_402_000_000  # late in the year 9999


def first_day(time: Time, timezone: str) -> date:
    start = time.start or _DEFAULT_START
    return (start.astimezone(ZoneInfo(timezone)) if start.tzinfo else start).date()


def possible_axis(time: Time, timezone: str, spans: Sequence[TimeAxis]) -> TimeAxis | None:
    """As `run_axis`, but None if that would be refused."""
    try:
        return run_axis(time, timezone, spans, [])
    except ValueError:
        return None


def run_axis(time: Time, timezone: str, spans: Sequence[TimeAxis], notes: list[str]) -> TimeAxis:
    """What `[time]` says. What it leaves out comes from the span that all the data share."""
    step = duration_seconds(time.step) if time.step else None
    step = step or min((span.step_seconds for span in spans), default=_DEFAULT_STEP)
    start = instant(time.start or _DEFAULT_START, timezone)
    if spans and time.start is None:
        start = max(span.start for span in spans)
    steps = time.steps or _DEFAULT_STEPS
    if spans and time.steps is None:
        steps = (min(span.end for span in spans) - start) // step
    axis = TimeAxis(start, step, steps, timezone)
    if steps < 1:
        covered = (f"{axis.clock(span.start)} to {axis.clock(span.end)}" for span in spans)
        raise InputError(
            f"the data ({listing(covered)}) share no whole step from {axis.clock(start)} on. "
            "Change `start` or `step`, or set `steps` and let a file `repeat`."
        )
    if steps > MAX_STEPS or axis.end > _LAST_SECOND:
        raise InputError(
            f"{steps:,} steps of {duration_text(step)} pass the limits of {MAX_STEPS:,} steps and "
            "the year 9999. Shorten the run."
        )
    if not spans and (unset := [k for k in ("start", "step", "steps") if not getattr(time, k)]):
        notes.append(f"assumed: the default for time.{', time.'.join(unset)}")
    if any(span.start < axis.start or span.end > axis.end for span in spans):
        notes.append(f"ignored: data outside {axis.clock(start)} to {axis.clock(axis.end)}")
    return axis
