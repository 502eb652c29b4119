import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import norm

from simulator import InputError
from simulator.cli import main
from simulator.grid.readers import FeederOptions, read_feeder
from simulator.report import reproduce
from simulator.report.terminal import plain_text
from simulator.studies.paper import experiments, figures
from simulator.studies.paper.printed import SAMPLES, is_published
from simulator.studies.paper.text import tables_document

SIGMA_PER_BETA = np.sqrt(2 * np.log(1.25 * 14))
TAIL = norm.pdf(norm.ppf(0.9)) / 0.1


@pytest.fixture(scope="module")
def result(shared, tmp_path_factory):
    return reproduce(shared / "feeder15", tmp_path_factory.mktemp("paper"))


def test_the_published_rule_gives_every_printed_cost(result):
    for table in (result["tables"]["I"], result["tables"]["II"]):
        for label, row in table["paper"].items():
            for key in {"expected_cost", "cvar"} & set(row):
                assert table["published"][label][key] == pytest.approx(row[key], abs=0.05)


def test_flows_and_voltages_are_within_one_printed_digit(result):
    table = result["tables"]["I"]
    digit = {"flow_p_mean": 0.1, "flow_p_std": 0.01, "voltage_mean": 0.01, "voltage_std": 1e-4}
    for kind, row in table["paper"].items():
        for key in set(digit) & set(row):
            assert table["published"][kind][key] == pytest.approx(row[key], abs=digit[key])


def test_infeasible_samples_are_counted_strictly(result):
    # One DER binds when one customer is protected, and it breaks its limit with probability η.
    error = 100 * np.sqrt(0.01 * 0.99 / experiments.PLAN_SAMPLES)
    for rule in ("published", "conserving"):
        counted = result["tables"]["III"][rule]["1"]["chance-constrained"]
        assert counted == pytest.approx(1.0, abs=4 * error)
    for kind in ("chance-constrained", "total-variance", "target-variance"):
        row, printed = (result["tables"]["I"][source][kind] for source in ("published", "paper"))
        share = printed["infeasible_percent"] / 100
        error = 100 * np.sqrt(share * (1 - share) / SAMPLES)
        assert row["large_breach_percent"] == pytest.approx(100 * share, abs=3 * error)
        assert row["infeasible_percent"] > 100 * share + 3 * error


def test_output_perturbation_fails_as_often_as_printed(result):
    table = result["tables"]["III"]
    for count, row in table["paper"].items():
        assert table["conserving"][count]["output-perturbation"] == pytest.approx(
            row["output-perturbation"], abs=3 * 100 * np.sqrt(2 * 0.25 / SAMPLES)
        )


def published_model(feeder, theta):
    """The paper's (9) with its own balance rule. Only the generators' lower limits bind here."""
    below = np.eye(15)
    for node in np.argsort(-feeder.depth)[:-1]:
        below[feeder.parent[node]] += below[node]
    below = below[1:, 1:]
    aside, z = 1 - np.maximum(below, below.T), norm.ppf(0.99)
    output, response = cp.Variable(14), cp.Variable((14, 14))
    substation = cp.sum(cp.multiply(2 * aside - 1, response), axis=1)
    supplied = feeder.load_p.sum() - cp.sum(output)
    limits = [
        cp.sum(cp.multiply(below, response), axis=1) == -SIGMA_PER_BETA * 0.1 * feeder.load_p[1:],
        output >= z * cp.norm(response, axis=0),
        supplied >= z * cp.norm(substation),
        feeder.load_q.sum() - cp.sum(output) / 2 >= z * cp.norm(substation) / 2,
    ]
    mean = feeder.cost[1:] @ output + feeder.cost[0] * supplied
    risk = TAIL * cp.norm(response @ feeder.cost[1:] + feeder.cost[0] * substation)
    return mean + theta * risk, limits, mean, mean + risk, response @ below.T


@pytest.mark.parametrize("theta", ["0.0", "0.3"])
def test_the_printed_row_belongs_to_a_plan_a_tenth_of_a_cent_from_ours(result, published, theta):
    ours, printed = (result["tables"]["II"][source][theta] for source in ("published", "paper"))
    objective, limits, mean, cvar, flows = published_model(published, float(theta))
    spread = cp.sum(cp.norm(flows, axis=0))
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    assert (mean.value, cvar.value, spread.value) == pytest.approx(
        (ours["expected_cost"], ours["cvar"], ours["flow_std_sum"]), abs=0.02
    )
    # A norm is at least its tangent, so the tangent can push the spread up.
    tangent = cp.sum(cp.multiply(flows.value / np.linalg.norm(flows.value, axis=0), flows))
    limits += [cp.abs(mean - printed["expected_cost"]) <= 0.05, cvar <= printed["cvar"] + 0.05]
    limits += [spread <= printed["flow_std_sum"] + 0.05, tangent >= printed["flow_std_sum"] - 0.05]
    assert cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL) - best < 1e-3
    assert cvar.value >= printed["cvar"] - 0.05


def test_the_text_sets_the_paper_beside_ours_and_marks_what_differs(result):
    rows = [line.split() for line in plain_text(tables_document(result), True).splitlines()]
    at = rows.index(["0.3", "paper", "428.9", "8.3", "473.3", "19.5", "19.8"])
    assert [cell.endswith("*") for cell in rows[at + 1]] == [False] * 5 + [True]
    assert rows[at + 2][0] == "conserving"
    for number in "345":
        assert Path(result["figures"][number]).read_bytes().startswith(b"\x89PNG")


def test_the_feeder_is_recognised_by_its_data(shared, published, radial15, tmp_path):
    copy = shutil.copytree(shared / "feeder15", tmp_path / "renamed", copy_function=shutil.copyfile)
    header, *rows = (copy / "lines.csv").read_text().splitlines()
    (copy / "lines.csv").write_bytes("\r\n".join([header, *reversed(rows)]).encode())
    assert is_published(read_feeder(FeederOptions(source="renamed"), tmp_path))
    assert not is_published(replace(published, cost=published.cost * (1 + 1e-6)))
    assert not is_published(replace(published, resistance=published.resistance[::-1]))
    assert not is_published(replace(radial15, name="feeder15"))


def test_figure_4_shifts_one_gaussian_by_beta(radial15):
    beta, flows = figures.adjacent_flows(radial15, 0.07)
    sigma = 0.3 * np.sqrt(2 * np.log(1.25 / 0.07))
    assert beta == pytest.approx(0.3)
    assert [flow.std() for flow in flows] == pytest.approx([sigma] * 3, rel=0.04)
    assert np.diff(np.mean(flows, axis=1)) == pytest.approx([0.3] * 2, abs=4 * sigma / 50)


def test_figure_5_is_centred_on_the_loss_of_table_ii(result, published):
    panels = figures.figure_5(published, ("published", "conserving")).axes
    for axes, rule in zip(panels, ("published", "conserving"), strict=True):
        row = result["tables"]["II"][rule]["0.0"]
        std = (row["cvar_loss_percent"] - row["loss_percent"]) / TAIL
        assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx(
            [row["loss_percent"], row["cvar_loss_percent"]], abs=0.1 * std
        )


def test_another_feeder_gets_no_comparison_and_tables_need_no_matplotlib(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.setattr(experiments, "SAMPLES", 100)
    monkeypatch.setattr(experiments, "PLAN_SAMPLES", 1_000)
    assert main(["reproduce", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [list(table) for table in found["tables"].values()] == [["conserving"]] * 3
    text = " ".join(plain_text(tables_document(found)).split())
    for phrase in ("line data and costs differ", "wdvorkin/DP_CC_OPF", "needs matplotlib"):
        assert phrase in text
    assert "428.0" not in text and not found["figures"] and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("feeder", "message"),
    [
        ("nowhere", "does not exist"),
        (" ", "`feeder` is empty"),
        ("matpower:case141", "takes up to 70"),
        ("matpower:case33bw", "cannot carry the paper's setting.*no DER"),
    ],
)
def test_an_unfit_feeder_is_refused(feeder, message, tmp_path):
    with pytest.raises(InputError, match=message):
        reproduce(feeder, tmp_path)
