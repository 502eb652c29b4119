"""What the attacks found, beside the truth and beside non-private dispatch."""

from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.arrays import Floats
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.attack_text import EVENTS, error_text
from simulator.report.plots.timeline import close_up, line, time_axis
from simulator.report.words import Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 500
_TRUE: dict[str, Any] = {"color": style.BLUE, "lw": 2.6, "alpha": 0.55}
_FOUND: dict[str, Any] = {"color": style.RED, "lw": 1}
_GUIDE: dict[str, Any] = {"color": style.GREY, "lw": 1, "ls": "--"}


def _found(
    reported: ReportedRun, observer: str, name: str
) -> tuple[dict[str, Any], dict[str, Floats]]:
    result = reported.attack(observer)
    if reason := result.scores[name].get("skipped"):
        raise NothingToShowError(f"the {name} attack was skipped: {reason}.")
    return result.scores[name], result.arrays[name]


def estimate(reported: ReportedRun, observer: str) -> "Figure":
    scores, arrays = _found(reported, observer, "reconstruction")
    run, (first, stop) = reported.run, close_up(reported)
    if stop > len(arrays["load"]):
        raise NothingToShowError(f"only the first {len(arrays['load']):,} steps are attacked.")
    figure, (axes,) = style.new_figure()
    edges = np.arange(first, stop + 1)
    unit = Unit.fitting(float(np.abs(arrays["load"][first:stop]).max()))
    for key, label, look in (
        ("load", "true load", _TRUE),
        ("estimate", f"estimate: {error_text(scores)}", _FOUND),
        ("blind_estimate", f"blind guess: {error_text(scores, 'blind_rmse_mw')}", _GUIDE),
    ):
        line(axes, run, edges, arrays[key][first:stop] / unit.size, label=label, **look)
    axes.set_ylabel(unit.name)
    time_axis(axes, run, edges)
    style.title(axes, f"Load of customer {style.short(reported.customer, 14)}, {seen_by(observer)}")
    style.legend(figure)
    return figure


def spectrum(reported: ReportedRun, observer: str) -> "Figure":
    _, arrays = _found(reported, observer, "periodicity")
    hours = 2 * np.pi * reported.run.axis.step_hours / np.maximum(arrays["frequency"], 1e-300)
    shown = np.flatnonzero(arrays["frequency"] > 0)
    # Each part of the logarithmic axis shows its highest point, so that no line is lost.
    place = np.log(hours[shown])
    place = (place - place.min()) / (np.ptp(place) or 1) * _MOST_POINTS
    parts = np.split(shown, np.flatnonzero(np.diff(place.astype(int))) + 1)
    figure, (axes,) = style.new_figure()
    top, unit = 0.0, Unit.fitting(float(arrays["true_amplitude"].max()))
    for key, label, look in (
        ("true_amplitude", "true load", _TRUE),
        ("amplitude", "attacker's series", _FOUND),
        ("threshold", "found above this", _GUIDE),
    ):
        values = np.nan_to_num(arrays[key], posinf=0) / unit.size
        peaks = [part[values[part].argmax()] for part in parts]
        axes.plot(hours[peaks], values[peaks], label=label, **look)
        top = max(top, float(values[peaks].max()))
    axes.set(xscale="log", xlabel="period, hours", ylabel=f"amplitude, {unit.name}")
    axes.set_ylim(0, 1.05 * max(top, 1e-9))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.tick_params(which="minor", labelbottom=False)
    style.title(
        axes, f"Cycles of customer {style.short(reported.customer, 14)}, {seen_by(observer)}"
    )
    style.legend(figure)
    return figure


def events(reported: ReportedRun, observer: str) -> "Figure":
    scores, arrays = _found(reported, observer, "events")
    figure, axes = _roc_figure(f"Events, {seen_by(observer)}")
    for kind, colour in zip(scores, (style.RED, style.PURPLE, style.GREEN), strict=False):
        axes.plot(*100 * arrays[f"{kind}_roc"], color=colour, lw=1.6, label=EVENTS.get(kind, kind))
        plain = 100 * arrays[f"nonprivate_{kind}_roc"]
        axes.plot(
            *plain, color=colour, lw=1, ls=":", label=f"non-private {kind.replace('ev', 'EV')}"
        )
    _finish_roc(figure, axes)
    return figure


def distinguishing(reported: ReportedRun, observer: str) -> "Figure":
    _, arrays = _found(reported, observer, "distinguishing")
    figure, axes = _roc_figure(f"One change of β, {seen_by(observer)}")
    axes.plot(*100 * arrays["roc"], color=style.RED, lw=1.6, label="attack", zorder=3)
    axes.plot(*100 * arrays["nonprivate_roc"], color=style.RED, lw=1, ls=":", label="non-private")
    whose = " for own-flow" if reported.run.kind.dispatch.perturbs_lines else ""
    if reported.protected:
        rates, most = 100 * arrays["promised_roc"]
        axes.fill_between(rates, rates, most, color=style.PALE_BLUE, label=f"ledger allows{whose}")
    _finish_roc(figure, axes)
    return figure


def seen_by(observer: str) -> str:
    return f"seen by “{style.short(observer, 14)}”"


def _roc_figure(title: str) -> tuple["Figure", "Axes"]:
    figure, (axes,) = style.new_figure()
    axes.set(xlim=(-1, 100), ylim=(0, 102), xlabel="false alarms, %", ylabel="spotted, %")
    style.title(axes, title)
    return figure, axes


def _finish_roc(figure: "Figure", axes: "Axes") -> None:
    axes.plot([0, 100], [0, 100], label="blind guess", **_GUIDE)
    style.legend(figure, 3 if len(axes.lines) > 4 else 2)
