"""Check what an audit is asked, and hand it to the audit that suits the mechanism."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from simulator.adversary.audits import battery_noise, der_noise, rearranged
from simulator.adversary.audits.bounds import FEWEST_SAMPLES, MOST_SAMPLES
from simulator.adversary.audits.result import Audit, Request
from simulator.adversary.audits.trials import new_seeds
from simulator.adversary.observers import resolve_observer
from simulator.adversary.sensing import whole_number
from simulator.arrays import Ints
from simulator.errors import InputError, listing
from simulator.loads.axis import span_steps
from simulator.mechanisms.kinds import KINDS, ONE_CHANGE
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import Study, load_study


def audit(
    scenario: ScenarioSource,
    observer: str | Sequence[str] | None = None,
    customer: str | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    delta: float | None = None,
    floor: bool = True,
    step: int | None = None,
    window: int | str | None = None,
    samples: int | None = None,
    confidence: float = 0.95,
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
    seed: int = 0,
) -> dict[str, Any]:
    """Audit one customer against one observer. The result is what `dpopf audit --json` prints.

    The claim is the ledger's: (ε, δ + floor) for every δ, with ε from its μ. `floor=False` audits
    it without the floor. `window` is a number of steps or a time such as "1d", from `step` on.
    """
    return run_audit(
        scenario,
        observer,
        customer,
        overrides=overrides,
        delta=delta,
        floor=floor,
        step=step,
        window=window,
        samples=samples,
        confidence=confidence,
        sensor_noise=(power_noise, voltage_noise),
        seed=seed,
    ).as_dict()


def run_audit(
    scenario: ScenarioSource,
    observer: str | Sequence[str] | None,
    customer: str | None,
    *,
    overrides: Mapping[str, Any] | None,
    delta: float | None,
    floor: bool,
    step: int | None,
    window: int | str | None,
    samples: int | None,
    confidence: float,
    sensor_noise: tuple[float, float],
    seed: int,
) -> Audit:
    rng = np.random.default_rng(whole_number(seed, "seed", 0, 2**128))
    if not 0.5 <= confidence < 1:
        raise InputError(f"confidence is {confidence}; give one from 0.5 to below 1, such as 0.95.")
    # A scenario with no seed takes its loads from the audit's, so that a finding can be repeated.
    study = load_study(scenario, overrides, new_seeds(rng, 1)[0]).with_reuse()
    kind = study.scenario.mechanism.parts
    if samples is not None:
        fewest = 1 if kind.has_periods else FEWEST_SAMPLES
        samples = whole_number(samples, "samples", fewest, MOST_SAMPLES)
    with study.named_in_errors():
        nodes, strongest = _claimants(study)
        node = _node(study, nodes, customer)
        observer = strongest if observer is None else observer
        sensors = resolve_observer(observer, study.feeder, study.feeder.nodes[node], *sensor_noise)
        if step is not None:
            step = whole_number(step, "step", 0, study.axis.steps - 1)
        left = study.axis.steps - (step if step and kind.dispatch.perturbs else 0)
        steps = None if window is None else min(_steps(study, window), left)
    request = Request(
        study, sensors, node, delta, bool(floor), step, steps, samples, confidence, rng
    )
    with threadpool_limits(1):
        if kind.dispatch.perturbs:
            return der_noise.run(request)
        module = rearranged if kind.has_periods else battery_noise
        result: Audit = module.run(_for_histories(request, strongest))
        return result


def _claimants(study: Study) -> tuple[Ints, str]:
    """The nodes that have a claim, and the strongest observer that it covers."""
    options, customers = study.scenario.mechanism, study.customers
    kind = options.parts
    nodes = customers.nodes if kind.meter else customers.nodes[customers.beta > 0]
    if kind.guarantee is None:
        claiming = ", ".join(name for name, other in KINDS.items() if other.guarantee)
        raise InputError(
            f"{options.kind} has no guarantee, so there is no claim to audit. `dpopf attack` "
            f"measures what a run of it gives away. The kinds with a claim are {claiming}."
        )
    if not len(nodes):
        raise InputError(
            "nobody gets noise, so there is no claim to audit. Give a customer a β under [privacy]."
        )
    return nodes, kind.guarantee.observer


def _for_histories(request: Request, strongest: str) -> Request:
    """Without the choices that an audit of batteries has no use for."""
    study, observer = request.study, request.observer
    kind, ignore = study.scenario.mechanism.parts, logging.getLogger("simulator").warning
    if request.step:
        ignore("ignoring the step, since a battery's history starts at step 0")
    if observer.noise.any():
        ignore("ignoring sensor noise, since the claim holds for perfect sensors")
    if kind.has_periods and request.delta is not None:
        ignore("ignoring δ, since the claim has none")
    if kind.hides == ONE_CHANGE and observer.name != strongest:
        ignore("auditing the draw itself, which is the most that %s can show", observer.name)
        observer = resolve_observer(strongest, study.feeder)
    return replace(request, step=None, observer=observer)


def _node(study: Study, nodes: Ints, customer: str | None) -> int:
    """By default the one furthest from the substation, whose flow has the least to hide in."""
    if customer is None:
        return int(nodes[study.feeder.depth[nodes].argmax()])
    if (node := study.feeder.index(str(customer), "customer")) not in nodes:
        lacks = "battery" if study.fleet else "β"
        raise InputError(
            f"customer {customer!r} has no {lacks}, so there is no claim to audit. Choose from "
            f"{listing(study.feeder.nodes[node] for node in nodes)}."
        )
    return node


def _steps(study: Study, window: int | str) -> int:
    if not isinstance(window, str):
        return whole_number(window, "window", 1, 10**18)
    try:
        return span_steps(window, study.axis.step_seconds)
    except ValueError as error:
        raise InputError(f"window: {error}.") from None
