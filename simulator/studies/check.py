"""A look at how a scenario's inputs were read, and at whether its hardest steps have a plan."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simulator.engine.dispatch_stage import DispatchStage
from simulator.engine.runner import kept_series
from simulator.engine.simulation import schedule
from simulator.findings.planning import CheckedInputs, Extreme
from simulator.loads.axis import duration_text
from simulator.progress import shown
from simulator.scenario.document import ScenarioSource, read_document
from simulator.scenario.public_survey import PublicSurvey
from simulator.scenario.study import Study, build_study

# A run of more loads (steps times nodes) than the first is judged by a sample of the second.
_MOST_LOADS, _SAMPLED_LOADS = 100_000_000, 20_000_000


def check(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Validate a scenario, and show how its inputs were read.

    Parameters
    ----------
    scenario : path, str or dict
        A TOML file, the name of a bundled scenario, or the same keys as a dict.
    overrides : dict, optional
        Values by dotted key, such as ``{"privacy.epsilon": 0.5}``.

    Returns
    -------
    dict
        What ``dpopf check --json`` prints: the feeder, the time axis, the loads net of solar in MW
        and MWh, and whether the ``extremes`` of load have a plan. ``public`` has the least, mean
        and most of each price per MWh, and of all solar in MW. ``notes`` lists what was read,
        assumed, ignored and warned of.
    """
    return check_scenario(scenario, overrides).as_dict()


def check_scenario(scenario: ScenarioSource, overrides: Mapping[str, Any] | None) -> CheckedInputs:
    """The typed form of `check`. Warnings are among its notes, and are not logged."""
    study = build_study(read_document(scenario, overrides), log_warnings=False).with_reuse()
    kept_series(study)  # refuses a bad run.keep
    dispatch = DispatchStage(study)
    feeder, axis, notes = study.feeder, study.axis, list(study.notes)
    energy, seen, ends = np.zeros(len(feeder.nodes)), 0, []
    survey = PublicSurvey(study)
    for first, stop in shown(_checked_batches(study), "Reading the loads"):
        batch = study.batch(first, stop)
        survey.add(batch.public)
        load_p = batch.load_p
        energy += load_p.sum(axis=0) * axis.step_hours
        total, seen = load_p.sum(axis=1), seen + stop - first
        ends += [(float(total[k]), first + int(k)) for k in (total.argmin(), total.argmax())]
    if seen < axis.steps:
        energy *= axis.steps / seen
        notes.append(
            f"assumed: the loads and prices of {seen:,} steps spread over the run stand for all "
            "of them"
        )
    notes += survey.warnings()
    extremes = {"lightest": min(ends), "heaviest": max(ends, key=lambda end: end[0])}
    planned = {name: _plan(study, dispatch, step) for name, (_, step) in extremes.items()}
    for why in dict.fromkeys(plan.why for plan in planned.values() if plan.why):
        names = " and ".join(name for name, plan in planned.items() if plan.why == why)
        notes.append(f"warning: at the {names} load, {why}")
    return CheckedInputs(
        feeder=feeder.name,
        nodes=len(feeder.nodes),
        ders=int(feeder.has_der.sum()),
        nominal_load_mw=float(feeder.load_p.sum()),
        steps=axis.steps,
        step=duration_text(axis.step_seconds),
        start=axis.clock(axis.start),
        end=axis.clock(axis.end),
        energy_mwh=float(energy.sum()),
        energy_mwh_by_node=dict(zip(feeder.nodes, energy.tolist(), strict=True)),
        peak_load_mw=extremes["heaviest"][0],
        least_load_mw=extremes["lightest"][0],
        checked_steps=seen,
        extremes=planned,
        mechanism=study.scenario.mechanism.kind,
        beta_mw=dict(zip(study.customer_names, study.customers.beta.tolist(), strict=True)),
        events=len(study.changes),
        currency=study.currency,
        public=survey.ranges(),
        standing_charge=study.tariff.standing_charge,
        net_of_generation=bool(study.scenario.solar) or bool(feeder.solar_p.any()),
        notes=tuple(notes),
    )


def _checked_batches(study: Study) -> list[tuple[int, int]]:
    batches, loads = list(study.batches()), study.axis.steps * len(study.feeder.nodes)
    if loads <= _MOST_LOADS:
        return batches
    count = -(-len(batches) * _SAMPLED_LOADS // loads)
    return [batches[(2 * k + 1) * len(batches) // (2 * count)] for k in range(count)]


def _plan(study: Study, dispatch: DispatchStage, step: int) -> Extreme:
    """Whether a step has a plan under the events that hold then, and why not."""
    conditions = next(c for c, spans in schedule(study).items() if any(step in s for s in spans))
    batch = study.batch(step, step + 1)
    why = dispatch.obstacle(conditions, batch.load_p, batch.load_q, batch.public)
    return Extreme(step, not why, why)
