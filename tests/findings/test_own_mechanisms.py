"""What readers say of a user's own mechanism, which can declare a guarantee but never prove one."""

import json
import math
import re

import pytest

import simulator
from simulator import privacy_statement
from simulator.findings.reported_run import ReportedRun
from simulator.findings.summary import summarise
from simulator.privacy.gaussian import epsilon_at
from simulator.report import compare, write_report
from simulator.report.verdict_text import remarks
from simulator.studies.sweep.scores import score_run
from tests.findings.cases import homes, said, stated
from tests.support import scenario

DECLARED = "declared, not proved"
PRIVACY = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.001}


def mask(batch):
    return batch.dispatch(batch.load_p + batch.sigma * batch.normals())


def noisy(step, memory):
    return step.load + 1e-4 * step.normals


def own(mu=0.05, **sections):
    mechanism = {"kind": "custom", "function": mask, "mu": mu}
    parts = {"privacy": PRIVACY, "loads": [{"pattern": "household"}], "mechanism": mechanism}
    return scenario(steps=16, **parts | sections)


def own_rule(mu=0.05):
    time = {"start": "2016-01-01T00:00:00", "step": "30min", "steps": 16}
    privacy = PRIVACY | {"customers": ["1", "2"]}
    mechanism = {"kind": "custom", "rule": noisy, "mu": mu}
    return homes("", mechanism=mechanism, privacy=privacy, time=time)


def calls_it_proved(text):
    return re.search(r"(?<!not )(?<!nothing is )proved", text)


@pytest.mark.parametrize("data", [own(), own_rule()])
def test_a_declared_guarantee_is_never_proved_or_green(simulate, tmp_path, data):
    run = simulate(data)
    entry, row = privacy_statement(run)["customers"]["1"], score_run(run, "own-flow", None, "1h")
    assert entry["epsilon"] == pytest.approx(epsilon_at(1e-5, 0.05 * 4))
    assert entry["basis"] == row["basis"] == run.privacy().loc["1", "basis"] == DECLARED
    verdict = ReportedRun(run).verdict
    assert "good" not in {verdict.tone, *(remark.tone for remark in remarks(verdict))}
    write_report(run, tmp_path / "page.html", observers="own-meter")
    page = (tmp_path / "page.html").read_text(encoding="utf-8").partition("<body")[2]
    assert not re.search(r'class="[^"]*good', page) and "declared μ = 0.05" in page
    budget = json.dumps(simulator.budget(data, epsilon=2, horizon=100))
    for text in (
        said(run, True),
        stated(run, details=True),
        json.dumps(summarise(run)),
        page,
        budget,
    ):
        assert DECLARED in text and not calls_it_proved(text)


@pytest.mark.parametrize("data", [own(None), own(None, privacy=None), own_rule(None)])
def test_with_no_declared_mu_nothing_is_guaranteed_and_nothing_denied(simulate, data):
    run = simulate(data)
    assert "No guarantee: nothing is proved" in said(run, True)
    assert not calls_it_proved(json.dumps(summarise(run)))
    assert score_run(run, "own-flow", None, None)["basis"] == "no guarantee"
    assert math.isnan(summarise(run)["largest_gap"]) == (not run.kind.meter)


def test_a_declared_run_lowers_a_proved_one_to_declared(simulate):
    proved = simulate(own(mechanism={"kind": "masked"}, seed=1))
    entry = privacy_statement([proved, simulate(own())])["customers"]["7"]
    assert entry["mu"] == pytest.approx(math.hypot(proved.privacy().loc["7", "mu"], 0.2))
    assert {entry["basis"], *(one["basis"] for one in entry["observers"].values())} == {DECLARED}


def test_a_function_that_declares_nothing_can_still_give_the_seeds_noise_away(simulate):
    runs = simulate(own(mechanism={"kind": "masked"})), simulate(own(None, privacy=None))
    assert privacy_statement(runs)["shared_noise"]


@pytest.mark.parametrize(("data", "other"), [(own(), "masked"), (own_rule(), "nill")])
def test_compare_gives_it_a_row(tmp_path, data, other):
    found = compare(data, tmp_path, mechanisms=[other, "custom"])
    assert [row["mechanism"] for row in found["rows"]] == ["deterministic", other, "custom"]
    assert found["rows"][-1]["basis"] == DECLARED
    assert re.search(f"custom .*{DECLARED}", (tmp_path / "table.md").read_text(encoding="utf-8"))
