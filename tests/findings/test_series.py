import numpy as np
import pandas as pd
import pytest

from simulator import Run
from simulator.findings.bins import MOST_BINS, bin_edges, binned
from simulator.findings.history import history
from simulator.findings.reported_run import ReportedRun
from simulator.findings.trace import trace


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks that line up with neither the bins nor the windows."""

    def blocks(run):
        return ((first, min(first + 77, run.steps)) for first in range(0, run.steps, 77))

    monkeypatch.setattr(Run, "blocks", blocks)


def test_bins_read_in_blocks_match_pandas(case, small_blocks):
    run = case("window")
    cost = run.array("steps/cost")
    cost[::5] = cost[:20] = np.nan
    bins = binned(run, lambda first, stop: [cost[first:stop]])
    groups = pd.Series(cost).groupby(pd.cut(np.arange(run.steps), bins.edges, right=False).codes)
    assert 1 < len(bins.mean) <= MOST_BINS
    for ours, theirs in zip((bins.low, bins.mean, bins.high), ("min", "mean", "max"), strict=True):
        np.testing.assert_allclose(ours[:, 0], groups.agg(theirs))


@pytest.mark.parametrize("window", [None, 1, 4, 100, 1_000])
def test_the_history_is_a_rolling_sum_of_the_ledger(case, small_blocks, window):
    run = case("floor")
    floors = run.frame("ledger/delta_floor")["7"].reset_index(drop=True)
    expected = floors.rolling(window or run.steps, min_periods=1).sum()
    found = [spent.delta_floor for spent in history(run, "7", window)]
    np.testing.assert_allclose(found, expected)


def test_the_history_keeps_the_worst_window_of_each_bin(case, small_blocks):
    run = case("window")
    ends, step = bin_edges(run)[1:], run.array("ledger/mu_squared", 0, 1, ["7"]).item()
    for window in (None, 20):
        found = [spent.protected_mu_squared for spent in history(run, "7", window)]
        np.testing.assert_allclose(found, step * np.minimum(ends, window or run.steps))


@pytest.mark.parametrize("quantity", ["flow_p", "voltage"])
@pytest.mark.parametrize("name", ["window", "floor"])
def test_the_band_is_the_spread_of_what_was_released(case, name, quantity):
    run = case(name)
    seen = trace(ReportedRun(run, "8"), quantity, 0, run.steps)
    scaled = ((seen.released - seen.planned) / seen.std)[~seen.unprotected]
    assert scaled.mean() == pytest.approx(0, abs=4 / np.sqrt(len(scaled)))
    assert scaled.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(scaled)))
