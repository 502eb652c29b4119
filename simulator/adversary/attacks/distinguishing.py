"""Distinguishing: is the customer's load the nominal one, or β away from it?

This is the game that differential privacy is defined by, played on one release. The attacker knows
every other load, and needs the observer's sensors but none of the run's readings.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.likelihood import SHIFTS, Distinguisher
from simulator.adversary.replica import Replica, affordable, can_replay, fresh_normals
from simulator.adversary.roc import area, detection_at, roc, thinned
from simulator.adversary.view import View, through
from simulator.arrays import Floats
from simulator.mechanisms.kinds import CUSTOM
from simulator.privacy.gaussian import detection_rate

_FALSE_ALARMS = 0.01
_MOST_RELEASES, _FEWEST_RELEASES, _ENTRIES = 5_000, 300, 100_000
_BATCH_ENTRIES = 400_000


@dataclass(frozen=True, eq=False)
class Game:
    """The chosen statistic, on fresh releases at each of the two loads."""

    own: Floats
    neighbour: Floats
    shift: int
    mu: float  # of one sample, as promised
    floor: float


def obstacle(view: View, truth: Truth) -> str:
    if view.battery and view.kind.has_epsilon:
        return "a battery's steps depend on each other; `dpopf audit` tests its whole histories"
    if view.battery:
        return "this battery rule makes no promise about a change of β"
    if not view.protection.protected[view.node]:
        return "the customer starts with no β, so no load is adjacent to theirs"
    if view.kind.meter or can_replay(view):
        return ""
    if view.settings["mechanism"]["kind"] == CUSTOM:
        return "it runs the mechanism afresh, so give your function to `attack` as `function`"
    return "it runs the mechanism afresh, and this version of dpopf does not have its code"


def infer(view: View) -> Game:
    view = through(view, np.flatnonzero(~view.observer.is_price))
    protection, node = view.protection, view.node
    replica, rng = Replica.of(view), np.random.default_rng(0)
    tests = Distinguisher(replica.nonprivate.limits.grid, protection, view.observer, node)
    count = int(np.clip(_ENTRIES // len(view.feeder.nodes), _FEWEST_RELEASES, _MOST_RELEASES))
    count = affordable(replica.options, count)
    sample = partial(_releases, view, replica, tests, rng)
    (fit, _), (choice, _) = sample(count // 2, paired=True), sample(count // 2, paired=True)
    fresh, floor = sample(count, paired=False)
    side, statistic = max(
        ((k, one) for k in (1, 2) for one in tests.statistics(fit, k).values()),
        key=lambda one: area(roc(one[1](choice[one[0]]), one[1](choice[0]))),
    )
    mu = math.inf
    if view.kind.has_epsilon:
        channels = 2 if protection.sigma_q[node] else 1
        mu = math.sqrt(channels) * float(protection.beta[node] / protection.sigma[node])
    return Game(statistic(fresh[0]), statistic(fresh[side]), SHIFTS[side], mu, floor)


def _releases(
    view: View,
    replica: Replica,
    tests: Distinguisher,
    rng: np.random.Generator,
    count: int,
    paired: bool,
) -> tuple[Floats, float]:
    """Scaled readings, (shift, release, sensor), and the mechanism's bound on the δ floor.

    Each release has the first step's prices and sun. If `paired`, the loads share their noise. They
    take turns within a batch, so that what a batch reuses is common to all three.
    """
    feeder, nodes = view.feeder, len(view.feeder.nodes)
    load_p = feeder.net_load_p - view.public.solar_p[0] + np.outer(SHIFTS, tests.change[0])
    load_q = feeder.load_q + np.outer(SHIFTS, tests.change[1])
    parts, floor, batch = [], 0.0, max(_BATCH_ENTRIES // (3 * nodes), 1)
    for first in range(0, count, batch):
        size, repeat = min(batch, count - first), 3 if paired else 1
        release = replica.release(
            np.tile(load_p, (size, 1)),
            np.tile(load_q, (size, 1)),
            fresh_normals(rng, 3 * size // repeat, nodes, repeat),
            view.public[np.zeros(3 * size, dtype=int)],
        )
        parts.append(tests.scaled(replica.read(tests.observer, release, rng)))
        floor = max(floor, float(release.floor[::3, view.node].max()))
    return np.concatenate(parts).reshape(count, 3, -1).swapaxes(0, 1), floor


def score(found: Game, nonprivate: Game, truth: Truth) -> Scored:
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
