import math
import re

import pytest

from simulator import privacy_statement
from simulator.findings.subject import Subject
from simulator.report.page import tables
from simulator.report.page.verdict import percent, verdict

EXPECTED = {
    "holds": ("good", "Privacy is proved over the whole run, against anyone who watches the grid."),
    "some": ("warn", "for 1 of 14 customers.*13 customers get no noise at all"),
    "weak": (
        "warn",
        "^The guarantee over the whole run is weak. Privacy is proved over any single",
    ),
    "mixed": ("warn", "mean anything for 1 of 14 customers. The guarantee is weak for 13 more"),
    "window": ("warn", r"too weak to mean anything. Privacy is proved over any 4 steps \(1h\)"),
    "huge": ("bad", "^Nothing is guaranteed.*no protection from someone who watches"),
    "stopped": ("good", "The run stopped early"),
    "past": ("bad", "^Nothing is guaranteed over the whole run. A budget was not kept.$"),
    "outage": ("bad", "^Nothing is guaranteed over the whole run for 1 of 14 customers"),
    "empty": ("warn", "^Nothing was released"),
    "floor": ("bad", "^Nothing is guaranteed over the whole run. There is no protection from"),
    "claimed": ("bad", "is claimed by the paper for 1 of 14.*own active flow only.*no protection"),
    "perturbed": ("bad", "^Nothing is guaranteed over the whole run"),
    "deterministic": ("bad", "^No protection"),
    "nobody": ("bad", "^No protection"),
}


def points(run):
    return {point.label: point.text for point in verdict(Subject(run)).points}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_headline_says_what_happened(case, name):
    judged = verdict(Subject(case(name)))
    assert re.search(EXPECTED[name][1], judged.headline), judged.headline
    assert judged.tone == EXPECTED[name][0]


@pytest.mark.parametrize("name", sorted(set(EXPECTED) - {"empty", "deterministic", "nobody"}))
def test_no_figure_is_stronger_than_the_privacy_statement(case, name):
    subject = Subject(case(name))
    for window in (1, None):
        for customer, entry in privacy_statement(case(name), window=window)["customers"].items():
            for observer, seen in entry["observers"].items():
                shown = subject.figures(customer, window, observer)
                assert shown["epsilon"] >= seen["epsilon"] * (1 - 1e-9)
                assert shown["detection_rate"] >= entry["detection_rate"]
                assert shown["guaranteed"] <= (entry["guaranteed"] and seen["protected"])
    judged = verdict(subject)
    if subject.kind != "masked":
        assert "proved" not in judged.headline
        cells = [cell for row in tables.observers(subject).rows for cell in row]
        assert "good" not in {part.tone for part in (judged, *judged.points, *cells)}


def test_the_points_name_the_cause(case):
    assert "customer 7: 2 steps went out with no protection" in points(case("outage"))["Whole run"]
    floor = points(case("floor"))
    assert "floor reaches 1" in floor["Whole run"] and "assumptions fail" in floor["Flags"]
    assert re.search("not proved. No protection.*own-meter.*everything", floor["Against"])
    assert "That protects nothing" in points(case("window"))["Whole run"]
    assert "β = 0.0396 to 0.0873 MW" in points(case("weak"))["Covers"]  # 3% of 1.32 and of 2.91
    assert points(case("past"))["Budget"].startswith("Not kept")
    assert f"After {case('stopped').steps} of 48 steps" in points(case("stopped"))["Stopped"]


def test_a_measured_leak_above_the_promise_worsens_the_figures(case):
    subject = Subject(case("claimed"))
    entry = subject.statement["customers"]["7"]
    entry["observers"]["own-flow"] |= {"mu": 3 * entry["mu"], "basis": "measured"}
    assert subject.figures("7")["mu"] == pytest.approx(3 * entry["mu"])
    entry["observers"]["own-flow"] |= {"mu": math.inf, "protected": False}
    assert verdict(subject).headline.startswith("Nothing is guaranteed")


def test_the_plots_follow_the_worst_protected(case):
    assert Subject(case("mixed")).customer == "3"


def test_rates_are_rounded_up():
    assert [percent(rate) for rate in (0.01, 0.01001, 0.9991)] == ["1%", "1.1%", "100%"]
