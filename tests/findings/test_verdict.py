import math
import re
from dataclasses import replace

import pytest

from simulator import privacy_statement
from simulator.findings.reported_run import ReportedRun
from simulator.findings.verdict import decide
from simulator.report import verdict_text
from simulator.report.page import tables
from simulator.report.verdict_text import headline
from simulator.report.words import at_least, at_most, rate
from simulator.studies.sweep.scores import score_run
from tests.findings.cases import said, stated

EXPECTED = {
    "holds": ("good", "Privacy is proved over the whole run, against anyone who watches the grid."),
    "some": ("caution", "proved over the whole run for 1 of 14 customers"),
    "weak": (
        "caution",
        "^The guarantee over the whole run is weak. Privacy is proved over any single",
    ),
    "mixed": ("caution", "mean anything for 1 of 14 customers. The guarantee is weak for 13 more"),
    "window": (
        "caution",
        r"too weak to mean anything. Privacy is proved over any hour \(4 steps\)",
    ),
    "huge": ("bad", "^The guarantee .* too weak to mean anything. There is no protection from"),
    "stopped": ("good", "^Privacy is proved"),
    "past": ("bad", "^Nothing is guaranteed over the whole run. A budget was not kept.$"),
    "outage": ("bad", "^Nothing is guaranteed over the whole run for 1 of 14 customers"),
    "empty": ("caution", "^Nothing was released"),
    "floor": ("bad", "^Nothing is guaranteed over the whole run. There is no protection from"),
    "claimed": (
        "bad",
        "claimed by the paper.*for 1 of 14.*only the customer's own active.*no protection",
    ),
    "perturbed": ("bad", "^Nothing is guaranteed over the whole run"),
    "deterministic": ("bad", "^No protection"),
    "nobody": ("bad", "^No protection"),
}


def remarks(run):
    return {remark.label: remark.text for remark in verdict_text.remarks(ReportedRun(run).verdict)}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_headline_says_what_happened(case, name):
    run, (tone, pattern) = case(name), EXPECTED[name]
    verdict = ReportedRun(run).verdict
    assert re.search(pattern, headline(verdict)), headline(verdict)
    assert verdict.tone == tone
    assert headline(verdict) in said(run, details=True) and headline(verdict) in stated(run)
    assert score_run(run, "own-flow", None, None)["guaranteed"] == verdict.guaranteed


@pytest.mark.parametrize("name", sorted(set(EXPECTED) - {"empty", "deterministic", "nobody"}))
def test_no_figure_is_stronger_than_the_privacy_statement(case, name):
    reported = ReportedRun(case(name))
    for window in (1, None):
        for customer, entry in privacy_statement(case(name), window=window)["customers"].items():
            for observer, seen in entry["observers"].items():
                shown = reported.figures(customer, window, observer)
                assert shown.epsilon >= seen["epsilon"] * (1 - 1e-9)
                assert shown.detection_rate >= entry["detection_rate"]
                assert shown.guaranteed <= entry["guaranteed"]
                assert seen["protected"] or shown.grade in ("empty", "none")
    if reported.run.kind.dispatch.perturbs_lines:
        judged = reported.verdict
        assert "proved" not in headline(judged)
        cells = [cell for row in tables.observers(reported).rows for cell in row]
        assert "good" not in {part.tone for part in (judged, *verdict_text.remarks(judged), *cells)}


def test_the_points_name_the_cause(case):
    assert "customer 7: 2 steps went out with no protection" in remarks(case("outage"))["Whole run"]
    floor = remarks(case("floor"))
    assert "floor) reaches 1" in floor["Whole run"] and "assumptions fail" in said(case("floor"))
    assert re.search("not proved.*hidden from own-meter.*everything", floor["Against"])
    assert "β = 39.6 to 87.3 kW" in remarks(case("weak"))["Secret"]  # 3% of 1.32 and of 2.91
    assert remarks(case("past"))["Budget"].startswith("not kept")
    assert f"stopped after {case('stopped').steps} of 48 steps" in said(case("stopped"))
    assert "no protection at all for customers 1, 2, 3, 4 and 9 more" in said(case("some"))


def test_one_result_for_all_is_said_once(case):
    assert "all 14 customers" in stated(case("weak")) and "By customer" not in stated(case("weak"))
    assert tables.customers(ReportedRun(case("weak"))) is None
    rows = tables.customers(ReportedRun(case("mixed"))).rows
    assert [row[0].text for row in rows] == ["customer 3", "customers 1, 2, 4, 5 and 9 more"]


def test_only_a_guarantee_that_does_not_last_suggests_one_that_does(case, simulate):
    assert said(case("floor")).endswith("dpopf run street")
    assert "street" not in said(case("holds"))
    assert ReportedRun(simulate("street", overrides={"time.steps": 96})).verdict.lasts


def test_a_measured_leak_above_the_promise_worsens_the_figures(case):
    statement = ReportedRun(case("claimed")).summary.privacy
    account = statement.customers["7"]

    def measured(excess):
        covered = replace(
            account.covered, leak=replace(account.covered.leak, basis="measured"), excess=excess
        )
        return decide(replace(statement, customers={"7": replace(account, covered=covered)}))

    assert measured(3).noise.worst.bound.mu == pytest.approx(3 * account.ledger.mu)
    assert not measured(3).guaranteed
    assert headline(measured(math.inf)).startswith("Nothing is guaranteed")


def test_the_plots_follow_the_worst_protected(case):
    assert ReportedRun(case("mixed")).customer == "3"


def test_rates_are_rounded_up():
    assert [rate(share) for share in (0.01, 0.01001, 0.9991)] == ["1%", "1.1%", "100%"]
    assert (at_most(1.0001, 3), at_least(99.99, 3), at_most(1 + 1e-12)) == ("1.01", "99.9", "1")


@pytest.mark.parametrize(
    ("name", "why"),
    [
        (
            "weak",
            "ε = 1, δ = 1e-05 for each sample of noise. Over the whole run, 48 samples add up",
        ),
        ("window", "over each window. Over the whole run, more is spent"),
        ("floor", "that the noise fails. The classical calibration"),
        ("holds", None),
    ],
)
def test_an_epsilon_that_is_not_the_one_asked_for_says_why(case, name, why):
    asked = remarks(case(name)).get("Asked for")
    assert why in asked if why else asked is None
