"""The feeder as a map or a tree, each customer coloured by what an observer can learn of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.findings.bound import EMPTY, WEAK
from simulator.findings.reported_run import ReportedRun
from simulator.grid.feeder import Feeder
from simulator.grid.network import Network, links
from simulator.grid.subtrees import depths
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
_MOSTLY = 0.9
_COVER_LABELS = {
    "holds": "every period covered",
    "weak": f"{_MOSTLY:.0%} or more",
    "empty": f"under {_MOSTLY:.0%}",
    "none": "no battery",
}
_MOST_LABELS, _MOST_FANNED = 40, 400
_ACROSS, _MARGIN = 330, 1.3  # the drawing's width in points, and the inches of title and legend


@dataclass(frozen=True)
class Drawing:
    """In points on the page, with y upwards."""

    paths: list[Floats]  # the lines
    spots: Floats  # (node, 2)
    width: float  # of a node's mark
    letters: int  # of its label; 0 for none
    height: float  # of the figure, in inches


def layout(feeder: Feeder) -> Floats:
    """Each node's column and row. A node's largest branch carries on in its row.

    A three-phase feeder has its buses first, and then its customers, each below its own bus.
    """
    parent = _parents(feeder)
    count, depth = len(parent), depths(parent)
    size = np.ones(count)
    children: list[list[int]] = [[] for _ in range(count)]
    for node in np.argsort(-depth, kind="stable")[:-1]:
        size[parent[node]] += size[node]
        children[parent[node]].append(int(node))
    rows, row, waiting = np.zeros(count), 0, [0]
    while waiting:
        node = waiting.pop()
        rows[node] = row
        row += not children[node]
        waiting += sorted(children[node], key=lambda child: size[child])
    return np.array([depth, rows])


def _parents(feeder: Feeder) -> Ints:
    network = feeder.network
    return np.r_[network.bus_parent, network.node_bus[1:]] if network else feeder.parent


def _tree(feeder: Feeder) -> Drawing:
    parent, cells = _parents(feeder), layout(feeder).T
    columns, rows = cells.max(axis=0) + 1
    height = float(np.clip(1.3 + 0.2 * rows, style.SIZE[1], 6.5))
    step = np.array([_ACROSS / columns, -_room(height) / rows])
    room, xy = np.abs(step).min(), cells * step
    paths = [np.array([xy[p], (xy[p, 0], xy[n, 1]), xy[n]]) for n, p in enumerate(parent) if n]
    labelled = len(parent) <= _MOST_LABELS and room > 22
    letters = int(np.clip(step[0] / 5.5, 3, 16)) * labelled
    return Drawing(paths, xy, float(np.clip(0.75 * room, 3, 14)), letters, height)


def _map(network: Network) -> Drawing | None:
    """A bus with no coordinates lies on the one that feeds it. Customers at one spot fan out."""
    parent, xy = network.bus_parent, network.bus_xy.copy()
    downwards = np.argsort(depths(parent), kind="stable")
    known = np.isfinite(xy.sum(axis=1))
    if known.sum() < len(xy) / 2 or not np.ptp(xy[known], axis=0).any():
        return None
    for bus in downwards[~known[downwards]]:
        xy[bus] = xy[parent[bus] if bus else downwards[known[downwards]][0]]
    span = np.maximum(np.ptp(xy, axis=0), 1e-9 * np.ptp(xy))
    height = float(np.clip(_MARGIN + _ACROSS / 72 * span[1] / span[0], style.SIZE[1], 6.5))
    xy = (xy - xy.min(axis=0)) * (np.array([_ACROSS, _room(height)]) / span).min()
    spots = xy[network.node_bus]
    width = float(np.clip(60 / np.sqrt(len(spots)), 3, 12))
    paths = list(xy[links(network.admittance, network.admittance_at, network.point_bus)])
    letters = 6 * (len(spots) <= _MOST_LABELS / 2)
    apart = max(width, 5 * letters)
    if len(spots) <= _MOST_FANNED:
        turn = np.arange(60)
        spiral = 0.75 * apart * np.sqrt(turn) * np.exp(2.4j * turn)
        placed = spots @ [1, 1j]
        for node in range(1, len(spots)):
            clear = np.abs((placed[node] + spiral)[:, None] - placed[:node]).min(axis=1) >= apart
            placed[node] += spiral[clear.argmax()]
        moved = np.column_stack([placed.real, placed.imag])
        paths, spots = [*paths, *np.stack([spots, moved], axis=1)], moved
    return Drawing(paths, spots, width, letters, height)


def _room(height: float) -> float:
    return 72 * (height - _MARGIN)


def grades(reported: ReportedRun, observer: str, window: int | None) -> dict[str, str]:
    found = dict.fromkeys(reported.bare, "none")
    if cover := reported.verdict.cover:
        return found | {
            name: "holds" if share == 1 else "weak" if share >= _MOSTLY else "empty"
            for name, share in cover.shares.items()
        }
    return found | {n: reported.figures(n, window, observer).grade for n in reported.protected}


def feeder(reported: ReportedRun, observer: str) -> "Figure":
    from matplotlib.collections import LineCollection

    reported.require()
    grid = reported.run.feeder
    drawing = (grid.network and _map(grid.network)) or _tree(grid)
    # Of a tree of buses, only the source and the customers, who come last, are marked.
    x, y = drawing.spots[np.r_[0, 1 - len(grid.nodes) : 0]].T
    figure, (axes,) = style.new_figure(size=(style.SIZE[0], drawing.height))
    width = drawing.width
    lines = LineCollection(drawing.paths, color=style.GREY, lw=min(1.2, width / 8), zorder=1)
    axes.add_collection(lines)
    axes.scatter(x[:1], y[:1], max(width, 7) ** 2, style.GREY, marker="s", zorder=3)
    axes.scatter(x[1:], y[1:], (width / 2) ** 2 * bool(grid.network), style.GREY, lw=0, zorder=2)
    for side, window in (("left", 1), ("right", None)):
        graded = grades(reported, observer, window)
        for level, colour in COLOURS.items():
            if nodes := [grid.index(name, "customer") for name in graded if graded[name] == level]:
                look: dict[str, Any] = {"ms": width, "mew": 0, "fillstyle": side}
                axes.plot(x[nodes], y[nodes], "o", color=colour, zorder=3, **look)
    for node in range(bool(grid.network), len(x)) if drawing.letters else ():
        axes.annotate(
            style.short(grid.nodes[node], drawing.letters),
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
    covered = bool(reported.verdict.cover)
    for name, label in (_COVER_LABELS if covered else _LABELS).items():
        axes.scatter([], [], 50, COLOURS[name], lw=0, label=label)
    axes.update_datalim([(x.min() - width, y.min()), (x.max() + width, y.max() + width)])
    axes.set(xticks=[], yticks=[])
    axes.set_aspect(1, "datalim")
    axes.spines[:].set_visible(False)
    if not covered:
        axes.set_xlabel("left half: the worst single step; right half: the whole run", size=9)
    style.title(axes, f"Exposure to the observer “{style.short(observer, 22)}”")
    style.legend(figure, 2)
    return figure
