"""Run each mechanism, attack it, and write the table and the picture."""

import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri
from tqdm import tqdm

from simulator.accounting.run import Run, open_run
from simulator.adversary.attacks.detection import Detection
from simulator.adversary.attacks.registry import attack
from simulator.batteries.noise_terms import NoisyBattery, smallest
from simulator.engine.runner import write_run
from simulator.errors import InputError, require
from simulator.findings.comparison import AttackFindings, ComparedRun, Comparison, Hardware
from simulator.findings.run_ledger import RunLedger
from simulator.findings.summary import Summary, summary_of
from simulator.findings.verdict import decide
from simulator.mechanisms.kinds import KINDS, NONPRIVATE
from simulator.privacy.budget import Budget
from simulator.report import style
from simulator.report.compare_text import markdown
from simulator.report.plots.comparison import comparison_figure
from simulator.scenario.document import ScenarioSource, read_document
from simulator.scenario.study import Study
from simulator.store.derived_files import check_target, write_files
from simulator.studies.compare.setups import Setups
from simulator.studies.compare.target import Target, choose_target

COMPARED = (
    *(NONPRIVATE, "chance-constrained", "masked"),
    *("battery-noise", "scheduled", "best-effort", "nill", "stepping"),
)
OBSERVER = "own-meter"
TABLE, PICTURE = "table.md", "day.png"


def compare(
    scenario: ScenarioSource = "street",
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    customer: str | None = None,
    appliances: Sequence[str] = (),
    force: bool = False,
) -> Comparison:
    """`output` is a folder, by default outputs/compare-NAME. The runs themselves are not kept."""
    document = read_document(scenario, overrides)
    folder = Path("outputs", f"compare-{document.name}") if output is None else Path(output)
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give -o a folder for the table and picture.")
    for name in (TABLE, PICTURE):
        check_target(folder / name, force)
    require("matplotlib.figure", "report", "compare")
    setups = Setups.of(document)
    target = choose_target(setups.base, customer, appliances)

    rows: list[ComparedRun] = []
    refused = {}
    form = "{desc} {bar} {n_fmt}/{total_fmt}, {elapsed}"
    with tqdm(COMPARED, leave=False, disable=None, bar_format=form) as kinds:
        for kind in kinds:
            kinds.set_description_str(f"running and attacking {kind}")
            try:
                rows += _rows(setups, kind, target)
            except InputError as error:
                if not rows:
                    raise
                refused[kind] = str(error).removeprefix(f"{document.origin}: ")
    result = Comparison(
        name=document.name,
        axis=setups.base.axis,
        invented=any(entry.pattern not in (None, "feeder") for entry in document.scenario.loads),
        protected=setups.base.customer_names,
        customer=target.customer,
        secret=setups.secret,
        day=target.day,
        rows=tuple(rows),
        refused=refused,
        warnings=(*setups.warnings, *target.warnings),
    )
    contents = {
        folder / TABLE: markdown(result).encode(),
        folder / PICTURE: style.png(comparison_figure(result)),
    }
    write_files(contents, force)
    return replace(result, files=tuple(map(str, contents)))


def _rows(setups: Setups, kind: str, target: Target) -> list[ComparedRun]:
    """A mechanism whose guarantee is for a narrower observer gets a row against that one too."""
    study, guarantee = setups.study(kind), KINDS[kind].guarantee
    narrower = [guarantee.observer] if guarantee and guarantee.observer != "everything" else []
    observers = [*narrower, OBSERVER]
    with tempfile.TemporaryDirectory(prefix="dpopf-") as scratch:
        write_run(lambda _: study, path := Path(scratch, f"{kind}.h5"))
        with open_run(path) as run:
            summary = summary_of(RunLedger(run), observers=observers)
            hardware = _hardware(setups, study, summary)
            return [_row(run, summary, observer, hardware, target) for observer in observers]


def _row(
    run: Run, summary: Summary, observer: str, hardware: Hardware | None, target: Target
) -> ComparedRun:
    verdict, day = decide(summary.privacy, observer), target.day
    account = summary.privacy.customers.get(target.customer)
    recovered = bool(
        summary.kind.dispatch.perturbs and account and not account.against(observer).protected
    )
    learned = ["appliances"] * bool(target.appliances) + ["absence"] * target.knows_away

    def attacked(names: list[str]) -> Any:
        wanted = target.appliances
        return attack(run, observer, target.customer, names, appliances=wanted, baseline=False)

    found = _findings(attacked(learned).scores if learned else {})
    span = day.first, day.first + day.axis.steps
    shown = run.array("observed/flow_p", *span, [target.customer])[:, 0]
    if recovered or not found.scores:
        result = attacked(["reconstruction"])
        found = replace(found, load_error_kw=1e3 * result.scores["rmse_mw"])
        shown = result.arrays["reconstruction"]["estimate"][slice(*span)] if recovered else shown
    return ComparedRun(observer, summary, verdict, found, hardware, 1e3 * shown, recovered)


def _findings(scores: dict[str, Any]) -> AttackFindings:
    skipped = []

    def score(name: str, one: dict[str, Any]) -> Detection | None:
        if "skipped" in one:
            skipped.append(f"The attacker did not look for {name}: {one['skipped']}.")
            return None
        return Detection.of(one)

    appliances = {name: score(name, one) for name, one in scores.get("appliances", {}).items()}
    away = score("days away", scores["absence"]) if "absence" in scores else None
    kept = {name: one for name, one in appliances.items() if one}
    return AttackFindings(kept, away, None, tuple(skipped))


def _hardware(setups: Setups, study: Study, summary: Summary) -> Hardware | None:
    secret, axis = setups.secret, study.axis
    if fleet := study.fleet:
        batteries, least = fleet.batteries, None
        if fleet.noise:
            homes = {NoisyBattery.of(batteries, k, axis.steps) for k in range(len(study.owners))}
            wish = secret.beta_kwh / 1e3, Budget(secret.epsilon, secret.delta)
            least = 1e3 * max(smallest(home, *wish).capacity for home in homes)
        power = np.maximum(batteries.charge_power, batteries.discharge_power)
        capacity = batteries.capacity
        return Hardware(1e3 * float(power.max()), 1e3 * float(capacity.max()), least_kwh=least)
    if not summary.kind.dispatch.perturbs:
        return None
    noise = study.customers.protection()
    # By Lévy's inequality, the running sum ever passes ±z·walk with a chance of at most 4·Φ(−z).
    walk = float(noise.sigma.max()) * axis.step_hours * math.sqrt(axis.steps)
    return Hardware(
        1e3 * float((noise.reserve * noise.sigma).max()),
        -2e3 * walk * float(ndtri(secret.delta / 4)),
        swing_kwh=1e3 * max(summary.energy_swing_mwh.values(), default=0.0),
    )
