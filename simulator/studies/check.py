"""A look at how a scenario's inputs were read, and at whether its hardest steps have a plan."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simulator.engine.dispatch_stage import DispatchStage
from simulator.engine.runner import kept_series
from simulator.engine.simulation import schedule
from simulator.findings.planning import Extreme, Inputs
from simulator.loads.axis import duration_text
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import Study, load_study

# A run of more loads (steps times nodes) than the first is judged by a sample of the second.
_MOST_LOADS, _SAMPLED_LOADS = 100_000_000, 20_000_000


def check(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Validate a scenario and read its inputs. The result is what `dpopf check --json` prints."""
    return look_at(load_study(scenario, overrides)).as_dict()


def look_at(study: Study) -> Inputs:
    study = study.with_reuse()
    kept_series(study)  # refuses a bad run.keep
    dispatch = DispatchStage(study)
    feeder, axis, notes = study.feeder, study.axis, list(study.notes)
    energy, seen, ends = np.zeros(len(feeder.nodes)), 0, []
    for first, stop in _spans(study):
        load_p = study.batch(first, stop).load_p
        energy += load_p.sum(axis=0) * axis.step_hours
        total, seen = load_p.sum(axis=1), seen + stop - first
        ends += [(float(total[k]), first + int(k)) for k in (total.argmin(), total.argmax())]
    if seen < axis.steps:
        energy *= axis.steps / seen
        notes.append(
            f"assumed: the energy, least and peak load of {seen:,} steps spread over the run stand "
            "for all of them"
        )
    extremes = {"lightest": min(ends), "heaviest": max(ends, key=lambda end: end[0])}
    planned = {name: _plan(study, dispatch, step) for name, (_, step) in extremes.items()}
    for why in dict.fromkeys(plan.why for plan in planned.values() if plan.why):
        names = " and ".join(name for name, plan in planned.items() if plan.why == why)
        notes.append(f"warning: at the {names} load, {why}")
    return Inputs(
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
        notes=tuple(notes),
    )


def _spans(study: Study) -> list[tuple[int, int]]:
    spans, loads = list(study.batches()), study.axis.steps * len(study.feeder.nodes)
    if loads <= _MOST_LOADS:
        return spans
    count = -(-len(spans) * _SAMPLED_LOADS // loads)
    return [spans[(2 * k + 1) * len(spans) // (2 * count)] for k in range(count)]


def _plan(study: Study, dispatch: DispatchStage, step: int) -> Extreme:
    """Whether a step has a plan under the events that hold then, and why not."""
    conditions = next(c for c, spans in schedule(study).items() if any(step in s for s in spans))
    batch = study.batch(step, step + 1)
    why = dispatch.obstacle(conditions, batch.load_p, batch.load_q, batch.public)
    return Extreme(step, not why, why)
