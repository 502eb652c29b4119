"""Privacy spent over time, and against each budget."""

from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.findings.bins import bin_edges
from simulator.findings.bound import PrivacyBound
from simulator.findings.history import history
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.plots.timeline import days, line, shade, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BUDGETS = 4


def _require_steps(reported: ReportedRun) -> None:
    if reported.run.kind.meter:
        raise NothingToShowError("a battery's guarantee is not spent step by step.")


def _series(figures: list[PrivacyBound], key: str) -> np.ndarray:
    values = np.array([getattr(one, key) for one in figures], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def privacy(reported: ReportedRun) -> "Figure":
    """Above: ε so far. Below: what that and the δ floor let the best test spot."""
    reported.require()
    run, name = reported.run, reported.customer
    _require_steps(reported)
    if name not in reported.protected:
        raise NothingToShowError(
            f"customer {style.short(name)} gets no noise, so has no guarantee."
        )
    account = reported.accounts[name]
    edges, figures = bin_edges(run), [account.judge(one) for one in history(run, name)]
    void = np.array([not one.guaranteed for one in figures])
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
    top.set_ylabel(f"ε at δ = {account.delta:.3g}")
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


def budget(reported: ReportedRun) -> "Figure":
    """Each budget against the customer who spent most of it, the most overspent first."""
    reported.require()
    _require_steps(reported)
    run = reported.run
    if not (reported.protected and reported.summary.privacy.budgets):
        raise NothingToShowError(
            'the scenario sets no budget. Give privacy.scope = "window" or "run", or a cap.'
        )
    spenders = sorted(reported.summary.privacy.budgets, key=lambda use: -use.excess)
    figure, (axes,) = style.new_figure(size=(style.SIZE[0], 4.2))
    edges = bin_edges(run)
    void = np.zeros(len(edges) - 1, dtype=bool)
    for use, colour in zip(spenders[:_MOST_BUDGETS], style.PALETTE, strict=False):
        name, window = use.spender, use.window
        account = reported.accounts[name]
        spent = [account.judge(one, delta=use.delta) for one in history(run, name, window)]
        epsilon = _series(spent, "epsilon_within_delta")
        void |= np.isnan(epsilon)
        span = f"over {window:,} steps" if window else "so far"
        label = f"customer {style.short(name, 12)}, {span}"
        line(axes, run, edges, epsilon, color=colour, lw=2.5, alpha=0.6, label=label)
        axes.axhline(use.epsilon, color=style.INK, ls="--", lw=0.9, label="budget")
    shade(axes, run, edges, void, "not kept at any ε")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    axes.set_ylabel("ε, with the floor inside the budget's δ")
    time_axis(axes, run, edges)
    more = f" ({_MOST_BUDGETS} of {len(spenders):,})" * (len(spenders) > _MOST_BUDGETS)
    style.title(axes, f"Spending against the budget{'s' * (len(spenders) > 1)}{more}")
    style.legend(figure, 2)
    return figure
