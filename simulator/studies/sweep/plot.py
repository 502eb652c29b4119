"""A sweep's points against their cost: ε, δ with its floor, attack error and broken limits."""

import textwrap
from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from simulator.errors import listing
from simulator.mechanisms.kinds import CLAIMED, KINDS, PROVED
from simulator.report import style
from simulator.report.words import Unit
from simulator.studies.sweep.table import records
from simulator.studies.sweep.text import limits_of, scope_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NUMBERS = 30
_APART = (0.025, 0.1)  # of a panel's width and height
_NONE = "no guarantee"
_MARKS: dict[str, dict[str, Any]] = {
    PROVED: {"marker": "o"},
    CLAIMED: {"marker": "^", "markerfacecolor": "none"},
    _NONE: {"marker": "x"},
}


def sweep_figure(frame: pd.DataFrame) -> "Figure":
    """A point with no guarantee is drawn in a strip of its own, never at an ε or a δ."""
    timed = bool(frame["covered_share"].notna().any())
    ratios = (0.55, 3, 2, *[2] * timed, 2.2, 1.4)
    figure, panels = style.new_figure(
        len(ratios), size=(7.2, 8.8 + timed), sharex=True, height_ratios=ratios
    )
    strip, epsilon, delta, *cover, error, broken = panels
    points = frame[(frame["status"] == "done") & frame["cost"].notna()]
    unit = Unit.fitting(points["blind_rmse_mw"].max())
    kinds = [kind for kind in KINDS if (points["mechanism"] == kind).any()]
    colours = dict(zip(kinds, cycle(style.PALETTE)))
    points = points.assign(
        colour=points["mechanism"].map(colours),
        attack=points["attack_rmse_mw"] / unit.size,
        blind=points["blind_rmse_mw"] / unit.size,
        mark=points["basis"].where(points["guaranteed"] | (points["covered_share"] > 0), _NONE),
        cover=100 * points["covered_share"],
        delta_total=points["delta"] + points["delta_floor"],
        level=0.0,
        broken=(100 * points["violating_steps"] / points["steps"]).astype(float),
    )
    covered = points[points["guaranteed"].astype(bool)]
    layers = [
        (strip, points[points["mark"] == _NONE], "level"),
        (epsilon, covered, "epsilon"),
        (delta, covered, "delta_total"),
        *((axes, points.dropna(subset="cover"), "cover") for axes in cover),
        (error, points.dropna(subset="attack"), "attack"),
        (broken, points, "broken"),
    ]
    for layer in layers:
        _draw(*layer)

    strip.set(ylim=(-1, 1.6), yticks=[0], yticklabels=["no\nguarantee"], facecolor="#fbeeec")
    strip.grid(False)
    epsilon.set_ylabel("ε (lower is safer)")
    delta.set_ylabel("δ with its floor")
    for axes, values in ((epsilon, covered["epsilon"]), (delta, covered["delta_total"])):
        if values.empty:
            axes.set_yticks([])
            axes.text(0.5, 0.5, "no point has an ε", ha="center", transform=axes.transAxes)
        elif values.min() > 0 and values.max() > 10 * values.min():
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.15 * values.max() or 1)
    for axes in cover:
        axes.set(ylabel="periods covered, %\n(higher is safer)", ylim=(-5, 112))
    error.set_ylabel(f"attack's error, {unit.name}\n(higher is safer)")
    broken.set_ylabel("steps that break\na limit, %")
    broken.set_xlabel("mean cost, $/h", **style.LITERAL)
    _reference_lines(panels, error, points)
    for axes, least in ((error, 0), (broken, 1)):
        top = max(1.1 * axes.get_ylim()[1], least)
        axes.set_ylim(-0.07 * top, top)
    for layer in layers if frame["setting"].nunique() <= _MOST_NUMBERS else ():
        _number(*layer)

    for kind, colour in colours.items():
        error.plot([], [], "s", color=colour, label=kind)
    for mark in (mark for mark in _MARKS if (points["mark"] == mark).any()):
        label = f"{mark}, own flow only" if mark == CLAIMED else mark
        error.plot([], [], linestyle="", color=style.INK, label=label, **_MARKS[mark])
    style.legend(figure)
    figure.suptitle("Privacy against cost", color=style.INK, size=12, weight="bold")
    caption = textwrap.fill(_caption(frame, len(points)), 95)
    strip.set_title(caption, loc="left", color=style.INK, size=8.5, **style.LITERAL)
    return figure


def _draw(axes: "Axes", points: pd.DataFrame, column: str) -> None:
    axes.margins(x=0.06, y=0.12)
    for (colour, mark), group in points.groupby(["colour", "mark"]):
        axes.plot(group["cost"], group[column], linestyle="", color=colour, **_MARKS[str(mark)])


def _number(axes: "Axes", points: pd.DataFrame, column: str) -> None:
    """Each setting's number beside its dearest point. Those that would overlap share a label."""
    axes.get_xlim(), axes.get_ylim()  # settles the automatic limits
    labels: list[tuple[Any, tuple[float, float], list[int]]] = []
    for row in points.sort_values("cost").groupby("setting").tail(1).to_dict("records"):
        place = row["cost"], row[column]
        spot = (axes.transScale + axes.transLimits).transform(place)
        near = [numbers for other, _, numbers in labels if (abs(other - spot) < _APART).all()]
        if near:
            near[0].append(row["setting"])
        else:
            labels.append((spot, place, [row["setting"]]))
    for spot, place, numbers in labels:
        side = -1 if spot[0] > 0.9 and len(numbers) > 1 else 1
        axes.annotate(
            listing(sorted(numbers), 4),
            place,
            (5 * side, 3),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            color=style.INK,
            size=7.5,
        )


def _reference_lines(panels: list["Axes"], error: "Axes", points: pd.DataFrame) -> None:
    """Only where every point shares them, which is when all have the same loads."""
    line: dict[str, Any] = {"color": style.GREY, "linewidth": 1, "zorder": 1}
    if _is_shared(cost := points["nonprivate_cost"].dropna()):
        for axes in panels:
            axes.axvline(cost.mean(), linestyle=":", label="non-private cost", **line)
    if _is_shared(blind := points["blind"].dropna()):
        error.axhline(blind.mean(), linestyle="--", label="error of a blind guess", **line)


def _is_shared(values: pd.Series) -> bool:
    return bool(len(values) and values.max() - values.min() <= 1e-3 * values.abs().max())


def _caption(frame: pd.DataFrame, drawn: int) -> str:
    parts = []
    if drawn:
        targets = frame["attacked_customer"].dropna().unique()
        whom = f"customer {style.short(targets[0])}" if len(targets) == 1 else "several customers"
        parts.append(f"For {scope_text(frame)}. The attack is on {whom}.")
        if frame["setting"].nunique() <= _MOST_NUMBERS:
            parts.append("Numbers are the table's settings.")
        if frame["steps"].nunique() > 1:
            parts.append("The runs differ in length.")
        if frame["beta_kwh"].notna().any():
            parts.append("The ε of battery noise is for one use, and not for every step.")
        if any(limits_of(row) for row in records(frame)):
            parts.append("The table's notes say what limits these figures.")
    if drawn < len(frame):
        parts.append(f"{len(frame) - drawn:,} of {len(frame):,} points failed or have no steps.")
    return " ".join(parts)
