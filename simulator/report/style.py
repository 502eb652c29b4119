"""What all plots share: colours, a figure that needs no pyplot, and users' names as plain text."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from simulator.errors import require
from simulator.report.words import short as short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, GREY, RULE = "#1f2933", "#7b8794", "#e4e7eb"
BLUE, PALE_BLUE, RED, AMBER, GREEN, PURPLE = (
    "#1f6fb2",
    "#cfe2f3",
    "#c23b2e",
    "#e9a820",
    "#12876f",
    "#8a5fb0",
)
PALE_RED, SUN = "#f9dedb", "#f6d57a"
_BAR = "#8fb8dc"  # pale enough for marks on it to show
PALETTE = (BLUE, RED, GREEN, PURPLE, AMBER, GREY)

# Narrow enough to read on a phone. A desktop shows two or three beside each other.
SIZE, TALL = (5.2, 3.4), (5.2, 4.2)
_MOST_BARS = 30  # that get a label each


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = SIZE, **shared: Any
) -> tuple["Figure", list["Axes"]]:
    """A figure and its axes, row by row. `shared` goes to `Figure.subplots`."""
    module = require("matplotlib.figure", "report", "plotting")
    figure = module.Figure(size, facecolor="white", layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.set_facecolor("white")
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=9)
        axes.grid(color=RULE, linewidth=0.6)
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(color=INK, size=9.5)
            axis.get_offset_text().set(color=INK, size=9)
        axes.ticklabel_format(useOffset=False)
    return figure, panels


# Text properties that keep a `$` or a backslash from being read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def title(axes: "Axes", text: str) -> None:
    axes.set_title(text, loc="left", color=INK, size=10.5, weight="bold", **LITERAL)


def bars(axes: "Axes", names: Sequence[str], values: Sequence[float], label: str = "") -> None:
    """One bar for each name, at 0, 1, 2 and so on. Many merge into one shape with no names."""
    if len(names) <= _MOST_BARS:
        axes.bar(range(len(names)), values, color=_BAR, label=label)
        labels = [short(name, 12) for name in names]
        axes.set_xticks(range(len(names)), labels, rotation=90, size=8, **LITERAL)
    else:
        edges = [k - 0.5 for k in range(len(names) + 1)]
        axes.stairs(values, edges, fill=True, color=_BAR, label=label)
    axes.grid(False, axis="x")


def legend(figure: "Figure", columns: int = 3) -> None:
    """One legend under the figure, with each label of its axes once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return
    made = figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        labelcolor=INK,
        columnspacing=1.3,
        handlelength=1.6,
        handletextpad=0.5,
    )
    for text in made.get_texts():
        text.set(**LITERAL)


_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "dpopf", "font.sans-serif": ["DejaVu Sans"]}


def png(figure: "Figure") -> bytes:
    return _saved(figure, format="png", dpi=150, metadata={"Software": None})


def svg(figure: "Figure") -> bytes:
    """Text stays text, so the browser's fonts draw the scripts that matplotlib's lack."""
    from matplotlib import rc_context

    with rc_context(_SVG):
        image = _saved(figure, format="svg", metadata=dict.fromkeys(("Creator", "Date")))
    image = re.sub(rb">\n *<", b"><", image)
    # A hundredth of a point is finer than any screen, and more digits only add to the size.
    return re.sub(rb'<path d="[^"]*', lambda path: re.sub(rb"(\.\d\d)\d+", rb"\1", path[0]), image)


def _saved(figure: "Figure", **options: Any) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, **options)
    return image.getvalue()
