"""A sweep's points against their cost: ε, δ with its floor, attack error and broken limits."""

import textwrap
from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from simulator.errors import listing
from simulator.mechanisms.kinds import CLAIMED, DECLARED, PROVED
from simulator.report import style
from simulator.report.words import Unit, sign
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
    DECLARED: {"marker": "D", "markerfacecolor": "none"},
    _NONE: {"marker": "x"},
}


def sweep_figure(frame: pd.DataFrame) -> "Figure":
    """A point with no guarantee gets a strip of its own, never an ε. No panel is left empty."""
    points = frame[(frame["status"] == "done") & frame["cost"].notna()]
    unit = Unit.fitting(points["blind_rmse_mw"].max())
    colours = dict(zip(points["mechanism"].unique(), cycle(style.PALETTE)))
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
    guaranteed = points[points["guaranteed"].astype(bool)]
    # By column: the panel's points, its height and its label.
    every = {
        "level": (points[points["mark"] == _NONE], 0.55, ""),
        "epsilon": (guaranteed, 3, "ε (lower is safer)"),
        "delta_total": (guaranteed, 2, "δ with its floor"),
        "cover": (points.dropna(subset="cover"), 2, "periods covered, %\n(higher is safer)"),
        "attack": (
            points.dropna(subset="attack"),
            2.2,
            f"attack's error, {unit.name}\n(higher is safer)",
        ),
        "broken": (
            points if points["broken"].any() else points[:0],
            1.4,
            "steps that break\na limit, %",
        ),
    }
    drawn = {column: panel for column, panel in every.items() if len(panel[0])}
    heights = [height for _, height, _ in drawn.values()] or [0.1]
    size = 7.2, 1.9 + 0.75 * sum(heights)
    figure, panels = style.new_figure(len(heights), size=size, sharex=True, height_ratios=heights)
    figure.suptitle("Privacy against cost", color=style.INK, size=12, weight="bold")
    caption = textwrap.fill(_caption(frame, points), 95)
    panels[0].set_title(caption, loc="left", color=style.INK, size=8.5, **style.LITERAL)
    if not drawn:
        panels[0].set_axis_off()
        return figure

    # A reference line needs every point to share it, which they do if all have the same loads.
    line: dict[str, Any] = {"color": style.GREY, "linewidth": 1, "zorder": 1}
    for axes, (column, (own, _, label)) in zip(panels, drawn.items(), strict=True):
        _draw(axes, own, column)
        axes.set_ylabel(label)
        if _is_shared(cost := points["nonprivate_cost"].dropna()):
            axes.axvline(cost.mean(), linestyle=":", label="non-private cost", **line)
        if column == "attack" and _is_shared(blind := points["blind"].dropna()):
            axes.axhline(blind.mean(), linestyle="--", label="error of a blind guess", **line)
        _scale(axes, column, own[column])
    if frame["setting"].nunique() <= _MOST_NUMBERS:
        for axes, (column, (own, _, _)) in zip(panels, drawn.items(), strict=True):
            _number(axes, own, column)
    bottom, currencies = panels[-1], map(sign, points["currency"].unique())
    bottom.set_xlabel(f"mean cost, {' or '.join(currencies)}/h", **style.LITERAL)
    for kind, colour in colours.items():
        bottom.plot([], [], "s", color=colour, label=kind)
    for mark in (mark for mark in _MARKS if (points["mark"] == mark).any()):
        label = f"{mark}, own flow only" if mark == CLAIMED else mark
        bottom.plot([], [], linestyle="", color=style.INK, label=label, **_MARKS[mark])
    style.legend(figure)
    return figure


def _scale(axes: "Axes", column: str, values: pd.Series) -> None:
    if column == "level":
        axes.set(ylim=(-1, 1.6), yticks=[0], yticklabels=["no\nguarantee"])
        axes.grid(False)
    elif column == "cover":
        axes.set_ylim(-5, 112)
    elif column in ("attack", "broken"):
        top = 1.1 * axes.get_ylim()[1]
        axes.set_ylim(-0.07 * top, top)
    elif values.min() > 0 and values.max() > 10 * values.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.15 * values.max() or 1)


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


def _is_shared(values: pd.Series) -> bool:
    return bool(len(values) and values.max() - values.min() <= 1e-3 * values.abs().max())


def _caption(frame: pd.DataFrame, points: pd.DataFrame) -> str:
    parts, drawn = [], len(points)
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
        if not points["broken"].any():
            parts.append("No step breaks a limit.")
        if any(limits_of(row) for row in records(frame)):
            parts.append("The table's notes say what limits these figures.")
    if drawn < len(frame):
        parts.append(f"{len(frame) - drawn:,} of {len(frame):,} points failed or have no steps.")
    return " ".join(parts)
