"""Check what an audit is asked, and hand it to the audit that suits the mechanism."""

import importlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from simulator.adversary.audits.bounds import FEWEST_SAMPLES, MOST_SAMPLES
from simulator.adversary.audits.game import new_seeds
from simulator.adversary.audits.result import Audit, AuditRequest
from simulator.adversary.audits.trials import for_audit
from simulator.adversary.observers import resolve_observer
from simulator.adversary.sensing import whole_number
from simulator.errors import InputError, listing
from simulator.loads.axis import span_steps
from simulator.mechanisms.kinds import CUSTOM, KINDS, ONE_CHANGE, Guarantee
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
    """Try to break a scenario's claim for one customer, proved or declared, against one observer.

    The claim is the ledger's: (ε, δ + floor) for every δ, with ε from its μ. For a guarantee that
    holds in covered periods, it is that a change within them alters no reading.

    Parameters
    ----------
    scenario : path, str or mapping
        As for `simulator.run`. A mapping may hold a function or a rule that declares its `mu`.
    observer : str or sequence of str, optional
        A named observer, or sensors. The default is the strongest that the claim covers.
    customer : str, optional
        The default is the protected one furthest from the substation.
    overrides : mapping, optional
        Values by dotted key, such as ``{"privacy.epsilon": 0.5}``.
    delta : float, optional
        The δ at which to compare ε. The default is the scenario's.
    floor : bool
        False audits the claim without its δ floor.
    step : int, optional
        Use the scenario's loads from this step on, in place of the nominal ones.
    window : int or str, optional
        The steps to watch, or a time such as "1d". The default is one step for noise that DERs
        carry, up to 96 for a battery rule of your own, and the whole run for a built-in rule.
    samples : int, optional
        The trials to count. The default is enough to come close to the claimed μ.
    confidence : float
        A true claim is called broken with a probability of at most 1 − `confidence`.
    power_noise : float
        The standard deviation of each flow sensor's error, in MW or Mvar.
    voltage_noise : float
        That of each voltage sensor's error, in per unit.
    seed : int
        The seed of the audit's trials.

    Returns
    -------
    dict
        What ``dpopf audit --json`` prints. `broken` and `inconclusive` give the verdict, `claim`
        what was tested, and `mu_lower_bound` and `epsilon_lower_bound` what was found.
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
    study = for_audit(load_study(scenario, overrides, new_seeds(rng, 1)[0]))
    if samples is not None:
        fewest = 1 if study.kind.has_periods else FEWEST_SAMPLES
        samples = whole_number(samples, "samples", fewest, MOST_SAMPLES)
    with study.named_in_errors():
        guarantee, node = _guarantee(study), _node(study, customer)
        observer = guarantee.observer if observer is None else observer
        sensors = resolve_observer(observer, study.feeder, study.feeder.nodes[node], *sensor_noise)
        if sensors.sees_prices:
            raise InputError(
                "an audit reads flows and voltages, not prices. `dpopf privacy` says whether the "
                "guarantee covers prices, and `dpopf attack` measures what they give away."
            )
        if step is not None:
            step = whole_number(step, "step", 0, study.axis.steps - 1)
        left = study.axis.steps - (0 if study.fleet else step or 0)
        steps = None if window is None else min(_steps(study, window), left)
    request = AuditRequest(
        study, guarantee, sensors, node, delta, bool(floor), step, steps, samples, confidence, rng
    )
    module = importlib.import_module(f"{__package__}.{guarantee.audit}")
    with threadpool_limits(1):
        result: Audit = module.run(_for_batteries(request) if study.fleet else request)
    return result


def _guarantee(study: Study) -> Guarantee:
    name = study.scenario.mechanism.kind
    if study.kind.guarantee:
        return study.kind.guarantee
    claiming = ", ".join(other for other, kind in KINDS.items() if kind.guarantee)
    cure = f"The kinds with a claim are {claiming}."
    if name == CUSTOM:
        cure = "To make a claim, give the μ that each step spends as mechanism.mu."
    raise InputError(
        f"{name} has no guarantee, so there is no claim to audit. `dpopf attack` measures what a "
        f"run of it gives away. {cure}"
    )


def _for_batteries(request: AuditRequest) -> AuditRequest:
    """Without the choices that an audit of batteries has no use for."""
    study, observer, guarantee = request.study, request.observer, request.guarantee
    ignore = logging.getLogger("simulator").warning
    if request.step:
        ignore("ignoring the step, since a battery's history starts at step 0")
    if observer.noise.any():
        ignore("ignoring sensor noise, since the claim holds for perfect sensors")
        observer = replace(observer, power_noise=0.0, voltage_noise=0.0)
    if not guarantee.has_epsilon and request.delta is not None:
        ignore("ignoring δ, since the claim has none")
    if guarantee.hides == ONE_CHANGE and observer.name != guarantee.observer:
        ignore("auditing the draw itself, which is the most that %s can show", observer.name)
        observer = resolve_observer(guarantee.observer, study.feeder)
    return replace(request, step=None, observer=observer)


def _node(study: Study, customer: str | None) -> int:
    """By default the one furthest from the substation, whose flow has the least to hide in."""
    customers = study.customers
    nodes = customers.nodes if study.fleet else customers.nodes[customers.beta > 0]
    if not len(nodes):
        raise InputError(
            "nobody gets noise, so there is no claim to audit. Give a customer a β under [privacy]."
        )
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
