"""The plots by name, and the call that draws one."""

from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING

from simulator.accounting.run import RunSource, opened
from simulator.errors import InputError, require, suggest
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report.plots import (
    attacks,
    batteries,
    feeder,
    habits,
    money,
    operation,
    readings,
    spending,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS: dict[str, Callable[[ReportedRun], "Figure"]] = {
    "flow": readings.flow,
    "voltage": readings.voltage,
    "battery": batteries.battery,
    "cover": batteries.cover,
    "privacy": spending.privacy,
    "budget": spending.budget,
    "prices": money.prices,
    "price-map": feeder.price_map,
    "bills": money.bills,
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
        raise NothingToShowError("the mechanism has no guarantee to colour the feeder by.")
    return PLOTS[name](reported) if name in PLOTS else OBSERVER_PLOTS[name](reported, observer)


def plot(
    run: RunSource,
    name: str,
    *,
    customer: str | None = None,
    observer: str = "everything",
    start: int = 0,
) -> "Figure":
    """Draw one plot of the report.

    Parameters
    ----------
    run : Run or path
    name : str
        Such as "battery", "feeder", "prices" or "privacy". docs/report.md lists them all.
    customer : str, optional
        Whom the plot follows. The default is the worst protected.
    observer : str
        Who watches, for the map and the attacks: a name, or sensors such as "flow_p:7".
    start : int
        The first step of "battery", "estimate", "flow", "voltage" and "prices", which show every
        step of a few days.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the run has nothing for this plot. The message says why.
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
