"""Choose tests on one sample of trials, and turn their counts on another into bounds.

A trial runs the mechanism at a load and at its neighbours from one seed, and no two trials share a
seed. So trials are independent whatever the mechanism does with its noise, and that is all that
the bounds assume. Sharing noise within a trial changes neither load's distribution.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from simulator.adversary.audits import bounds
from simulator.adversary.audits.result import AuditOutcome, Claim, Counts, Evidence, Obstacle
from simulator.adversary.roc import exceeding
from simulator.arrays import Floats
from simulator.progress import bar

# Two each for ε, for μ in a tail and for μ at the centre, and one for a battery's δ floor.
_INTERVALS = 7
_THRESHOLDS = 200  # tried in each tail
_POWER = 0.95  # the chance of catching a doubling of μ, below which an audit is inconclusive
_AIM, _AIM_CHANCE = 0.88, 0.995  # the share of a tight μ that the default samples should reach
_CHOICE_STEPS, _FEWEST_CHOICES = 5_000, 25


class Probe(NamedTuple):
    neighbour: str
    statistic: str


# (2, trial) for each probe: its statistic at the load, then at the neighbour, where it is higher.
TrialScores = dict[Probe, Floats]
Done = Callable[[int], object]  # is told how many more trials have ended
# So many new trials, scored by these probes or else by all.
Play = Callable[[int, Collection[Probe] | None, Done], TrialScores]
Bound = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class _Test:
    probe: Probe
    likelier_at: str
    threshold: float = 0.0
    promise: float = 0.0  # what it was chosen by

    def oriented(self, scores: TrialScores) -> Floats:
        """(2, trial): at the load that the test favours, then at the other."""
        values = scores[self.probe]
        return -values if self.likelier_at == "load" else values[::-1]

    def at(self, threshold: float, promise: float) -> "_Test":
        return _Test(self.probe, self.likelier_at, float(threshold), float(promise))

    def counts(self, scores: TrialScores) -> Counts:
        hits, other = (self.oriented(scores) > self.threshold).sum(axis=1).tolist()
        return Counts(self.probe.neighbour, self.likelier_at, self.probe.statistic, hits, other)

    def disagreements(self, scores: TrialScores) -> tuple[int, int]:
        """Trials in which only the favoured load passed, and those in which only the other did."""
        often, seldom = self.oriented(scores) > self.threshold
        return int((often & ~seldom).sum()), int((seldom & ~often).sum())


def risk_of(confidence: float) -> float:
    """The chance that any one interval may be wrong."""
    return (1 - confidence) / _INTERVALS


def default_samples(mu: float, confidence: float, fewest: int, most: int) -> int:
    """Enough to come close to μ if the claim is tight, as far as the work allows."""
    wanted = bounds.trials_to_show(mu, _AIM * mu, 0.0, risk_of(confidence), _AIM_CHANCE)
    if wanted is None:  # a large μ is out of reach; a small one only wants more
        wanted = fewest if mu > 1 else most
    return max(min(max(wanted, fewest), most), bounds.FEWEST_SAMPLES)


@contextmanager
def counting(what: str, total: int) -> Iterator[Done]:
    """A progress bar that is told of each further lot of work."""
    with bar(what, total) as advance:
        lots: list[int] = []

        def done(count: int) -> None:
            lots.append(count)
            advance(sum(lots))

        yield done


def new_seeds(rng: np.random.Generator, count: int) -> list[int]:
    return [int(seed) for seed in rng.integers(2**63, size=count)]


def judge(play: Play, claim: Claim, samples: int, steps: int, confidence: float) -> AuditOutcome:
    risk, floor = risk_of(confidence), claim.allowed
    on_epsilon = partial(bounds.epsilon_bound, delta=claim.delta + floor)
    on_mu = partial(bounds.mu_bound, floor=floor)

    trials = min(samples, max(samples // 8, _CHOICE_STEPS // steps, _FEWEST_CHOICES))
    with counting("choosing tests", trials) as done:
        choice = play(trials, None, done)
    central, tail = _central(choice), _in_a_tail(choice, on_mu, risk)
    if steps > 1:  # each further neighbour would cost as much again
        gap = bounds.least_gap(*central.disagreements(choice), trials, risk)
        best = tail if tail.promise > bounds.mu_of_gap(gap, floor) else central
        choice = {p: v for p, v in choice.items() if p.neighbour == best.probe.neighbour}
        central, tail = _central(choice), _in_a_tail(choice, on_mu, risk)
    for_epsilon, beyond = _in_a_tail(choice, on_epsilon, risk), _beyond(choice)

    with counting("counting", samples) as done:
        fresh = play(samples, {t.probe for t in (central, tail, for_epsilon, beyond)}, done)

    def evidence(test: _Test, bound: Bound) -> Evidence:
        counts = test.counts(fresh)
        often = bounds.least_rate(counts.hits, samples, risk)
        value = bound(often, bounds.greatest_rate(counts.other_hits, samples, risk))
        return Evidence(max(float(value), 0.0), counts)

    ahead, behind = central.disagreements(fresh)
    least = bounds.mu_of_gap(bounds.least_gap(ahead, behind, samples, risk), floor)
    mu = max(Evidence(least, central.counts(fresh)), evidence(tail, on_mu), key=lambda e: e.bound)
    falls_short = -bounds.least_gap(behind, ahead, samples, risk) < bounds.gap_at(claim.mu)
    seen = bounds.mu_of_gap((ahead - behind) / samples, 0.0) if falls_short else claim.mu
    power = _power(claim, seen, behind / samples, risk)
    return AuditOutcome(
        samples, evidence(for_epsilon, on_epsilon), mu, beyond.counts(fresh), *power
    )


def _power(
    claim: Claim, seen: float, behind: float, risk: float
) -> tuple[int | None, Obstacle | None]:
    """The samples that would catch a doubling of μ, or else why none would.

    What would double is `seen`: the claim, or less if the tests surely see less.
    """

    def needed(mu: float, floor: float, behind: float = 0.0) -> int | None:
        return bounds.trials_to_show(2 * mu, claim.mu, floor, risk, _POWER, behind)

    if samples := needed(seen, claim.allowed, behind):
        return samples, None
    if not needed(claim.mu, 0.0):
        return None, "large" if claim.mu > 1 else "small"
    return None, "observer" if needed(claim.mu, claim.allowed) else "floor"


def _both_ways(scores: TrialScores) -> list[_Test]:
    return [_Test(probe, side) for probe in scores for side in ("neighbour", "load")]


def _central(scores: TrialScores) -> _Test:
    """The statistic that best ranks the two loads, cut at its median. Nothing is steadier."""

    def cut(test: _Test) -> _Test:
        often, seldom = test.oriented(scores)
        lead = exceeding(often, seldom).mean() - exceeding(seldom, often).mean()
        return test.at(float(np.median([often, seldom])), lead)

    return max(map(cut, _both_ways(scores)), key=lambda test: test.promise)


def _in_a_tail(scores: TrialScores, bound: Bound, risk: float) -> _Test:
    """The statistic and threshold with the highest bound from its two rates."""

    def cut(test: _Test) -> _Test:
        often, seldom = test.oriented(scores)
        ordered, trials = np.sort(seldom), len(seldom)
        ranks = np.geomspace(1, trials, _THRESHOLDS).astype(int)
        # Where the two loads do not overlap, the middle of the gap is the safest threshold.
        middle = (ordered[-1] + often.min()) / 2
        thresholds = np.unique(np.r_[ordered[-ranks], ordered[ranks - 1], middle])[::-1]
        # Wider intervals steer the choice away from thresholds that were merely lucky.
        promise = bound(
            bounds.least_rate(exceeding(often, thresholds), trials, risk / 10),
            bounds.greatest_rate(exceeding(seldom, thresholds), trials, risk / 10),
        )
        return test.at(thresholds[promise.argmax()], promise.max())

    return max(map(cut, _both_ways(scores)), key=lambda test: test.promise)


def _beyond(scores: TrialScores) -> _Test:
    """The δ floor as it shows: trials at one load that lie beyond all those at the other."""

    def cut(test: _Test) -> _Test:
        often, seldom = test.oriented(scores)
        return test.at(seldom.max(), np.mean(often > seldom.max()))

    return max(map(cut, _both_ways(scores)), key=lambda test: test.promise)
