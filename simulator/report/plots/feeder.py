"""The feeder as a tree, with each customer coloured by what an observer can learn of them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.arrays import Floats
from simulator.findings.subject import EMPTY, WEAK, Subject, grade
from simulator.grid.feeder import Feeder
from simulator.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = {"holds": style.BLUE, "weak": style.AMBER, "empty": style.RED, "none": "#5c0f0a"}
_LABELS = {
    "holds": f"change of β spotted under {WEAK:.0%}",
    "weak": f"{WEAK:.0%} to {EMPTY:.0%}",
    "empty": f"{EMPTY:.0%} or more",
    "none": "no protection or no guarantee",
}
_MOST_LABELS = 40


def layout(feeder: Feeder) -> tuple[Floats, Floats]:
    """Each node's column and row. A node's largest branch carries on in its row."""
    count = len(feeder.nodes)
    size = np.ones(count)
    children: list[list[int]] = [[] for _ in range(count)]
    for node in np.argsort(-feeder.depth, kind="stable")[:-1]:
        size[feeder.parent[node]] += size[node]
        children[feeder.parent[node]].append(int(node))
    rows, row, waiting = np.zeros(count), 0, [0]
    while waiting:
        node = waiting.pop()
        rows[node] = row
        row += not children[node]
        waiting += sorted(children[node], key=lambda child: size[child])
    return feeder.depth.astype(float), rows


def grades(subject: Subject, observer: str, window: int | None) -> dict[str, str]:
    found = dict.fromkeys(subject.bare, "none")
    return found | {n: grade(subject.figures(n, window, observer)) for n in subject.protected}


def feeder(subject: Subject, observer: str) -> "Figure":
    from matplotlib.collections import LineCollection

    subject.require()
    grid = subject.run.feeder
    x, y = layout(grid)
    height = float(np.clip(1.5 + 0.2 * y.max(), style.SIZE[1], 6.5))
    figure, (axes,) = style.new_figure(size=(style.SIZE[0], height))
    paths = [[(x[p], y[p]), (x[p], y[n]), (x[n], y[n])] for n, p in enumerate(grid.parent) if n]
    room = min(330 / (x.max() + 1), 72 * (height - 1.1) / (y.max() + 1))  # points for each node
    width, labelled = float(np.clip(0.75 * room, 3, 14)), len(x) <= _MOST_LABELS and room > 22
    axes.add_collection(LineCollection(paths, color=style.GREY, lw=min(1.2, width / 8), zorder=1))
    axes.scatter(x[:1], y[:1], max(width, 7) ** 2, style.GREY, marker="s", zorder=3)
    for side, window in (("left", 1), ("right", None)):
        graded = grades(subject, observer, window)
        for level, colour in COLOURS.items():
            if nodes := [grid.index(name, "customer") for name in graded if graded[name] == level]:
                look: dict[str, Any] = {"ms": width, "mew": 0, "fillstyle": side}
                axes.plot(x[nodes], y[nodes], "o", color=colour, zorder=3, **look)
    letters = max(int(330 / (x.max() + 1) / 5.5), 3)
    for node in range(len(x)) if labelled else ():
        axes.annotate(
            style.short(grid.nodes[node], min(letters, 16)),
            (x[node], y[node]),
            (0, width / 2 + 2),
            textcoords="offset points",
            ha="center",
            size=8.5,
            color=style.INK,
            bbox={"facecolor": "white", "lw": 0, "pad": 0.3},
            zorder=2,
            **style.LITERAL,
        )
    for name, label in _LABELS.items():
        axes.scatter([], [], 50, COLOURS[name], lw=0, label=label)
    axes.set(xlim=(-0.6, x.max() + 0.6), ylim=(y.max() + 0.5, -0.8), xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    axes.set_xlabel("left half: the worst single step; right half: the whole run", size=9)
    style.title(axes, f"Exposure to the observer “{style.short(observer, 22)}”")
    style.legend(figure, 2)
    return figure
