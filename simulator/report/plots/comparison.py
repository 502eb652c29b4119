"""One day's load beside what the grid shows under each mechanism, and what an attacker finds."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np

from simulator.findings.comparison import ComparedRun, Comparison, Day
from simulator.mechanisms.kinds import PROVED
from simulator.report import style
from simulator.report.compare_text import hardware_text, hidden, setting
from simulator.report.words import capital

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 3
# In inches, from the top left.
_WIDTH, _LEFT, _RIGHT, _GAP, _TOP = 9.0, 0.5, 0.12, 0.2, 1.08
_HEAD, _PLOT, _TICKS, _SCORES, _SPACE = 0.62, 1.1, 0.23, 0.3, 0.2
_LOAD, _FAINT, _DARK_AMBER = "#d3d8de", "#5b6672", "#a86a00"
_APPLIANCES = ("#5cc2c9", "#b99ad6", "#c9b98f")
# For what the attacker finds: the colour of the bar, and that of its label.
_FOUND = {
    "most": (style.RED, style.RED),
    "some": (style.AMBER, _DARK_AMBER),
    "nothing": (style.GREY, _FAINT),
}
_MOST_SCORES = 3


def comparison_figure(result: Comparison) -> "Figure":
    rows, lines = result.rows, -(-len(result.rows) // _COLUMNS)
    band = _HEAD + _PLOT + _TICKS + _SCORES * bool(rows[0].found.scores) + _SPACE
    height = _TOP + lines * band - _SPACE / 2
    figure, panels = style.new_figure(lines, _COLUMNS, (_WIDTH, height), sharey="row")
    figure.set_layout_engine("none")
    width = (_WIDTH - _LEFT - _RIGHT - _GAP * (_COLUMNS - 1)) / _COLUMNS
    for k, (row, axes) in enumerate(zip(rows, panels, strict=False)):
        left, top = _LEFT + k % _COLUMNS * (width + _GAP), _TOP + k // _COLUMNS * band
        bottom = top + _HEAD + _PLOT
        axes.set_position((left / _WIDTH, 1 - bottom / height, width / _WIDTH, _PLOT / height))
        _heading(figure, left, top, result, row)
        _draw(axes, result.day, row)
        _scores(figure, left, bottom + _TICKS, width, row)
        if k % _COLUMNS == 0:
            axes.set_ylabel("kW", labelpad=1)
    for axes in panels[len(rows) :]:
        axes.remove()
    _key(figure, panels[0], result)
    return figure


def _write(figure: "Figure", left: float, top: float, text: str, **look: Any) -> None:
    given: dict[str, Any] = {"size": 9, "color": style.INK, "va": "top", **look, **style.LITERAL}
    figure.text(left, figure.get_figheight() - top, text, transform=figure.dpi_scale_trans, **given)


def _key(figure: "Figure", axes: "Axes", result: Comparison) -> None:
    title = "What the grid shows of one customer's day"
    _write(figure, _LEFT, 0.1, title, size=15, weight="bold")
    about = f"Customer {style.short(result.customer)} of {style.short(result.name)}: "
    about += setting(result) + ("; invented loads" if result.invented else "")
    _write(figure, _LEFT, 0.4, about, size=9.5, color=_FAINT)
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
    title = row.summary.mechanism if row.hardware else "No protection"
    if row.summary.kind.dispatch.perturbs_lines:
        title = "Paper: " + ("active power only" if row.observer == "own-flow" else "a smart meter")
    if row.guarantee and row.guarantee.basis == PROVED:
        says, colour = f"Proved to hide {hidden(result, row)}", style.GREEN
    elif row.guarantee:
        says, colour = f"Claims to hide {hidden(result, row)}", _DARK_AMBER
    elif row.recovered:
        says, colour = "Reactive power gives the load back", style.RED
    else:
        says, colour = "No guarantee" if row.hardware else "The load shows as it is", style.RED
    _write(figure, left, top, title, size=11.5, weight="bold")
    _write(figure, left, top + 0.22, says, color=colour)
    if row.hardware:
        _write(figure, left, top + 0.39, capital(hardware_text(row)), color=_FAINT)


def _draw(axes: "Axes", day: Day, row: ComparedRun) -> None:
    hours = np.arange(day.axis.steps + 1) * day.axis.step_hours
    axes.stairs(day.load_kw, hours, fill=True, color=_LOAD, linewidth=0, label="true load")
    top = day.load_kw
    for (name, kw), colour in zip(day.appliances_kw.items(), _APPLIANCES, strict=False):
        label = style.short(name.replace("_", " "), 12)
        axes.stairs(top, hours, baseline=top - kw, fill=True, color=colour, lw=0, label=label)
        top = top - kw
    axes.stairs(
        row.shown_kw,
        hours,
        baseline=None,
        color=style.BLUE,
        linewidth=1.3 if day.axis.steps <= 96 else 0.6,
        label="the grid shows",
    )
    ticks = hours[-1] * np.array([0.25, 0.5, 0.75])
    zone = ZoneInfo(day.axis.timezone)
    times = (datetime.fromtimestamp(day.axis.start + 3_600 * at, UTC) for at in ticks)
    axes.set_xticks(ticks, [f"{one.astimezone(zone):%H:%M}" for one in times])
    axes.set_xlim(0, hours[-1])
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
