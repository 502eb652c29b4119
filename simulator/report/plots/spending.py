"""Privacy spent over time, and against each budget."""

from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.findings.bins import bin_edges
from simulator.findings.bound import PrivacyBound
from simulator.findings.history import history
from simulator.findings.reported_run import NothingToShowError, ReportedRun, beginning
from simulator.mechanisms.kinds import DECLARED, EACH_STEP
from simulator.report import style
from simulator.report.plots.timeline import days, line, shade, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BUDGETS = 4
_MOSTLY_VOID = 0.9


def _require_steps(reported: ReportedRun) -> None:
    if reported.run.kind.meter and reported.run.kind.hides != EACH_STEP:
        raise NothingToShowError("a battery's guarantee is not spent step by step.")


def _qualifier(reported: ReportedRun) -> str:
    guarantee = reported.run.kind.guarantee
    return f"\n({DECLARED})" if guarantee and guarantee.basis == DECLARED else ""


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
    while True:  # close in on the beginning, if the guarantee soon ends
        edges, figures = bin_edges(run), [account.judge(one) for one in history(run, name)]
        void = np.array([not one.guaranteed for one in figures])
        shorter = 2 * int(edges[void.argmax() + 1])
        if void.mean() <= _MOSTLY_VOID or shorter >= run.steps:
            break
        run = beginning(run, shorter)
    if void.all():
        reported.skip_blank(
            f"customer {style.short(name)} has no guarantee from the first step on."
        )
    times = days(run, edges[1:])
    figure, (top, bottom) = style.new_figure(2, size=style.TALL, sharex=True)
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
    whose = f"customer {style.short(name, 14)}"
    style.title(top, f"Privacy spent by {whose}{_qualifier(reported)}")
    if run.steps < reported.run.steps:
        label = f"{bottom.get_xlabel().partition(', in')[0]}: the first {run.steps:,} steps only"
        bottom.set_xlabel(label, color=style.GREY, size=8.5)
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
    figure, (axes,) = style.new_figure(size=style.TALL)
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
    if void.all():
        reported.skip_blank("a budget was not kept from the start, at any ε.")
    shade(axes, run, edges, void, "not kept at any ε")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    axes.set_ylabel("ε, with the floor inside the budget's δ")
    time_axis(axes, run, edges)
    budgets = "the budget" if len(spenders) == 1 else "the budgets"
    if len(spenders) > _MOST_BUDGETS:
        budgets = f"{_MOST_BUDGETS} of {len(spenders):,} budgets"
    style.title(axes, f"Spending against {budgets}{_qualifier(reported)}")
    style.legend(figure, 2)
    return figure
