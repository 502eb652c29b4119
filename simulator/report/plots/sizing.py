"""What a larger or smaller battery would give."""

import math
from typing import TYPE_CHECKING

import numpy as np

from simulator.findings.sizes import Sizes
from simulator.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 60


def sizing(sizes: Sizes) -> "Figure":
    """Cover, or else ε, against capacity; and under `stand-in`, money kept against cover."""
    columns = 2 if sizes.trade_offs else 1
    figure, panels = style.new_figure(1, columns, (columns * style.SIZE[0], style.SIZE[1]))
    _against_capacity(panels[0], sizes)
    if sizes.trade_offs:
        _money_against_cover(panels[1], sizes)
    style.legend(figure, 2 * columns)
    return figure


def _money_against_cover(axes: "Axes", sizes: Sizes) -> None:
    covered, kept = 100 * np.array([(p.covered_share, p.kept) for p in sizes.trade_offs]).T
    axes.plot(covered, kept, "o-", color=style.GREEN, ms=4, lw=1.8)
    for point, place in zip(sizes.trade_offs, zip(covered, kept, strict=True), strict=True):
        label = f"{point.caution:g}"
        axes.annotate(label, place, xytext=(5, 3), textcoords="offset points", size=8.5)
    axes.margins(0.12)
    axes.set(xlabel="periods covered, %", ylabel="kept of perfect foresight's saving, %")
    style.title(axes, "Money against cover, at each mechanism.caution")


def _against_capacity(axes: "Axes", sizes: Sizes) -> None:
    """Of many customers, an even sample by size is drawn."""
    ranked = sorted(sizes.customers.items(), key=lambda item: -item[1].capacity_kwh)
    distinct = list({own: name for name, own in reversed(ranked)}.items())[::-1]
    scale = 1 if sizes.cover is None else 100
    for rank, (own, name) in enumerate(distinct[:: math.ceil(len(distinct) / _MOST_CURVES)]):
        capacity, value = np.array(own.curve).T
        colour, width, layer = (style.GREY, 0.7, 2) if rank else (style.BLUE, 1.8, 3)
        first = (
            "each customer" if len(distinct) == 1 < len(ranked) else f"customer {style.short(name)}"
        )
        label = "other customers" if rank else first
        axes.plot(capacity, scale * value, color=colour, lw=width, zorder=layer, label=label)
        reached = own.epsilon or 100 * (own.covered_share or 0)
        axes.plot(
            own.capacity_kwh, reached, "o", color=style.RED, ms=3, zorder=4, label="size found"
        )
    axes.set(xscale="log", xlabel="capacity, kWh")
    axes.xaxis.set_major_formatter("{x:,g}")
    low, high = axes.get_xlim()
    if high < 100 * low:
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
        ticks = [step * 10.0**decade for decade in decades for step in (1, 2, 5)]
        axes.set_xticks([tick for tick in ticks if low <= tick <= high])
    axes.tick_params(which="minor", labelbottom=False)
    if sizes.cover is None:
        axes.set(ylabel="ε for the whole run", ylim=(0, None))
        style.title(axes, "ε against capacity, with ample power")
    else:
        axes.axhline(100 * sizes.cover, color=style.INK, ls="--", lw=0.8, label="asked for")
        axes.set(ylabel="periods covered, %", ylim=(0, 102))
        style.title(axes, "Cover against capacity, on this data")
