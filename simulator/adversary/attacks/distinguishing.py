"""Distinguishing: is the customer's load the nominal one, or β away from it?

This is the game that differential privacy is defined by, played on one release. The attacker knows
every other load, and needs the observer's sensors but none of the run's readings.
"""

import math
from dataclasses import dataclass

import numpy as np

from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.likelihood import SHIFTS, Experiment
from simulator.adversary.replica import Replica
from simulator.adversary.roc import area, detection_at, roc, thinned
from simulator.adversary.view import View
from simulator.arrays import Floats
from simulator.mechanisms.kinds import ONE_CHANGE
from simulator.privacy.gaussian import detection_rate

_FALSE_ALARMS = 0.01
_MOST_RELEASES, _FEWEST_RELEASES, _ENTRIES = 5_000, 300, 100_000


@dataclass(frozen=True, eq=False)
class Found:
    """The chosen statistic, on fresh releases at each of the two loads."""

    own: Floats
    neighbour: Floats
    shift: int
    mu: float  # of one draw, as promised
    floor: float


def obstacle(view: View, truth: Truth) -> str:
    if view.battery and view.kind.hides == ONE_CHANGE:
        return "a battery's promise is for a whole history, not one step; `dpopf audit` tests it"
    if view.battery:
        return "this battery rule adds no noise, and makes no promise about a change of β"
    if view.protection.protected[view.node]:
        return ""
    return "the customer starts with no β, so no load is adjacent to theirs"


def infer(view: View) -> Found:
    protection, node = view.protection, view.node
    replica, rng = Replica.of(view), np.random.default_rng(0)
    experiment = Experiment(replica, view.observer, node, *replica.feeder.nominal_loads)
    count = int(np.clip(_ENTRIES // len(view.feeder.nodes), _FEWEST_RELEASES, _MOST_RELEASES))
    count = replica.affordable(count)
    fit = experiment.sample(count // 2, rng, paired=True)
    choice, test = experiment.sample(count // 2, rng, paired=True), experiment.sample(count, rng)
    side, statistic = max(
        ((k, one) for k in (1, 2) for one in experiment.statistics(fit, k).values()),
        key=lambda one: area(roc(one[1](choice.readings[one[0]]), one[1](choice.readings[0]))),
    )
    mu = protection.beta[node] / protection.sigma[node]
    mu *= math.sqrt(2) if protection.sigma_q[node] else 1
    return Found(
        statistic(test.readings[0]),
        statistic(test.readings[side]),
        SHIFTS[side],
        float(mu) if view.kind.dispatch.perturbs else math.inf,
        test.floor,
    )


def score(found: Found, nonprivate: Found, truth: Truth) -> Scored:
    # Where the mechanism has no bound of its own, the ledger charges that of the calibration.
    floor = found.floor if found.floor < 1 else truth.floor
    scores = {
        "releases": len(found.own),
        # Dvoretzky, Kiefer and Wolfowitz: 95% of the time, no rate along a curve is further out.
        "rate_margin": math.sqrt(math.log(2 / 0.05) / (2 * len(found.own))),
        "neighbour": "lower" if found.shift < 0 else "higher",
        "false_alarm_rate": _FALSE_ALARMS,
        "promised_mu": found.mu,
        "delta_floor": floor,
        "promised_detection_rate": detection_rate(found.mu, _FALSE_ALARMS, floor),
    }
    arrays = {}
    for prefix, curve in {
        "": roc(found.neighbour, found.own),
        "blind_": roc(0 * found.neighbour, 0 * found.own),
        "nonprivate_": roc(nonprivate.neighbour, nonprivate.own),
    }.items():
        scores[f"{prefix}auc"] = area(curve)
        scores[f"{prefix}detection_rate"] = detection_at(curve, _FALSE_ALARMS)
        arrays[f"{prefix}roc"] = thinned(curve)
    rates = np.linspace(0, 1, 201) ** 2
    for name, slack in (("promised_roc", floor), ("gaussian_roc", 0.0)):
        arrays[name] = np.array([rates, [detection_rate(found.mu, r, slack) for r in rates]])
    return scores, arrays
