"""The plots by name, and the call that draws one."""

from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING

from simulator.accounting.run import RunSource, opened
from simulator.errors import InputError, require, suggest
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report.plots import attacks, batteries, feeder, habits, operation, readings, spending

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS: dict[str, Callable[[ReportedRun], "Figure"]] = {
    "flow": readings.flow,
    "voltage": readings.voltage,
    "battery": batteries.battery,
    "cover": batteries.cover,
    "privacy": spending.privacy,
    "budget": spending.budget,
    "cost": operation.cost,
    "violations": operation.violations,
    "limits": operation.limits,
    "ac": operation.ac,
}
OBSERVER_PLOTS: dict[str, Callable[[ReportedRun, str], "Figure"]] = {
    "feeder": feeder.feeder,
    "estimate": attacks.estimate,
    "appliances": habits.appliances,
    "absence": habits.absence,
    "spectrum": attacks.spectrum,
    "events": attacks.events,
    "distinguishing": attacks.distinguishing,
}


def draw(reported: ReportedRun, name: str, observer: str) -> "Figure":
    if name == "feeder" and reported.verdict.unproved:
        raise NothingToShowError("the battery rule has no guarantee to colour the feeder by.")
    return PLOTS[name](reported) if name in PLOTS else OBSERVER_PLOTS[name](reported, observer)


def plot(
    run: RunSource,
    name: str,
    *,
    customer: str | None = None,
    observer: str = "everything",
    start: int = 0,
) -> "Figure":
    """One plot of the report, as a matplotlib Figure. docs/report.md lists the names.

    `customer` defaults to the worst protected. `start` is the first step of the plots that show
    every step: flow, voltage, battery and estimate.
    """
    known = [*OBSERVER_PLOTS, *PLOTS]
    if name not in known:
        raise InputError(
            f"{name!r} is not a plot.{suggest(str(name), known)} Choose from {', '.join(known)}."
        )
    require("matplotlib.figure", "report", "plotting")
    spec = observer if isinstance(observer, str) else ",".join(observer)
    with opened(run) as source:
        if not (isinstance(start, Integral) and 0 <= start < max(source.steps, 1)):
            raise InputError(
                f"{source.path}: start is {start!r}; give a step from 0 to below {source.steps:,}."
            )
        reported = ReportedRun(
            source, None if customer is None else str(customer), [spec], int(start)
        )
        try:
            return draw(reported, name, spec)
        except NothingToShowError as error:
            raise InputError(f"{source.path} has no {name} plot: {error}") from None
