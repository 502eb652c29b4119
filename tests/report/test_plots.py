import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from simulator import InputError, Run
from simulator.findings import subject as subject_module
from simulator.findings.subject import Subject
from simulator.grid.synthetic import random_feeder
from simulator.report import plot
from simulator.report.plots.feeder import COLOURS, layout
from simulator.report.plots.readings import trace
from simulator.report.plots.spending import history
from simulator.report.plots.timeline import MOST_BINS, bin_edges, binned


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks that line up with neither the bins nor the windows."""

    def blocks(run):
        return ((first, min(first + 77, run.steps)) for first in range(0, run.steps, 77))

    monkeypatch.setattr(Run, "blocks", blocks)


def curves(figure):
    return {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}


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
    seen = trace(Subject(run, "8"), quantity, 0, run.steps)
    scaled = ((seen.released - seen.planned) / seen.std)[~seen.unprotected]
    assert scaled.mean() == pytest.approx(0, abs=4 / np.sqrt(len(scaled)))
    assert scaled.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(scaled)))


def test_the_privacy_plot_ends_at_the_ledger(case):
    run = case("weak")
    drawn, mu = curves(plot(run, "privacy")), np.sqrt(run.array("ledger/mu_squared")[:, 0].sum())
    epsilon = drawn["ε, exact"][-1]
    delta = norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)
    assert delta == pytest.approx(1e-5)
    assert drawn["ε, linear rule"][-1] == pytest.approx(run.steps)


def test_the_privacy_plot_stops_at_the_first_unprotected_step(case):
    figure = plot(case("outage"), "privacy")
    assert np.isfinite(curves(figure)["ε, exact"]).tolist() == [True] * 5 + [False] * 43
    assert "nothing guaranteed" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_feeder_is_coloured_by_exposure(case):
    def counts(name, observer):
        lines = plot(case(name), "feeder", observer=observer).axes[0].lines
        level = {colour: name for name, colour in COLOURS.items()}
        return {(n.get_fillstyle(), level[n.get_color()]): len(n.get_xdata()) for n in lines}

    assert counts("window", "everything") == {("left", "holds"): 14, ("right", "empty"): 14}
    assert counts("claimed", "own-flow")["right", "holds"] == 1
    assert counts("claimed", "own-meter") == {("left", "none"): 14, ("right", "none"): 14}


def test_no_two_nodes_are_drawn_in_one_place():
    feeder = random_feeder(1_000, 1)
    x, y = layout(feeder)
    assert len(set(zip(x, y, strict=True))) == 1_000
    assert (x[1:] == x[feeder.parent[1:]] + 1).all()


def test_a_long_run_is_attacked_on_its_beginning(case, monkeypatch):
    monkeypatch.setattr(subject_module, "MOST_ATTACKED_STEPS", 600)
    figure = plot(case("window"), "estimate", customer="7", start=100)
    assert isinstance(figure, Figure)
    truth = case("window").array("truth/load_p", 100, 292, ["7"])[:, 0]
    np.testing.assert_array_equal(curves(figure)["true load"], truth)
    assert Subject(case("window")).attack("own-flow").scores["steps"] == 600


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("flwo", {}, "Did you mean 'flow'"),
        ("flow", {"customer": "77"}, "no node '77'"),
        ("flow", {"customer": 0}, "is the substation"),
        ("flow", {"start": 48}, "start is 48"),
        ("flow", {"start": "noon"}, "start is 'noon'"),
        ("feeder", {"observer": "own-flwo"}, "Did you mean 'own-flow'"),
        ("ac", {}, "weak.h5 has no ac plot.*run.ac = true"),
        ("budget", {}, "sets no budget"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(case, name, options, message):
    with pytest.raises(InputError, match=message):
        plot(case("weak"), name, **options)
