"""Try to break the ledger's claim for one step, by running the real mechanism on adjacent loads.

Three independent samples serve in turn: to fit statistics, to choose a statistic and a threshold,
and to count. Only the counts of the last enter a bound.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from simulator.adversary.audits.bounds import epsilon_bound, greatest_rate, least_rate, mu_bound
from simulator.adversary.likelihood import SHIFTS, Experiment
from simulator.adversary.observers import resolve_observer
from simulator.adversary.replica import Replica
from simulator.adversary.roc import exceeding
from simulator.adversary.sensing import whole_number
from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.mechanisms.deterministic import Deterministic
from simulator.privacy.gaussian import epsilon_at
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import Study, load_study
from simulator.solving.limits import Limits

# Two neighbours, two directions, a bound on ε and one on μ, and two rates in each bound.
_INTERVALS = 16
_THRESHOLDS = 200  # tried in each tail
_SAMPLES, _MOST_SAMPLES = 20_000, 1_000_000

Bound = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class _Test:
    """A statistic that tends to be higher at one load than at the other, on two samples."""

    neighbour: int  # a multiple of β
    favours: str
    statistic: str
    choice: tuple[Floats, Floats]  # at the load where it is higher, then at the other
    fresh: tuple[Floats, Floats]


def audit(
    scenario: ScenarioSource,
    observer: str | Sequence[str] | None = None,
    customer: str | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    delta: float | None = None,
    floor: bool = True,
    step: int | None = None,
    samples: int | None = None,
    confidence: float = 0.95,
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
    seed: int = 0,
) -> dict[str, Any]:
    """Audit one customer against one observer. The result is what `dpopf audit --json` prints.

    The claim is the ledger's for a step of one draw: (ε, δ + floor) for every δ, with ε from its μ.
    `floor=False` audits it without the floor. The loads are nominal, or those of `step`.
    """
    if samples is not None:
        samples = whole_number(samples, "samples", 100, _MOST_SAMPLES)
    rng = np.random.default_rng(whole_number(seed, "seed", 0, 2**128))
    if not 0.5 <= confidence < 1:
        raise InputError(f"confidence is {confidence}; give one from 0.5 to below 1, such as 0.95.")
    study = load_study(scenario, overrides).with_reuse()
    kind, privacy = study.scenario.mechanism.kind, study.scenario.privacy
    mechanism = study.mechanism()
    with study.blamed(), threadpool_limits(1):
        customer = _customer(study, customer)
        assert privacy is not None
        own_terms = privacy.per_customer.get(customer)
        delta = (own_terms and own_terms.delta) or privacy.delta if delta is None else delta
        terms = study.customers.calibrations[study.customer_names.index(customer)]
        epsilon = epsilon_at(delta, terms.mu)
        feeder, options = study.feeder, study.scenario.mechanism
        if observer is None:
            observer = "everything" if kind == "masked" else "own-flow"
        sensors = resolve_observer(observer, feeder, customer, power_noise, voltage_noise)
        nonprivate = Deterministic(Limits(feeder), options)
        replica = Replica(feeder, study.customers.protection(), options, mechanism, nonprivate)
        loads, samples = replica.feeder.nominal_loads, samples or replica.affordable(_SAMPLES)
        if step is not None:
            step = whole_number(step, "step", 0, study.axis.steps - 1)
            block = study.loads.block(step, step + 1)
            loads = block.load_p, block.load_q
        mechanism.require_plan(*loads)
        node = feeder.nodes.index(customer)
        tests, own_floor = _tests(Experiment(replica, sensors, node, *loads), samples, rng)

    ledger_floor = min(own_floor, terms.floor)
    allowed, risk = ledger_floor * bool(floor), (1 - confidence) / _INTERVALS
    on_epsilon = _strongest(tests, partial(epsilon_bound, delta=delta + allowed), risk)
    on_mu = _strongest(tests, partial(mu_bound, floor=allowed), risk)
    return {
        "scenario": study.name,
        "mechanism": kind,
        "observer": sensors.name,
        "customer": customer,
        "beta_mw": float(replica.protection.beta[node]),
        "step": step,
        "samples": samples,
        "confidence": confidence,
        "claim": {
            "epsilon": epsilon,
            "delta": delta,
            "mu": terms.mu,
            "delta_floor": ledger_floor,
            "with_floor": bool(floor),
            "delta_total": min(1.0, delta + allowed),
            "empty": allowed >= 1,
            "covers_observer": kind == "masked" or sensors.sensors == (("flow_p", node),),
        },
        "epsilon_lower_bound": on_epsilon["bound"],
        "mu_lower_bound": on_mu["bound"],
        "broken": on_epsilon["bound"] > epsilon or on_mu["bound"] > terms.mu,
        "evidence": {"epsilon": on_epsilon, "mu": on_mu},
        "unmatched": _unmatched(tests),
    }


def _customer(study: Study, customer: str | None) -> str:
    """By default the one furthest from the substation, whose flow has the least to hide in."""
    options, customers = study.scenario.mechanism, study.customers
    nodes = customers.nodes[customers.beta > 0]
    if not len(nodes) or options.kind == "deterministic":
        raise InputError(
            "nobody gets noise, so there is no claim to audit. Give a customer a β under "
            '[privacy], and a mechanism.kind other than "deterministic".'
        )
    if options.balance == "published":
        raise InputError(
            'mechanism.balance = "published" does not conserve power, so no run uses it and no '
            "claim is made for it. Remove the key."
        )
    if customer is None:
        return study.feeder.nodes[nodes[study.feeder.depth[nodes].argmax()]]
    if study.feeder.index(str(customer), "customer") not in nodes:
        raise InputError(
            f"customer {customer!r} has no β, so there is no claim to audit. Choose from "
            f"{listing(study.feeder.nodes[node] for node in nodes)}."
        )
    return str(customer)


def _tests(
    experiment: Experiment, samples: int, rng: np.random.Generator
) -> tuple[list[_Test], float]:
    """Every statistic for both neighbours and both directions, and the mechanism's own floor."""
    fit = experiment.sample(min(samples, _SAMPLES), rng, paired=True)
    fitted = {
        (side, name): statistic
        for side in (1, 2)
        for name, statistic in experiment.statistics(fit, side).items()
    }

    def values() -> dict[tuple[int, str], Floats]:
        """(load, release) for each statistic: at the load itself, then at its neighbour."""
        parts = []
        for first in range(0, samples, _SAMPLES):
            readings = experiment.sample(min(_SAMPLES, samples - first), rng).readings
            parts.append({key: [f(readings[0]), f(readings[key[0]])] for key, f in fitted.items()})
        return {key: np.hstack([part[key] for part in parts]) for key in fitted}

    choice, fresh = values(), values()
    tests = []
    for side, name in fitted:
        (own, other), (new_own, new_other) = choice[side, name], fresh[side, name]
        tests += [
            _Test(SHIFTS[side], "neighbour", name, (other, own), (new_other, new_own)),
            _Test(SHIFTS[side], "load", name, (-own, -other), (-new_own, -new_other)),
        ]
    return tests, fit.floor


def _strongest(tests: list[_Test], bound: Bound, risk: float) -> dict[str, Any]:
    """The highest of the four bounds, one for each neighbour and direction."""

    def at(values: tuple[Floats, Floats], thresholds: Floats, risk: float) -> Floats:
        often, seldom = (exceeding(one, thresholds) for one in values)
        trials = len(values[0])
        return bound(least_rate(often, trials, risk), greatest_rate(seldom, trials, risk))

    chosen: dict[tuple[int, str], tuple[float, _Test, Floats]] = {}
    for test in tests:
        ordered = np.sort(test.choice[1])
        ranks = np.geomspace(1, len(ordered), _THRESHOLDS).astype(int)
        # Where the two loads do not overlap, the middle of the gap is the safest threshold.
        gap = (ordered[-1] + test.choice[0].min()) / 2
        thresholds = np.unique(np.r_[ordered[-ranks], ordered[ranks - 1], gap])
        # Wider intervals steer the choice away from thresholds that were merely lucky.
        promise = at(test.choice, thresholds, risk / 10)
        best, key = len(promise) - 1 - int(promise[::-1].argmax()), (test.neighbour, test.favours)
        if key not in chosen or promise[best] > chosen[key][0]:
            chosen[key] = float(promise[best]), test, thresholds[[best]]
    value, test, threshold = max(
        ((float(at(test.fresh, cut, risk)[0]), test, cut) for _, test, cut in chosen.values()),
        key=lambda one: one[0],
    )
    return {"bound": max(value, 0.0), **_counts(test, threshold)}


def _unmatched(tests: list[_Test]) -> dict[str, Any]:
    """The δ floor as it shows: releases at one load that lie beyond all those at the other."""

    def beyond(test: _Test) -> float:
        return float(np.mean(test.choice[0] > test.choice[1].max()))

    test = max(tests, key=beyond)
    counts = _counts(test, test.choice[1].max(keepdims=True))
    return {"share": counts["hits"] / len(test.fresh[0]), **counts}


def _counts(test: _Test, threshold: Floats) -> dict[str, Any]:
    hits, other_hits = (int(exceeding(values, threshold)[0]) for values in test.fresh)
    return {
        "neighbour": "lower" if test.neighbour < 0 else "higher",
        "likelier_at": test.favours,
        "statistic": test.statistic,
        "hits": hits,
        "other_hits": other_hits,
    }
