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

from simulator.accounting.run import Run, open_run
from simulator.adversary import AttackResult
from simulator.adversary.attacks.detection import Detection
from simulator.adversary.attacks.registry import attack
from simulator.batteries.noise_terms import NoisyBattery, smallest
from simulator.engine.runner import write_run
from simulator.errors import OUTPUT, InputError, Option, require, suggest
from simulator.findings.bills import find_bills
from simulator.findings.comparison import AttackFindings, ComparedRun, Comparison, Hardware
from simulator.findings.run_ledger import STRONGEST, RunLedger
from simulator.findings.summary import Summary, summary_of
from simulator.findings.verdict import decide
from simulator.mechanisms.kinds import CUSTOM, KINDS, NONPRIVATE, Perturbs
from simulator.privacy.budget import Budget
from simulator.progress import shown
from simulator.report import style
from simulator.report.compare_text import markdown
from simulator.report.plots.comparison import comparison_figure
from simulator.report.repeated_warnings import each_warning_once
from simulator.scenario.document import ScenarioSource, read_document
from simulator.scenario.schema import Scenario
from simulator.scenario.study import Study
from simulator.store.derived_files import check_target, write_files
from simulator.studies.compare.setups import Setups
from simulator.studies.compare.target import Target, choose_target, protected_nodes

# New kinds go last, so that the rows of `--json` keep their places.
COMPARED = (
    *(NONPRIVATE, "chance-constrained", "masked", "battery-noise", "scheduled"),
    *("best-effort", "nill", "stepping", "self-consumption", "stand-in", CUSTOM),
)
OBSERVER = "own-meter"
TABLE, PICTURE = "table.md", "day.png"
_MECHANISM = Option("--mechanism", "`mechanisms`")


def compare(
    scenario: ScenarioSource = "street",
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    mechanisms: Sequence[str] = (),
    customer: str | None = None,
    appliances: Sequence[str] = (),
    force: bool = False,
) -> dict[str, Any]:
    """Run mechanisms on the same loads, attack each, and write a table and a picture.

    Parameters
    ----------
    scenario : str, path or dict
        As for `simulator.run`. Its ``[batteries]`` say whom to protect. If its mechanism is your
        own, that gets a row too, as the scenario states it, and batteries may be left out.
    output : str or path-like, optional
        The folder for table.md and day.png; by default outputs/compare-NAME. No run is kept.
    overrides : dict, optional
        Values for the scenario's keys, such as ``{"time.steps": 1440}``.
    mechanisms : sequence of str
        The kinds to set beside no protection. The default is one of each family.
    customer : str, optional
        The one home that is attacked and pictured. The default is that of median energy.
    appliances : sequence of str
        What the attacker looks for. The default is the customer's first two.
    force : bool
        Replace an earlier table and picture.

    Returns
    -------
    dict
        What ``dpopf compare --json`` prints. Each of its ``rows`` has a ``mechanism``, the
        ``basis`` of any guarantee that held, the attacker's scores, a ``yearly_bill`` and a
        ``cost`` per hour. ``refused`` says why any mechanism could not run.
    """
    return comparison(
        scenario, output, overrides, mechanisms, customer, appliances, force
    ).as_dict()


def comparison(
    scenario: ScenarioSource = "street",
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    mechanisms: Sequence[str] = (),
    customer: str | None = None,
    appliances: Sequence[str] = (),
    force: bool = False,
) -> Comparison:
    """The typed form of `compare`."""
    document = read_document(scenario, overrides)
    kinds = _kinds(document.scenario, _listed(mechanisms))
    folder = Path("outputs", f"compare-{document.name}") if output is None else Path(output)
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give {OUTPUT} one for the table and picture.")
    for name in (TABLE, PICTURE):
        check_target(folder / name, force)
    require("matplotlib.figure", "report", "compare")

    rows: list[ComparedRun] = []
    refused = {}
    with each_warning_once():
        setups = Setups.of(document)
        target = choose_target(setups.base, customer, _listed(appliances))
        for kind in shown(kinds, "running and attacking each mechanism"):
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


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _kinds(scenario: Scenario, chosen: Sequence[str]) -> list[str]:
    """No protection comes first, since costs are set against it."""
    known = [kind for kind in KINDS if kind != CUSTOM or scenario.mechanism.kind == CUSTOM]
    if scenario.batteries is None and scenario.mechanism.kind == CUSTOM:
        known = [kind for kind in known if kind == CUSTOM or not KINDS[kind].meter]
    for kind in chosen:
        if kind not in known:
            raise InputError(
                f"{_MECHANISM}: {kind!r} cannot be compared here.{suggest(str(kind), known)} "
                f"Choose from {', '.join(known)}."
            )
    return list(dict.fromkeys((NONPRIVATE, *(chosen or (k for k in COMPARED if k in known)))))


def _rows(setups: Setups, kind: str, target: Target) -> list[ComparedRun]:
    """A mechanism whose guarantee is for a narrower observer gets a row against that one too."""
    study = setups.study(kind)
    guarantee, observers = study.kind.guarantee, [OBSERVER]
    if guarantee and guarantee.observer != STRONGEST:
        observers.insert(0, guarantee.observer)
    with tempfile.TemporaryDirectory(prefix="dpopf-") as scratch:
        write_run(lambda _: study, path := Path(scratch, f"{kind}.h5"))
        with open_run(path) as run:
            summary = summary_of(RunLedger(run), observers=observers)
            hardware, bills = _hardware(setups, study, summary), _yearly_bills(run, setups.base)
            return [_row(run, summary, one, hardware, bills, target) for one in observers]


def _row(
    run: Run,
    summary: Summary,
    observer: str,
    hardware: Hardware | None,
    bills: tuple[float, float],
    target: Target,
) -> ComparedRun:
    def attacked(names: list[str]) -> AttackResult:
        wanted = target.appliances
        return attack(run, observer, target.customer, names, appliances=wanted, baseline=False)

    recovered = False
    if run.kind.dispatch.perturbs_lines and observer == OBSERVER:
        recovered = not summary.privacy.customers[target.customer].against(observer).leak.protected
    labels = {"appliances": target.appliances, "absence": target.knows_away}
    learned = [name for name, known in labels.items() if known]
    found = _findings(attacked(learned).scores if learned else {})
    day = slice(target.day.first, target.day.first + target.day.axis.steps)
    seen = run.array("observed/flow_p", day.start, day.stop, [target.customer])[:, 0]
    if recovered or not found.scores:
        result = attacked(["reconstruction"])
        found = replace(found, load_error_kw=1e3 * result.scores["rmse_mw"])
        seen = result.arrays["reconstruction"]["estimate"][day] if recovered else seen
    verdict = decide(summary.privacy, observer)
    return ComparedRun(observer, summary, verdict, found, hardware, *bills, 1e3 * seen, recovered)


def _yearly_bills(run: Run, base: Study) -> tuple[float, float]:
    """The mean bill of a protected home, and the same with any DER of theirs behind the meter."""
    bills, names = find_bills(run, foresight=False), np.array(run.nodes)[protected_nodes(base)]
    own = [bills.customers[name] for name in names if name in bills.customers]
    plain = sum(one.bill for one in own)
    with_der = sum(one.bill if one.with_der is None else one.with_der for one in own)
    scale = 365 / bills.days / len(names)
    return plain * scale, with_der * scale


def _findings(scores: dict[str, Any]) -> AttackFindings:
    skipped = []

    def score(name: str, one: dict[str, Any]) -> Detection | None:
        if "skipped" in one:
            skipped.append(f"The attacker did not look for {name}: {one['skipped']}.")
            return None
        return Detection.of(one)

    each = scores.get("appliances", {})
    if isinstance(each.get("skipped"), str):
        each = {"appliances": each}
    appliances = {name: score(name, one) for name, one in each.items()}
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
    if summary.kind.dispatch.perturbs in (None, Perturbs.UNKNOWN):
        return None
    noise = study.customers.protection()
    # By Lévy's inequality, the running sum ever passes ±z·walk with a chance of at most 4·Φ(−z).
    walk = float(noise.sigma.max()) * axis.step_hours * math.sqrt(axis.steps)
    return Hardware(
        1e3 * float((noise.reserve * noise.sigma).max()),
        -2e3 * walk * float(ndtri(secret.delta / 4)),
        swing_kwh=1e3 * max(summary.energy_swing_mwh.values(), default=0.0),
    )
