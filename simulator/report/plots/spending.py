"""Privacy spent over time, and against each budget."""

from collections.abc import Iterator
from dataclasses import astuple, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.findings.subject import Figures, NothingToShowError, Subject
from simulator.privacy.ledger import Entries, Spent, total
from simulator.report import style
from simulator.report.plots.timeline import bin_edges, days, line, shade, time_axis
from simulator.store.reader import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BUDGETS = 4


def history(run: Run, name: str, window: int | None = None) -> list[Spent]:
    """For each bin: the spending up to its end, or that of the worst window that ends in it."""
    found = [Spent()] * (len(bin_edges(run)) - 1)
    so_far, tail = Spent(), np.zeros((len(fields(Entries)), 0, 1))
    for number, piece in _pieces(run, name):
        if window is None:
            found[number] = so_far = so_far + total([Entries(*piece)], 1)[0]
        else:
            recent = np.concatenate([tail, piece], axis=1)
            worst = total([Entries(*recent)], 1, window)[0]
            found[number] = Spent(*map(max, astuple(found[number]), astuple(worst)))
            tail = recent[:, max(recent.shape[1] - window + 1, 0) :]
    return found


def _pieces(run: Run, name: str) -> Iterator[tuple[int, np.ndarray]]:
    """The customer's ledger, (field, step, 1), cut at the edges of both blocks and bins."""
    length = int(bin_edges(run)[1])
    for first, stop in run.blocks():
        paths = (f"ledger/{field.name}" for field in fields(Entries))
        block = np.array([run.array(path, first, stop, [name]) for path in paths], dtype=float)
        for number in range(first // length, (stop - 1) // length + 1):
            yield number, block[:, max(number * length - first, 0) : (number + 1) * length - first]


def _series(figures: list[Figures], key: str) -> np.ndarray:
    values = np.array([one[key] for one in figures], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def privacy(subject: Subject) -> "Figure":
    """Above: ε so far. Below: what that and the δ floor let the best test spot."""
    subject.require()
    run, name = subject.run, subject.customer
    if name not in subject.protected:
        raise NothingToShowError(
            f"customer {style.short(name)} gets no noise, so has no guarantee."
        )
    edges, figures = bin_edges(run), [subject.judge(one, name) for one in history(run, name)]
    void = np.array([not one["guaranteed"] for one in figures])
    times = days(run, edges[1:])
    figure, (top, bottom) = style.new_figure(2, size=(style.SIZE[0], 4.2), sharex=True)
    look: dict[str, Any] = {"marker": "o", "ms": 3, "clip_on": False} if len(times) <= 30 else {}
    epsilon, linear = _series(figures, "epsilon"), _series(figures, "epsilon_linear")
    top.plot(times, epsilon, color=style.BLUE, lw=1.8, label="ε, exact", **look)
    top.plot(times, linear, color=style.GREY, ls="--", lw=1.2, label="ε, linear rule", **look)
    drawn = np.r_[epsilon, linear]
    if (drawn > 0).any() and np.nanmax(drawn) > 30 * drawn[drawn > 0].min():
        top.set_yscale("log", nonpositive="mask")
        top.yaxis.set_major_formatter("{x:,g}")
        top.minorticks_off()
    else:
        top.set_ylim(bottom=0)
    top.set_ylabel(f"ε at δ = {subject.statement['delta']:.3g}")
    spotted, floor = (100 * _series(figures, key) for key in ("detection_rate", "delta_floor"))
    bottom.plot(times, spotted, color=style.RED, lw=1.8, label="change of β spotted", **look)
    bottom.plot(times, floor, color=style.INK, lw=1.2, ls=":", label="δ floor", **look)
    bottom.set(ylim=(-3, 104), ylabel="%")
    for axes in (top, bottom):
        shade(axes, run, edges, void, "nothing guaranteed")
    time_axis(bottom, run, edges)
    style.title(top, f"Privacy spent so far by customer {style.short(name, 14)}")
    style.legend(figure)
    return figure


def budget(subject: Subject) -> "Figure":
    """Each budget against the customer who spent most of it, the most overspent first."""
    subject.require()
    run = subject.run
    if not (subject.protected and subject.summary["budgets"]):
        raise NothingToShowError(
            'the scenario sets no budget. Give privacy.scope = "window" or "run", or a cap.'
        )
    spenders = [(one, *subject.budget_spent(one)) for one in subject.summary["budgets"]]
    spenders.sort(key=lambda item: item[0]["epsilon"] - item[2]["epsilon_within_delta"])
    figure, (axes,) = style.new_figure(size=(style.SIZE[0], 4.2))
    edges = bin_edges(run)
    void = np.zeros(len(edges) - 1, dtype=bool)
    for (terms, name, _), colour in zip(spenders[:_MOST_BUDGETS], style.PALETTE, strict=False):
        window = terms["window"]
        spent = [subject.judge(s, name, delta=terms["delta"]) for s in history(run, name, window)]
        epsilon = _series(spent, "epsilon_within_delta")
        void |= np.isnan(epsilon)
        span = f"over {window:,} steps" if window else "so far"
        label = f"customer {style.short(name, 12)}, {span}"
        line(axes, run, edges, epsilon, color=colour, lw=2.5, alpha=0.6, label=label)
        axes.axhline(terms["epsilon"], color=style.INK, ls="--", lw=0.9, label="budget")
    shade(axes, run, edges, void, "not kept at any ε")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    axes.set_ylabel("ε, with the floor inside the budget's δ")
    time_axis(axes, run, edges)
    more = f" ({_MOST_BUDGETS} of {len(spenders):,})" * (len(spenders) > _MOST_BUDGETS)
    style.title(axes, f"Spending against the budget{'s' * (len(spenders) > 1)}{more}")
    style.legend(figure, 2)
    return figure
