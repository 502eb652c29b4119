"""A look at how a scenario's inputs were read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simulator.loads.axis import duration_text
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import load_study


def check(
    scenario: ScenarioSource, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Validate a scenario and read its inputs. The result is what `dpopf check --json` prints."""
    study = load_study(scenario, overrides)
    study.mechanism()
    feeder, axis = study.feeder, study.axis
    energy, peak, least = np.zeros(len(feeder.nodes)), -np.inf, np.inf
    for span in study.blocks():
        load_p = study.loads.block(*span).load_p
        energy += load_p.sum(axis=0) * axis.step_hours
        peak, least = max(peak, load_p.sum(axis=1).max()), min(least, load_p.sum(axis=1).min())
    return {
        "feeder": feeder.name,
        "nodes": len(feeder.nodes),
        "ders": int(feeder.has_der.sum()),
        "nominal_load_mw": float(feeder.load_p.sum()),
        "steps": axis.steps,
        "step": duration_text(axis.step_seconds),
        "start": axis.clock(axis.start),
        "end": axis.clock(axis.end),
        "energy_mwh": float(energy.sum()),
        "energy_mwh_by_node": dict(zip(feeder.nodes, energy.tolist(), strict=True)),
        "peak_load_mw": float(peak),
        "least_load_mw": float(least),
        "mechanism": study.scenario.mechanism.kind,
        "beta_mw": dict(zip(study.customer_names, study.customers.beta.tolist(), strict=True)),
        "events": len(study.changes),
        "notes": list(study.notes),
    }
