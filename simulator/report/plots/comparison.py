"""One day's load beside what the grid shows under each mechanism, and what an attacker finds."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np

from simulator.arrays import Floats
from simulator.errors import plural
from simulator.findings.comparison import ComparedRun, Comparison, Day
from simulator.mechanisms.kinds import CLAIMED, DECLARED, PROVED
from simulator.report import style
from simulator.report.compare_text import bill_text, hardware_text, hidden
from simulator.report.words import length, sign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 3
# In inches, from the top left.
_WIDTH, _LEFT, _RIGHT, _GAP, _TOP = 9.4, 0.5, 0.12, 0.38, 1.08
_HEAD, _PLOT, _TICKS, _SCORES, _SPACE = 0.62, 1.1, 0.23, 0.3, 0.2
_INPUT_HEAD, _INPUT_PLOT = 0.24, 0.75
_LOAD, _FAINT, _DARK_AMBER = "#d3d8de", "#5b6672", "#a86a00"
_BASES = {PROVED: "Proved", CLAIMED: "Claimed", DECLARED: "Declared only"}
_TONES = {"good": style.GREEN, "caution": _DARK_AMBER, "bad": style.RED}
_APPLIANCES = ("#5cc2c9", "#b99ad6", "#c9b98f")
# For what the attacker finds: the colour of the bar, and that of its label.
_FOUND = {
    "most": (style.RED, style.RED),
    "some": (style.AMBER, _DARK_AMBER),
    "nothing": (style.GREY, _FAINT),
}
_MOST_SCORES = 3


def comparison_figure(result: Comparison) -> "Figure":
    """A day with sun or with moving prices gets a first row that shows them."""
    rows, day, lines = result.rows, result.day, -(-len(result.rows) // _COLUMNS)
    inputs = _COLUMNS if day.solar_kw.any() or np.ptp(day.buy) or np.ptp(day.sell) else 0
    band = _HEAD + _PLOT + _TICKS + _SPACE + (_SCORES if rows[0].found.scores else 0)
    first = _TOP + (_INPUT_HEAD + _INPUT_PLOT + _TICKS + _SPACE if inputs else 0)
    height = first + lines * band - _SPACE / 2
    figure, panels = style.new_figure(inputs + len(rows), size=(_WIDTH, height))
    figure.set_layout_engine("none")
    width = (_WIDTH - _LEFT - _RIGHT - _GAP * (_COLUMNS - 1)) / _COLUMNS
    lefts = [_LEFT + column * (width + _GAP) for column in range(_COLUMNS)]

    def place(axes: "Axes", left: float, top: float, tall: float) -> None:
        axes.set_position((left / _WIDTH, 1 - (top + tall) / height, width / _WIDTH, tall / height))
        _day_axis(axes, day)

    if inputs:
        titles = _inputs(panels[:inputs], day, rows[0].summary.currency)
        for axes, left, title in zip(panels, lefts, titles, strict=False):
            place(axes, left, _TOP + _INPUT_HEAD, _INPUT_PLOT)
            _write(figure, left, _TOP, title, size=10, weight="bold", color=_FAINT)
    for k, row in enumerate(rows):
        axes, column = panels[inputs + k], k % _COLUMNS
        left, top = lefts[column], first + k // _COLUMNS * band
        place(axes, left, top + _HEAD, _PLOT)
        if column:
            axes.sharey(panels[inputs + k - column])
        else:
            axes.set_ylabel("kW", labelpad=1)
        _heading(figure, left, top, result, row)
        _load(axes, day)
        axes.stairs(
            row.shown_kw, _hours(day), color=style.BLUE, label="the grid sees", **_line(day)
        )
        _scores(figure, left, top + _HEAD + _PLOT + _TICKS, width, row)
    _key(figure, panels[inputs], result)
    return figure


def _inputs(panels: list["Axes"], day: Day, currency: str) -> tuple[str, str, str]:
    """Draw the load, the sun and the prices, and return their titles."""
    load, sun, price = panels
    hours = _hours(day)
    _load(load, day)
    sun.stairs(day.solar_kw, hours, fill=True, color=style.SUN, linewidth=0)
    for label, values, colour in (("buy", day.buy, style.INK), ("sell", day.sell, style.GREY)):
        price.stairs(values, hours, color=colour, **_line(day))
        at = hours[len(values) // 3], values[len(values) // 3]
        price.annotate(label, at, (0, 2), textcoords="offset points", size=8.5, color=colour)
    price.set_ylim(min(0, 1.1 * day.sell.min(), 1.1 * day.buy.min()), None)
    for axes in (load, sun):
        axes.set_ylim(0, None)
    return "Secret: the load, kW", "Public: the sun, kW", f"Public: the price, {sign(currency)}/kWh"


def _write(figure: "Figure", left: float, top: float, text: str, **look: Any) -> None:
    given: dict[str, Any] = {"size": 9, "color": style.INK, "va": "top", **look, **style.LITERAL}
    figure.text(left, figure.get_figheight() - top, text, transform=figure.dpi_scale_trans, **given)


def _key(figure: "Figure", axes: "Axes", result: Comparison) -> None:
    title = "What the grid sees of one home's day"
    _write(figure, _LEFT, 0.1, title, size=15, weight="bold")
    where = style.short(result.name) + (", invented" if result.invented else "")
    about = (
        f"Customer {style.short(result.customer)} of {where}. Scores are for this home; cover and "
        f"bills are means over {plural(len(result.protected), 'home')} and "
        f"{length(result.axis.end - result.axis.start)}."
    )
    _write(figure, _LEFT, 0.4, about, size=9, color=_FAINT)
    handles, labels = axes.get_legend_handles_labels()
    if result.rows[0].found.scores:
        handles += axes.plot([], [], color=style.RED, linewidth=5, solid_capstyle="butt")
        handles += axes.plot([], [], "|", color=style.INK, markersize=9, markeredgewidth=1.2)
        labels += ["an attacker's score, 0 to 1", "by the clock alone"]
    legend = figure.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(_LEFT, figure.get_figheight() - 0.68),
        bbox_transform=figure.dpi_scale_trans,
        ncols=len(labels),
        frameon=False,
        fontsize=9,
        labelcolor=style.INK,
        borderpad=0,
        borderaxespad=0,
        columnspacing=1.1,
        handlelength=1.2,
        handletextpad=0.4,
    )
    for text in legend.get_texts():
        text.set(**style.LITERAL)


def _heading(
    figure: "Figure", left: float, top: float, result: Comparison, row: ComparedRun
) -> None:
    title = row.summary.mechanism if row.acts else "No protection"
    if row.summary.kind.dispatch.perturbs_lines:
        title = "Paper: " + ("active power only" if row.observer == "own-flow" else "a smart meter")
    if row.guarantee:
        says = f"{_BASES[row.guarantee.basis]}: hides {hidden(row)}"
        colour = _TONES[row.verdict.tone]
    elif row.recovered:
        says, colour = "Reactive power gives the load back", style.RED
    else:
        says, colour = "No guarantee" if row.acts else "The load shows as it is", style.RED
    costs = f"Bill {bill_text(result, row)} a year"
    if row.hardware:
        costs += f"; {hardware_text(row)}"
    _write(figure, left, top, title, size=11.5, weight="bold")
    _write(figure, left, top + 0.22, says, color=colour, size=8.2)
    _write(figure, left, top + 0.39, costs, color=_FAINT, size=8.3)


def _hours(day: Day) -> Floats:
    return np.arange(day.axis.steps + 1) * day.axis.step_hours


def _line(day: Day) -> dict[str, Any]:
    return {"baseline": None, "linewidth": 1.3 if day.axis.steps <= 96 else 0.6}


def _load(axes: "Axes", day: Day) -> None:
    hours, top = _hours(day), day.load_kw
    axes.stairs(top, hours, fill=True, color=_LOAD, linewidth=0, label="true load")
    for (name, kw), colour in zip(day.appliances_kw.items(), _APPLIANCES, strict=False):
        label = style.short(name.replace("_", " "), 12)
        axes.stairs(top, hours, baseline=top - kw, fill=True, color=colour, lw=0, label=label)
        top = top - kw


def _day_axis(axes: "Axes", day: Day) -> None:
    end, zone = _hours(day)[-1], ZoneInfo(day.axis.timezone)
    ticks = end * np.array([0.25, 0.5, 0.75])
    times = (datetime.fromtimestamp(day.axis.start + 3_600 * at, UTC) for at in ticks)
    axes.set_xticks(ticks, [f"{one.astimezone(zone):%H:%M}" for one in times])
    axes.set_xlim(0, end)
    axes.grid(visible=False, axis="x")
    axes.tick_params(length=2, pad=2, labelsize=8.5, labelcolor=_FAINT)
    axes.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10])
    axes.use_sticky_edges = False


def _scores(figure: "Figure", left: float, top: float, width: float, row: ComparedRun) -> None:
    """A bar from 0 to 1 for each thing sought, with a tick where the clock alone gets to."""
    from matplotlib.patches import Rectangle

    scores = row.found.scores[-_MOST_SCORES:]
    gap, base = 0.09, figure.get_figheight() - top - 0.25
    place: dict[str, Any] = {"transform": figure.dpi_scale_trans, "linewidth": 0}
    for k, (name, score) in enumerate(scores):
        full = (width + gap) / len(scores) - gap
        start, (bar, ink) = left + k * (full + gap), _FOUND[score.finding]
        _write(figure, start, top, style.short(name, 12), size=8.5, color=ink)
        for x, y, across, up, face in (
            (0, 0, full, 0.08, style.RULE),
            (0, 0, full * score.average_precision, 0.08, bar),
            (full * score.clock_only - 0.007, -0.02, 0.014, 0.12, style.INK),
        ):
            figure.add_artist(Rectangle((start + x, base + y), across, up, color=face, **place))
