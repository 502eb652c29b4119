"""A sweep's table and plot never promise more than the runs do."""

import csv
import io
import math

import pytest

import simulator
from simulator.adversary import attack
from simulator.report import style
from simulator.studies.sweep.grid import SweepPoint
from simulator.studies.sweep.outcomes import PointResult
from simulator.studies.sweep.plot import sweep_figure
from simulator.studies.sweep.scores import score_run
from simulator.studies.sweep.table import sweep_csv, sweep_frame
from simulator.studies.sweep.text import sweep_document
from tests.store.support import finish, short
from tests.support import PAPER_PRIVACY

TERMS = short()["privacy"]
RUNS = {
    "masked": short(24, 24, privacy=TERMS | {"per_customer": {"3": {"epsilon": 2.0}}}),
    "paper": short(400, 400, privacy=PAPER_PRIVACY | {"customers": ["7"]}, mechanism={}),
    "outage": short(24, 24, events=[{"kind": "outage", "node": "4", "at": 3, "until": 8}]),
    "deterministic": short(24, 24, mechanism={"kind": "deterministic"}),
    "nobody": short(24, 24, privacy=None),
    "empty": short(privacy=TERMS | {"cap": {"epsilon": 0, "delta": 0}}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs")
    for name, data in RUNS.items():
        finish(data, path / name)
    return path


def scores(folder, name, observer="own-flow", window=None):
    with simulator.open_run(folder / name) as run:
        return score_run(run, observer, None, window)


@pytest.fixture(scope="module")
def frame(folder):
    outcomes = [
        PointResult(
            SweepPoint(number, {"mechanism": name}, 1, None), folder / name, scores(folder, name)
        )
        for number, name in enumerate(RUNS, start=1)
    ]
    failed = PointResult(SweepPoint(7, {"mechanism": "bad"}, 1, None), error="why")
    return sweep_frame([*outcomes, failed], folder).set_index("vary.mechanism", drop=False)


def test_a_row_agrees_with_the_ledger_and_the_attack(folder, frame):
    row = frame.loc["masked"]
    with simulator.open_run(folder / "masked") as run:
        ledger = run.privacy()
        assert row["cost"] == pytest.approx(run.array("cost").mean())
        assert row["attack_rmse_mw"] == attack(run, "own-flow", "5").scores["rmse_mw"]
    assert row["epsilon"] == ledger["epsilon"]["3"] > ledger["epsilon"]["5"]
    assert row["delta_floor"] == ledger["delta_floor"].max() > 0
    assert (row["guaranteed"], row["basis"]) == (True, "proved")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("paper", "the δ floor) reaches 1"),
        ("outage", "5 steps went out with no protection"),
        ("deterministic", "nobody gets noise"),
        ("nobody", "nobody gets noise"),
    ],
)
def test_rows_with_no_guarantee_say_why(folder, frame, name, cause):
    row = frame.loc[name]
    assert not row["guaranteed"] and cause in row["note"]
    assert (row["epsilon"] == math.inf) == (name != "paper")
    (cells,) = (cells for cells in sweep_document(frame, folder).body[0].rows if name in cells)
    assert cause in cells[-1] and "ε" not in cells[-1]


@pytest.mark.parametrize(
    ("observer", "basis", "guaranteed"),
    [
        ("own-flow", "claimed by the paper", True),
        ("own-voltage", "measured", False),
        ("own-meter", "no protection", False),
    ],
)
def test_a_guarantee_depends_on_the_observer(folder, observer, basis, guaranteed):
    row = scores(folder, "paper", observer, window=1)
    assert (row["basis"], row["guaranteed"]) == (basis, guaranteed)
    assert (row["epsilon"] == math.inf) == (basis == "no protection")
    assert row["unprotected_customers"] == 13


def test_the_plot_gives_no_epsilon_to_a_point_with_no_guarantee(frame):
    pytest.importorskip("matplotlib")

    def costs(axes):
        marks = [line for line in axes.lines if line.get_linestyle() == "None"]
        return sorted(cost for line in marks for cost in line.get_xdata())

    figure = sweep_figure(frame)
    strip, epsilon, delta, *_ = figure.axes
    assert costs(epsilon) == costs(delta) == [frame["cost"]["masked"]]
    assert costs(strip) == sorted(frame["cost"][["paper", "outage", "deterministic", "nobody"]])
    assert "2 of 7 points failed" in strip.get_title("left").replace("\n", " ")
    assert all(costs(axes) for axes in sweep_figure(frame.loc[["nobody", "paper"]]).axes)
    for part in (["bad"], ["nobody"], ["empty"]):
        assert style.png(sweep_figure(frame.loc[part])).startswith(b"\x89PNG")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    cells = {
        "=1+1": "'=1+1",
        " @SUM(A1)": " '@SUM(A1)",
        "a;-2+3": "a;'-2+3",
        "007": "'007",
        "1e5": "'1e5",
        "1-2": "'1-2",
        "12": "12",
        "Müller, 3": "Müller, 3",
        -1.5: "-1.5",
    }
    outcomes = [
        PointResult(SweepPoint(1, {"k": value}, 1, 2**62 + 1), error="+x") for value in cells
    ]
    data = sweep_csv(sweep_frame(outcomes, tmp_path))
    rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))
    assert [row["k"] for row in rows] == list(cells.values())
    assert {(row["note"], row["seed"]) for row in rows} == {("'+x", f"'{2**62 + 1}")}
