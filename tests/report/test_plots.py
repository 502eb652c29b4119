from collections import Counter

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from simulator import InputError, privacy_statement
from simulator.findings import reported_run
from simulator.findings.reported_run import ReportedRun
from simulator.grid.synthetic import random_feeder
from simulator.report import plot
from simulator.report.plots.feeder import COLOURS, layout
from tests.findings.cases import homes
from tests.support import scenario


def curves(figure):
    return {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}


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


def test_the_battery_plot_shows_the_load_the_draw_and_the_charge(case):
    run = case("scheduled")
    figure = plot(run, "battery")
    assert figure.axes[0].get_title("left").endswith("customer 2")  # the worst covered
    for label, name in (("draw from the grid", "draw_p"), ("charge", "charge")):
        np.testing.assert_allclose(curves(figure)[label], 1e3 * run.frame(name)["2"])
    assert [bar.get_height() for bar in plot(run, "cover").axes[0].patches] == [75, 100]
    for name, source in (("privacy", run), ("feeder", case("nill"))):
        with pytest.raises(InputError, match=f"has no {name} plot"):
            plot(source, name)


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
    monkeypatch.setattr(reported_run, "MOST_ATTACKED_STEPS", 600)
    figure = plot(case("window"), "estimate", customer="7", start=100)
    assert isinstance(figure, Figure)
    truth = case("window").array("truth/load_p", 100, 292, ["7"])[:, 0]
    np.testing.assert_array_equal(curves(figure)["true load"], truth)
    assert ReportedRun(case("window")).attack("own-flow").scores["steps"] == 600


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


def test_the_privacy_plot_closes_in_on_a_guarantee_that_soon_ends(case):
    floors = curves(plot(case("floor"), "privacy"))["δ floor"]
    assert len(floors) < 40 and 0.3 < np.mean(floors < 100) < 0.7


def test_the_map_shows_phases_and_names_whom_the_verdict_names(simulate, tmp_path):
    pytest.importorskip("dss")
    lines = ["new circuit.c basekv=0.4 bus1=b0"]
    for k in range(1, 46):
        lines.append(f"new line.l{k} bus1=b{k - 1} bus2=b{k} length=0.005 units=km")
        lines.append(f"new load.h{k} bus1=b{k}.{1 + (k > 30)} phases=1 kv=0.23 kw=0.3")
    lines += ["set voltagebases=[0.4]", "calcvoltagebases"]
    (script := tmp_path / "lane.dss").write_text("\n".join(lines))
    data = homes("scheduled", feeder={"source": str(script)}, privacy=None)
    data["batteries"] = {"capacity_kwh": 30, "power_kw": 5}
    data["events"] = [{"kind": "battery-outage", "node": "h17", "at": 1}]
    axes = plot(simulate(data), "feeder", customer="h40").axes[0]
    marks = Counter()
    for line in axes.lines:
        if line.get_fillstyle() == "left":
            marks[line.get_marker()] += len(line.get_xdata())
    assert marks == {"^": 30, "v": 15}
    assert {text.get_text() for text in axes.texts} == {"h17", "h40"}


def test_prices_and_bills_are_drawn_as_the_tariff_has_them(simulate):
    buy = [{"price": 0.2}, {"price": 0.5, "from": "14:00", "to": "20:00"}]
    run = simulate(homes("self-consumption", tariff={"buy": buy, "sell": 0.2}, privacy=None))
    price = np.where((np.arange(192) % 48 >= 28) & (np.arange(192) % 48 < 40), 500, 200)
    np.testing.assert_allclose(curves(plot(run, "prices"))["homes buy"], price)
    bars = [bar.get_height() for bar in plot(run, "bills").axes[0].patches]
    np.testing.assert_allclose(bars, np.sort(price @ run.array("draw_p") / 2)[::-1][:30])


def test_nodal_prices_are_mapped_and_their_observer_is_stated(simulate):
    run = simulate("congested", overrides={"time.steps": 48})
    dots = plot(run, "price-map").axes[0].collections[-1]
    np.testing.assert_allclose(dots.get_array(), run.frame("truth/price").mean().iloc[1:])
    assert privacy_statement(run)["customers"]["7"]["observers"]["prices"]["basis"] == "proved"
    paper = simulate(scenario(steps=2, run={"prices": True}))
    assert not privacy_statement(paper)["customers"]["7"]["observers"]["prices"]["protected"]
