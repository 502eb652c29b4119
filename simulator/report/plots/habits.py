"""What the attacks on appliances and days away found."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.habit_text import Habit, habits
from simulator.report.plots.attacks import seen_by
from simulator.report.words import Unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 12


def appliances(reported: ReportedRun, observer: str) -> "Figure":
    found = _scored(reported, observer, away=False)[:_MOST_ROWS]
    scores = [one.score for one in found if one.score]
    figure, (axes,) = style.new_figure()
    rows = np.arange(len(found))
    for shift, label, colour, values in (
        (-1, "unprotected", style.PALE_BLUE, [score.nonprivate or 0 for score in scores]),
        (0, "attack", style.RED, [score.average_precision for score in scores]),
        (1, "clock alone", style.GREY, [score.clock_only for score in scores]),
    ):
        bars = axes.barh(rows + 0.27 * shift, values, 0.25, color=colour, label=label)
        if len(rows) <= 6:
            axes.bar_label(bars, fmt="%.2f", padding=2, size=8, color=style.INK)
    axes.set_yticks(rows, [style.short(one.label, 16) for one in found], **style.LITERAL)
    axes.set(xlim=(0, 1.1), xlabel="average precision; 1 is perfect")
    axes.set_ylim(max(len(rows), 2) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    style.title(axes, f"Appliances, {seen_by(observer)}")
    style.legend(figure)
    return figure


def absence(reported: ReportedRun, observer: str) -> "Figure":
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

    _scored(reported, observer, away=True)
    arrays = reported.attack(observer).arrays["absence"]
    days = arrays["day"] + date2num(np.datetime64(0, "s"))
    unit = Unit.fitting(float(np.abs(arrays["energy"]).max()), "Wh")
    energy, alarm = arrays["energy"] / unit.size, arrays["alarm"] > 0
    figure, (axes,) = style.new_figure()
    axes.broken_barh(
        [(day - 0.5, 1) for day in days[arrays["label"] > 0]],
        (0, 1),
        transform=axes.get_xaxis_transform(),
        color=style.PALE_BLUE,
        label="truly away",
    )
    axes.plot(days, energy, color=style.GREY, lw=1, label="attacker's estimate")
    axes.plot(days[alarm], energy[alarm], "o", color=style.RED, ms=3.5, label="called away")
    axes.set(ylabel=f"{unit.name} a day", xlim=(days[0] - 1, days[-1] + 1))
    axes.set_ylim(bottom=min(0, 1.1 * energy.min()))
    axes.set_xlabel("the second half of the run", color=style.GREY, size=8.5)
    axes.xaxis.set_major_locator(locator := AutoDateLocator("UTC", minticks=3, maxticks=8))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, "UTC", show_offset=False))
    style.title(axes, f"Days away, {seen_by(observer)}")
    style.legend(figure)
    return figure


def _scored(reported: ReportedRun, observer: str, away: bool) -> list[Habit]:
    scores, name = reported.attack(observer).scores, "absence" if away else "appliances"
    found = [one for one in habits(scores) if (one.appliance is None) == away]
    if not found:
        happens = "the customer is away" if away else "appliances run"
        reason = scores.get(name, {}).get("skipped", f"the run does not say when {happens}")
        raise NothingToShowError(f"the {name} attack was skipped: {reason}.")
    if not any(one.score for one in found):
        raise NothingToShowError(f"{found[0].label} could not be scored: {found[0].skipped}.")
    return [one for one in found if one.score]
