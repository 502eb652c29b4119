"""The feeder as a map or a tree, with its customers coloured by exposure or by price."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.findings.bound import EMPTY, WEAK
from simulator.findings.reported_run import ReportedRun
from simulator.grid.feeder import Feeder
from simulator.grid.network import GROUND, Network, links
from simulator.grid.subtrees import depths
from simulator.mechanisms.kinds import DECLARED
from simulator.report import style
from simulator.report.words import money, sign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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
_SEVERAL = "several phases"
_SHAPES = {"phase 1": "^", "phase 2": "v", "phase 3": "D", _SEVERAL: "o"}
_MOST_LABELS, _MOST_NAMED, _MOST_FANNED = 40, 12, 400
_ACROSS, _MARGIN = 330, 1.3  # the drawing's width in points, and the inches of title and legend


@dataclass(frozen=True)
class Drawing:
    """In points on the page, with y upwards."""

    paths: list[Floats]  # the lines
    thick: Bools  # (path,): it has three phases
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
        if not children[node]:
            row += 1
        waiting += sorted(children[node], key=lambda child: size[child])
    return np.array([depth, rows])


def _parents(feeder: Feeder) -> Ints:
    network = feeder.network
    return np.r_[network.bus_parent, network.node_bus[1:]] if network else feeder.parent


def _tree(feeder: Feeder) -> Drawing:
    parent, cells = _parents(feeder), layout(feeder).T
    columns, rows = cells.max(axis=0) + 1
    height = float(np.clip(1.3 + 0.2 * rows, style.SIZE[1], 6.5 if rows > 40 else 5))
    step = np.array([_ACROSS / columns, -_room(height) / rows])
    room, xy = np.abs(step).min(), cells * step
    paths = [np.array([xy[p], (xy[p, 0], xy[n, 1]), xy[n]]) for n, p in enumerate(parent) if n]
    labelled = len(parent) <= _MOST_LABELS and room > 22
    letters = int(np.clip(step[0] / 5.5, 3, 16)) if labelled else 0
    thick = np.full(len(paths), False)
    if network := feeder.network:
        thick[: len(network.buses) - 1] = _is_three_phase(network)[1:]
    return Drawing(paths, thick, xy, float(np.clip(0.75 * room, 3, 14)), letters, height)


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
    width = float(np.clip(65 / np.sqrt(len(spots)), 3.5, 12))
    ends = links(network.admittance, network.admittance_at, network.point_bus)
    paths, thick = list(xy[ends]), np.logical_and(*_is_three_phase(network)[ends].T)
    letters = 6 if len(spots) <= _MOST_LABELS / 2 else 0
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
    return Drawing(
        paths, np.pad(thick, (0, len(paths) - len(thick))), spots, width, letters, height
    )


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
    """Each customer is coloured by their cover, or else by what the observer could spot."""
    reported.require()
    grid, guarantee = reported.run.feeder, reported.run.kind.guarantee
    figure, axes, marks = _canvas(grid, reported.named)
    used = set()
    for side, window in (("left", 1), ("right", None)):
        graded = grades(reported, observer, window)
        used |= set(graded.values())
        for level, colour in COLOURS.items():
            nodes = [grid.index(name, "customer") for name in graded if graded[name] == level]
            for shape, own in marks.by_shape(nodes):
                look: dict[str, Any] = {"ms": marks.width, "mew": 0, "fillstyle": side}
                axes.plot(*marks.spots[own].T, shape, color=colour, zorder=3, **look)
    if used == {"none"} and observer != reported.observers[0]:
        reported.skip_blank(f"nobody is protected from the observer “{style.short(observer, 30)}”.")
    covered = reported.verdict.cover is not None
    for level, label in (_COVER_LABELS if covered else _LABELS).items():
        if level in used:
            axes.scatter([], [], 50, COLOURS[level], lw=0, label=label)
    title = "Cover on the feeder"
    if not covered:
        axes.set_xlabel("left half: the worst single step; right half: the whole run", size=9)
        title = f"Exposure to the observer “{style.short(observer, 22)}”"
    if guarantee and guarantee.basis == DECLARED:
        title += f"\n({DECLARED})"
    style.title(axes, title)
    style.legend(figure, 3 if covered else 2)
    return figure


def price_map(reported: ReportedRun) -> "Figure":
    """Each node's mean price. The dearest and the cheapest are named."""
    run, means = reported.run, reported.mean_prices[0]
    low, high = float(np.nanmin(means[1:])), float(np.nanmax(means[1:]))
    if math.isclose(low, high, rel_tol=1e-4):
        reported.skip_blank(f"every customer's mean price is {money(high, run.currency)}/MWh.")
    ends = [run.nodes[1 + pick(means[1:])] for pick in (np.nanargmax, np.nanargmin)]
    figure, axes, marks = _canvas(run.feeder, list(dict.fromkeys([*ends, reported.customer])))
    look: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high, "lw": 0, "zorder": 3}
    for shape, nodes in marks.by_shape(range(1, len(run.nodes))):
        x, y = marks.spots[nodes].T
        dots = axes.scatter(x, y, marks.width**2, means[nodes], marker=shape, **look)
    scale = figure.colorbar(dots, ax=axes, location="bottom", shrink=0.7, aspect=35, pad=0.02)
    scale.set_label(f"{sign(run.currency)}/MWh", size=9, **style.LITERAL)
    scale.ax.ticklabel_format(useOffset=False)
    scale.ax.tick_params(labelsize=9)
    style.title(axes, "Mean nodal prices")
    style.legend(figure, 4)
    return figure


@dataclass(frozen=True)
class _Marks:
    spots: Floats  # (node, 2)
    phases: list[str]  # (node,): a key of _SHAPES
    width: float

    def by_shape(self, nodes: Sequence[int]) -> Iterator[tuple[str, list[int]]]:
        for phase, shape in _SHAPES.items():
            if own := [node for node in nodes if self.phases[node] == phase]:
                yield shape, own


def _canvas(grid: Feeder, named: Sequence[str]) -> tuple["Figure", "Axes", _Marks]:
    """The lines, the substation and the labels, ready for the customers' marks."""
    from matplotlib.collections import LineCollection

    drawing = (grid.network and _map(grid.network)) or _tree(grid)
    # Of a tree of buses, only the source and the customers, who come last, are marked.
    marks = _Marks(drawing.spots[np.r_[0, 1 - len(grid.nodes) : 0]], _phases(grid), drawing.width)
    (x, y), width = marks.spots.T, drawing.width
    figure, (axes,) = style.new_figure(size=(style.SIZE[0], drawing.height))
    widths = np.where(drawing.thick, 1.5, 0.6) if grid.network else min(1.2, width / 8)
    axes.add_collection(LineCollection(drawing.paths, color=style.GREY, lw=widths, zorder=1))
    axes.scatter(x[:1], y[:1], max(width, 7) ** 2, style.GREY, marker="s", zorder=3)
    if grid.network:
        axes.scatter(x[1:], y[1:], (width / 3) ** 2, style.GREY, lw=0, zorder=2)
        for phase, shape in _SHAPES.items():
            if phase in marks.phases[1:]:
                axes.scatter([], [], 30, style.GREY, marker=shape, lw=0, label=phase)
        axes.plot([], [], color=style.GREY, lw=1.5, label="three-phase line")
    _label(axes, grid, marks, drawing.letters, named[:_MOST_NAMED])
    axes.update_datalim([(x.min() - width, y.min()), (x.max() + width, y.max() + width)])
    axes.set(xticks=[], yticks=[])
    axes.set_aspect(1, "datalim")
    axes.spines[:].set_visible(False)
    return figure, axes, marks


def _label(axes: "Axes", grid: Feeder, marks: _Marks, letters: int, named: Sequence[str]) -> None:
    """Every node if `letters` leaves room. Otherwise the named, each on a line to a clear spot."""
    look: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 8.5}
    look |= {
        "color": style.INK,
        "bbox": {"facecolor": "white", "lw": 0, "pad": 0.3},
        **style.LITERAL,
    }
    if letters:
        for node in range(1 if grid.network else 0, len(grid.nodes)):
            name, above = grid.nodes[node], (0, marks.width / 2 + 2)
            text = style.short(name, max(letters, 12) if name in named else letters)
            weight = "bold" if name in named else "normal"
            axes.annotate(text, marks.spots[node], above, weight=weight, zorder=2, **look)
        return
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    offsets = np.concatenate([reach * turns for reach in (22, 36, 50)])
    spots = marks.spots @ [1, 1j]
    taken, pointer = np.zeros(0, dtype=complex), {"arrowstyle": "-", "lw": 0.7, "color": style.INK}
    for name in named:
        spot = spots[grid.index(name, "customer")]
        places = spot + offsets
        crowding = (
            _overlaps(places, spots) + 20 * _overlaps(places, taken, 2) + np.abs(offsets) / 50
        )
        outside = (places.real < spots.real.min()) | (places.real > spots.real.max())
        outside |= (places.imag < spots.imag.min() - 10) | (places.imag > spots.imag.max() + 10)
        offset = offsets[np.where(outside, crowding + 10, crowding).argmin()]
        taken = np.r_[taken, spot + offset]
        ends = (spot.real, spot.imag), (offset.real, offset.imag)
        axes.annotate(
            style.short(name, 14), *ends, va="center", arrowprops=pointer, zorder=4, **look
        )


def _overlaps(places: Any, others: Any, wider: float = 1) -> Ints:
    """How many of the others a label would cover at each place. Points are complex numbers."""
    apart = places[:, None] - others
    return np.count_nonzero((abs(apart.real) < 24 * wider) & (abs(apart.imag) < 7 * wider), axis=1)


def _phases(grid: Feeder) -> list[str]:
    if not (network := grid.network):
        return [_SEVERAL] * len(grid.nodes)
    found: list[set[str]] = [set() for _ in grid.nodes]
    for node, wires in zip(network.leg_node, network.leg_ends, strict=True):
        found[node] |= {_phase(network, wire) for wire in wires if wire != GROUND} & {*_SHAPES}
    return [min(own) if len(own) == 1 else _SEVERAL for own in found]


def _phase(network: Network, wire: int) -> str:
    return f"phase {network.points[wire].rpartition('.')[2]}"


def _is_three_phase(network: Network) -> Bools:
    """(bus,)."""
    wires = [wire for wire in range(len(network.voltage)) if _phase(network, wire) in _SHAPES]
    return np.bincount(network.point_bus[wires], minlength=len(network.buses)) >= 3
