"""The audit's statistics, on releases whose μ is known exactly."""

import numpy as np
import pytest
from scipy.stats import binom

from simulator.adversary.audits.bounds import gap_at, least_gap
from simulator.adversary.audits.game import Probe, judge
from simulator.adversary.audits.result import Claim
from simulator.privacy.gaussian import epsilon_at


def audits(count, true_mu, claimed_mu, samples, confidence, shared=1.0, floor=0.0):
    """Outcomes for a Gaussian release that shows the neighbour outright with chance `floor`."""
    rng = np.random.default_rng(0)
    claim = Claim(epsilon_at(0.05, claimed_mu), 0.05, claimed_mu, floor, True)

    def play(trials, probes, done):
        scores = {}
        for name in ("lower", "higher"):
            own, apart = rng.standard_normal((2, trials))
            other = shared * own + np.sqrt(1 - shared**2) * apart + true_mu
            scores[Probe(name, "exact")] = np.array(
                [own, other + 99 * (rng.random(trials) < floor)]
            )
        return scores

    found = [judge(play, claim, samples, 1, confidence) for _ in range(count)]
    return sum(one.mu.bound > claim.mu or one.epsilon.bound > claim.epsilon for one in found), found


@pytest.mark.parametrize(("shared", "floor"), [(1.0, 0.0), (0.0, 0.0), (1.0, 0.05)])
def test_a_tight_claim_is_called_broken_no_more_often_than_the_confidence_allows(shared, floor):
    alarms, _ = audits(40, 0.5, 0.5, 300, 0.5, shared, floor)
    assert alarms <= 20
    assert audits(40, 0.5, 0.5, 300, 0.95, shared, floor)[0] <= 2


@pytest.mark.parametrize(("ahead", "behind"), [(0.1, 0.0), (0.3, 0.2), (0.02, 0.01), (0.9, 0.05)])
def test_the_bound_on_a_gap_fails_no_more_often_than_its_two_intervals_may(ahead, behind):
    trials, risk = 60, 0.05
    failing = sum(
        binom.pmf(np.arange(trials + 1), trials, ahead)[a]
        * binom.cdf(
            sum(least_gap(a, b, trials, risk) > ahead - behind for b in range(trials - a + 1)) - 1,
            trials - a,
            behind / (1 - ahead),
        )
        for a in range(trials + 1)
    )
    assert 0 < failing <= 2 * risk


def test_the_samples_needed_do_catch_a_doubling_and_a_quarter_of_them_seldom_do():
    needed = audits(1, 0.1, 0.1, 5000, 0.95)[1][0].samples_needed
    assert audits(40, 0.2, 0.1, needed, 0.95)[0] >= 34  # 95% of 40, less three std
    assert audits(40, 0.2, 0.1, needed // 4, 0.95)[0] <= 20


def test_the_gap_is_the_total_variation_of_two_gaussians():
    x = np.linspace(-10, 10, 200_001)
    difference = np.exp(-(x**2) / 2) - np.exp(-((x - 0.7) ** 2) / 2)
    assert gap_at(0.7) == pytest.approx(np.trapezoid(abs(difference), x) / np.sqrt(8 * np.pi))
