"""The battery that each customer needs for what the scenario's mechanism promises."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from simulator.arrays import Ints
from simulator.batteries.noise_terms import NoisyBattery, least_epsilon, rounded, smallest
from simulator.batteries.options import BatteryOptions
from simulator.batteries.swing import energy_swing
from simulator.engine.meter_stage import nominal_ratio
from simulator.errors import InputError, Option, listing
from simulator.findings.sizes import Size, Sizes
from simulator.loads.axis import duration_text
from simulator.loads.sources import SeriesSource
from simulator.mechanisms.kinds import KINDS, NONPRIVATE, ONE_CHANGE
from simulator.mechanisms.options import MechanismOptions
from simulator.privacy.budget import Budget
from simulator.report.words import customers
from simulator.scenario.battery_plan import (
    noise_caveats,
    noise_wishes,
    plan_rule,
)
from simulator.scenario.battery_sites import place_batteries
from simulator.scenario.document import ScenarioDocument, ScenarioSource, read_document
from simulator.scenario.problems import Problems
from simulator.scenario.study import Study, build_study
from simulator.scenario.timeline import plan_changes
from simulator.studies.size_search import covering_sizes, trade_offs

DEFAULT_COVER = 0.99
_COVER = Option("--cover", "`cover`")
_CURVE = 2 ** np.linspace(-1, 2, 7)  # multiples of the capacity found


def size(
    scenario: ScenarioSource,
    *,
    cover: float | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Sizes:
    """Find the battery that each customer needs. The scenario's own sizes play no part.

    Under `scheduled` and `stand-in` the sizes cover a share of the periods, on the scenario's
    loads. Under `battery-noise` they keep its promise for any active load. Where DERs carry the
    noise, they are the energy swing and the power that it would ask of a battery.

    Parameters
    ----------
    scenario : str, path or mapping
        A scenario file, a bundled scenario's name, or the same keys as a dictionary.
    cover : float, optional
        The share of periods to cover, above 0 and up to 1. The default is 0.99.
    overrides : mapping, optional
        Values that replace the scenario's, by dotted key, such as ``{"mechanism.period": "6h"}``.

    Returns
    -------
    Sizes
        Its `customers` maps each name to a `Size`, with `capacity_kwh`, `power_kw` and the
        `covered_share` that they reach. Both sizes are infinite if no battery will do. Under
        `stand-in`, `trade_offs` gives the cover and the share of money kept at several values of
        ``mechanism.caution``.
    """
    document = read_document(scenario, overrides)
    options = document.scenario.mechanism
    if options.parts.guarantee is None:
        kinds = listing(name for name, kind in KINDS.items() if kind.guarantee and kind.meter)
        raise InputError(
            f"{document.origin}: {options.kind} has no guarantee to size a battery for. Set "
            f"mechanism.kind to one of {kinds}."
        )
    if cover is not None and not options.parts.has_periods:
        raise InputError(
            f"{document.origin}: {options.kind} has no periods to cover. Omit {_COVER}."
        )
    if cover is not None and not 0 < cover <= 1:
        raise InputError(f"the cover is {cover:g}; give a share above 0 and up to 1, such as 0.99.")
    if options.parts.meter:
        return _batteries(document, cover or DEFAULT_COVER)
    study = build_study(document)
    return _answer(document, study, _swings(study))


def _answer(document: ScenarioDocument, study: Study, found: dict[str, Size]) -> Sizes:
    kind, axis = document.scenario.mechanism.kind, study.axis
    sizes = Sizes(document.name, kind, axis.steps, axis.step_seconds, found)
    if (options := document.scenario.batteries) is None:
        return sizes
    apart = tuple(key for key in ("charge_kw", "discharge_kw") if getattr(options, key))
    return replace(sizes, power_keys=(*apart, "power_kw")[:2], table=options.file)


def _batteries(document: ScenarioDocument, cover: float) -> Sizes:
    scenario, kind = document.scenario, document.scenario.mechanism.parts
    bare = {"mechanism": MechanismOptions(kind=NONPRIVATE), "batteries": None, "privacy": None}
    study = build_study(
        replace(document, scenario=scenario.model_copy(update=bare | {"events": ()}))
    )
    feeder, axis, options = study.feeder, study.axis, scenario.batteries or BatteryOptions()
    with study.named_in_errors():
        sites = place_batteries(options, feeder, study.loaded, axis.step_hours, document.folder)
    changes = plan_changes(scenario, feeder, axis, sites.nodes, problems := Problems(study.origin))
    problems.raise_any()
    with study.named_in_errors():
        names = [feeder.nodes[node] for node in sites.nodes]
        if kind.hides == ONE_CHANGE:
            wishes, etas = noise_wishes(scenario, feeder, sites.nodes), sites.batteries.efficiency
            found = [
                _for_noise(NoisyBattery(0, 0, 0, eta, axis.step_hours, axis.steps), *wish)
                for eta, wish in zip(etas.tolist(), wishes, strict=True)
            ]
            found = _with_reactive(study, sites.nodes, found)
            answer = _answer(document, study, dict(zip(names, found, strict=True)))
            limits = noise_caveats(feeder, axis, sites.nodes, study.customers.reactive, changes)
            return replace(answer, notes=_notes(study.caveats_for(sites.nodes, *limits)))
        assert kind.meter
        reactive = study.customers.reactive
        plan = plan_rule(scenario, feeder, study.loads, reactive, study.public, study.tariff, sites)
        _refuse_short_periods(study, sites.nodes, plan.fleet.period or 1)
    fleet = plan.fleet
    found = covering_sizes(study, sites, fleet, cover)
    notes = [*_notes(study.caveats_for(sites.nodes, *plan.caveats))]
    if any(change.kind == "battery-outage" and change.at < axis.steps for change in changes):
        notes.append("The scenario's battery outages are left out, and would lower the cover.")
    if scenario.seed is None and any(e.pattern and e.seed is None for e in scenario.loads):
        notes.append("The scenario has no seed, so random loads differ in each run.")
    answer = _answer(document, study, dict(zip(names, found, strict=True)))
    curve = trade_offs(study, sites, fleet, found)
    return replace(
        answer, cover=cover, period_steps=fleet.period, notes=tuple(notes), trade_offs=curve
    )


def _refuse_short_periods(study: Study, homes: Ints, period: int) -> None:
    for source in study.loads.sources:
        if not isinstance(source, SeriesSource) or not np.isin(source.nodes, homes).any():
            continue
        if period * study.axis.step_seconds <= source.axis.step_seconds:
            raise InputError(
                "mechanism.period: a period no longer than one reading hides nothing, whatever "
                f"the battery. Make it longer than {duration_text(source.axis.step_seconds)}."
            )


def _notes(caveats: dict[str, list[str]]) -> tuple[str, ...]:
    return tuple(f"For {customers(names)}, {text}." for text, names in caveats.items())


def _with_reactive(study: Study, nodes: Ints, found: list[Size]) -> list[Size]:
    """Add what an inverter needs to cancel metered reactive load, at any power of the battery."""
    metered, ratio = study.customers.reactive.metered[nodes], nominal_ratio(study.feeder, nodes)
    most = np.zeros(len(nodes))
    for steps in study.batches() if metered.any() else ():
        batch = study.batch(*steps)
        apart = batch.load_q[:, nodes] - ratio * batch.load_p[:, nodes]
        most = np.maximum(most, np.abs(apart).max(axis=0))
    need = 1e3 * most + np.abs(ratio) * [own.power_kw for own in found]
    return [
        replace(own, reactive_kvar=rounded(1.001 * need[k], math.ceil)) if metered[k] else own
        for k, own in enumerate(found)
    ]


@lru_cache(maxsize=256)
def _for_noise(battery: NoisyBattery, beta: float, promise: Budget) -> Size:
    need = smallest(battery, beta, promise)
    ample = replace(
        need, charge_power=100 * need.charge_power, discharge_power=100 * need.charge_power
    )
    curve = tuple(
        (1e3 * capacity, least_epsilon(replace(ample, capacity=capacity), beta, promise.delta))
        for capacity in (need.capacity * _CURVE).tolist()
    )
    capacity, power, beta = (
        float(f"{1e3 * x:.12g}") for x in (need.capacity, need.charge_power, beta)
    )
    return Size(capacity, power, None, curve, promise.epsilon, promise.delta, beta)


def _swings(study: Study) -> dict[str, Size]:
    """The power is the DER's reserve, or with none the noise that one step in the run passes."""
    axis, noise, nodes = study.axis, study.customers.protection(), study.customers.nodes
    if not noise.protected.any():
        raise InputError(f"{study.origin}: nobody is protected. Add [privacy], with a β.")
    peak = np.maximum(noise.reserve, -ndtri(0.5 / (axis.steps + 1))) * noise.sigma
    swing = energy_swing(noise.sigma, axis.steps, axis.step_hours)
    return {
        study.feeder.nodes[node]: Size(
            rounded(1e3 * swing[node], math.ceil), rounded(1e3 * peak[node], math.ceil)
        )
        for node in nodes[noise.protected[nodes]]
    }
