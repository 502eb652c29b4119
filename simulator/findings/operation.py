"""How the grid fared over a run, in bins: prices, cost, failed steps, limits, and the AC check."""

from typing import Any

import numpy as np

from simulator.accounting.run import Run
from simulator.arrays import Bools, Floats
from simulator.findings.ac_errors import AC_SERIES
from simulator.findings.bins import Bins, binned
from simulator.mechanisms.base import FALLBACKS, Status

PRICE_SERIES = tuple(f"truth/price{part}" for part in ("", "_energy", "_congestion", "_voltage"))
_UNPROTECTED = (*FALLBACKS, Status.BUDGET_SPENT, Status.CANNOT_PROTECT)


def models(run: Run) -> list[str]:
    """The groups of the file that hold flows and voltages."""
    return ["observed", "ac"] if all(path in run for path in AC_SERIES) else ["observed"]


def rated_lines(run: Run) -> Bools:
    return np.isfinite(run.feeder.rating) & (run.feeder.rating > 0)


def costs(run: Run) -> Bins:
    """Series: the cost, the non-private cost and their difference, per hour."""

    def read(first: int, stop: int) -> list[Any]:
        paid, plain = (run.array(f"steps/{n}", first, stop) for n in ("cost", "nonprivate_cost"))
        return [paid, plain, paid - plain]

    return binned(run, read)


def prices(run: Run, node: str, first: int = 0, stop: int | None = None) -> Bins:
    """Series, per MWh: the substation's price, homes' prices to buy and to sell, and then the
    lowest nodal price, the highest and this node's, which are NaN where there are none.

    Given a `stop`, each step from `first` is a bin of its own.
    """

    def read(first: int, stop: int) -> list[Any]:
        public, nodal = (
            run.public.batch(first, stop),
            np.full((stop - first, len(run.nodes)), np.nan),
        )
        if PRICE_SERIES[0] in run:
            nodal = run.array(PRICE_SERIES[0], first, stop)
        ends = np.fmin.reduce(nodal, axis=1), np.fmax.reduce(nodal, axis=1)
        return [public.price, public.buy, public.sell, *ends, nodal[:, run.nodes.index(node)]]

    if stop is None:
        return binned(run, read)
    values = np.column_stack(read(first, stop))
    return Bins(np.arange(first, stop + 1), values, values, values)


def mean_prices(run: Run) -> Floats:
    """(series of PRICE_SERIES, node), over the steps that have a price."""
    total, count = np.zeros((2, len(PRICE_SERIES), len(run.nodes)))
    for batch in run.blocks():
        values = np.array([run.array(path, *batch) for path in PRICE_SERIES])
        total += np.nansum(values, axis=1)
        count += np.isfinite(values).sum(axis=1)
    return total / np.where(count > 0, count, np.nan)


def failures(run: Run) -> Bins:
    """Series, each 1 or 0: re-sampled, breaks a limit, saturates a DER, is unprotected."""

    def read(first: int, stop: int) -> list[Any]:
        status, draws = (run.array(f"steps/{name}", first, stop) for name in ("status", "draws"))
        broken = run.array("steps/violation", first, stop) > 0
        bare: Any = np.isin(status, _UNPROTECTED)
        if run.kind.meter:
            bare = run.array("ledger/exposed", first, stop).any(axis=1)
        return [draws > 1, broken, status == Status.SATURATED, bare]

    return binned(run, read)


def extremes(run: Run) -> Bins:
    """Series: the lowest and highest voltage and the fullest line; then the same in AC, if any.

    A line's fullness is in percent of its rating before any derating, or in MVA if none has one.
    """
    feeder, rated = run.feeder, rated_lines(run)
    groups = models(run)

    def read(first: int, stop: int) -> list[Any]:
        series = []
        for group in groups:
            volts = run.array(f"{group}/voltage", first, stop)[:, feeder.limited]
            carried = np.hypot(*(run.array(f"{group}/flow_{part}", first, stop) for part in "pq"))
            load = 100 * carried[:, rated] / feeder.rating[rated] if rated.any() else carried
            series += [volts.min(axis=1), volts.max(axis=1), load.max(axis=1)]
        return series

    return binned(run, read)


def ac_gaps(run: Run) -> Bins:
    """Series: the largest error of voltage and of active flow, and 1 where AC went wrong."""

    def read(first: int, stop: int) -> list[Any]:
        errors = (
            run.array(f"ac/{name}", first, stop) - run.array(f"observed/{name}", first, stop)
            for name in ("voltage", "flow_p")
        )
        breaches = [run.array(f"ac/{kind}_breach", first, stop) for kind in ("voltage", "rating")]
        wrong = (np.hstack(breaches) > 0).any(axis=1) | np.isnan(run.array("losses", first, stop))
        return [*(np.abs(error).max(axis=1) for error in errors), wrong]

    return binned(run, read)
